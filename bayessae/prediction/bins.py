"""A census as a few bins a group, for quantities that have no closed form.

Given β and a group's effect, a unit's distribution depends on it only through x'β. So units with
nearly the same x'β̂ can be treated together, with the spread of x'β among them added to the
variance of their errors. That is exact to second order in the width of a bin.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayessae.data.census import kernels
from bayessae.data.census.places import Census
from bayessae.data.observations import Survey
from bayessae.numerics.arrays import Array, chunks, divide, sum_by
from bayessae.prediction.state import State, TotalMoments
from bayessae.prediction.target import Target
from bayessae.scales.quadrature import Moments

WIDTH = 0.5  # In standard deviations of the units' errors.
_FURTHEST = 1 << 23  # Bins on either side of a group's mean.


class _Sums(NamedTuple):
    """Sums over the units of each bin, with d = x less the group's mean."""

    key: Array  # the group and the bin's position, as one ascending number
    units: Array
    squares: Array  # Σ (d'β̂)²
    d: Array  # (bins, q)

    def merged(self) -> _Sums:
        position, keys = pd.factorize(self.key, sort=True)
        units, squares, *d = (
            np.bincount(position, values) for values in (self.units, self.squares, *self.d.T)
        )
        return _Sums(keys, units, squares, np.column_stack(d))


class Bins:
    """The B bins of a single response, sorted by group. Arrays are (batch, B)."""

    exact_groups = 0

    def __init__(self, census: Census, survey: Survey, beta: Array, error_variance: float) -> None:
        self.beta, self._design, self._groups = beta, survey.design, len(census.nonsampled)
        slopes, area = self._slopes(beta), census.places.group_area
        sums, second = _collect(census, slopes, WIDTH * np.sqrt(error_variance))
        self.group, self.units = sums.key // (2 * _FURTHEST), sums.units
        d = sums.d / sums.units[:, None]
        self.x, self._area = d + census.mean[self.group], area[self.group]

        # (areas, q, q) the covariance of x within bins, pooled over each area's.
        between = np.zeros_like(second)
        kernels.add_products(self._area, self.units, d, between)
        units = np.bincount(self._area, self.units, len(second))
        self._x_covariance = divide(second - between, units[:, None, None])
        # Each bin's variance of x'β, as a share of its area's. That changes little with β.
        own = np.maximum(sums.squares / sums.units - (d @ slopes) ** 2, 0)
        pooled = divide(np.bincount(self._area, self.units * own, len(second)), units)[self._area]
        self._share = np.where(pooled > 1e-12 * error_variance, divide(own, pooled), 1)

    def _slopes(self, beta: Array) -> Array:
        return self._design.slopes(beta)[..., 0]

    def checked(self, betas: Array) -> Bins:
        return self

    def for_any_beta(self) -> Bins:
        return self

    def by_group(self, values: Array) -> Array:
        """Add (batch, B, ...) over the units of each group."""
        units = self.units.reshape(-1, *[1] * (values.ndim - 2))
        return sum_by(values * units, self.group, self._groups)

    def variance_within(self, roots: Array) -> Array:
        """Σ over the columns b of `roots` (batch, p, k) of the variance of x'b in each bin."""
        slopes = self._design.placement[0] @ roots
        pooled = np.tensordot(slopes @ slopes.mT, self._x_covariance, ((1, 2), (1, 2)))
        return np.maximum(pooled, 0)[:, self._area] * self._share

    def moments(self, state: State, effect_variance: Array | None = None) -> Moments:
        """Of one unit of each bin. The effects are known, or have this variance (batch, G)."""
        mean = self._slopes(state.beta) @ self.x.T + state.effects[:, self.group, 0]
        variance = state.error_cov[:, 0] + self.variance_within(state.beta[..., None])
        if effect_variance is not None:
            variance = variance + effect_variance[:, self.group]
        return state.responses[0].transform.moments(mean, variance)

    def total_moments(self, target: Target, state: State) -> TotalMoments:
        parts = [
            self._total_moments(target, state.take(part))
            for part in chunks(len(state.beta), len(self.group))
        ]
        return TotalMoments(*map(np.concatenate, zip(*parts, strict=True)))

    def _total_moments(self, target: Target, state: State) -> TotalMoments:
        unit = self.moments(state)
        # The spread of x'β within a bin is no chance variation, so its share is taken out again.
        error = state.error_cov[:, 0]
        chance = divide(error, error + self.variance_within(state.beta[..., None]))
        mean, variance, third = (
            target.by_row(self.by_group(values))[..., None]
            for values in (unit.mean, unit.variance * chance, unit.third * chance**2)
        )
        return TotalMoments(mean, variance[..., None], divide(third, variance**1.5))


def _collect(census: Census, slopes: Array, width: float) -> tuple[_Sums, Array]:
    """One pass: the bins' sums, and Σ d d' in each area."""
    area, q = census.places.group_area, len(slopes)
    second = np.zeros((area.max() + 1, q, q))
    parts = [_Sums(np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0), np.zeros((0, q)))]
    for cells in census.store:
        group, units, x = cells.take(cells.units > 0)
        d = x - census.mean[group]
        kernels.add_products(area[group], units, d, second)
        offset = d @ slopes
        position = np.floor(offset / width + 0.5).clip(-_FURTHEST, _FURTHEST - 1).astype(np.int64)
        key = (2 * group + 1) * _FURTHEST + position
        parts.append(_Sums(key, units, units * offset**2, units[:, None] * d).merged())
        # Merging once the new parts outweigh the old keeps both time and memory in proportion.
        if sum(len(part.key) for part in parts[1:]) > len(parts[0].key):
            parts = [_Sums(*map(np.concatenate, zip(*parts, strict=True))).merged()]
    return _Sums(*map(np.concatenate, zip(*parts, strict=True))).merged(), second
