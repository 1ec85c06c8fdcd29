"""The law of a yes or a no."""

from __future__ import annotations

import numpy as np
from scipy.special import expit

from bayessae.laws.law import Law, TotalMoments
from bayessae.numerics.arrays import Array, binomial_like, divide


class Bernoulli(Law):
    """The value is 1 or 0, and the predictor is the log odds of a 1.

    >>> bayessae.from_pymc(model, trace, law=bayessae.laws.Bernoulli).predict(census).table
    """

    resolution = 1.0

    def draw(self, predictor: Array, rng: np.random.Generator) -> Array:
        return 1.0 * (rng.random(predictor.shape) < expit(predictor))

    def moments(self, predictor: Array) -> tuple[Array, Array, Array]:
        chance = expit(predictor)
        variance = chance * (1 - chance)
        return chance, variance, variance * (1 - 2 * chance)

    def below(self, line: float | Array, predictor: Array) -> Array:
        return np.where(line > 1, 1, np.where(line > 0, expit(-predictor), 0))

    def draw_totals(
        self, moments: TotalMoments, size: Array, squares: Array, rng: np.random.Generator
    ) -> Array:
        """A count of units, so that a total stays in range and can be exactly zero."""
        trials = np.maximum(np.round(divide(size**2, squares)), 1)
        each = size / trials  # The persons in a unit, or 1.
        mean, variance = moments.mean[..., 0], moments.covariance[..., 0, 0]
        expected = divide(mean, each).clip(0, trials)
        return (each * binomial_like(expected, divide(variance, each**2), trials, rng))[..., None]
