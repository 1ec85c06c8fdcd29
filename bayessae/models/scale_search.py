"""Choosing the parameter of a scale, such as Box-Cox's power, by restricted likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayessae.models.estimation import best_variances
from bayessae.models.likelihood import Likelihood
from bayessae.models.variances import Variances
from bayessae.numerics.arrays import Array
from bayessae.scales import Transform

# A grid finds the highest peak. Its second and last-but-one points tell whether an end is best.
_GRID = np.r_[0, 1e-6, np.linspace(0, 1, 9)[1:-1], 1 - 1e-6, 1]


class Rescaled(NamedTuple):
    """Samples on scales of their own, in the units of the reference: T(y) = `factor` × `y`."""

    y: Array  # (batch, n, 1)
    factor: Array  # (batch,)


class ScaleSearch:
    """Compares scales for samples of one design.

    The criterion is the restricted log likelihood of T(y) plus (n − p) times the mean of log T'(y).
    That is the likelihood of T(y) over the geometric mean of T'(y), whose variances hardly change
    with the scale. So every fit can start from the variances of one `reference` sample.
    """

    def __init__(
        self, likelihood: Likelihood, variances: Variances, scale: Transform, reference: Array
    ) -> None:
        self._likelihood, self._variances, self._scale = likelihood, variances, scale
        self._log_jacobian = scale.log_jacobian(reference).mean()
        statistics = likelihood.statistics(scale.forward(reference)[None, :, None])
        self._theta = best_variances(likelihood, variances, statistics, restricted=True).point

    def rescaled(self, scales: Sequence[Transform], values: Array) -> Rescaled:
        """Each sample of `values` (batch, n) on its scale."""
        pairs = list(zip(scales, values, strict=True))
        factor = np.exp([one.log_jacobian(y).mean() - self._log_jacobian for one, y in pairs])
        y = np.array([one.forward(y) for one, y in pairs]) / factor[:, None]
        return Rescaled(y[..., None], factor)

    def criterion(self, scales: Sequence[Transform], values: Array) -> Array:
        """How well each scale suits its sample."""
        statistics = self._likelihood.statistics(self.rescaled(scales, values).y)
        best = best_variances(
            self._likelihood, self._variances, statistics, restricted=True, near=self._theta
        )
        return best.value + (values.shape[1] - statistics.offset.shape[1]) * self._log_jacobian

    def best(self, values: Array, tolerance: float = 1e-8) -> list[Transform]:
        """The best scale for each sample, to within this share of the parameter's range."""
        from scipy.optimize.elementwise import find_minimum

        def loss(positions: Array, rows: Array) -> Array:
            samples = values[rows.astype(int)]
            scales = list(map(self._scale.candidate, positions, samples))
            return -np.maximum(self.criterion(scales, samples), -1e300)

        rows = np.arange(len(values))
        peak = np.argmin([loss(np.full(len(rows), one), rows) for one in _GRID], axis=0)
        positions, inside = _GRID[peak], (peak > 0) & (peak < len(_GRID) - 1)
        if inside.any():
            bracket = tuple(_GRID[peak[inside] + side] for side in (-1, 0, 1))
            found = find_minimum(
                loss, bracket, args=(rows[inside],), tolerances={"xatol": tolerance, "xrtol": 0}
            )
            positions[inside] = np.where(np.isfinite(found.x), found.x, bracket[1])
        return list(map(self._scale.candidate, positions, values))
