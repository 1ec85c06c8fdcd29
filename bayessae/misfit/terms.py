"""The term that the correction adds to one indicator of one response, on the scale of a link."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayessae.indicators import Indicator
from bayessae.misfit import constants
from bayessae.misfit.gaps import Gaps
from bayessae.misfit.smoothing import GapPrior, smooth
from bayessae.numerics.arrays import Array, divide, normal_rule
from bayessae.numerics.values import Values, normal_quantile
from bayessae.scales.links import Link, RangeLink, ScaleLink
from bayessae.targets.target import Target

_NODES, _WEIGHTS = normal_rule(16)
_NODES = _NODES[:, None]


class Misfit(NamedTuple):
    """What a term found, as the columns of the misfit table."""

    areas: int
    shift: float
    shift_se: float
    area_sd: float
    variance_ratio: float


class Term(ABC):
    """For the rows of `target`. Arrays are over those, with any draws in front."""

    def __init__(self, indicator: Indicator, gaps: Gaps, target: Target) -> None:
        self._indicator, self._gaps, self._target = indicator, gaps, target

    @property
    @abstractmethod
    def found(self) -> Misfit: ...

    @abstractmethod
    def correct_draws(self, draws: Array, rng: np.random.Generator) -> Array:
        """Each posterior draw gets a draw of the term."""

    @abstractmethod
    def correct_values(self, values: Values, level: float) -> Values:
        """EB results move by its mean, and gain its variance."""

    @abstractmethod
    def correct_estimates(self, estimates: Array) -> Array:
        """The estimates of `correct_values` alone."""

    @abstractmethod
    def regional_draws(self, regions: Target, draws: Array, rng: np.random.Generator) -> Array:
        """For an average: regions' draws from the corrected draws of their areas."""

    @abstractmethod
    def regional_values(
        self, regions: Target, values: Values, areas: Array, level: float
    ) -> Values:
        """For an average: regions' EB results, given the uncorrected estimates of their `areas`."""

    def _link_in(self, rows: Target) -> Link:
        """The scale on which gaps are added, which keeps the indicator in its range."""
        indicator, scale = self._indicator, self._gaps.twins.scale
        if indicator.in_units:
            return ScaleLink(scale)
        lowest, highest = np.array(indicator.limits(scale.limits[0]), dtype=float)
        # Half a unit's worth gives a share of exactly 0 or 1 a place on the line.
        return RangeLink(lowest, highest, (0.5 if indicator.is_share else 0) / rows.size)

    def _combine(self, regions: Target, values: Array) -> Array:
        return regions.combine(self._target, values[..., None])[..., 0]


def prior_for(indicator: Indicator, gaps: Gaps) -> GapPrior:
    if indicator.is_share:
        return GapPrior(constants.SCALE_OF_SHARES, gaps.odds_of_misfit, by_sample_size=False)
    in_units = constants.SCALE_IN_UNITS * gaps.twins.sd
    scale = in_units if indicator.in_units else constants.SCALE_OF_OTHERS
    return GapPrior(scale, gaps.odds_of_misfit, by_sample_size=True)


class NormalTerm(Term):
    """The usual one, from gaps that are nearly normal."""

    def __init__(self, indicator: Indicator, gaps: Gaps, target: Target) -> None:
        super().__init__(indicator, gaps, target)
        sampled, evidence, self._link = gaps.sampled, gaps.of(indicator), self._link_in(target)
        self._rows_used = int((evidence.variance > 0).sum())
        smoothed = smooth(
            evidence,
            self._link_of_gaps(),
            prior_for(indicator, gaps),
            sampled.levels(gaps.twins),
            sampled.count,
            sampled.others,
        )
        self.smoothed = smoothed.of_first(len(target.size))
        # Beyond the gap that all rows share. A small share's mean also rises with a gap's variance.
        self.largest_rise = float(np.add(*smoothed.moments()).max() - smoothed.common[0])
        # Under a shift the model's totals can come near zero, and its Gini then has no bound.
        self._most = indicator.limits(gaps.values[0].min(initial=0))[1]
        # Observed values need no correction.
        self._share = target.nonsampled / target.size

    def _link_of_gaps(self) -> Link:
        """The link in the further rows too, which are taken to be of the usual size."""
        link, further = self._link, len(self._gaps.count) - len(self._target.size)
        if isinstance(link, RangeLink):
            margin = np.r_[link.margin, np.full(further, np.median(link.margin))]
            return RangeLink(link.lowest, link.highest, margin)
        return link

    @property
    def found(self) -> Misfit:
        smoothed = self.smoothed
        area_sd = float(smoothed.probability @ smoothed.tau)
        return Misfit(self._rows_used, *smoothed.common, area_sd, smoothed.inflation)

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        return self.smoothed.moments(weights=self._share)

    def _move(
        self, values: Array, link: Link, mean: Array, variance: Array, noise: Array | float = 0
    ) -> Array:
        """Add mean + noise on the link's scale. The noise must not inflate a mean."""
        centre = link.to_line(values) + mean
        if self._indicator.is_mean:
            centre = centre - link.curvature(centre, 1e-3 * self._gaps.twins.sd) * variance / 2
        moved = np.minimum(link.from_line(centre + noise), self._most)
        return np.where(variance > 0, moved, values)

    def correct_draws(self, draws: Array, rng: np.random.Generator) -> Array:
        mean, variance = self._moments
        noise = self._share * self.smoothed.draw(len(draws), rng) - mean
        return self._move(draws, self._link, mean, variance, noise)

    def correct_values(self, values: Values, level: float) -> Values:
        return self._shifted(values, self._link, *self._moments, level)

    def correct_estimates(self, estimates: Array) -> Array:
        return self.correct_values(Values.without_error(estimates), 0.95).estimate

    def _shifted(
        self, values: Values, link: Link, mean: Array, variance: Array, level: float
    ) -> Values:
        """Move the estimate and both ends by `mean`, and add `variance` to each half."""
        z, centre = normal_quantile(level), link.to_line(values.estimate)
        halves = centre - link.to_line(values.lower), link.to_line(values.upper) - centre
        below, above = (np.sqrt(np.maximum(half, 0) ** 2 / z**2 + variance) for half in halves)

        def at(noise: Array | float) -> Array:
            return self._move(values.estimate, link, mean, variance, noise)

        if self._indicator.is_mean:
            moved = at(_NODES * np.sqrt(variance))
            estimate = _WEIGHTS @ moved
            stretch = divide(link.slope(link.to_line(moved)), link.slope(centre))
            mse = _WEIGHTS @ (values.mse * stretch**2 + (moved - estimate) ** 2)
        else:
            # The bootstrap's MSE is an average over areas' effects. This one matches the interval.
            estimate = at(0)
            mse = _WEIGHTS @ (at(_NODES * np.where(_NODES < 0, below, above)) - estimate) ** 2
        return Values(estimate, mse, at(-z * below), at(z * above)).where(variance > 0, values)

    def _parts_in(self, regions: Target, estimates: Array) -> tuple[Array, Array]:
        """Each area's region, and how far that moves for each step of the area's gap."""
        row, slope = regions.rows_of(self._target), self._link.slope(self._link.to_line(estimates))
        return row, self._target.nonsampled / regions.size[row] * slope

    def _shared_variance(self, row: Array, parts: Array) -> Array:
        """For each region, a variance for a misfit that its areas share.

        Small gaps that lean the same way in a region's large areas vanish in each area's interval,
        and not in the region's. So the weighted residual gap, which the design makes unbiased,
        adds its square and its variance.
        """
        lean = np.bincount(row, parts * self.smoothed.residual)
        if self._indicator.is_mean and self._indicator.in_units:
            lean = lean + self._lean_of_effects(row, parts)
        noise = np.bincount(row, parts**2 * self.smoothed.residual_variance)
        # A region of one area is that area.
        several = 1 - divide(np.bincount(row, parts**2), np.bincount(row, parts) ** 2)
        return np.maximum(several, 0) * (lean**2 + noise)

    def _lean_of_effects(self, row: Array, parts: Array) -> Array:
        """What a region's mean loses if its large areas' effects lean one way, as cities' do.

        Sampled areas lose what was shrunk away, and the others all that the sampled ones show.
        """
        sampled, residuals = self._gaps.sampled, self._gaps.twins.mean_residuals()
        whole, shrunk = (sampled.mean(one[sampled.units])[: len(row)] for one in residuals)
        seen = parts * (self._target.sampled > 0)
        shown, in_sample, unseen = (
            np.bincount(row, v)
            for v in (seen * (whole + self.smoothed.residual), seen, parts - seen)
        )
        # Dividing by all areas, not the sampled ones, keeps a few from speaking for many.
        return np.bincount(row, seen * shrunk) + shown * divide(unseen, unseen + in_sample)

    def regional_draws(self, regions: Target, draws: Array, rng: np.random.Generator) -> Array:
        link = self._link_in(regions)
        shared = self._shared_variance(*self._parts_in(regions, draws.mean(axis=0)))
        draws = self._combine(regions, draws)
        mean = draws.mean(axis=0)
        variance = divide(shared, link.slope(link.to_line(mean)) ** 2)
        half = rng.standard_normal(((len(draws) + 1) // 2, len(mean)))
        noise = np.sqrt(variance) * np.vstack([half, -half])[: len(draws)]
        wider = self._move(draws, link, np.zeros(len(mean)), variance, noise)
        # The region's estimate stays the mean of its areas'.
        floor = self._indicator.limits(self._gaps.twins.scale.limits[0])[0]
        if not np.isfinite(floor):
            return wider + (mean - wider.mean(axis=0))
        wider = floor + (wider - floor) * divide(mean - floor, wider.mean(axis=0) - floor)
        return np.minimum(wider, self._most)

    def regional_values(
        self, regions: Target, values: Values, areas: Array, level: float
    ) -> Values:
        link, corrected = self._link_in(regions), self.correct_estimates(areas)
        row, parts = self._parts_in(regions, corrected)
        centre = link.to_line(self._combine(regions, corrected))
        variance = self.smoothed.moments(row, parts)[1] + self._shared_variance(row, parts)
        variance = divide(variance, link.slope(centre) ** 2)
        return self._shifted(values, link, centre - link.to_line(values.estimate), variance, level)
