"""One indicator of one response in every domain: its estimate, variance and interval."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import betaincinv, ndtri, stdtrit

from bayessae.direct.variance import Domains
from bayessae.indicators import Indicator, is_total, quantile
from bayessae.numerics.arrays import Array, chunks
from bayessae.numerics.seeds import stream

_RESAMPLES = 200


class Values(NamedTuple):
    estimate: Array
    variance: Array
    lower: Array
    upper: Array


class Estimator:
    """`y` and `weights` are of the domains' units, and `size` holds their known sizes.

    For a `declared` design the variances come from linearisation, and the intervals use its
    degrees of freedom. Otherwise quantiles and Gini are resampled, and intervals are normal.
    """

    def __init__(
        self,
        domains: Domains,
        y: Array,
        weights: Array | None,
        size: Array | None,
        level: float,
        *,
        declared: bool,
    ) -> None:
        self._domains, self._y, self._given, self._size = domains, y, weights, size
        self._level, self._declared = level, declared
        self._weights = np.ones(len(y)) if weights is None else weights
        self._shares = self._weights / domains.total(self._weights)[domains.domain]
        self._normal = ndtri((1 + level) / 2)
        self._t = stdtrit(np.maximum(domains.df, 1), (1 + level) / 2)

    def of(self, indicator: Indicator) -> Values:
        if indicator.counts and self._size is not None:
            rate = self.of(replace(indicator, counts=False))
            return Values(*(one * self._size**k for one, k in zip(rate, (1, 2, 1, 1), strict=True)))
        if (is_total(indicator) or indicator.counts) and self._size is None:
            assert indicator.per_unit is not None
            parts = self._weights * indicator.per_unit(self._y)
            return self._symmetric(self._domains.total(parts), self._domains.variance(parts))
        if indicator.per_unit is not None:
            mean, variance = self._mean(indicator.per_unit(self._y))
            if self._size is not None and is_total(indicator):
                return self._symmetric(mean * self._size, variance * self._size**2)
            if indicator.family == "poverty":
                return self._poverty(mean, variance, indicator.definition[1])
            return self._symmetric(mean, variance)
        if self._declared and indicator.family == "quantile":
            return self._quantile(indicator)
        if self._declared and indicator.family == "gini":
            return self._gini(indicator)
        return self._symmetric(*self._resampled(indicator))

    def _symmetric(self, estimate: Array, variance: Array) -> Values:
        half = (self._t if self._declared else self._normal) * np.sqrt(variance)
        return Values(estimate, variance, estimate - half, estimate + half)

    def _mean(self, values: Array) -> tuple[Array, Array]:
        """Hájek's mean, and its variance."""
        domains = self._domains
        mean = domains.total(self._weights * values) / domains.total(self._weights)
        deviations = values - mean[domains.domain]
        # Units that all agree have a variance of exactly zero, and not of rounding error.
        deviations[np.abs(deviations) < 1e-13 * np.abs(values)] = 0
        return mean, domains.variance(self._shares * deviations)

    def _poverty(self, share: Array, variance: Array, power: int) -> Values:
        """Korn and Graubard's interval: a binomial one, at the effective sample size.

        Where all units agree the variance says nothing, and the weights alone give that size.
        """
        plain, tail = self._symmetric(share, variance), (1 - self._level) / 2
        kish, agree = 1 / self._domains.total(self._shares**2), (share == 0) | (share == 1)
        size = np.where(agree | (variance == 0), kish, share * (1 - share) / variance)
        units = np.maximum(self._domains.total(np.ones(len(self._y))), 2)
        # A gap's values lie between 0 and 1, so its effective size may well exceed its units.
        size = np.minimum(size, units) if power == 0 else size
        size = size * (stdtrit(units - 1, 1 - tail) / self._t) ** 2
        lower = np.where(share > 0, betaincinv(size * share, size * (1 - share) + 1, tail), 0)
        upper = np.where(share < 1, betaincinv(size * share + 1, size * (1 - share), 1 - tail), 1)
        binomial = (agree | self._declared) & ~np.isnan(variance) & (share <= 1)
        return Values(share, variance, *np.where(binomial, (lower, upper), plain[2:]))

    @cached_property
    def _members(self) -> dict[int, Array]:
        return pd.Series(self._y).groupby(self._domains.domain).indices

    def _each(self, indicator: Indicator) -> Array:
        found = np.full(self._domains.count, np.nan)
        for i, units in self._members.items():
            found[i] = self._compute(indicator, units)
        return found

    def _compute(self, indicator: Indicator, units: Array) -> Array:
        return indicator.compute(
            self._y[units], None if self._given is None else self._given[units]
        )

    def _quantile(self, indicator: Indicator) -> Values:
        """Woodruff's interval: that of the share below the estimate, read back through the data."""
        domain, p, estimate = self._domains.domain, indicator.definition, self._each(indicator)
        below = (self._y < estimate[domain]) + 0.5 * (self._y == estimate[domain])
        half = self._t * np.sqrt(self._mean(below)[1])
        ends = np.full((2, len(estimate)), np.nan)
        for i, units in self._members.items():
            if np.isfinite(half[i]):
                shares = np.clip([p - half[i], p + half[i]], 1e-9, 1 - 1e-9)
                ends[:, i] = [self._compute(quantile(float(one)), units) for one in shares]
        # Where the interval runs into the ends of the data, it spans fewer standard errors.
        spanned = np.minimum(p + half, 1) - np.maximum(p - half, 0)
        errors = np.where(half > 0, self._t * spanned / half, 1)
        return Values(estimate, ((ends[1] - ends[0]) / errors) ** 2, *ends)

    def _gini(self, indicator: Indicator) -> Values:
        """A unit's influence is its mean distance from the others, less G times (y + mean)."""
        estimate, influence = self._each(indicator), np.zeros(len(self._y))
        for i, units in self._members.items():
            y, shares = self._y[units], self._shares[units]
            mean = shares @ y
            influence[units] = (mean_distances(y, shares) - estimate[i] * (y + mean)) / mean
        return self._symmetric(estimate, self._domains.variance(self._shares * influence))

    def _resampled(self, indicator: Indicator) -> tuple[Array, Array]:
        """The indicator, and its variance over resamples of the domain's PSUs."""
        variance = np.full(self._domains.count, np.nan)
        psu = self._domains.stages.psu[self._domains.units]
        for i, units in self._members.items():
            member = np.unique(psu[units], return_inverse=True)[1]
            if (m := member.max() + 1) < 2:
                continue
            # A fixed stream: a standard error should not change from one call to the next.
            rng, repeats = stream(0), []
            for part in chunks(_RESAMPLES, len(units)):
                picks = rng.choice(m, (part.stop - part.start, m))
                if self._given is None and m == len(units):
                    repeats += list(self._compute(indicator, units[picks]))
                else:
                    counts = (np.bincount(one, minlength=m)[member] for one in picks)
                    repeats += [self._compute(indicator, units.repeat(one)) for one in counts]
            variance[i] = m / (m - 1) * np.var(repeats, ddof=1)
        return self._each(indicator), variance


def mean_distances(y: Array, shares: Array) -> Array:
    """Σ_l shares_l |y_k − y_l| for each k along the last axis. The shares add up to 1."""
    order = np.argsort(y, axis=-1)
    ordered, weights = np.take_along_axis(y, order, -1), shares[order]
    below = np.cumsum(weights * ordered, axis=-1)
    distances = ordered * (2 * np.cumsum(weights, axis=-1) - 1) + below[..., -1:] - 2 * below
    found = np.empty(y.shape)
    np.put_along_axis(found, order, distances, -1)
    return found
