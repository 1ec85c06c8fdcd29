"""Draws of the rows' true values, for the posterior and for the bootstrap."""

from __future__ import annotations

import numpy as np

from bayessae.arrays import CHUNK, Array, divide, matrix_root
from bayessae.indicators import MEAN, Indicator, is_mean
from bayessae.prediction.sums import Sums
from bayessae.prediction.target import Target
from bayessae.prediction.units import State, Units, units_of

# A total of fewer units than this, or more skewed than this, is simulated unit by unit.
_FEW_UNITS = 30
_MOST_SKEWNESS = 1.0


def draw_conditional_effects(
    target: Target, beta: Array, phi: Array, y: Array, rng: np.random.Generator
) -> Array:
    """The groups' effects given the sample and the parameters, (batch, G, r).

    A draw from the model, moved by the prediction from the real data less that from its own
    simulated data, has exactly the conditional distribution. No covariance is factorised.
    """
    model = target.model
    in_cells, in_groups = model.structure.draw_effects(phi, target.groups, rng)
    in_cells += model.structure.draw_errors(phi, rng, cell_means=True)
    residuals = model.survey.cell_means(y) - model.fixed_part(beta, cells=True) - in_cells
    return in_groups + target.link.conditional(phi).shrink(residuals[..., None])[..., 0]


class Drawer:
    """Draws indicators given the effects. Means alone need no single units where rows are large.

    `error_cov` (r, r) is a typical value, which decides the rows that are too skewed for that.
    """

    def __init__(
        self, target: Target, sums: Sums, indicators: tuple[Indicator, ...], error_cov: Array
    ) -> None:
        self._target, self._sums, self._indicators = target, sums, indicators
        self._log = target.model.survey.design.log
        self._all_units = None if all(map(is_mean, indicators)) else units_of(target)
        self._rough: Units | None = None
        if self._all_units is None and target.census.has_units and self._log.any():
            rest = target.by_row(target.census.rest[None])[0]
            square = sums.at(sums.beta[None]).square
            skewness = self._skewness(square, error_cov[None])[0].max(axis=1)
            rough = (rest > 0) & ((rest < _FEW_UNITS) | (skewness > _MOST_SKEWNESS))
            if rough.any():
                self._rough = Units(target, np.flatnonzero(rough))

    @property
    def budget(self) -> int:
        """How many numbers a batch holds: few for the cache, more to pay for fetching units."""
        fetches = self._all_units is not None or self._rough is not None or self._sums.exact_groups
        return max(CHUNK // 8, (32 if fetches else 16) * self._target.width)

    def draw(self, state: State, rng: np.random.Generator) -> Array:
        """(batch, R, r, indicators)."""
        if self._all_units is not None:
            return self._all_units.simulate(state, self._indicators, rng)
        means = self._target.means(state.y, self._totals(state, rng))
        if self._rough is not None:
            means[:, self._rough.rows] = self._rough.simulate(state, (MEAN,), rng)[..., 0]
        return np.stack([means * self._target.scale(one) for one in self._indicators], axis=-1)

    def _skewness(self, square: Array, error_cov: Array) -> Array:
        """Of each row's total, from each group's Σ t² (effects included)."""
        target = self._target
        excess = np.expm1(self._log * np.einsum("bkk->bk", error_cov))[:, None]
        cubes = target.by_row(self._sums.peak * square * np.sqrt(square))
        second = target.by_row(square)
        return (excess + 3) * np.sqrt(excess) * divide(cubes, second * np.sqrt(second))

    def _totals(self, state: State, rng: np.random.Generator) -> Array:
        """Each row's total of y + shift, from the shifted lognormal with three equal moments."""
        target, log, error_cov = self._target, self._log, state.error_cov
        total, square = self._sums.at(state.beta)
        level = np.exp(log * (state.effects + 0.5 * np.einsum("bkk->bk", error_cov)[:, None]))
        mean = total * level
        if not log.all():
            mean *= np.where(log, 1, self._sums.linear_part(state.beta) + state.effects)
        mean = target.by_row(mean)
        if not target.census.has_errors:
            return mean

        square *= level * level
        roots = np.sqrt(square)
        overlap = target.by_row(self._sums.overlap * roots[..., :, None] * roots[..., None, :])
        covariance = overlap * excess_covariance(error_cov, log)[:, None]
        sd = np.sqrt(np.einsum("brkk->brk", covariance))
        normal = rng.standard_normal(mean.shape)
        if len(log) > 1:
            normal = divide((matrix_root(covariance) @ normal[..., None])[..., 0], sd)
        # The lognormal whose CV is c has skewness c³ + 3c.
        cv = np.maximum(2 * np.sinh(np.arcsinh(self._skewness(square, error_cov) / 2) / 3), 1e-8)
        width = np.log1p(cv * cv)
        return mean + sd * np.expm1(np.sqrt(width) * normal - width / 2) / cv


def excess_covariance(covariance: Array, log: Array) -> Array:
    """From a covariance (..., r, r) on the model's scale to one relative to the means.

    For two log responses that is e^c − 1. With a linear one, Stein's lemma leaves c as it is.
    """
    both = np.outer(log, log)
    return np.where(both, np.expm1(covariance * both), covariance)
