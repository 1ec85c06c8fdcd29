"""What an indicator may ask of a sample, so that it needs to know no estimator by name."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

from bayessae.laws.law import Distribution
from bayessae.numerics.arrays import Array
from bayessae.numerics.values import Values

# From values (..., units) and their weights (units,) or None, to (...).
Compute = Callable[[Array, Array | None], Array]


class SurveyedDomains(Protocol):
    """The sampled values `y` of many areas or regions, and the ways to estimate from them."""

    y: Array
    is_binary: bool  # Whether every value of the survey is 0 or 1.
    size: Array | None  # The domains' populations, if they are known.

    def mean(self, parts: Array) -> Values: ...

    def share(self, parts: Array, *, is_binary: bool) -> Values: ...

    def total(self, parts: Array) -> Values: ...

    def linearised(
        self, compute: Compute, influence: Callable[[Array, Array, float], Array]
    ) -> Values: ...

    def quantile(self, probability: float, compute_at: Callable[[float], Compute]) -> Values: ...

    def resampled(self, compute: Compute) -> Values: ...


class TwinSamples(Protocol):
    """The real sample and its twins from the fitted model, (1 + twins, units), sorted by row."""

    values: Array  # In the response's units.
    modelled: Array  # On the model's scale.
    distribution: Distribution  # Of a twin's values.
    row: Array  # (units,)
    shares: Array  # (units,) of the row's weight
    count: Array  # (rows,) units

    def members(self) -> list[tuple[int, slice]]:
        """Each row that has a sample, and its units."""

    def mean(self, values: Array) -> Array:
        """Weighted means, from (..., units) to (..., rows)."""


class TwinStatistic(NamedTuple):
    """An indicator in each row of `TwinSamples`."""

    direct: Array  # (1 + twins, rows), the real sample first
    expected: Array  # (rows,) under the model
    influence: Array  # (1 + twins, units) whose weighted mean moves as `direct` does
