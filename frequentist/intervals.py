"""Intervals for the rows' means."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from bayessae.arrays import Array, divide
from bayessae.derived import corrected_quantile
from frequentist.mse import Terms, diagonal, mean_scale
from frequentist.predictor import Predictor

INTERVALS = ("corrected", "kubokawa", "wald", "bootstrap")


def wald(estimate: Array, mse: Array, level: float) -> tuple[Array, Array]:
    half = ndtri((1 + level) / 2) * np.sqrt(mse)
    return estimate - half, estimate + half


class WorkingScale:
    """Where errors are near normal: the non-sampled units' mean, or the log of their total."""

    def __init__(self, predictor: Predictor, terms: Terms) -> None:
        self._predictor, self._log, target = predictor, predictor.log, predictor.target
        self._weight = target.by_row(predictor.weights)
        self._g1 = diagonal(terms.g1)
        self._variance_of_g1 = diagonal((terms.slope**2).sum(axis=-1))
        self.variance = diagonal(terms.total())
        # Relative to the uncorrected prediction, so a row with nothing to predict stays finite.
        self._centre = np.where(
            self._log, -self._g1 / 2, divide(predictor.rest_total, self._weight)
        )

    def variance_for(self, mse: Array) -> Array:
        """The variance here that matches an MSE of the mean."""
        relative = divide(mse, mean_scale(self._predictor) ** 2)
        return np.where(self._log, np.log1p(relative), relative)

    def to_means(self, errors: Array) -> Array:
        """The row means that lie these errors from the centre."""
        value = self._centre + errors
        with np.errstate(over="ignore"):
            value = np.where(self._log, np.exp(value * self._log), value)
        return self._predictor.target.means(self._predictor.y, value * self._weight)

    def pivots(self, truth: Array) -> Array:
        """The errors of true row means, in standard errors."""
        predictor = self._predictor
        rest = (truth - predictor.means) * predictor.target.size[:, None] + predictor.rest_total
        value = divide(rest, self._weight)
        value = np.where(self._log, np.log(np.maximum(value, 1e-300)), value)
        return divide(value - self._centre, np.sqrt(self.variance))

    def corrected(self, variance: Array, level: float, *, kubokawa: bool) -> tuple[Array, Array]:
        """± z(1 + h) standard errors. Kubokawa's h is relative to g1, and ours to the whole MSE."""
        reference = self._g1 if kubokawa else variance
        half = corrected_quantile(level, self._variance_of_g1, reference) * np.sqrt(variance)
        return self.to_means(-half), self.to_means(half)
