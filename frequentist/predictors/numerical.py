"""A single response on any scale, predicted by quadrature over the bins of a census."""

from __future__ import annotations

from bayessae.integration.bins import Bins
from bayessae.laws.normal import NormalOnScale
from bayessae.numerics.arrays import Array, divide
from bayessae.runtime.threads import cached
from bayessae.scales.quadrature import Moments
from frequentist.predictors.base import Predictor


class NumericalPredictor(Predictor):
    summary: Bins

    @cached
    def _unit(self) -> Moments:
        """Of a unit in each bin, given the sample."""
        distribution = self.summary.distribution(self.state, self.effect_variances[..., 0])
        assert isinstance(distribution, NormalOnScale)
        return distribution.moments()

    def _sum(self, values: Array, power: int = 1) -> Array:
        """From (batch, bins, ...) to (batch, G, 1, ...)."""
        return self.summary.by_group(values, power)[:, :, None]

    @cached
    def totals(self) -> Array:
        return self._sum(self._unit.mean)

    @cached
    def weights(self) -> Array:
        return self._sum(self._unit.slope)

    @cached
    def curvature(self) -> Array:
        return divide(self.target.by_row(self._sum(self._unit.bend)), self.row_weights)

    @cached
    def unit_overlap(self) -> Array:
        return divide(self._sum(self._unit.slope**2, 2), self.weights**2)[..., None]

    @cached
    def _weighted_x(self) -> Array:
        totals = self._sum(self._unit.slope[..., None] * self.summary.x)
        return divide(totals, self.weights[..., None])

    def weighted_x(self) -> Array:
        return self._weighted_x

    def covariance_trace(self) -> Array:
        bins, root = self.summary, self.fitted.beta_root
        apart = (bins.x - self._weighted_x[:, bins.group, 0]) @ root
        leverage = (apart * apart).sum(axis=-1) + bins.variance_within(root)
        return divide(self._sum(self._unit.slope * leverage), self.weights)
