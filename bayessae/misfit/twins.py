"""Samples as the fitted model expects them, with each area's mean residual as it was observed.

An area's mean residual is all that the predictor takes from its sample. Holding it fixed leaves
only what the model claims about the shape of the distribution, and makes the gap between the real
sample and these twins independent of the predictor's own error.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayessae.data.groups import Groups
from bayessae.laws import Bernoulli
from bayessae.laws.law import Distribution
from bayessae.laws.normal import NormalOnScale
from bayessae.misfit import constants
from bayessae.models.base import Model
from bayessae.models.precision import Precision
from bayessae.models.structure import CONTEXT
from bayessae.numerics.arrays import Array, divide, sorting_order
from bayessae.numerics.seeds import stream


class Fitted(NamedTuple):
    """The parameters to compare the survey with: a fit's, or a posterior's means."""

    model: Model
    beta: Array  # (1, p)
    phi: Array  # (1, f)
    # The weights of units in their area's mean residual, if the predictor is a weighted one.
    weights: Array | None = None
    context: Array | None = None  # (1, K) its coefficients, which a logistic fit holds beside β

    def context_coefficients(self, k: int) -> Array:
        """For response `k`: a logistic fit's own, or else their best predictions."""
        model, survey = self.model, self.model.survey
        if survey.context is None:
            return np.zeros(0)
        if self.context is not None and model.logistic is not None:
            return self.context.ravel()
        residuals = survey.y - model.fixed.of_units(self.beta)
        return Precision(model, self.phi).effects(residuals)[CONTEXT][0, :, k]

    def predictor(self, k: int, of_context: Array) -> Array:
        """Each observation's x'β, with any context under its `context_coefficients`."""
        survey, fixed = self.model.survey, self.model.fixed.of_units(self.beta)[0, :, k]
        if survey.context is None:
            return fixed
        return fixed + (survey.context.sampled.within @ of_context)[survey.group]


def twins_of(fitted: Fitted, k: int) -> Twins:
    return BinaryTwins(fitted) if fitted.model.logistic else Twins(fitted, k)


class Twins:
    """For response `k`. A twin's value is x'β + r̄ + ε − ε̄, where ε is cluster effect plus error.

    `centre` and `variance` (n,) are those of its normal distribution, on the model's scale.
    """

    def __init__(self, fitted: Fitted, k: int) -> None:
        model, survey = fitted.model, fitted.model.survey
        self._survey, self._k, self.scale = survey, k, survey.responses[k].transform
        self._error = model.normal_law(fitted.phi).variances[0, k]
        self._cluster = sum(
            effect.covariance(fitted.phi)[0, 0, 0]
            for effect in model.structure.effects
            if effect.by_cluster
        )
        self.sd = float(np.sqrt(self._error + self._cluster))
        self._area = area = survey.area
        self._starts = np.flatnonzero(np.diff(area, prepend=-1))
        weights = fitted.weights
        if weights is None:
            weights = 1 / (self._error + self._cluster * survey.group_size[survey.group])
        self.anchor = weights / np.bincount(area, weights)[area]
        between = model.structure.effects[0].covariance(fitted.phi)[0].diagonal()
        self._between = between[k % len(between)]  # The responses may share one effect.

        # The share of a unit's own variation that is left once its area's mean is held.
        self.kept = 1 - np.bincount(area, self.anchor**2)[area]

        self.slopes = survey.design.slopes(fitted.beta[0])[:, k]
        self._of_context = fitted.context_coefficients(k)
        self.fixed = fitted.predictor(k, self._of_context)
        self.centre = self.fixed + self._area_means(survey.y[:, k] - self.fixed)
        in_cluster = np.bincount(survey.group, self.anchor)[survey.group]
        with_mean = self._error * self.anchor + self._cluster * in_cluster
        self._noise = self._area_means(with_mean)
        self.variance = np.maximum(self.sd**2 - 2 * with_mean + self._noise, 1e-12 * self.sd**2)

    def distribution(self, units: Array) -> Distribution:
        """Of these units' values in a twin."""
        return NormalOnScale(self.scale, self.centre[units], self.variance[units])

    def context_in(self, groups: Groups) -> Array:
        """What the context adds to x'β in each group. The twins take it as known."""
        if groups.context is None:
            return np.zeros(len(groups.area))
        return groups.context.within @ self._of_context

    def mean_residuals(self) -> tuple[Array, Array]:
        """Each unit's area's mean residual, and the part of it that the predictor shrinks away."""
        residual = self.centre - self.fixed
        return residual, residual * self._noise / (self._noise + self._between)

    def _area_means(self, values: Array) -> Array:
        return np.add.reduceat(values * self.anchor, self._starts, axis=-1)[..., self._area]

    def _cluster_effects(self, count: int, order: Array, rng: np.random.Generator) -> Array:
        """Each unit's, (count, n). Clusters take their turns as they first occur in `order`."""
        group = self._survey.group
        turn = np.unique(group[order], return_index=True)[1].argsort().argsort()
        return np.sqrt(self._cluster) * rng.standard_normal((count, len(turn)))[:, turn[group]]

    def samples(self, count: int) -> tuple[Array, Array]:
        """The real sample and then `count` twins, (1 + count, n): as modelled, and in units."""
        survey, y = self._survey, self._survey.y[:, self._k]
        # A fixed stream, dealt out in the order of the values, so that neither a seed nor the
        # labels, the order of the rows or the response's units change the result.
        rng, modelled = stream(0, self._k), np.empty((1 + count, len(y)))
        order = sorting_order([y], [self.centre, self.fixed])
        modelled[1:, order] = np.sqrt(self._error) * rng.standard_normal((count, len(y)))
        if self._cluster:
            modelled[1:] += self._cluster_effects(count, order, rng)
        modelled[1:] += self.centre - self._area_means(modelled[1:])
        modelled[0] = y
        values = self.scale.inverse(modelled).copy()
        values[0] = survey.values[:, self._k]
        return modelled, values

    def odds_of_misfit(self, modelled: Array) -> float:
        """How much likelier the real residuals are under some other shape than under the model.

        Their skewness, their kurtosis and the differences between the areas' variances are each
        set against the twins'. The odds are the average of the three Bayes factors.
        """
        varies = self.variance > 1e-6 * self.sd**2
        if varies.sum() < 5:
            return 1.0
        residuals = ((modelled - self.centre) / np.sqrt(self.variance))[:, varies]
        residuals /= residuals.std(axis=1, keepdims=True)
        squares = residuals * residuals
        starts = np.flatnonzero(np.diff(self._area[varies], prepend=-1))
        unequal = np.add.reduceat(squares - 1, starts, axis=1) ** 2 / np.diff(
            starts, append=varies.sum()
        )
        shapes = np.array(
            [
                (squares * residuals).mean(axis=1),
                np.log((squares * squares).mean(axis=1)),
                np.log(unequal.sum(axis=1) + 1e-12),
            ]
        )
        z = divide(shapes[:, 0] - shapes[:, 1:].mean(axis=1), shapes[:, 1:].std(axis=1))
        z[2] = max(z[2], 0)
        wider = 1 + constants.DEPARTURE**2
        return float(np.exp(np.minimum(z * z / 2 * (1 - 1 / wider), 50)).mean() / np.sqrt(wider))


class BinaryTwins(Twins):
    """For a logistic model, whose predictor takes each area's weighted count of cases.

    `centre` holds the chances that give those counts. A twin's cases are drawn from them, and then
    share out what its count is off by, so its values are not quite 0 or 1.
    """

    def __init__(self, fitted: Fitted) -> None:
        survey, likelihood = fitted.model.survey, fitted.model.logistic
        assert likelihood is not None
        self._survey, self._k, self.scale, self.sd = survey, 0, survey.responses[0].transform, 1.0
        self._area, y = survey.area, survey.y[:, 0]
        self._starts = np.flatnonzero(np.diff(self._area, prepend=-1))
        self._cluster, self.slopes = likelihood.sds(fitted.phi)[0, 1] ** 2, fitted.beta[0]
        self._of_context = fitted.context_coefficients(0)
        self.fixed = fitted.predictor(0, self._of_context)
        variance = np.bincount(survey.group, likelihood.powers) * y.var()
        weights = likelihood.powers / (1 + self._cluster * variance)[survey.group]
        self.anchor = weights / np.bincount(self._area, weights)[self._area]
        self.kept = 1 - np.bincount(self._area, self.anchor**2)[self._area]
        self._law, self._log_odds = Bernoulli({}, survey.responses), self.fixed
        share, varies = self._area_means(y), (self._area_means(y) * self._area_means(1 - y)) > 0
        for _ in range(50):
            chance, slope, _ = self._law.given(0, self._log_odds, self._cluster).chance_moments()
            step = varies * divide(share - self._area_means(chance), self._area_means(slope))
            if np.abs(step).max() < 1e-10:
                break
            self._log_odds = self._log_odds + step.clip(-1, 1)
        # An area without a case, or with nothing else, can show nothing more.
        self._log_odds = np.where(varies, self._log_odds, np.where(y > 0, np.inf, -np.inf))
        self.centre = np.where(varies, chance, y)
        self.variance = self.centre * (1 - self.centre)

    def distribution(self, units: Array) -> Distribution:
        return self._law.given(0, self._log_odds[units], self._cluster)

    def samples(self, count: int) -> tuple[Array, Array]:
        survey, rng = self._survey, stream(0)
        order = sorting_order([survey.y[:, 0]], [self.anchor, self.centre, self.fixed])
        effects = self._cluster_effects(count, order, rng)
        values = np.empty((1 + count, len(order)))
        log_odds = (self._log_odds + effects)[:, order]
        values[0], values[1:, order] = survey.y[:, 0], self._law.draw(log_odds, rng)
        part = divide(self.variance, self._area_means(self.variance))
        values[1:] -= part * self._area_means(values[1:] - self.centre)
        return values, values

    def odds_of_misfit(self, modelled: Array) -> float:
        """A yes or a no has no other shape that it could have."""
        return constants.ODDS_OF_BINARY_MISFIT
