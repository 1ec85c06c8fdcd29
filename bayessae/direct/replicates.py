"""The design's variances from replicate weights."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from bayessae.data.replicates import Replicates
from bayessae.direct.variance import Domains, Stages
from bayessae.numerics.arrays import Array, divide, sum_by

# Files round their weights. A pattern this much fainter than a domain's strongest is that rounding.
_FAINT = 0.02
# As shares of a unit's usual spread: a unit that moves less was sure to be drawn, and calibration
# alone makes no stronger pattern between PSUs.
_STILL, _OF_CALIBRATION = 0.02, 0.2
# Two units' squared distance, over the sum of their squared moves. It is about 1 or more between
# PSUs, and a half where successive differences share a term.
_SAME_PSU = 0.25
_MOST_PSUS = 40  # Beyond them, a few degrees of freedom too many change no interval.


class ReplicatedDomains(Domains):
    """A domain has as many degrees of freedom as its units' weights have independent patterns.

    That is its PSUs less one under a jackknife, and its strata under balanced half samples.
    """

    def __init__(
        self, stages: Stages, domain: Array, count: int, replicates: Replicates, weights: Array
    ) -> None:
        super().__init__(stages, domain, count)
        self.factors, self._coefficients = replicates.factors[self.units], replicates.coefficients
        spread = replicates.spread
        self._weights, self._spread = weights[self.units], spread[self.units]
        usual = np.quantile(spread[weights > 0], 0.9)
        self.df = np.zeros(count, dtype=int)
        for i, units in pd.Series(self.domain).groupby(self.domain).indices.items():
            moves = (self.factors[units] - 1) * (self._spread[units, None] > _STILL * usual)
            self.df[i] = _patterns(moves, usual / self._coefficients.mean())
        self.psus = self.df + (self.psus > 0)

    @cached_property
    def undrawn_share(self) -> Array:
        return np.ones(self.count)

    @property
    def shortfall(self) -> Array:
        """From how far the replicates move each unit's share of its domain.

        It is m/(m − 1) for m PSUs of a jackknife, and near (m − 1)/m if Fay's method has each in a
        different stratum. Any finite-population correction stays in the variance.
        """
        shares = self._weights / self.total(self._weights)[self.domain]
        totals = self._totals(shares)[self.domain]
        moves = np.where(totals != 0, divide(self.factors, totals) - 1, 0)
        expected = self.total(shares**2 * (moves**2 @ self._coefficients))
        return np.where(self.df > 0, divide(expected, self.total(shares**2 * self._spread)), 1)

    def _totals(self, values: Array) -> Array:
        """Under each replicate's weights, (domains, R)."""
        return sum_by((self.factors * values[:, None])[None], self.domain, self.count)[0]

    def of_differences(self, differences: Array) -> Array:
        """From each replicate's estimate less the full sample's, (domains, R), to variances."""
        return np.where(self.df > 0, np.nan_to_num(differences) ** 2 @ self._coefficients, np.nan)

    def variance(self, values: Array) -> Array:
        return self.of_differences(self._totals(values) - self.total(values)[:, None])

    def variance_of_mean(self, shares: Array, deviations: Array) -> Array:
        """A replicate that leaves a domain no weight has no estimate there, and adds nothing."""
        return self.of_differences(divide(self._totals(shares * deviations), self._totals(shares)))


def _patterns(moves: Array, usual: float) -> int:
    """The rank of the units' factors about their mean. `usual` is a unit's sum of squared moves.

    Calibrating each replicate gives every cell a faint pattern of its own, also within one PSU.
    Those say nothing of how PSUs differ.
    """
    of_psus = _by_psu(moves)
    within = 0 if of_psus is moves else np.linalg.norm(moves - of_psus, 2)
    faint = max(_FAINT * np.linalg.norm(moves, 2), min(within, np.sqrt(_OF_CALIBRATION * usual)))
    return int((np.linalg.svd(of_psus - of_psus.mean(axis=0), compute_uv=False) > faint).sum())


def _by_psu(moves: Array) -> Array:
    """With each unit's moves replaced by the mean of those that move nearly alike."""
    squares, means = np.vecdot(moves, moves), np.empty_like(moves)
    is_left = np.ones(len(moves), dtype=bool)
    for _ in range(_MOST_PSUS):
        first = is_left.argmax()
        alike = is_left & (
            moves @ (2 * moves[first]) >= (1 - _SAME_PSU) * (squares + squares[first])
        )
        means[alike] = moves[alike].mean(axis=0)
        if not (is_left := is_left & ~alike).any():
            return means
    return moves
