"""A user's function of an area's values."""

from __future__ import annotations

import reprlib
from collections.abc import Callable
from decimal import Decimal
from inspect import signature
from numbers import Real
from typing import Any

import numpy as np

from bayessae.errors import CallError, InputError, blaming
from bayessae.indicators.indicator import Indicator
from bayessae.numerics.arrays import Array

_LARGEST_HOUSEHOLD = 100  # On average. Larger weights would make too many values to repeat.


class Function(Indicator):
    may_keep_state = True

    def __init__(
        self, function: Callable[..., float], name: str, limits: tuple[float, float]
    ) -> None:
        self._function, self.name, self._limits = function, name, limits

    @property
    def definition(self) -> Callable[..., float]:
        return self._function

    def limits(self, lowest: float) -> tuple[float, float]:
        return self._limits

    def compute(self, values: Array, weights: Array | None) -> Array:
        options = {} if weights is None else {"weights": weights}
        if weights is not None and not _takes_weights(self._function):
            if (weights % 1).any() or weights.mean() > _LARGEST_HOUSEHOLD:
                raise InputError(
                    f"For a weighted direct estimate, or household sizes that are not whole "
                    f"numbers, {self.name!r} must take weights=."
                )
            values, options = values.repeat(weights.astype(np.int64), axis=-1), {}
        return np.apply_along_axis(self._of_area, -1, values, options)

    def _of_area(self, values: Array, options: dict[str, Array]) -> float:
        """Always a float: after a first whole number, NumPy would round the other areas' too."""
        with blaming(f"The indicator {self.name!r}, given a 1-D array of one response's values,"):
            # A copy, since a function that sorts in place would disturb the other indicators.
            result: Any = self._function(values.copy(), **options)
        if getattr(result, "ndim", None) == 0:
            result = np.nan if np.ma.is_masked(result) else result.item()
        if not isinstance(result, Real | Decimal):
            raise CallError(
                f"The indicator {self.name!r} must return one number for an area, not "
                f"{reprlib.repr(result)}."
            )
        return float(result)


def _takes_weights(function: Callable[..., float]) -> bool:
    try:
        return "weights" in signature(function).parameters
    except ValueError:
        return False


def custom(
    function: Callable[..., float],
    *,
    name: str | None = None,
    limits: tuple[float, float] = (-np.inf, np.inf),
) -> Indicator:
    """Any function from a 1-D array of an area's values to a number within `limits`.

    For survey weights or household sizes, the function must also take `weights=`. Without that, a
    whole household size repeats the household's value for each of its persons.

    name: Its name in the results, by default the function's.

    >>> rich = bayessae.indicators.custom(lambda y: (y > 5000).mean(), name="rich", limits=(0, 1))
    >>> posterior.predict(census, indicators=rich)
    """
    if not callable(function):
        raise CallError(f"custom takes a function of an area's values, not {function!r}.")
    if np.shape(limits) != (2,) or not all(isinstance(end, Real) for end in limits):
        raise CallError(f"limits must be two numbers, such as (0, np.inf), not {limits!r}.")
    return Function(
        function, name or str(getattr(function, "__name__", "custom")).strip("<>"), limits
    )
