"""A model's declaration, and what one draw of it means. Every other protocol builds on this."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import pymc as pm

from rainfield.modelling.draw_check import check_draw
from rainfield.modelling.draws import Draw
from rainfield.modelling.fitted import Fitted
from rainfield.numerics.values import Values


class Declared(ABC):
    """Enough to build a model again from its fit, and to read its draws."""

    name: str
    """By default, the one given to `declares`."""
    build: Callable[..., pm.Model]
    """The model's public function, wrapped by `declares`."""
    fixable_arrays: tuple[str, ...] = ()
    """Arrays whose values, if given by `pm.do` or `pm.set_data`, samplers and predictions use."""
    former_defaults: Mapping[str, Any] = MappingProxyType({})
    """Release 1's values of the settings that are new or have new defaults, for stored work."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "build" in vars(cls) and hasattr(cls.build, "model_name"):
            cls.name = vars(cls).get("name", cls.build.model_name)
            cls.build = staticmethod(cls.build)

    @abstractmethod
    def generated_quantities(self, model: pm.Model) -> Callable[[Values], Draw]:
        """Say what a posterior draw implies for the readings and the rain.

        Parameters
        ----------
        model : pymc.Model
            What `build` returned.

        Returns
        -------
        callable
            Takes one draw's variables by name, fixed parameters among them, and returns a `Draw`.
        """

    def complete(self, fit: Fitted, values: Values, rng: np.random.Generator) -> Values:
        """Supply the model's free variables that a kept draw lacks.

        Parameters
        ----------
        fit : Fitted
            A fit of this model.
        values : dict of numpy.ndarray
            One kept draw's variables, by name.
        rng : numpy.random.Generator
            The source of all random numbers.

        Returns
        -------
        dict of numpy.ndarray
            Those variables by name, computed or drawn given `values`.
        """
        return {}

    def check_kernels(self, model: pm.Model) -> None:
        """Refuse a model that this workflow's own code would not follow.

        Every fit calls this as it starts. By default it compares the likelihoods that
        `generated_quantities` states with the model's.

        Parameters
        ----------
        model : pymc.Model
            What `build` returned.
        """
        check_draw(model, self.generated_quantities(model))
