"""The response as it is."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from bayessae.numerics.arrays import Array
from bayessae.scales.quadrature import Moments
from bayessae.scales.transform import Transform


@dataclass(frozen=True)
class Identity(Transform):
    """ℓ = y + shift."""

    shift: float = 0.0

    serves_areas = True

    def forward(self, y: Array) -> Array:
        return y + self.shift

    def inverse(self, modelled: Array) -> Array:
        return modelled - self.shift if self.shift else modelled

    def log_jacobian(self, y: Array) -> Array:
        return np.zeros_like(y, dtype=float)

    @property
    def closed_form(self) -> tuple[float, float]:
        return 0, self.shift

    @property
    def in_words(self) -> str:
        return ""

    def moments(self, mean: Array, variance: Array) -> Moments:
        mean, variance = np.broadcast_arrays(mean, variance)
        zero = np.zeros(mean.shape)
        return Moments(mean - self.shift, zero + 1, zero, variance, zero)

    def shortfall(self, line: float | Array, power: int, mean: Array, sd: Array) -> Array:
        if power > 2:
            return super().shortfall(line, power, mean, sd)
        top = (line + self.shift - mean) / sd
        below = ndtr(top)
        if power == 0:
            return below
        density = np.exp(-(top**2) / 2) / np.sqrt(2 * np.pi)
        if power == 1:
            return sd / line * (top * below + density)
        return (sd / line) ** 2 * ((top**2 + 1) * below + top * density)
