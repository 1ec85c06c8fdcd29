"""Draws of the rows' true values, for the posterior and for the bootstrap."""

from __future__ import annotations

import numpy as np

from bayessae.indicators import Indicator, is_mean
from bayessae.numerics.arrays import CHUNK, Array, diagonal, divide, matrix_root, skewed_like
from bayessae.prediction.bins import Bins
from bayessae.prediction.distributions import Distributions
from bayessae.prediction.state import State, TotalMoments
from bayessae.prediction.summary import MeanSummary, Summary
from bayessae.prediction.target import Target
from bayessae.prediction.units import units_of

# A total of fewer units than this, or more skewed than this, is simulated unit by unit.
_FEW_UNITS = 30
_MOST_SKEWNESS = 1.0


def draw_conditional_effects(
    target: Target, beta: Array, phi: Array, y: Array, rng: np.random.Generator
) -> Array:
    """The groups' effects given the sample and the parameters, (batch, G, r)."""
    model = target.model
    residuals = model.survey.group_means(y) - model.fixed_part(beta, by_group=True)
    return model.structure.draw_given(phi, target.groups, target.link, residuals, rng)


def draw_deviations(target: Target, phi: Array, rng: np.random.Generator) -> Array:
    """The groups' effects less their conditional means, which do not depend on the sample."""
    beta = np.zeros((1, target.model.coefficient_count))
    y = np.zeros((1, *target.model.survey.y.shape))
    return draw_conditional_effects(target, beta, phi, y, rng)


class Drawer:
    """Draws indicators given the effects.

    Large rows are drawn from the census's summary. Rows that are too small or too skewed for that
    have every unit simulated, and so have all rows if a user's own function is asked for.
    `of_means` replaces the summary's own.
    """

    def __init__(
        self,
        target: Target,
        summary: Summary,
        indicators: tuple[Indicator, ...],
        of_means: MeanSummary | None = None,
    ) -> None:
        self._target, self._indicators = target, indicators
        self._is_mean = np.array([is_mean(one) for one in indicators])
        self._means: MeanSummary | None = None
        self._others: Distributions | None = None
        rough = np.full(len(target.size), any(one.family == "custom" for one in indicators))
        if not rough.all() and not self._is_mean.all():
            others = [one for one in indicators if not is_mean(one)]
            self._others = Distributions(
                target, summary.bins, others, summary.typical, for_draws=True
            )
            rough = ~np.isin(np.arange(len(rough)), self._others.rows)
        if not rough.all() and self._is_mean.any():
            self._means = of_means or summary.of_means
            rough |= _too_rough(target, self._means, summary.typical)
        self._units = units_of(target, np.flatnonzero(rough)) if rough.any() else None

    @property
    def batch_size(self) -> int:
        """How many draws to make at once: few for the cache, more to pay for fetching units."""
        fetches = self._units is not None or (self._means is not None and self._means.exact_groups)
        return max(CHUNK // 8 // self._target.width, 32 if fetches else 16)

    def draw(self, state: State, rng: np.random.Generator) -> Array:
        """(batch, R, r, indicators)."""
        target, indicators = self._target, self._indicators
        values = np.empty(
            (len(state.beta), len(target.size), len(state.responses), len(indicators))
        )
        if self._means is not None:
            moments = self._means.total_moments(target, state)
            totals = _draw_totals(moments, rng) if target.census.has_errors else moments.mean
            means = target.means(target.observed_values(state.y, state.responses), totals)
            for j in np.flatnonzero(self._is_mean):
                values[..., j] = means * target.scale(indicators[j])
        if self._others is not None:
            drawn = self._others.draw(state, rng)
            for i, j in enumerate(np.flatnonzero(~self._is_mean)):
                values[..., j][:, self._others.rows] = drawn[..., i]
        if self._units is not None:
            values[:, self._units.rows] = self._units.simulate(state, indicators, rng)
        return values


def _too_rough(target: Target, means: MeanSummary, typical: State) -> Array:
    """The rows whose total three moments do not describe. A linear total is exactly normal."""
    if not target.census.has_units or typical.responses.are_linear:
        return np.zeros(len(target.size), dtype=bool)
    skewness = np.abs(means.total_moments(target, typical).skewness[0]).max(axis=1)
    rough = (target.nonsampled_units < _FEW_UNITS) | (skewness > _MOST_SKEWNESS)
    if isinstance(means, Bins):
        rough |= means.too_coarse(target)
    return rough & (target.nonsampled_units > 0)


def _draw_totals(moments: TotalMoments, rng: np.random.Generator) -> Array:
    """From the shifted lognormal with the same three moments."""
    mean, covariance, skewness = moments
    sd, normal = np.sqrt(diagonal(covariance)), rng.standard_normal(mean.shape)
    if mean.shape[-1] > 1:
        normal = divide((matrix_root(covariance) @ normal[..., None])[..., 0], sd)
    return mean + sd * skewed_like(normal, skewness)
