"""A PyMC model read as parameters, one spectral field, and the likelihood of that field."""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import IntervalTransform
from pytensor.tensor import TensorVariable

from rainfield.distributions.fourier_field import SpectralFieldRV
from rainfield.errors import RainfieldError
from rainfield.samplers.shared.expressions import parents, sources, uniform
from rainfield.samplers.shared.gamma_weights import GammaWeights, gamma_weights
from rainfield.samplers.shared.instruments import Arguments, Instrument, instruments_of
from rainfield.samplers.shared.probing import Probe
from rainfield.samplers.shared.transforms import QUICK, Point

_LEAST_COVER = 0.25
"""The share of the field that an instrument must read to count as a radar, unless so named."""


class Inputs(NamedTuple):
    """All that the field and its likelihood depend on, as expressions, values or a gradient."""

    mean: Any
    """A scalar, or else an array of the field's shape."""
    dynamics: Sequence[Any]
    instruments: Sequence[Arguments]
    values: Sequence[Any]
    """Those of `FieldGraph.direct`, as a point holds them."""

    def flat(self) -> list[Any]:
        """All in one list."""
        arguments = [argument for instrument in self.instruments for argument in instrument]
        return [self.mean, *self.dynamics, *arguments, *self.values]

    def like(self, flat: Sequence[Any]) -> "Inputs":
        """From such a list."""
        items: Iterator[Any] = iter(flat)
        return Inputs(
            next(items),
            [next(items) for _ in self.dynamics],
            [Arguments._make(next(items) for _ in arguments) for arguments in self.instruments],
            list(items),
        )

    def zeros(self) -> "Inputs":
        """A gradient of zero. In a gradient, a scalar zero serves for an array."""
        return self.like([0.0] * len(self.flat()))

    def plus(self, other: "Inputs") -> "Inputs":
        """The sum of two gradients."""
        return self.like([a + b for a, b in zip(self.flat(), other.flat(), strict=True)])


def own_parameters(field: TensorVariable) -> list[TensorVariable]:
    """Those of its distribution."""
    return list(field.owner.op.dist_params(field.owner))


class FieldKind(NamedTuple):
    """The variables that a step can take for its field."""

    example: str
    includes: Callable[[TensorVariable], bool]
    parameters: Callable[[TensorVariable], list[TensorVariable]] = own_parameters
    """A field's mean, and then the parameters of its dynamics."""
    any_location: bool = False
    """Whether the step takes instruments that are not affine, and draws the missing readings."""


FOURIER = FieldKind("AdvectionDiffusion", lambda v: isinstance(v.owner.op, SpectralFieldRV))


class FieldGraph:
    """Every term of the model's log-density is in one of its lists, so none can be ignored.

    `asked` are the variables that the step may sample; by default all. Nothing is compiled here.
    """

    def __init__(
        self,
        model: pm.Model,
        step: str,
        asked: Collection[TensorVariable] | None = None,
        kind: FieldKind = FOURIER,
    ) -> None:
        self.model = model
        self.step = step
        self.field = self._only_field(kind)
        self.op: SpectralFieldRV = self.field.owner.op
        self.probe = Probe(model, self.field)
        self.values = [model.rvs_to_values[v] for v in model.free_RVs if v is not self.field]
        """The value variables of all parameters."""
        mean, *self.dynamics = kind.parameters(self.field)
        level = uniform(mean)
        self.mean = pt.broadcast_to(mean, self.probe.grid) if level is None else level

        self.instruments: list[Instrument] = []
        """The conditionally Gaussian readings. The radar's come first, if there is a radar."""
        self.general_terms: list[TensorVariable] = []
        """The other terms that depend on the field, of which only the log-density is known."""
        self.other_terms: list[TensorVariable] = []
        """The terms that do not depend on the field, which count as the parameters' prior."""
        self.missing: list[TensorVariable] = []
        """Free variables that are made from the field and enter no other term, as missing readings
        do. They are integrated out, and in no list of terms."""
        self._sort_terms(kind.any_location)
        self.weights: list[GammaWeights] = []
        """Variables that are integrated out of the instruments, and so are in no list of terms."""
        self._integrate_weights(model.free_RVs if asked is None else asked)
        self.radar = self._find_radar()
        """The instrument that reads most cells, each once and with a gain other than zero."""

        locations = [i.location for i in self.instruments if i.index is None]
        entering = self.sources(locations).union(*map(self.involved, self.general_terms))
        self.direct = [v for v in model.free_RVs if v in entering and v is not self.field]
        """The parameters of the general terms, and of the locations that have no `index`."""

    @property
    def integrated(self) -> list[TensorVariable]:
        """The free variables that are integrated out, and drawn afresh given the field."""
        return [*(weights.variable for weights in self.weights), *self.missing]

    @property
    def inputs(self) -> Inputs:
        """As expressions of the model."""
        arguments = [instrument.arguments for instrument in self.instruments]
        values = [self.model.rvs_to_values[variable] for variable in self.direct]
        return Inputs(self.mean, self.dynamics, arguments, values)

    def arrays(self, point: Point) -> list[np.ndarray]:
        """A point's `values`, of such types that a compiled function need not check them."""
        return [np.asarray(point[value.name], value.type.dtype) for value in self.values]

    def sources(self, expressions: Sequence[TensorVariable]) -> set[TensorVariable]:
        """The random variables that these expressions are, or are made from."""
        named = self.model.values_to_rvs
        found = set().union(*(sources(self.model, named.get(e, e)) for e in expressions))
        # A point holds a bounded variable relative to its bounds, so it moves when they do.
        transforms = self.model.rvs_to_transforms
        bounded = [v for v in found if isinstance(transforms.get(v), IntervalTransform)]
        further = [parent for v in bounded for parent in parents(self.model, v)]
        return found | self.sources(further) if further else found

    def involved(self, term: TensorVariable) -> set[TensorVariable]:
        """The random variables that a term of the log-density is a function of."""
        return self.sources([term, *parents(self.model, term)])

    def in_prior(self, variable: TensorVariable) -> bool:
        """Whether any term but the field's, its instruments' and its own depends on a variable."""
        terms = [term for term in (*self.other_terms, *self.general_terms) if term is not variable]
        return any(variable in parents(self.model, term) for term in terms)

    def used_only_as(self, variable: TensorVariable, roles: list[TensorVariable]) -> bool:
        """Whether `variable` is one of `roles` itself, and enters the model in no other way."""
        inputs = self.inputs.flat()
        if inputs.count(variable) != roles.count(variable) or variable not in roles:
            return False
        others = [expression for expression in inputs if expression is not variable]
        return variable not in self.sources(others) and not self.in_prior(variable)

    def refusal(self, reason: str) -> RainfieldError:
        """The error for a model that this step cannot sample."""
        return RainfieldError(f"{self.step} {reason}. Change that, or sample with NUTS.")

    def _only_field(self, kind: FieldKind) -> TensorVariable:
        model = self.model
        fields = [v for v in model.free_RVs if kind.includes(v)]
        if len(fields) != 1:
            raise self.refusal(f"needs one field, such as {kind.example}, but found {len(fields)}")
        field = fields[0]
        if model.rvs_to_transforms[field] is not None:
            raise self.refusal(f"does not support a transform of {field.name!r}")
        for potential in set(model.potentials) & set(model.basic_RVs):
            raise self.refusal(f"cannot tell the potential {potential.name!r} from a variable")
        return field

    def _sort_terms(self, any_location: bool) -> None:
        model = self.model
        made_from = {term: parents(model, term) for term in (*model.basic_RVs, *model.potentials)}
        used = set().union(*made_from.values())
        for term, sources_of_term in made_from.items():
            if term is self.field:
                continue
            if self.field not in sources_of_term:
                self.other_terms.append(term)
                continue
            if any_location and term in model.free_RVs and term not in used:
                self.missing.append(term)
                continue
            observed = term in model.observed_RVs
            found = instruments_of(self.probe, term, any_location) if observed else None
            if found is None:
                self.general_terms.append(term)
            else:
                self.instruments.extend(found)

    def _integrate_weights(self, asked: Collection[TensorVariable]) -> None:
        for number, instrument in enumerate(self.instruments):
            in_sd = self.sources([instrument.arguments.sd])
            elsewhere = [self.mean, *self.dynamics]
            for other in self.instruments:
                elsewhere += [] if other is instrument else [other.location, *other.arguments]
            for variable in (v for v in self.other_terms if v in in_sd and v in asked):
                shared = variable in self.sources(elsewhere) or self.in_prior(variable)
                weights = None if shared else gamma_weights(self.probe, instrument, variable)
                if weights is not None:
                    self.weights.append(weights)
                    self.instruments[number] = weights.instrument
                    self.other_terms.remove(variable)
                    break

    def _find_radar(self) -> Instrument | None:
        """The one so named, or else the largest. It is moved to the front of the instruments."""
        candidates = [i for i in self.instruments if self._may_be_radar(i)]
        if not candidates:
            return None
        # An amount of rain says far more of a cell than whether it rains.
        radar = max(
            candidates,
            key=lambda i: (i.variable.name == "radar", i.readings.noise != "logistic", i.size),
        )
        self.instruments.sort(key=lambda instrument: instrument is not radar)
        return radar

    def _may_be_radar(self, instrument: Instrument) -> bool:
        index = instrument.index
        if index is None or np.bincount(index).max() > 1:
            return False
        cover = index.size / np.prod(self.probe.grid)
        if instrument.variable.name != "radar" and cover < _LEAST_COVER:
            return False
        gains = self.probe.function([instrument.arguments.gain])
        return all(gains(point)[0].all() for point in self.probe.points)


def parameter_function(
    graph: FieldGraph, expressions: list[TensorVariable]
) -> Callable[[Point], list[np.ndarray]]:
    """Small expressions of the parameters, as a function of a point."""
    if not expressions:
        return lambda point: []
    outputs = graph.model.replace_rvs_by_values(expressions)
    compiled = pm.compile(graph.values, outputs, trust_input=True, **QUICK)
    return lambda point: compiled(*graph.arrays(point))
