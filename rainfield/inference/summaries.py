"""What a fit shows, as text for its user."""

import xarray as xr

from rainfield.inference.convergence import chained_variables, diagnose
from rainfield.inference.pieces.fits import PiecedFit
from rainfield.inference.pieces.plan import GAUGES
from rainfield.inference.pieces.verdict import APPROXIMATION, cautions_of
from rainfield.modelling.fitted import Fitted

_FORMATS = {"r_hat": "{:.3f}", "ess_bulk": "{:.0f}", "ess_tail": "{:.0f}"}


def fit_summary(fit: xr.DataTree, brief: bool = False) -> str:
    """The parameters, the verdict and any cautions; if `brief`, only the chains' parameters."""
    diagnosis = diagnose(fit)
    fitted = Fitted(fit)
    lines = [f"{fitted.name}, {fitted.sampler} sampler, seed {fit.attrs['seed']}"]
    lines.append(str(fitted.storm))
    if "sampler_reason" in fit.attrs:
        lines.append(fit.attrs["sampler_reason"])
    table = diagnosis.table
    if brief:
        table = table[table.index.isin(chained_variables(fitted))]
    if len(table):
        formatters = {column: _FORMATS.get(column, "{:.5g}").format for column in table.columns}
        lines.append(table.to_string(formatters=formatters, na_rep="-"))
    if arrays := ", ".join(name for name in table.index if fit["posterior"][name].ndim > 2):
        lines.append(f"Pooled over their elements, with the worst R-hat and ESS: {arrays}")
    lines.append(diagnosis.verdict)
    lines += [f"Note: {caution}" for caution in diagnosis.cautions]
    return "\n".join(lines)


def pieces_summary(fit: PiecedFit) -> str:
    """How many pieces were used, their verdict and any cautions."""
    attrs = fit.attrs
    counts = ", ".join(f"{len(used)} of the {kind}" for kind, used in fit.used.items() if used)
    lines = [
        f"{attrs['model']}, {attrs['sampler']} sampler, seed {attrs['seed']}",
        str(fit.storm),
        f"In pieces, with fits: {counts or 'none needed'}.",
        fit.verdict["verdict"],
        f"Note: These draws are approximate. {APPROXIMATION}",
    ]
    lines += [f"Note: {caution}" for caution in cautions_of(fit.used.get(GAUGES, []))]
    return "\n".join(lines)
