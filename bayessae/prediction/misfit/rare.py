"""The correction of a poverty indicator where hardly anyone is poor, or hardly anyone is not.

An event is a unit on the rare side of the line. A gap changes a row's expected rate of events, and
the row's drawn events are then thinned or added to, so that a rate can still be exactly zero.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import ndtri

from bayessae.indicators import Indicator, poverty_rate
from bayessae.numerics.arrays import Array, divide, sum_by
from bayessae.numerics.seeds import stream
from bayessae.prediction.links import RangeLink
from bayessae.prediction.misfit.counted_gaps import GRID, CountedGaps
from bayessae.prediction.misfit.gaps import FEWEST_UNITS, Gaps
from bayessae.prediction.misfit.smoothing import Prior
from bayessae.prediction.misfit.terms import SCALES, link_for
from bayessae.prediction.target import Target
from bayessae.results.estimates import matching_interval, tail_quantiles

# Events are rare if the survey has, or the model expects, under this share or this number.
_RARE_SHARE, _RARE_COUNT = 0.05, 10
# The model's rate counts as at least this many events in the whole survey. A rate of zero could
# not be corrected upwards, however many poor the survey had.
_LEAST_EXPECTED = 0.1
_USUAL_SHORTFALL = 0.3  # Of one imagined event, which gives events a size if the survey has none.
_EB_DRAWS = 1000


def rare_term(indicator: Indicator, gaps: Gaps, target: Target) -> RareTerm | None:
    """The term, if this is a poverty indicator whose events are rare."""
    if indicator.family != "poverty" or not (n := len(gaps.sampled.units)):
        return None
    own = indicator.sample_lines
    rate = poverty_rate(1).at_line(indicator.line if own is None else own[gaps.sampled.units])
    poor = np.array(gaps.units(rate)).sum(axis=1)  # In the survey, and as the model expects.
    few = max(_RARE_SHARE * n, min(_RARE_COUNT, n / 4))
    if poor.min() < few:
        return RareTerm(indicator, gaps, target, mirrored=False)
    if n - poor.max() < few and indicator.definition[1] == 0:
        return RareTerm(indicator, gaps, target, mirrored=True)
    return None


class RareTerm:
    """Answers as `Term` does, for the areas of `target`. If `mirrored`, events are the non-poor."""

    def __init__(self, indicator: Indicator, gaps: Gaps, target: Target, *, mirrored: bool) -> None:
        self._indicator, self._gaps, self._target = indicator, gaps, target
        self._mirrored, sampled = mirrored, gaps.sampled
        values, expected = map(self._mirror, gaps.units(indicator.in_sample(sampled.units)))
        self._link = RangeLink(np.zeros(()), np.ones(()), np.array(_LEAST_EXPECTED / len(values)))
        self._event_size, together = self._event_sizes(values)
        self._clustering = together / self._event_size
        used = sampled.count >= FEWEST_UNITS
        self.rows_used = int(used.sum())
        kept = sampled.mean(gaps.twins.kept[sampled.units])
        # Kish's effective size, less what holding the mean residual and the clustering take.
        trials = used * divide(kept, sampled.mean(sampled.shares)) / together
        self._counted = CountedGaps(
            trials * np.minimum(sampled.mean(values), 1),
            trials,
            self._moved(sampled.mean(expected)[:, None], GRID),
            Prior(SCALES["poverty"], gaps.odds_of_misfit, by_sample_size=False),
        )
        in_survey = np.zeros(len(target.unit_row))
        in_survey[sampled.units] = values
        self._observed = target.units_by_row(in_survey[None, target.counted_units, None])[0, :, 0]

    def _mirror(self, values: Array) -> Array:
        """From the indicator to the rate of events, and back."""
        return 1 - values if self._mirrored else values

    def _moved(self, rates: Array, gaps: Array) -> Array:
        return self._link.from_line(self._link.to_line(rates) + gaps)

    def _event_sizes(self, values: Array) -> tuple[float, float]:
        """The variance of a total over its mean, for single units and for whole PSUs.

        Both are 1 for the poverty rate of independent units.
        """
        sampled, usual = self._gaps.sampled, _USUAL_SHORTFALL ** self._indicator.definition[1]
        row = sampled.row
        centred = values - np.bincount(row, values)[row] / sampled.count[row]
        between = sampled.over_psus(sampled.by_psu(centred) ** 2)
        between = between @ divide(sampled.psus, sampled.psus - 1)
        single, total = values @ values, values.sum() + usual
        return (single + usual**2) / total, (max(between, single) + usual**2) / total

    @property
    def found(self) -> dict[str, Any]:
        shift, se = self._counted.common
        return {
            "areas": self.rows_used,
            "shift": -shift if self._mirrored else shift,
            "shift_se": se,
            "area_sd": float(self._counted.probability.sum(axis=1) @ self._counted.tau),
            "variance_ratio": self._clustering,
        }

    def _observed_in(self, rows: Target) -> Array:
        return np.bincount(rows.rows_of(self._target), self._observed, len(rows.size))

    def _unseen(self, rows: Target, values: Array) -> Array:
        """The rate of events among the units to predict, from the indicator of whole rows."""
        events = self._mirror(values) * rows.size - self._observed_in(rows)
        return np.maximum(divide(events, rows.nonsampled), 0)

    def _whole(self, rows: Target, rates: Array) -> Array:
        """The inverse of `_unseen`."""
        return self._mirror((rates * rows.nonsampled + self._observed_in(rows)) / rows.size)

    def _redrawn(
        self, rows: Target, rates: Array, before: Array, after: Array, rng: np.random.Generator
    ) -> Array:
        """Drawn `rates` whose mean was `before`, changed so that it is `after`."""
        most = np.maximum(rows.nonsampled_units, 1) / self._event_size
        events = rates * most
        whole = np.ceil(events - 1e-9).astype(np.int64)
        kept = divide(rng.binomial(whole, 1 - divide(before - after, before).clip(0, 1)), whole)
        # More are added where the model drew many, since that is a draw of a poor area. But a
        # model that explains only a part of the rate has only that much say.
        higher = (events + 1) / (events.mean(axis=0) + 1) - 1
        say = divide(before, np.maximum(after, before))
        more = np.maximum(after - before, 0) * most * (1 + say * higher)
        return np.minimum((events * kept + rng.poisson(more)) / most, np.maximum(rates, 1))

    def correct_draws(self, draws: Array, rng: np.random.Generator) -> Array:
        target = self._target
        rates = self._unseen(target, draws)
        before = rates.mean(axis=0)
        after = self._moved(before, self._counted.draw(len(draws), rng))
        corrected = self._whole(target, self._redrawn(target, rates, before, after, rng))
        return np.where(target.nonsampled > 0, corrected, draws)

    def regional_draws(self, regions: Target, draws: Array, rng: np.random.Generator) -> Array:
        return regions.combine(self._target, draws[..., None])[..., 0]

    def correct_values(self, values: Array, level: float) -> Array:
        return self.regional_values(self._target, values, values[0], level)

    def regional_values(self, regions: Target, values: Array, areas: Array, level: float) -> Array:
        """The estimate is exact. The MSE and the interval are simulated, from a fixed stream."""
        target, rng = self._target, stream(0)
        row, rates = regions.rows_of(target), self._unseen(target, areas)

        def combined(of_areas: Array) -> Array:
            totals = sum_by(of_areas * target.nonsampled, row, len(regions.size))
            return divide(totals, regions.nonsampled)

        expected = (self._counted.by_row * self._moved(rates[:, None], GRID)).sum(axis=1)
        estimate = self._whole(regions, combined(expected[None])[0])
        before = combined(rates[None])
        after = combined(self._moved(rates, self._counted.draw(_EB_DRAWS, rng)))
        drawn = self._unseen(regions, self._within_intervals(regions, values, level))
        draws = self._whole(regions, self._redrawn(regions, drawn, before, after, rng))
        lower, upper = tail_quantiles(draws, level)
        mse = ((draws - estimate) ** 2).mean(axis=0)
        corrected = [estimate, mse, np.minimum(lower, estimate), np.maximum(upper, estimate)]
        return np.where(regions.nonsampled > 0, corrected, values)

    def _within_intervals(self, rows: Target, values: Array, level: float) -> Array:
        """Values that have the uncorrected estimates as medians, and their intervals."""
        link = link_for(self._indicator, self._gaps, rows.size)
        centre, lower, upper = link.to_line(values[[0, 2, 3]])
        normal = ndtri((np.arange(_EB_DRAWS)[:, None] + 0.5) / _EB_DRAWS)
        return link.from_line(matching_interval(normal, centre, lower, upper, level))
