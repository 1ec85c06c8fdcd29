"""Each row's direct estimate against what the model expected of that same sample."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayessae.direct.estimators import mean_distances
from bayessae.indicators import Indicator, is_mean
from bayessae.numerics.arrays import Array, divide
from bayessae.prediction.misfit.sampled import Sampled
from bayessae.prediction.misfit.twins import Twins

TWINS = 200
FEWEST_UNITS = 3
_FEWEST_EVENTS = 5  # Twins that must differ from the usual, for a rate near 0 or 1.


class Evidence(NamedTuple):
    """Arrays over the rows. A row whose sample can show nothing has a variance of 0."""

    direct: Array
    expected: Array
    variance: Array  # of the direct estimate under the model
    inflation: Array  # how much more the real sample's PSUs vary than its twins'
    df: Array  # the degrees of freedom of that ratio


class _Statistic(NamedTuple):
    direct: Array  # (1 + twins, rows), the real sample first
    expected: Array  # (rows,)
    influence: Array  # (1 + twins, units) whose weighted mean moves as `direct` does


class Gaps:
    """The real sample of one response and its twins, in the rows of `sampled`."""

    def __init__(self, twins: Twins, sampled: Sampled) -> None:
        self.twins, self.sampled, units = twins, sampled, sampled.units
        modelled, values = twins.samples(TWINS)
        self.odds_of_misfit = twins.odds_of_misfit(modelled)
        self._modelled, self.values = modelled[:, units], values[:, units]
        self._centre, self._variance = twins.centre[units], twins.variance[units]
        self._held = sampled.by_psu((self._modelled - self._centre) * twins.anchor[units])

    def of(self, indicator: Indicator) -> Evidence:
        """For a quantile, this is on the model's scale."""
        sampled = self.sampled
        measure = {"quantile": self._quantile, "gini": self._gini}.get(indicator.family, self._mean)
        direct, expected, influence = measure(indicator)
        variance = ((direct[1:] - expected) ** 2).mean(axis=0)
        inflation, df = self._inflation(influence)
        used = (sampled.count >= FEWEST_UNITS) & np.isfinite(expected)
        if is_mean(indicator):
            # Unweighted, a linear mean is the held mean itself: sure evidence that there is no gap.
            unit = sampled.mean(self.twins.scale.moments(self._centre, self._variance).variance)
            least = 1e-6 * divide(unit, sampled.count)
            variance, df = np.maximum(variance, least), df * (variance > least)
        else:
            used &= (direct[1:] != np.median(direct[1:], axis=0)).sum(axis=0) >= _FEWEST_EVENTS
        # Holding the mean hides the share 1/n of what the units could show of a misfit.
        kept = np.maximum(sampled.mean(self.twins.kept[sampled.units]), 0.5)
        expected = np.where(used, expected, 0.5)
        return Evidence(
            np.where(used, expected + (direct[0] - expected) / kept, expected),
            expected,
            np.where(used, variance / kept**2, 0),
            np.where(used, inflation, 1),
            np.where(used, df, 0),
        )

    def units(self, indicator: Indicator) -> tuple[Array, Array]:
        """Each sampled unit's part in a mean or a poverty indicator: real, and as expected."""
        assert indicator.per_unit is not None
        values, scale = indicator.per_unit(self.values[0]), self.twins.scale
        if indicator.expected is None:
            return values, scale.moments(self._centre, self._variance).mean
        return values, indicator.expected(scale, self._centre, np.sqrt(self._variance))

    def _mean(self, indicator: Indicator) -> _Statistic:
        """A mean or a poverty indicator, whose expectation has a closed form."""
        indicator = indicator.in_sample(self.sampled.units)
        assert indicator.per_unit is not None
        values, expected = indicator.per_unit(self.values), self.units(indicator)[1]
        return _Statistic(self.sampled.mean(values), self.sampled.mean(expected), values)

    def _quantile(self, indicator: Indicator) -> _Statistic:
        """A unit's influence is over the density, which the nearby order statistics give."""
        sampled, p = self.sampled, indicator.definition
        direct, influence = np.zeros((1 + TWINS, len(sampled.count))), np.empty(self.values.shape)
        for i, units in sampled.members():
            values, n = self._modelled[:, units], sampled.count[i]
            direct[:, i] = indicator.compute(values, sampled.shares[units])
            reach = min(max(0.15, n**-0.5), p / 1.5, (1 - p) / 1.5)
            low, high = int((p - reach) * (n - 1)), int(np.ceil((p + reach) * (n - 1)))
            ordered = np.sort(values, axis=1)
            sparsity = (ordered[:, high] - ordered[:, low]) * (n + 1) / max(high - low, 1)
            influence[:, units] = (p - (values < direct[:, i, None])) * sparsity[:, None]
        return _Statistic(direct, direct[1:].mean(axis=0), influence)

    def _gini(self, indicator: Indicator) -> _Statistic:
        """Half the mean distance between two units, less Gini times their mean, should be zero.

        Both parts are unbiased. Their ratio would not be, least of all in small skewed samples.
        """
        sampled, values, distances = self.sampled, self.values, np.empty(self.values.shape)
        for _, units in sampled.members():
            shares = sampled.shares[units]
            distances[:, units] = mean_distances(values[:, units], shares) / np.maximum(
                1 - shares, 1e-9
            )
        half, mean = sampled.mean(distances) / 2, sampled.mean(values)
        usual = mean[1:].mean(axis=0)
        positive = usual > 0
        usual = np.where(positive, usual, np.inf)
        expected = half[1:].mean(axis=0) / usual
        # Unequal weights move the real sample's means from the twins', and alike in all rows.
        level = divide((mean / usual) @ sampled.count, sampled.count @ positive)
        divisor = usual * np.maximum(level, 0.2)[:, None]
        influence = (distances - expected[sampled.row] * values) / divisor[:, sampled.row]
        direct = expected + (half - expected * mean) / divisor
        return _Statistic(direct, np.where(positive, expected, np.nan), influence)

    def _inflation(self, influence: Array) -> tuple[Array, Array]:
        """The real sample's sum of squares between PSUs over the twins', with its df.

        What the mean residual explains is taken out of the PSUs' totals, since it is held fixed.
        """
        sampled, held = self.sampled, self._held
        influence = influence - influence[1:].mean(axis=0)
        influence -= sampled.mean(influence)[:, sampled.row]
        totals = sampled.by_psu(influence * sampled.shares)
        slope = divide(
            *(sampled.over_psus((held[1:] * one[1:]).sum(axis=0)) for one in (totals, held))
        )
        squares = sampled.over_psus((totals - slope[sampled.psu_row] * held) ** 2)
        usual = squares[1:].mean(axis=0)
        # A rare event or a long tail leaves far fewer degrees of freedom than there are PSUs.
        df = np.minimum(
            divide(2 * usual**2, squares[1:].var(axis=0)), np.maximum(sampled.psus - 1, 0)
        )
        return divide(squares[0], usual), df
