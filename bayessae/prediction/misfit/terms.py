"""The term that the correction adds to one indicator of one response, on the scale of a link."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from bayessae.indicators import Indicator, is_mean
from bayessae.numerics.arrays import Array, divide
from bayessae.prediction.links import Link, RangeLink, ScaleLink
from bayessae.prediction.misfit.gaps import Gaps
from bayessae.prediction.misfit.smoothing import Prior, smooth
from bayessae.prediction.misfit.spike import find_spike
from bayessae.prediction.target import Target
from bayessae.scales import Identity

# The size of gaps under misfit: for means and quantiles in standard deviations of a unit, and for
# the others on the probit or log scale.
SCALES = {"mean": 0.3, "total": 0.3, "quantile": 0.3, "poverty": 0.5, "gini": 0.3}
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


def link_for(indicator: Indicator, gaps: Gaps, size: Array) -> Link:
    scale = gaps.twins.scale
    if indicator.family not in ("poverty", "gini"):
        return ScaleLink(scale)
    lowest, highest = np.array(indicator.limits(scale.limits[0]), dtype=float)
    return RangeLink(lowest, highest, 0.5 / size * (indicator.family == "poverty"))


class Term:
    """For the rows of `target`, whose mean x'β is `level`. Totals are handled as means."""

    def __init__(self, indicator: Indicator, gaps: Gaps, target: Target, level: Array) -> None:
        self._indicator, self._gaps, self._target = indicator, gaps, target
        self.link, family = link_for(indicator, gaps, target.size), indicator.family
        scale = SCALES[family] * (gaps.twins.sd if isinstance(self.link, ScaleLink) else 1)
        prior = Prior(scale, gaps.odds_of_misfit, by_sample_size=family != "poverty")
        found, self.spike, gap_link = gaps.of(indicator), None, self.link
        if family == "quantile":
            gap_link = ScaleLink(Identity())
            self.spike = find_spike(gaps.sampled, gaps.values[0], indicator.definition)
        self.rows_used = int((found.variance > 0).sum())
        self.smoothed = smooth(
            found, gap_link, prior, level, target.sampled, target.nonsampled_units
        )
        # Under a shift the model's totals can come near zero, and its Gini then has no bound.
        self._most = 1 if family == "gini" and gaps.values[0].min(initial=0) >= 0 else np.inf
        # Observed values need no correction.
        self._share = target.nonsampled / target.size

    @property
    def found(self) -> dict[str, Any]:
        """What the gaps were, for the misfit table."""
        smoothed, (shift, se) = self.smoothed, self.smoothed.common
        return {
            "areas": self.rows_used,
            "shift": shift,
            "shift_se": se,
            "area_sd": float(smoothed.probability @ smoothed.tau),
            "variance_ratio": smoothed.inflation,
        }

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        return self.smoothed.moments(weights=self._share)

    def move(
        self,
        values: Array,
        mean: Array,
        variance: Array,
        noise: Array | float = 0,
        link: Link | None = None,
    ) -> Array:
        """Add mean + noise on the link's scale. The noise must not inflate a mean."""
        link = link or self.link
        centre = link.to_line(values) + mean
        if is_mean(self._indicator):
            step = 1e-3 * self._gaps.twins.sd
            above, below = (np.maximum(link.slope(centre + h), 1e-300) for h in (step, -step))
            centre = centre - np.log(above / below) / (2 * step) * variance / 2
        return np.where(
            variance > 0, np.minimum(link.from_line(centre + noise), self._most), values
        )

    def correct_draws(self, draws: Array, rng: np.random.Generator) -> Array:
        mean, variance = self.moments
        noise = self._share * self.smoothed.draw(len(draws), rng) - mean
        draws = self.move(draws, mean, variance, noise)
        if self.spike is not None:
            on_spike = rng.random(draws.shape) < self.spike.chance * (self._share > 0)
            draws = np.where(on_spike, self.spike.value, np.maximum(draws, self.spike.value))
        return draws

    def correct_values(self, values: Array, level: float) -> Array:
        """An EB estimate, its MSE and the ends of its interval, (4, rows)."""
        values = self._shifted(values, *self.moments, self.link, level)
        if self.spike is None:
            return values
        floor = self.spike.value
        chance = self.spike.chance * (self._share > 0)
        tail = (1 - level) / 2
        estimate, _, lower, upper = np.maximum(values, floor)
        mixed = floor + (1 - chance) * (estimate - floor)
        mse = (1 - chance) * (values[1] + chance * (estimate - floor) ** 2)
        return np.array([mixed, mse, np.where(chance > tail, floor, lower), upper])

    def _shifted(
        self, values: Array, mean: Array, variance: Array, link: Link, level: float
    ) -> Array:
        """Move the estimate and both ends by `mean`, and add `variance` to each half."""
        z, centre = ndtri((1 + level) / 2), link.to_line(values[0])
        below, above = (
            np.sqrt(np.maximum(sign * (link.to_line(end) - centre), 0) ** 2 / z**2 + variance)
            for sign, end in ((-1, values[2]), (1, values[3]))
        )

        def at(noise: Array | float) -> Array:
            return self.move(values[0], mean, variance, noise, link)

        nodes = _NODES[:, None]
        if is_mean(self._indicator):
            moved = at(nodes * np.sqrt(variance))
            estimate = _WEIGHTS @ moved
            stretch = divide(link.slope(link.to_line(moved)), link.slope(centre))
            mse = _WEIGHTS @ (values[1] * stretch**2 + (moved - estimate) ** 2)
        else:
            # The bootstrap's MSE is an average over areas' effects. This one matches the interval.
            estimate = at(0)
            mse = _WEIGHTS @ (at(nodes * np.where(nodes < 0, below, above)) - estimate) ** 2
        return np.where(variance > 0, [estimate, mse, at(-z * below), at(z * above)], values)

    def _regional_doubt(self, regions: Target, estimates: Array) -> tuple[Array, Array, Array]:
        """Each area's region and its part in it; and a variance for a misfit that the areas share.

        Small gaps that lean the same way in a region's large areas vanish in each area's interval,
        and not in the region's. So the weighted residual gap, which the design makes unbiased,
        adds its square and its variance.
        """
        row, count = regions.rows_of(self._target), len(regions.size)
        parts = (
            self._target.nonsampled
            / regions.size[row]
            * self.link.slope(self.link.to_line(estimates))
        )
        lean = np.bincount(row, parts * self.smoothed.residual, count)
        if is_mean(self._indicator):
            lean = lean + self._lean_of_effects(row, parts, count)
        noise = np.bincount(row, parts**2 * self.smoothed.residual_variance, count)
        # A region of one area is that area.
        several = 1 - divide(np.bincount(row, parts**2, count), np.bincount(row, parts, count) ** 2)
        return row, parts, np.maximum(several, 0) * (lean**2 + noise)

    def _lean_of_effects(self, row: Array, parts: Array, count: int) -> Array:
        """What a region's mean loses if its large areas' effects lean one way, as cities' do.

        Sampled areas lose what was shrunk away, and the others all that the sampled ones show.
        """
        sampled = self._gaps.sampled
        whole, shrunk = (sampled.mean(v[sampled.units]) for v in self._gaps.twins.mean_residuals())
        seen = parts * (sampled.count > 0)
        shown, in_sample, unseen = (
            np.bincount(row, v, count)
            for v in (seen * (whole + self.smoothed.residual), seen, parts - seen)
        )
        # Dividing by all areas, not the sampled ones, keeps a few from speaking for many.
        return np.bincount(row, seen * shrunk, count) + shown * divide(unseen, unseen + in_sample)

    def regional_draws(self, regions: Target, draws: Array, rng: np.random.Generator) -> Array:
        """Regions' draws from the corrected draws of their areas."""
        link = link_for(self._indicator, self._gaps, regions.size)
        doubt = self._regional_doubt(regions, draws.mean(axis=0))[2]
        draws = regions.combine(self._target, draws[..., None])[..., 0]
        mean = draws.mean(axis=0)
        variance = divide(doubt, link.slope(link.to_line(mean)) ** 2)
        half = rng.standard_normal(((len(draws) + 1) // 2, len(mean)))
        noise = np.sqrt(variance) * np.vstack([half, -half])[: len(draws)]
        wider = self.move(draws, 0 * mean, variance, noise, link)
        # The region's estimate stays the mean of its areas'.
        floor = self._indicator.limits(self._gaps.twins.scale.limits[0])[0]
        if not np.isfinite(floor):
            return wider + (mean - wider.mean(axis=0))
        return floor + (wider - floor) * divide(mean - floor, wider.mean(axis=0) - floor)

    def regional_values(self, regions: Target, values: Array, areas: Array, level: float) -> Array:
        """Regions' EB results (4, regions), given the uncorrected estimates of their `areas`."""
        link = link_for(self._indicator, self._gaps, regions.size)
        corrected = self._shifted(
            np.array([areas, 0 * areas, areas, areas]), *self.moments, self.link, level
        )[0]
        row, parts, doubt = self._regional_doubt(regions, corrected)
        estimate = regions.combine(self._target, corrected[None, :, None])[0, :, 0]
        centre = link.to_line(estimate)
        variance = divide(self.smoothed.moments(row, parts)[1] + doubt, link.slope(centre) ** 2)
        return self._shifted(values, centre - link.to_line(values[0]), variance, link, level)
