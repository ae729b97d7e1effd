"""What models share whose radar and gauges read one latent field on a padded, periodic grid."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import fft

from rainfield import checks
from rainfield.distributions.tobit import TobitReadings, to_latent, to_rate
from rainfield.errors import RainfieldError
from rainfield.models.family import Draw, Family, Fields, Labelled, Values, constants, declaration
from rainfield.models.fitted import Fitted
from rainfield.samplers.exact import OVERRELAXATION, Exact
from rainfield.storm import Storm

_BYTES_PER_CELL = 550


class Observed(NamedTuple):
    """An instrument's readings that are not missing."""

    cells: tuple[TensorVariable, ...]
    """Their scans, rows and columns. PyTensor is slow to index by plain arrays."""
    rates: np.ndarray
    coords: dict[str, Any]


def readings_of(storm: Storm) -> tuple[Observed, Observed]:
    """The radar's and the gauges'."""
    radar, gauge = storm.radar.values, storm.gauge.values
    seen, (scan, station) = np.nonzero(np.isfinite(radar)), np.nonzero(np.isfinite(gauge))
    if not seen[0].size:
        raise RainfieldError("Every radar reading is missing. Choose scans that have some.")
    rows, columns = storm.gauge_cells
    return (
        Observed(
            tuple(map(pt.as_tensor, seen)), radar[seen], {"radar_reading": range(seen[0].size)}
        ),
        Observed(
            tuple(map(pt.as_tensor, (scan, rows[station], columns[station]))),
            gauge[scan, station],
            {"gauge_reading": range(scan.size)} if scan.size else {},
        ),
    )


def field_coords(storm: Storm, padding: int, quick: bool = False) -> dict[str, Any]:
    """The field's scans, rows and columns. The padding follows the storm's last row and column.

    With `quick`, any padding grows to the next size that an FFT is quick at.
    """
    rows, columns = (size + checks.whole("padding", padding) for size in storm.shape[1:])
    if quick and padding:
        rows, columns = (fft.next_fast_len(size, real=True) for size in (rows, columns))
    return {"time": storm.time, "row": range(rows), "column": range(columns)}


def exact(model: pm.Model, *, overrelaxation: float = OVERRELAXATION) -> list[Any]:
    """The exact sampler, and Metropolis for any discrete variable that a user has added."""
    step = Exact(overrelaxation=overrelaxation, model=model)
    rest = [variable for variable in model.value_vars if variable not in step.vars]
    return [step, pm.Metropolis(rest, model=model)] if rest else [step]


class LatentField(Family):
    """A model with the variables `field`, `radar_bias`, `radar_precision` and `gauge_precision`."""

    unstored = ("field",)

    @abstractmethod
    def carry_on(
        self, fit: Fitted, draw: Values, steps: int, rng: np.random.Generator
    ) -> np.ndarray:
        """The field (time, row, column) at the next scans, given one of the kept draws."""

    def at_last_scan(self, model: pm.Model, values: Values, rng: np.random.Generator) -> Labelled:
        """What `carry_on` needs beside the field and the parameters."""
        return {}

    def start(self, model: pm.Model, rng: np.random.Generator) -> Values:
        """Parameters from their priors, and a field that such a radar might have read."""
        storm, dry = declaration(model).storm, declaration(model).settings["dry_threshold"]
        start = constants(model) | prior_draw(model, rng, skip="field")
        field = rng.normal(np.log1p(dry) - rng.uniform(0, 2), 0.5, model["field"].owner.op.grid)
        wet = np.nonzero(storm.radar.values > dry)
        field[wet] = to_latent(storm.radar.values[wet], dry)
        return start | {"field": field - start.get("radar_bias", 0)}

    def observer(self, model: pm.Model) -> Callable[[Values], Draw]:
        """The rain and the readings' laws."""
        storm, dry = declaration(model).storm, declaration(model).settings["dry_threshold"]
        (_, rows, columns), gauged = storm.shape, storm.gauge_cells

        def observe(values: Values) -> Draw:
            field = values["field"][:, :rows, :columns]
            at_gauges = field[:, *gauged]

            def keep(rng: np.random.Generator) -> Labelled:
                whole = (("time", "row", "column"), values["field"].astype(np.float32))
                return {"field": whole} | self.at_last_scan(model, values, rng)

            gauge = TobitReadings(at_gauges, values["gauge_precision"] ** -0.5, dry)
            return Draw(
                radar=_radar(field, values, dry),
                gauge=gauge if at_gauges.size else None,
                rain=to_rate(field, dry),
                keep=keep,
            )

        return observe

    def hindcast(self, fit: Fitted, rng: np.random.Generator) -> Iterator[Fields]:
        """The kept fields, scan by scan."""
        (scans, rows, columns), dry = fit.storm.shape, fit.settings["dry_threshold"]
        radar = {k: fit.kept[k].values[:, None, None] for k in ("radar_bias", "radar_precision")}
        for scan in range(scans):
            field = fit.kept["field"].values[:, scan, :rows, :columns]
            yield Fields(to_rate(field, dry), _radar(field, radar, dry).draw(rng))

    def gauges(
        self, fit: Fitted, x: np.ndarray, y: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The kept fields in these places' cells, with a gauge's noise."""
        field = fit.kept["field"].values[:, :, *fit.storm.cells(x, y)]
        sd = fit.kept["gauge_precision"].values[:, None, None] ** -0.5
        return TobitReadings(field, sd, fit.settings["dry_threshold"]).draw(rng)

    def forecast(
        self,
        fit: Fitted,
        steps: int,
        members: int,
        rng: np.random.Generator,
        radar: np.ndarray | None,
    ) -> Fields:
        """Each member carries one posterior draw on, with new noise."""
        (_, rows, columns), dry = fit.storm.shape, fit.settings["dry_threshold"]
        forecast = Fields(*np.empty((2, members, steps, rows, columns), np.float32))
        for member, draw in enumerate(fit.draws(members, rng)):
            field = self.carry_on(fit, draw, steps, rng)[:, :rows, :columns]
            forecast.rain[member] = to_rate(field, dry)
            forecast.radar[member] = _radar(field, draw, dry).draw(rng)  # type: ignore[index]
        return forecast

    def simulate(
        self, template: Storm, rng: np.random.Generator, **settings: Any
    ) -> tuple[Storm, Labelled]:
        """A draw from the model's prior, and readings of it."""
        model = self.build(template, **settings)
        values = constants(model) | prior_draw(model, rng)
        if "field" not in values:
            raise RainfieldError("An improper prior has no draws. Give a proper one, or a number.")
        draw = self.observer(model)(values)
        if draw.radar is None or draw.rain is None or not np.isfinite(values["field"]).all():
            raise RainfieldError("The field overflowed. Choose parameters that do not amplify it.")
        gauge = None if draw.gauge is None else draw.gauge.draw(rng)
        dims = model.named_vars_to_dims
        truth = {name: (tuple(dims.get(name, ())), value) for name, value in values.items()}
        storm = template.with_readings(radar=draw.radar.draw(rng), gauge=gauge)
        return storm, truth | {"rain_rate": (("time", "y", "x"), draw.rain)}

    def cautions(self, fit: Fitted) -> list[str]:
        """Only gauges can tell the radar's bias from the rain."""
        if np.isfinite(fit.storm.gauge.values).any() or "radar_bias" in fit.constants:
            return []
        return [
            "Without gauges the radar's bias is known from the priors alone, so the rain at the "
            "ground is far less certain than the radar. To trust the radar, set radar_bias=0."
        ]

    def memory(self, storm: Storm, sampler: str, settings: Mapping[str, Any]) -> float:
        """Some seventy arrays of the field's size."""
        return _BYTES_PER_CELL * storm.shape[0] * self.cells(storm, settings)

    @staticmethod
    def cells(storm: Storm, settings: Mapping[str, Any]) -> int:
        """The cells of one scan, padding included."""
        coords = field_coords(storm, settings["padding"])
        return len(coords["row"]) * len(coords["column"])


def _radar(field: np.ndarray, values: Values, dry: float) -> TobitReadings:
    return TobitReadings(field + values["radar_bias"], values["radar_precision"] ** -0.5, dry)


def prior_draw(model: pm.Model, rng: np.random.Generator, skip: str = "") -> Values:
    """The free variables from their priors; none if a prior is improper."""
    variables = [variable for variable in model.free_RVs if variable.name != skip]
    try:
        draws = pm.draw(variables, random_seed=rng, mode="FAST_COMPILE") if variables else []
    except NotImplementedError:
        return {}
    return {variable.name: draw for variable, draw in zip(variables, draws, strict=True)}
