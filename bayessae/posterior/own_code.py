"""The code that goes with the trace of a user's own model, and which no saved file can hold."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from bayessae.data.responses import Responses
from bayessae.errors import CallError, InputError
from bayessae.laws.law import Law
from bayessae.laws.simulated import Simulated
from bayessae.models.base import Model
from bayessae.numerics.arrays import Array
from bayessae.posterior.new_effects import check_replaceable

# Makes a user's law from the trace's variables and the model's responses, as a class of law does.
LawMaker = Callable[[Mapping[str, Array], Responses], Law]
_ARGUMENTS = {
    "simulate": "mu, draw, units, rng",
    "moments": "mu, draw, units",
    "new_effects": "name, places, draw, rng",
}


class OwnCode(NamedTuple):
    """These arguments of `from_pymc`."""

    law: type[Law] | None
    simulate: Callable[..., Any] | None
    moments: Callable[..., Any] | None
    new_effects: Callable[..., Any] | None
    columns: tuple[str, ...] = ()

    def law_maker(self, model: Model) -> LawMaker | None:
        """It first checks all the arguments."""
        for name, arguments in _ARGUMENTS.items():
            if (function := getattr(self, name)) is not None and not callable(function):
                raise InputError(f"{name} must be a function of ({arguments}).")
        if self.new_effects is not None:
            check_replaceable(model, "new_effects")
        law, simulate, several = self.law, self.simulate, len(model.survey.responses) > 1
        if simulate is None and self.columns:
            raise InputError("columns= names what simulate= reads, and cannot be used without it.")
        if self.moments is not None and (simulate is None or several):
            raise InputError(
                "moments= serves one response, and goes with simulate=, which draws the units of "
                "small areas. A law has a method moments."
            )
        if simulate is None and law is None:
            return None
        if not model.survey.needs_population:
            raise InputError(
                "An area-level model has no units to simulate: its areas' values are mu itself. "
                "Leave simulate= and law= out."
            )
        if law is None:
            assert simulate is not None
            return partial(Simulated, function=simulate, columns=self.columns, moments=self.moments)
        if simulate is not None:
            raise InputError(
                "simulate= and law= both say how a unit's value varies. Give one of them."
            )
        if not (isinstance(law, type) and issubclass(law, Law)):
            raise InputError(
                "law must be a subclass of bayessae.laws.Law, and not an instance of one."
            )
        if inspect.isabstract(law):
            raise CallError(f"{law.__name__} must define draw(self, predictor, rng).")
        if several:
            raise InputError("law= serves one response. For several, give simulate=.")
        if law.resolution is not None and (law.moments is Law.moments or law.below is Law.below):
            raise InputError(
                f"{law.__name__} sets a resolution, so it must define moments and below."
            )
        return law
