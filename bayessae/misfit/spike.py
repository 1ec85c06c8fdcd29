"""The term of a quantile, which may fall on a heap at the minimum such as the zeros of earnings.

No shift of a smooth distribution puts a quantile exactly on the heap, yet it lies there whenever
the heap's share of an area passes the quantile's probability.
"""

from __future__ import annotations

import numpy as np
from scipy.special import betainc

from bayessae.indicators.quantiles import Quantile
from bayessae.misfit import constants
from bayessae.misfit.gaps import Gaps
from bayessae.misfit.sampled import Sampled
from bayessae.misfit.terms import NormalTerm
from bayessae.numerics.arrays import Array, divide
from bayessae.numerics.values import Values
from bayessae.scales import Identity
from bayessae.scales.links import Link, ScaleLink
from bayessae.targets.target import Target


class QuantileTerm(NormalTerm):
    def __init__(self, indicator: Quantile, gaps: Gaps, target: Target) -> None:
        super().__init__(indicator, gaps, target)
        self._floor, self._chance = gaps.values[0].min(), None
        heaped = gaps.values[0] == self._floor
        if heaped.sum() >= max(constants.LEAST_HEAP_SHARE * len(heaped), constants.FEWEST_IN_HEAP):
            chance = _chance_on_heap(gaps.sampled, heaped, indicator.probability)
            self._chance = chance[: len(target.size)] * (target.nonsampled > 0)

    def _link_of_gaps(self) -> Link:
        """A quantile's gaps are on the model's scale already."""
        return ScaleLink(Identity())

    def correct_draws(self, draws: Array, rng: np.random.Generator) -> Array:
        draws = super().correct_draws(draws, rng)
        if self._chance is None:
            return draws
        on_heap = rng.random(draws.shape) < self._chance
        return np.where(on_heap, self._floor, np.maximum(draws, self._floor))

    def correct_values(self, values: Values, level: float) -> Values:
        values, floor, chance = super().correct_values(values, level), self._floor, self._chance
        if chance is None:
            return values
        above = np.maximum(values.estimate - floor, 0)
        return Values(
            floor + (1 - chance) * above,
            (1 - chance) * (values.mse + chance * above**2),
            np.where(chance > (1 - level) / 2, floor, np.maximum(values.lower, floor)),
            np.maximum(values.upper, floor),
        )


def _chance_on_heap(sampled: Sampled, heaped: Array, probability: float) -> Array:
    """Each row's share on the heap is beta-binomial, with a prior fitted to the rows by moments."""
    share, seen = sampled.mean(1.0 * heaped), sampled.count > 0
    # A PSU's units tend to share their fate, so the size lies between the PSUs' and the units'.
    size = np.sqrt(divide(1.0 * seen, sampled.mean(sampled.shares)) * sampled.psus)
    size = np.minimum(size, sampled.count)
    mean = np.clip(size @ share / size.sum(), 1e-3, 1 - 1e-3)
    between = (size @ (share - mean) ** 2 / (mean * (1 - mean)) - seen.sum()) / size.sum()
    prior = np.clip(1 / max(between, 1e-9) - 1, *constants.HEAP_PRIOR_SIZES)
    on, off = prior * mean + size * share, prior * (1 - mean) + size * (1 - share)
    return 1 - betainc(on, off, probability)
