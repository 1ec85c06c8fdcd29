"""Intervals for the rows' means."""

from __future__ import annotations

import numpy as np

from bayessae.numerics.arrays import Array, diagonal, divide, expm1_over, log1p_over
from bayessae.numerics.roots import increasing_root
from bayessae.results.derived import corrected_quantile
from frequentist.mse import Terms
from frequentist.predictors import Predictor
from frequentist.predictors.areas import AreaPredictor

_FURTHEST = 30.0  # Standard errors.


class WorkingScale:
    """Where errors are near normal: a rise on the model's scale, common to a row's units.

    For a linear response that is the error of their mean, and for a log that of their log total.
    """

    def __init__(self, predictor: Predictor, terms: Terms) -> None:
        self._predictor, self._curvature = predictor, predictor.curvature
        self._g1 = diagonal(terms.g1)
        self._variance_of_g1 = diagonal((terms.slope**2).sum(axis=-1))
        self.variance = diagonal(total := terms.total())
        self._terms, self._total = terms, total
        # The median of a skewed total lies below its uncorrected prediction, which is its mean.
        self._centre = -self._curvature * self._g1 / 2

    @property
    def relative_variance(self) -> Array:
        """`variance` in units that stay the same when a replicate refits the scale."""
        predictor = self._predictor
        if not predictor.responses.are_fitted:
            return self.variance
        return self.variance / predictor.law.variances[:, None]

    def variance_for(self, mse: Array) -> Array:
        """The variance here that matches an MSE of the mean."""
        slope = self._predictor.slope_over(self._total, self._terms.g1)
        return log1p_over(divide(mse, slope**2), self._curvature**2)

    def to_means(self, errors: Array) -> Array:
        """The row means that lie these errors from the centre."""
        predictor, target = self._predictor, self._predictor.target
        with np.errstate(over="ignore"):
            rise = predictor.row_weights * expm1_over(self._centre + errors, self._curvature)
        lowest = [one.limits[0] for one in predictor.responses.transforms]
        floor = np.where(target.nonsampled[:, None] > 0, lowest, 0) * target.nonsampled[:, None]
        return target.means(predictor.observed, np.maximum(predictor.row_totals + rise, floor))

    def pivots(self, truth: Array) -> Array:
        """The errors of true row means, in standard errors."""
        predictor = self._predictor
        rise = (truth - predictor.means) * predictor.target.size[:, None]
        rise = divide(rise + predictor.correction_of_total, predictor.row_weights)
        return divide(log1p_over(rise, self._curvature) - self._centre, np.sqrt(self.variance))

    def corrected(self, variance: Array, level: float, *, kubokawa: bool) -> tuple[Array, Array]:
        """± z(1 + h) standard errors. Kubokawa's h is relative to g1, and ours to the whole MSE."""
        reference = self._g1 if kubokawa else variance
        half = corrected_quantile(level, self._variance_of_g1, reference) * np.sqrt(variance)
        return self.to_means(-half), self.to_means(half)

    def in_range(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The ends of any interval, as they are reported."""
        return lower, upper


class _AreaScale(WorkingScale):
    """For proportions the errors go through the scale's own inverse."""

    _predictor: AreaPredictor

    def to_means(self, errors: Array) -> Array:
        return self._predictor.risen(errors, self._g1)

    def pivots(self, truth: Array) -> Array:
        sd = np.sqrt(self.variance)
        side = np.where(truth < self.to_means(0 * sd), -1, 1)

        def overshoot(errors: Array) -> Array:
            # A truth at the end of the range matches many errors, of which the smallest counts.
            return side * (self.to_means(side * errors * sd) - truth) + 1e-12

        nearest, furthest = np.zeros(truth.shape), np.full(truth.shape, _FURTHEST)
        return side * increasing_root(overshoot, nearest, furthest, tolerance=1e-3)

    def in_range(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        means = self._predictor.means
        lowest, highest = np.array([one.limits for one in self._predictor.responses.transforms]).T
        return lower.clip(lowest, means), upper.clip(means, highest)


def working_scale(predictor: Predictor, terms: Terms) -> WorkingScale:
    return (_AreaScale if isinstance(predictor, AreaPredictor) else WorkingScale)(predictor, terms)
