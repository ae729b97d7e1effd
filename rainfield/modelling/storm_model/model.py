"""A PyMC model that knows its storm."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.model.fgraph import clone_model
from pymc.pytensorf import rvs_in_graph
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from rainfield.data.storm import Storm, filled
from rainfield.distributions.rounded import RoundedLogNormalRV
from rainfield.distributions.tensors import value_of
from rainfield.errors import RainfieldError, unknown
from rainfield.modelling.periodic_grid import Padding, padded_shape
from rainfield.modelling.storm_model.indexing import elements_of
from rainfield.modelling.storm_model.instrument import Instrument, shape_of
from rainfield.modelling.storm_model.origin import Origin, attached, detached, origin_of
from rainfield.modelling.storm_model.scales import ReadingScale, scale_of

STORMS_OWN = ("radar", "gauge")
"""The instruments whose readings every storm has, and that fits are scored on."""


class StormModel(pm.Model):
    """A PyMC model of a storm, which `fit` and all that follows a fit can take.

    It has the coords `time`, `y`, `x` and `station`. State the likelihoods by `observe`, and the
    rain in mm/h as a `pm.Deterministic` called "rain", with the dims (time, y, x).

    Parameters
    ----------
    storm : Storm
        The readings, with their grid and times.
    name : str, optional
        What the fit, comparisons and reports call the model. Its variables' names are unchanged.
    padding : int or (int, int)
        Unobserved cells after the last row and column, which keep apart the opposite edges of a
        periodic field. Such a field has the dims (time, row, column); see `on_grid`.
    coords : dict, optional
        Further coords, as for `pm.Model`.
    model : pymc.Model, optional
        One that gets all these variables too. By default none does, not even an enclosing one.

    Examples
    --------
    >>> import pymc as pm
    >>> import rainfield as rf
    >>> from rainfield.distributions import Tobit
    >>> with rf.StormModel(rf.load_example()) as model:
    ...     level = pm.Normal("level", 0, 1, dims="time")
    ...     gauge = model.observe("gauge", Tobit.dist(level[:, None], 4.0), scale="log1p")
    >>> model.named_vars_to_dims["gauge"]
    ('gauge_reading',)
    """

    def __init__(
        self,
        storm: Storm,
        name: str | None = None,
        *,
        padding: Padding = 0,
        coords: dict[str, Any] | None = None,
        model: pm.Model | None = None,
    ) -> None:
        if not isinstance(storm, Storm):
            raise RainfieldError(
                f"A model needs a Storm, not {type(storm).__name__}. Read one with open_storm, or "
                "wrap a dataset in Storm."
            )
        if name is not None and not (isinstance(name, str) and name.strip()):
            raise RainfieldError(f'A model\'s name must be text such as "my-model", not {name!r}.')
        self.storm = storm
        self.instruments: dict[str, Instrument] = {}
        """What `observe` was given, by the instruments' names."""
        self.origin = Origin(storm, name, padding)
        rows, columns = padded_shape(storm, padding)
        axes = {"time": storm.time, "y": storm.y, "x": storm.x, "station": storm.gauge["station"]}
        super().__init__(coords=axes | {"row": range(rows), "column": range(columns)}, model=model)
        self.add_coords(coords)

    def at_gauges(self, field: Any) -> TensorVariable:
        """Take a field's values in the gauges' cells.

        Parameters
        ----------
        field : tensor or array
            Its last two axes are the grid's, with or without the padding.

        Returns
        -------
        TensorVariable
            With `station` in place of those two axes.
        """
        rows, columns = map(pt.as_tensor, self.storm.gauge_cells)
        return self._gridded(field, "at_gauges")[..., rows, columns]

    def on_grid(self, field: Any) -> TensorVariable:
        """Cut the padding off a field.

        Parameters
        ----------
        field : tensor or array
            Its last two axes are `row` and `column`.

        Returns
        -------
        TensorVariable
            With `y` and `x` in their place.
        """
        _, rows, columns = self.storm.shape
        field = self._gridded(field, "on_grid")
        return field if shape_of(field)[-2:] == (rows, columns) else field[..., :rows, :columns]

    def observe(
        self,
        name: str,
        distribution: TensorVariable,
        scale: str | float | ReadingScale | None = None,
        *,
        readings: ArrayLike | None = None,
        dim: str | None = None,
    ) -> TensorVariable | None:
        """Add an instrument's likelihood.

        The readings are put on `scale`, those beyond a limit of censoring are moved to that limit,
        and the missing ones are left out.

        Parameters
        ----------
        name : str
            "radar", "gauge", one of the storm's covariates, or any name for `readings`.
        distribution : TensorVariable
            Of all the readings, from a `.dist()`. It must broadcast to their shape, which is
            (time, y, x) for the radar and (time, station) for the gauges.
        scale : {"mm/h", "mm", "log1p", "log", "sqrt"} or float, optional
            What the distribution is of: the rate, the depth in one interval between scans, that
            function of the rate, or its Box-Cox transform with a power from 0 to 1. By default
            "mm/h"; but "mm" for a `RoundedLogNormal` without a shift.
        readings : array, optional
            Of a further instrument, in mm/h and of any shape. NaN is missing.
        dim : str, optional
            The dimension of the observed variable. By default its name and "_reading".

        Returns
        -------
        TensorVariable or None
            The observed variable: a vector of the readings that are not missing. None if all are.
        """
        rates = self._rates(name, readings)
        self._check_distribution(name, distribution)
        if scale is None:
            scale = _usual_scale(distribution)
        if scale == "mm" and len(rates) != self.storm.shape[0]:
            raise RainfieldError(
                f'The scale "mm" is of depths between two scans, and {name} has other times. Use '
                'scale="mm/h".'
            )
        dim = f"{name}_reading" if dim is None else dim
        if not isinstance(dim, str) or dim in self.coords:
            raise RainfieldError(
                f"The readings of {name} need a dimension of their own, not {dim!r}. Give dim a "
                "name that the model does not have yet."
            )
        return self.add(Instrument(name, distribution, scale_of(scale, self.storm), rates, dim))

    def add(self, instrument: Instrument) -> TensorVariable | None:
        """What `observe` does once it has read its arguments."""
        instrument.check()
        name = instrument.name
        seen = np.nonzero(np.isfinite(instrument.rates))
        variable = None
        if seen[0].size:
            part = elements_of(instrument.distribution, seen)
            self.add_coord(instrument.dim, range(seen[0].size))
            values = instrument.values(instrument.rates)[seen]
            variable = self.register_rv(part, name, observed=values, dims=(instrument.dim,))
        self.instruments[name] = instrument
        self.origin.instruments[name] = detached(instrument, self)
        return variable

    def add_named_variable(self, var: Any, dims: Any = None) -> None:
        """As PyMC's, and leaves on the variable what copies of the model will need."""
        super().add_named_variable(var, dims)
        var.tag.storm_model = self.origin

    def copy(self) -> "StormModel":
        """A copy with variables of its own."""
        return copy_of(self)

    def _gridded(self, field: Any, method: str) -> TensorVariable:
        field = pt.as_tensor(getattr(field, "values", field))
        rows, columns = self.storm.shape[1:]
        shape = shape_of(field)
        if shape[-2:] not in ((rows, columns), padded_shape(self.storm, self.origin.padding)):
            raise RainfieldError(
                f"{method} needs an array whose last two axes are the grid's {(rows, columns)}, "
                f"not one of the shape {shape}. If that is padded, give StormModel the padding."
            )
        return field

    def _rates(self, name: str, readings: ArrayLike | None) -> np.ndarray:
        if name in self.instruments or name in self.named_vars:
            raise RainfieldError(
                f"The model has {name} already. Observe each instrument once, and give other "
                "variables other names."
            )
        if name in STORMS_OWN:
            if readings is not None:
                raise RainfieldError(
                    f"The readings of {name} are the storm's. For others, build the model of "
                    f"storm.with_readings({name}=...)."
                )
            return getattr(self.storm, name).values
        if readings is None and name not in self.storm.covariates:
            known = [*STORMS_OWN, *self.storm.covariates]
            raise RainfieldError(f"{unknown('instrument', name, known)} Or give its readings=.")
        rates = np.atleast_1d(filled(self.storm.covariates[name] if readings is None else readings))
        if (rates < 0).any() or np.isinf(rates).any():
            raise RainfieldError(
                f"The readings of {name} must be rain rates of 0 or more, or NaN. For anything "
                "else, use an ordinary observed variable."
            )
        return rates

    def _check_distribution(self, name: str, distribution: Any) -> None:
        node = getattr(distribution, "owner", None)
        is_random = node and isinstance(node.op, RandomVariable | SymbolicRandomVariable)
        if not is_random or distribution in self.basic_RVs:
            raise RainfieldError(
                f"observe needs the distribution of {name} from a .dist(), without a name: "
                "Tobit.dist(field, 10.0), say."
            )
        if distribution.owner.op.ndim_supp:
            raise RainfieldError(
                f"observe needs readings of {name} that are independent given the model's "
                "variables. Add what they share to their location, as a variable."
            )


def enclosing_model() -> pm.Model | None:
    """The model whose `with` block is open. The package's models nest in it, as PyMC's do."""
    return pm.Model.get_context(error_if_none=False)


def _usual_scale(distribution: TensorVariable) -> str:
    node = distribution.owner
    if not isinstance(node.op, RoundedLogNormalRV):
        return "mm/h"
    # A shift makes it a rounding of log(1 + mm/h), the scale of the fields.
    shift = node.op.dist_params(node)[-1]
    return "mm/h" if rvs_in_graph([shift]) or value_of(shift).any() else "mm"


def as_storm_model(model: pm.Model) -> StormModel:
    """A StormModel, or the one that a copy made by `pm.do` or `pm.observe` stands for."""
    if isinstance(model, StormModel):
        return model
    origin = origin_of(model)
    if origin is None:
        raise RainfieldError("This model does not know its storm. Use rainfield.StormModel(storm).")
    return _restored(model, origin)


def copy_of(model: StormModel) -> StormModel:
    """With variables and data of its own, so that later changes to `model` do not reach it."""
    # PyMC cannot copy a model that has initial values, so they are carried over here.
    bare = with_variables_of(model, model.origin)
    bare.rvs_to_initial_values.update(dict.fromkeys(model.free_RVs))
    copy = _restored(clone_model(bare), model.origin)
    copy.check_bounds = model.check_bounds
    for variable, value in model.rvs_to_initial_values.items():
        copy.rvs_to_initial_values[copy[variable.name]] = value
    for variable in copy.named_vars.values():
        variable.tag.storm_model = copy.origin
    return copy


def _restored(model: pm.Model, origin: Origin) -> StormModel:
    restored = with_variables_of(model, origin)
    for name, instrument in origin.instruments.items():
        if name in model.named_vars or not np.isfinite(instrument.rates).any():
            restored.instruments[name] = attached(instrument, model)
            restored.origin.instruments[name] = instrument
    return restored


def with_variables_of(model: pm.Model, origin: Origin, without: tuple[str, ...] = ()) -> StormModel:
    """A StormModel with no instruments yet, which shares the variables of one or of its copy."""
    new = StormModel(origin.storm, origin.label, padding=origin.padding)
    new.check_bounds = model.check_bounds
    dropped = [origin.instruments[name].dim for name in without]
    new._coords = {dim: v for dim, v in model.coords.items() if dim not in dropped}
    new._dim_lengths = {dim: v for dim, v in model.dim_lengths.items() if dim not in dropped}
    for group in ("free_RVs", "observed_RVs", "deterministics", "potentials", "data_vars"):
        getattr(new, group).extend(v for v in getattr(model, group) if v.name not in without)
    for name, variable in model.named_vars.items():
        if name not in without:
            pm.Model.add_named_variable(new, variable, model.named_vars_to_dims.get(name))
    for variable in new.basic_RVs:
        new.rvs_to_values[variable] = model.rvs_to_values[variable]
        new.values_to_rvs[model.rvs_to_values[variable]] = variable
        new.rvs_to_transforms[variable] = model.rvs_to_transforms[variable]
    new.rvs_to_initial_values.update(model.rvs_to_initial_values)
    return new
