"""Empirical best estimates of indicators other than the mean, and their bootstrap intervals."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, ndtri

from bayessae.indicators import Indicator
from bayessae.numerics.arrays import Array, chunks
from bayessae.prediction.draws import draw_conditional_effects
from bayessae.prediction.state import State
from bayessae.prediction.target import Target, limits_of
from bayessae.prediction.units import units_of
from frequentist.predictors import Predictor


class OtherIndicators:
    """Arrays are (batch, R, r, indicators)."""

    def __init__(self, target: Target, indicators: tuple[Indicator, ...], simulations: int) -> None:
        self.indicators, self._target, self._simulations = indicators, target, simulations
        self._units = units_of(target)
        self._lowest, self._highest = np.stack([limits_of(target.model, i) for i in indicators], -1)
        self._floor, self._ceiling = np.isfinite(self._lowest), np.isfinite(self._highest)
        # Half a unit's worth, so that a rate of exactly 0 or 1 has a finite transform.
        self._margin = 0.5 / target.size[:, None, None]
        self._is_share = np.array(
            [i.per_unit is not None or not i.follows_mean for i in indicators]
        )

    def estimate(self, predictor: Predictor, rng: np.random.Generator) -> Array:
        """The mean given the sample at the fitted parameters, in closed form where there is one."""
        result = np.empty((*predictor.means.shape, len(self.indicators)))
        simulated = [j for j, one in enumerate(self.indicators) if one.expected is None]
        variance = predictor.of_groups(predictor.after)
        for j, one in enumerate(self.indicators):
            if j not in simulated:
                result[..., j] = self._units.expected(predictor.state, variance, one)
        if simulated:
            wanted = tuple(self.indicators[j] for j in simulated)
            for b in range(len(result)):
                result[b][..., simulated] = self._simulate(predictor, b, wanted, rng)
        return result

    def _simulate(
        self, predictor: Predictor, b: int, wanted: tuple[Indicator, ...], rng: np.random.Generator
    ) -> Array:
        total, y = np.zeros(()), predictor.y[b : b + 1]
        for part in chunks(self._simulations, self._target.width):
            rows = np.full(part.stop - part.start, b)
            beta, phi = predictor.fitted.beta[rows], predictor.fitted.phi[rows]
            effects = draw_conditional_effects(self._target, beta, phi, y, rng)
            state = State(beta, predictor.error_cov[rows], effects, y, predictor.responses)
            total = total + self._units.simulate(state, wanted, rng).sum(axis=0)
        return total / self._simulations

    def error_scale(self, variance: Array) -> Array:
        """What studentises the errors: the mean's standard error on its working scale, or 1."""
        follows = np.array([one.follows_mean for one in self.indicators])
        return np.where(follows, np.sqrt(variance)[..., None], 1)

    def _frame(self) -> tuple[Array, Array]:
        """The origin and the length of each range, widened by the margin."""
        both = self._floor & self._ceiling
        length = np.where(both, self._highest, 1) - np.where(both, self._lowest, 0)
        margin = self._margin * length * self._is_share
        return np.where(self._floor, self._lowest, 0) - margin, length + 2 * margin

    def to_line(self, values: Array) -> Array:
        """Stretch each range over the whole line, where errors depend less on the level."""
        origin, length = self._frame()
        share = np.maximum((values - origin) / length, 1e-300)
        bounded = np.where(self._ceiling, ndtri(np.minimum(share, 1 - 1e-16)), np.log(share))
        return np.where(self._floor, bounded, values)

    def from_line(self, values: Array) -> Array:
        origin, length = self._frame()
        share = np.where(self._ceiling, ndtr(values), np.exp(np.minimum(values, 700)))
        result = np.where(self._floor, origin + length * share, values)
        return np.clip(result, self._lowest, self._highest)
