"""The correction of a share where hardly anyone is a case, such as poor, or hardly anyone is not.

An event is a unit on the rare side. A gap changes a row's expected rate of events, and the row's
drawn events are then thinned or added to, so that a rate can still be exactly zero.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from bayessae.indicators import Average
from bayessae.misfit import constants
from bayessae.misfit.counted_gaps import GRID, CountedGaps
from bayessae.misfit.gaps import Gaps
from bayessae.misfit.terms import Misfit, NormalTerm, Term, prior_for
from bayessae.numerics.arrays import Array, divide, sum_by
from bayessae.numerics.seeds import stream
from bayessae.numerics.values import Values, matching_interval, tail_quantiles
from bayessae.scales.links import RangeLink
from bayessae.targets.target import Target


def term_for_share(share: Average, gaps: Gaps, target: Target) -> Term:
    """From normal gaps, unless events are rare or a few of them outweigh the rest.

    A few deep shortfalls make up most of a poverty gap, and still more of a severity. Normal gaps
    take that long tail for a real rise in the areas that happened to draw from it.
    """
    if rare := rare_term(share, gaps, target):
        return rare
    normal, parts = NormalTerm(share, gaps, target), _real_and_expected(share, gaps)[0]
    has_long_tail = parts.sum() ** 2 < constants.FEW_EFFECTIVE_CASES * len(parts) * (parts @ parts)
    if not share.is_binary and has_long_tail and normal.largest_rise > constants.SUSPECT_RISE:
        return RareTerm(share, gaps, target, mirrored=False)
    return normal


def rare_term(share: Average, gaps: Gaps, target: Target) -> RareTerm | None:
    """The term, if the share's events are rare."""
    n = len(gaps.sampled.units)
    cases = [parts.sum() for parts in _real_and_expected(share.events, gaps)]
    few = max(constants.RARE_SHARE * n, min(constants.RARE_COUNT, constants.RARE_SHARE_OF_TINY * n))
    if min(cases) < few:
        return RareTerm(share, gaps, target, mirrored=False)
    if n - max(cases) < few and share.is_binary:
        return RareTerm(share, gaps, target, mirrored=True)
    return None


def _real_and_expected(share: Average, gaps: Gaps) -> tuple[Array, Array]:
    """Each sampled unit's part: in the survey, and as the model expects it."""
    share = share.in_sample(gaps.sampled.units)
    return share.per_unit(gaps.values[0]), share.expected_in_twins(gaps)


class RareTerm(Term):
    """If `mirrored`, the events are the units that are no case."""

    def __init__(self, share: Average, gaps: Gaps, target: Target, *, mirrored: bool) -> None:
        super().__init__(share, gaps, target)
        self._mirrored, sampled = mirrored, gaps.sampled
        values, expected = map(self._mirror, _real_and_expected(share, gaps))
        least = np.array(constants.LEAST_EXPECTED / max(len(values), 1))
        self._link = RangeLink(np.zeros(()), np.ones(()), least)
        self._event_size, together = self._event_sizes(values, share.usual_part)
        self._clustering = together / self._event_size
        used = sampled.has_enough
        self._rows_used = int(used.sum())
        kept = sampled.mean(gaps.twins.kept[sampled.units])
        # Kish's effective size, less what holding the mean residual and the clustering take.
        trials = used * divide(kept, sampled.mean(sampled.shares)) / together
        self._counted = CountedGaps(
            trials * np.minimum(sampled.mean(values), 1),
            trials,
            self._moved(sampled.mean(expected)[:, None], GRID),
            prior_for(share, gaps),
        )
        in_survey = np.zeros(len(target.unit_row))
        in_survey[sampled.units] = values
        observed = in_survey[None, target.observed.units, None]
        self._observed = target.observed.by_row(observed)[0, :, 0]

    def _mirror(self, values: Array) -> Array:
        """From the indicator to the rate of events, and back."""
        return 1 - values if self._mirrored else values

    def _moved(self, rates: Array, gaps: Array) -> Array:
        return self._link.from_line(self._link.to_line(rates) + gaps)

    def _event_sizes(self, values: Array, usual: float) -> tuple[float, float]:
        """The variance of a total over its mean, for single units and for whole PSUs.

        Both are 1 for a rate among independent units. One imagined event of the `usual` size gives
        events a size if the survey has none.
        """
        sampled, row = self._gaps.sampled, self._gaps.row
        centred = values - np.bincount(row, values)[row] / sampled.count[row]
        between = sampled.over_psus(sampled.by_psu(centred) ** 2)
        between = between @ divide(sampled.psus, sampled.psus - 1)
        single, total = values @ values, values.sum() + usual
        return (single + usual**2) / total, (max(between, single) + usual**2) / total

    @property
    def found(self) -> Misfit:
        counted, (shift, se) = self._counted, self._counted.common
        area_sd = float(counted.probability.sum(axis=1) @ counted.tau)
        shift = -shift if self._mirrored else shift
        return Misfit(self._rows_used, shift, se, area_sd, self._clustering)

    def _draw_gaps(self, count: int, rng: np.random.Generator) -> Array:
        return self._counted.draw(count, rng)[:, : len(self._target.size)]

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
        after = self._moved(before, self._draw_gaps(len(draws), rng))
        corrected = self._whole(target, self._redrawn(target, rates, before, after, rng))
        return np.where(target.nonsampled > 0, corrected, draws)

    def regional_draws(self, regions: Target, draws: Array, rng: np.random.Generator) -> Array:
        return self._combine(regions, draws)

    def correct_values(self, values: Values, level: float) -> Values:
        return self.regional_values(self._target, values, values.estimate, level)

    def correct_estimates(self, estimates: Array) -> Array:
        target, rates = self._target, self._unseen(self._target, estimates)
        chances = self._counted.by_row[: len(rates)]
        expected = (chances * self._moved(rates[:, None], GRID)).sum(axis=1)
        return np.where(target.nonsampled > 0, self._whole(target, expected), estimates)

    def regional_values(
        self, regions: Target, values: Values, areas: Array, level: float
    ) -> Values:
        """The estimate is exact. The MSE and the interval are simulated, from a fixed stream."""
        target, rng = self._target, stream(0)
        row, rates = regions.rows_of(target), self._unseen(target, areas)

        def combined(of_areas: Array) -> Array:
            totals = sum_by(of_areas * target.nonsampled, row, len(regions.size))
            return divide(totals, regions.nonsampled)

        estimate = self._combine(regions, self.correct_estimates(areas))
        before = combined(rates[None])
        after = combined(self._moved(rates, self._draw_gaps(constants.EB_DRAWS, rng)))
        drawn = self._unseen(regions, self._within_intervals(regions, values, level))
        draws = self._whole(regions, self._redrawn(regions, drawn, before, after, rng))
        lower, upper = tail_quantiles(draws, level)
        mse = ((draws - estimate) ** 2).mean(axis=0)
        found = Values(estimate, mse, np.minimum(lower, estimate), np.maximum(upper, estimate))
        return found.where(regions.nonsampled > 0, values)

    def _within_intervals(self, rows: Target, values: Values, level: float) -> Array:
        """Values that have the uncorrected estimates as medians, and their intervals."""
        link, count = self._link_in(rows), constants.EB_DRAWS
        centre, lower, upper = map(link.to_line, (values.estimate, values.lower, values.upper))
        normal = ndtri((np.arange(count)[:, None] + 0.5) / count)
        return link.from_line(matching_interval(normal, centre, lower, upper, level))
