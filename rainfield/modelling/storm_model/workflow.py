"""The one workflow of all StormModels. Everything in it follows from the model's graph."""

import inspect
import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import xarray as xr

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.modelling import generic
from rainfield.modelling.declaration import Declaration, constants, given, roles_of, with_defaults
from rainfield.modelling.draws import Draw, Fields, Labelled
from rainfield.modelling.fitted import Fitted, derived
from rainfield.modelling.holdout import Holdout, Origin
from rainfield.modelling.priors import describe, prior_draws
from rainfield.modelling.protocols.describing import motion_dataset
from rainfield.modelling.protocols.simulating import true_values
from rainfield.modelling.rebuilding import rebuilt
from rainfield.modelling.sampler_kinds import Mcmc, Sampler
from rainfield.modelling.starting import start_near_readings
from rainfield.modelling.steps import MARGINAL, SAMPLERS, ensemble_cautions, steps_for
from rainfield.modelling.storm_model import hiding, prediction
from rainfield.modelling.storm_model.draws import MOTION, drawer, made_ready
from rainfield.modelling.storm_model.model import StormModel, as_storm_model, copy_of
from rainfield.modelling.storm_model.origin import origin_of
from rainfield.modelling.workflow import Workflow
from rainfield.numerics.values import Values

UNNAMED = "storm-model"
PYMC_SAMPLE = "pm.sample"
"""The sampler of a fit that was made from a trace."""
_BYTES_PER_CELL = 550.0
"""For each cell of each scan: the Kalman filters' arrays, the noise, and the summaries."""
_BYTES_PER_MEMBER = 64.0
"""The same for one member with two values a cell: its states, its held normals and its weights."""

type ModelFunction = Callable[..., pm.Model]
"""From a storm, and any settings as keywords with defaults, to its StormModel."""


class _Refitting(Holdout):
    """There are no shortcuts. What refits would lack is said before any of them starts."""

    def __init__(self, workflow: "GraphWorkflow") -> None:
        self.workflow = workflow

    def gauges(self, fit: Fitted, replicates: int, rng: np.random.Generator) -> None:
        self.workflow.check_gauges_can_be_hidden()

    def forecasts(
        self, fit: Fitted, origins: Sequence[Origin], members: int, rng: np.random.Generator
    ) -> None:
        self.workflow.require_function("A forecast from earlier scans")
        if self.workflow.forecast(fit, 1, 1, rng, None).radar is None:
            raise RainfieldError("Its forecasts do not say what the radar would read.")


@dataclass(frozen=True, eq=False)
class GraphWorkflow(Workflow):
    """It has a `function`, or a `model` of one storm; or neither, if its fit came from a file."""

    name: str = UNNAMED
    function: ModelFunction | None = None
    model: StormModel | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    """Those that the function was given."""
    whole: Storm | None = None
    """The storm from which readings are being left out, none of which a model may hold."""
    description: str = ""
    unstored: tuple[str, ...] = ()
    explains_radar: bool = True
    from_trace: bool = False

    joint_hindcast = True

    def __reduce__(self) -> tuple[Any, ...]:
        """A PyMC model needs cloudpickle's own rules, and a pool of workers has others."""
        return _unpickled, (cloudpickle.dumps(vars(self)),)

    @property
    def samplers(self) -> Mapping[str, Sampler]:  # type: ignore[override]
        """Unless one is named, `fit` chooses among them by the graph."""
        if not self.from_trace:
            return SAMPLERS
        refitting = Mcmc(lambda model: steps_for(model).steps, tune=1000)
        return {PYMC_SAMPLE: refitting, **SAMPLERS}

    @property
    def holdout(self) -> Holdout:  # type: ignore[override]
        """Held-out readings are predicted by refits."""
        return _Refitting(self)

    @property
    def build(self) -> Callable[..., StormModel]:  # type: ignore[override]
        """As a declared model's function: its settings are keyword-only, and have defaults."""
        keywords = _keywords(self.function) if self.function else []
        usual = {keyword.name: keyword.default for keyword in keywords}

        def build(storm: Storm, **settings: Any) -> StormModel:
            settings = with_defaults(usual, settings, f"setting of {self.name}")
            return replace(self, settings=settings).model_of(storm)

        storm = inspect.Parameter("storm", inspect.Parameter.POSITIONAL_OR_KEYWORD)
        build.__signature__ = inspect.Signature([storm, *keywords])  # type: ignore[attr-defined]
        build.__doc__ = self.description or "A model written with rainfield.StormModel."
        return build

    def model_of(self, storm: Storm) -> StormModel:
        """The model of a storm, with this workflow's settings."""
        self.require_graph()
        if self.model is None:
            model = self._called(storm)
        elif hiding.is_same(storm, self.model.storm):
            model = self.model
        else:
            if not hiding.is_part_of(storm, self.model.storm):
                self.require_function("Another storm, other scans or other gauges")
            model = hiding.observed_again(self.model, storm)
        if whole := self.whole or (self.model and self.model.storm):
            hiding.check_hidden(model, whole)
        return self.declared(model)

    def declared(self, model: StormModel) -> StormModel:
        """A copy that is ready to be fitted. Its declaration holds the workflow that suits it."""
        model = copy_of(model)
        workflow = replace(
            self,
            name=model.origin.label or self.name,
            unstored=made_ready(model),
            explains_radar="radar" in model.instruments,
        )
        model.declaration = Declaration(
            name=workflow.name,
            build=workflow.build,
            storm=model.storm,
            settings={name: stored_setting(value) for name, value in self.settings.items()},
            roles=roles_of(model),
            values=given(model),
            parameters=frozenset(),
            workflow=workflow,
        )
        return model

    def require_graph(self) -> None:
        """Refuse if the model has not been passed again since its fit was read."""
        if self.function is None and self.model is None:
            raise RainfieldError(
                f"This needs the model of {self.name}, and a stored fit holds no code. Pass it "
                "again: rainfield.open_fit(path, model=...) takes the StormModel or its function, "
                "and commands take --model FILE.py:FUNCTION."
            )

    def require_function(self, need: str) -> None:
        """Refuse what takes the model of another storm, unless that can be built."""
        if self.function is None:
            raise RainfieldError(
                f"{need} would need the function that builds {self.name} from a storm. Give that "
                "in place of the model, as in rainfield.validate(storm, function) or "
                "rainfield.open_fit(path, model=function)."
            )

    def check_gauges_can_be_hidden(self) -> None:
        """Refuse a model that holds any gauge's readings, if no function could leave them out."""
        self.require_graph()
        if self.model is not None:
            storm = self.model.storm
            self.model_of(self.without_gauges(storm, tuple(range(storm.gauge.shape[1]))))

    def generated_quantities(self, model: pm.Model) -> Callable[[Values], Draw]:
        """The deterministic `rain`, and the distributions that `observe` was given."""
        return drawer(as_storm_model(model), self.unstored)

    def check_kernels(self, model: pm.Model) -> None:
        """Nothing is restated."""

    def start(self, model: pm.Model, rng: np.random.Generator) -> Values:
        """Parameters from their priors, and a field that suits the readings."""
        return start_near_readings(model, rng)

    def memory(self, storm: Storm, sampler: str, settings: Mapping[str, Any]) -> float:
        """That of one field, and of an ensemble of its states at all scans."""
        members = checks.whole("members", settings["members"], 2) if sampler == MARGINAL else 0
        return (_BYTES_PER_CELL + _BYTES_PER_MEMBER * members) * math.prod(storm.shape)

    def cautions(self, fit: Fitted) -> list[str]:
        """Those of its sampler."""
        return ensemble_cautions(fit)

    def motion(self, fit: Fitted) -> xr.Dataset | None:
        """That of an advected field, as the fit kept it."""
        if MOTION not in fit.group("kept"):
            return None
        return motion_dataset(*fit.kept[MOTION].values.swapaxes(0, 1), time=fit.storm.time)

    def without_gauges(self, storm: Storm, stations: tuple[int, ...]) -> Storm:
        """They stay, without readings, so that their own distributions predict them."""
        return hiding.with_gauges_missing(storm, stations)

    def hindcast(self, fit: Fitted, rng: np.random.Generator) -> Iterator[Fields]:
        """The kept draws of `rain`, which need no graph."""
        return (Fields(rain, None) for rain in prediction.kept_rain(fit).swapaxes(0, 1))

    def hindcast_radar(self, fit: Fitted, rng: np.random.Generator) -> Iterator[np.ndarray | None]:
        """Draws of the radar's distribution."""
        if not self.explains_radar:
            return iter(())
        return iter(prediction.replicates(self._model(fit), "radar", fit, rng).swapaxes(0, 1))

    def predict_gauges(
        self, fit: Fitted, x: np.ndarray, y: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """A gauge of the storm has its distribution in the graph. Others need the function."""
        model = self._model(fit)
        if "gauge" not in model.instruments:
            return prediction.kept_rain(fit)[:, :, *fit.storm.cells(x, y)]
        stations = prediction.stations_at(fit.storm, x, y)
        if stations is not None:
            return prediction.replicates(model, "gauge", fit, rng)[..., stations]
        self.require_function("A gauge at another place")
        return generic.new_gauge_draws(self, fit, x, y, rng)

    def forecast(
        self,
        fit: Fitted,
        steps: int,
        members: int,
        rng: np.random.Generator,
        radar: np.ndarray | None,
    ) -> Fields:
        """The field's own transition, and then the graph from the field to the rain."""
        prediction.kept_rain(fit)
        return prediction.forecast(self._model(fit), fit.draws(members, rng), steps, rng)

    def simulate(
        self, template: Storm, rng: np.random.Generator, **settings: Any
    ) -> tuple[Storm, Labelled]:
        """A draw from the model's prior, and readings of it."""
        model = self.build(template, **settings)
        values = constants(model) | prior_draws(model.free_RVs, rng, required=True)
        draw = drawer(model, ())(values)
        readings = {name: getattr(draw, name) for name in ("radar", "gauge")}
        storm = template.with_readings(**{k: v.draw(rng) for k, v in readings.items() if v})
        rain = {} if draw.rain is None else {"rain_rate": (("time", "y", "x"), draw.rain)}
        return storm, true_values(model, values) | rain

    def _called(self, storm: Storm) -> StormModel:
        assert self.function is not None
        model = self.function(storm, **self.settings)
        if origin_of(model) is None:
            raise RainfieldError(
                f"The function {self.name} must return a rainfield.StormModel, not "
                f"{type(model).__name__}."
            )
        model = as_storm_model(model)
        if not hiding.is_same(model.storm, storm):
            raise RainfieldError(
                f"The function {self.name} built the model of another storm than its argument. "
                "Give that argument to StormModel."
            )
        return model

    def _model(self, fit: Fitted) -> StormModel:
        return derived(fit, self._model_of_fit)

    def _model_of_fit(self, fit: Fitted) -> StormModel:
        return self.model_of(fit.storm)


def _unpickled(content: bytes) -> GraphWorkflow:
    return GraphWorkflow(**cloudpickle.loads(content))


@rebuilt.register
def _rebuilt(
    workflow: GraphWorkflow, fit: Fitted, storm: Storm | None = None, *, same_density: bool = True
) -> pm.Model:
    return replace(workflow, whole=fit.storm).model_of(fit.storm if storm is None else storm)


def of_function(function: ModelFunction) -> GraphWorkflow:
    """The workflow of the models that a function builds."""
    inner = getattr(function, "func", function)  # of a functools.partial
    name = getattr(inner, "model_name", getattr(inner, "__name__", ""))
    name = name.replace("_", "-") if name.replace("-", "_").isidentifier() else UNNAMED
    settings = {keyword.name: keyword.default for keyword in _keywords(function)}
    return GraphWorkflow(name, function, None, settings, description=inspect.getdoc(inner) or "")


def stored_setting(value: Any) -> Any:
    """As a fit records it. What JSON cannot hold is named by its type."""
    with suppress(TypeError):
        return json.loads(json.dumps(describe(value)))
    return f"a {type(value).__name__}"


def _keywords(function: ModelFunction) -> list[inspect.Parameter]:
    """A function's settings: its named arguments after the storm."""
    parameters = list(inspect.signature(function).parameters.values())
    named = [p for p in parameters[1:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    if not parameters or any(parameter.default is parameter.empty for parameter in named):
        raise RainfieldError(
            "A model's function must take the storm first, and have a default for every other "
            "argument, as in def my_model(storm, nu=4.0)."
        )
    return [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in named]
