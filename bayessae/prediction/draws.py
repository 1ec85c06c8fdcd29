"""Draws of the rows' true values, for the posterior and for the bootstrap."""

from __future__ import annotations

import numpy as np

from bayessae.indicators import MEAN, Indicator, is_mean
from bayessae.numerics.arrays import CHUNK, Array, diagonal, divide, matrix_root
from bayessae.prediction.state import State, TotalMoments
from bayessae.prediction.summary import Summary
from bayessae.prediction.target import Target
from bayessae.prediction.units import Units, units_of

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
    in_sample, in_groups = model.structure.draw_effects(phi, target.groups, rng)
    in_sample += model.structure.draw_errors(phi, rng, group_means=True)
    residuals = model.survey.group_means(y) - model.fixed_part(beta, by_group=True) - in_sample
    return in_groups + target.link.conditional(phi).shrink(residuals[..., None])[..., 0]


class Drawer:
    """Draws indicators given the effects. Means alone need no single units where rows are large.

    `error_cov` (r, r) is a typical value, which decides the rows that are too skewed for that.
    """

    def __init__(
        self, target: Target, summary: Summary, indicators: tuple[Indicator, ...], error_cov: Array
    ) -> None:
        self._target, self._summary, self._indicators = target, summary, indicators
        self._all_units = None if all(map(is_mean, indicators)) else units_of(target)
        self._rough: Units | None = None
        survey = target.model.survey
        if self._all_units is None and target.census.has_units and not survey.responses.are_linear:
            effects = np.zeros((1, len(target.group_row), len(error_cov)))
            typical = State(
                summary.beta[None], error_cov[None], effects, survey.y[None], survey.responses
            )
            skewness = np.abs(summary.total_moments(target, typical).skewness[0]).max(axis=1)
            units = target.nonsampled
            if (rough := (units > 0) & ((units < _FEW_UNITS) | (skewness > _MOST_SKEWNESS))).any():
                self._rough = Units(target, np.flatnonzero(rough))

    @property
    def batch_size(self) -> int:
        """How many draws to make at once: few for the cache, more to pay for fetching units."""
        simulates = self._all_units is not None or self._rough is not None
        least = 32 if simulates or self._summary.exact_groups else 16
        return max(CHUNK // 8 // self._target.width, least)

    def draw(self, state: State, rng: np.random.Generator) -> Array:
        """(batch, R, r, indicators)."""
        if self._all_units is not None:
            return self._all_units.simulate(state, self._indicators, rng)
        target = self._target
        moments = self._summary.total_moments(target, state)
        totals = _draw_totals(moments, rng) if target.census.has_errors else moments.mean
        means = target.means(target.observed_values(state.y, state.responses), totals)
        if self._rough is not None:
            means[:, self._rough.rows] = self._rough.simulate(state, (MEAN,), rng)[..., 0]
        return np.stack([means * target.scale(one) for one in self._indicators], axis=-1)


def _draw_totals(moments: TotalMoments, rng: np.random.Generator) -> Array:
    """From the shifted lognormal with the same three moments, mirrored for a negative skewness."""
    mean, covariance, skewness = moments
    sd, normal = np.sqrt(diagonal(covariance)), rng.standard_normal(mean.shape)
    if mean.shape[-1] > 1:
        normal = divide((matrix_root(covariance) @ normal[..., None])[..., 0], sd)
    # The lognormal whose CV is c has skewness c³ + 3c.
    cv = np.maximum(2 * np.sinh(np.arcsinh(np.abs(skewness) / 2) / 3), 1e-8)
    width = np.log1p(cv * cv)
    return mean + np.copysign(sd, skewness) * np.expm1(np.sqrt(width) * normal - width / 2) / cv
