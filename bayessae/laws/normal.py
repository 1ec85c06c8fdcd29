"""The law of every built-in model: normal errors, on the scale of the formula's left side."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayessae.data.responses import Responses
from bayessae.laws.law import Distribution, Law, UnitMoments
from bayessae.numerics.arrays import Array, diagonal, divide, matrix_root
from bayessae.numerics.seeds import Noise, normal_noise
from bayessae.scales import Transform
from bayessae.scales.quadrature import Moments


class NormalErrors(Law):
    """T(y) is the predictor plus errors with the `covariance` (batch, r, r).

    A coverage study may give them another shape, with `noise`.
    """

    def __init__(self, covariance: Array, responses: Responses, noise: Noise = normal_noise):
        super().__init__({"covariance": covariance}, responses)
        self._noise = noise

    @property
    def covariance(self) -> Array:
        return self.parameters["covariance"]

    @property
    def variances(self) -> Array:
        """(batch, r)."""
        return diagonal(self.covariance)

    def resolutions(self) -> Array:
        return np.sqrt(self.variances[0])

    def draw(self, predictor: Array, rng: np.random.Generator) -> Array:
        modelled = self._noise(rng, predictor.shape) * np.sqrt(self.variances)
        modelled += predictor
        return self.responses[0].transform.inverse(modelled)

    def draw_jointly(
        self, predictor: Array, rng: np.random.Generator, records: pd.DataFrame | None
    ) -> Array:
        if len(self.responses) == 1:
            return self.draw(predictor[:, 0], rng)[:, None]
        values = predictor + matrix_root(self.covariance) @ self._noise(rng, predictor.shape)
        for k, scale in enumerate(self.responses.transforms):
            values[:, k] = scale.inverse(values[:, k])
        return values

    def given(self, k: int, predictor: Array, spread: Array | float) -> NormalOnScale:
        own = self.variances[:, k, None]
        return NormalOnScale(self.responses[k].transform, predictor, own + spread, own)


class NormalOnScale(Distribution):
    """T(y) is normal with this `mean` and `variance`, of which `by_chance` is the unit's own."""

    def __init__(
        self, scale: Transform, mean: Array, variance: Array, by_chance: Array | None = None
    ) -> None:
        self._scale, self._mean, self._variance = scale, mean, variance
        self._by_chance = variance if by_chance is None else by_chance

    def moments(self) -> Moments:
        return self._scale.moments(self._mean, self._variance)

    def chance_moments(self) -> UnitMoments:
        whole, share = self.moments(), divide(self._by_chance, self._variance)
        return UnitMoments(whole.mean, whole.variance * share, whole.third * share**2)

    def shortfall(self, line: float | Array, power: int) -> Array:
        return self._scale.shortfall(line, power, self._mean, np.sqrt(self._variance))
