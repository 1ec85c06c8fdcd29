"""Estimates with their errors and intervals, as one record."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import ndtri

from bayessae.numerics.arrays import Array


@dataclass(frozen=True)
class Values:
    """Four arrays of one shape. A posterior also has `draws`, with one more axis in front."""

    estimate: Array
    mse: Array
    lower: Array
    upper: Array
    draws: Array | None = None

    @classmethod
    def without_error(cls, estimate: Array) -> Values:
        """For values that are known, or whose errors nobody will read."""
        return cls(estimate, np.zeros(estimate.shape), estimate, estimate)

    @classmethod
    def symmetric(cls, estimate: Array, mse: Array, standard_errors: Array | float) -> Values:
        """With an interval that reaches so many standard errors each way."""
        half = standard_errors * np.sqrt(mse)
        return cls(estimate, mse, estimate - half, estimate + half)

    @classmethod
    def of_draws(cls, draws: Array, level: float) -> Values:
        """Posterior means, variances and equal-tailed intervals."""
        # Differences from one draw keep the variance of a known value at exactly zero.
        deviations = draws - draws[0]
        mean, variance = draws[0] + deviations.mean(axis=0), deviations.var(axis=0, ddof=1)
        return cls(mean, variance, *tail_quantiles(draws, level), draws)

    @classmethod
    def stack(cls, parts: Sequence[Values]) -> Values:
        """Side by side, along a new last axis."""
        if len(parts) == 1:  # A view saves copying the draws.
            return parts[0].each(lambda array: array[..., None])
        names = [one.name for one in fields(cls) if getattr(parts[0], one.name) is not None]
        return cls(*(np.stack([getattr(one, name) for one in parts], -1) for name in names))

    @property
    def are_finite(self) -> bool:
        return all(
            np.isfinite(one).all() for one in (self.estimate, self.mse, self.lower, self.upper)
        )

    def at_median(self) -> Values:
        """For a posterior. The MSE gains the square of the mean's distance from it."""
        assert self.draws is not None
        median = np.median(self.draws, axis=0)
        return replace(self, estimate=median, mse=self.mse + (self.estimate - median) ** 2)

    def each(self, change: Callable[[Array], Array]) -> Values:
        """The same change to every array, such as taking a part of it."""
        draws = None if self.draws is None else change(self.draws)
        lower, upper = change(self.lower), change(self.upper)
        return Values(change(self.estimate), change(self.mse), lower, upper, draws)

    def column(self, position: int) -> Values:
        """The inverse of `stack`."""
        return self.each(lambda array: array[..., position])

    def times(self, factor: Array) -> Values:
        """The values of a quantity that is this one times a known positive number."""
        draws = None if self.draws is None else self.draws * factor
        lower, upper = self.lower * factor, self.upper * factor
        return Values(self.estimate * factor, self.mse * factor**2, lower, upper, draws)

    def where(self, condition: Array, otherwise: Values) -> Values:
        """These values where the condition holds, and the others elsewhere. No draws are kept."""
        return Values(
            np.where(condition, self.estimate, otherwise.estimate),
            np.where(condition, self.mse, otherwise.mse),
            np.where(condition, self.lower, otherwise.lower),
            np.where(condition, self.upper, otherwise.upper),
        )


def normal_quantile(level: float) -> float:
    """How many standard errors a normal interval reaches each way: 1.96 at 0.95."""
    return float(ndtri((1 + level) / 2))


def tail_quantiles(values: Array, level: float) -> tuple[Array, Array]:
    """Both ends along the first axis, placed so that one more value falls inside at `level`."""
    ordered = np.sort(np.ascontiguousarray(np.moveaxis(values, 0, -1)), axis=-1)
    last = len(values) - 1
    position = max((len(values) + 1) * (1 - level) / 2 - 1, 0)
    low, share = int(position), position % 1
    return (
        ordered[..., low] + share * (ordered[..., low + 1] - ordered[..., low]),
        ordered[..., last - low]
        + share * (ordered[..., last - low - 1] - ordered[..., last - low]),
    )


def matching_interval(
    normal: Array, centre: Array, lower: Array, upper: Array, level: float
) -> Array:
    """From standard normals to values with this median, and these `tail_quantiles`."""
    reach = normal / normal_quantile(level)
    return centre + reach * np.where(reach > 0, upper - centre, centre - lower)
