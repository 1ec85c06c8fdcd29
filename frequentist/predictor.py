"""The empirical best predictor of each row's mean, for a batch of fits.

Group j's non-sampled units have the predicted total N_j(x̄_j'β + μ_j) for a linear response, and
P_j = T_j exp(μ_j + ½C_jj + ½σe²) for a log one. Arrays are (batch, G, r, ...) over groups and
(batch, R, r, ...) over rows.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bayessae.arrays import Array, divide
from bayessae.models.structure import Sensitivity
from bayessae.prediction.sums import Sums
from bayessae.prediction.target import Target
from bayessae.prediction.units import State
from frequentist.parameters import Parameters, Uncertainty, uncertainty

BIAS_CORRECTIONS = ("full", "published", "none")


class Predictor:
    """Each piece is computed when first needed, so a replicate pays only for what it uses."""

    def __init__(
        self, target: Target, sums: Sums, fitted: Parameters, y: Array, method: str, correction: str
    ) -> None:
        self.target, self.sums, self.fitted, self.y = target, sums, fitted, y
        self.method, self.correction = method, correction
        model, self.pairs = target.model, target.link.pairs
        self.log = model.survey.design.log
        self.conditional = target.link.conditional(fitted.phi)
        self.prior, self.after = self.conditional.covariances()
        self.error_cov = model.structure.error_cov(fitted.phi)
        residuals = model.survey.cell_means(y) - model.fixed_part(fitted.beta, cells=True)
        self.effects = self.conditional.shrink(residuals[..., None])[..., 0]
        self.totals = sums.at(fitted.beta)

    def of_groups(self, by_pair: Array) -> Array:
        """Each group's own diagonal, from (batch, pairs, r, r, ...)."""
        return np.einsum("bpkk...->bpk...", by_pair[:, : self.pairs.kinds])[:, self.pairs.kind]

    def lognormal_factor(self, covariances: Array) -> Array:
        """exp(½ effect variance + ½ error variance) for log responses, and 1 for linear ones."""
        errors = np.einsum("bkk->bk", self.error_cov)[:, None]
        return np.exp(0.5 * self.log * (self.of_groups(covariances) + errors))

    @property
    def state(self) -> State:
        return State(self.fitted.beta, self.error_cov, self.effects, self.y)

    @cached_property
    def weights(self) -> Array:
        """P_j without a bias correction, or N_j."""
        return (
            self.totals.total * np.exp(self.log * self.effects) * self.lognormal_factor(self.after)
        )

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return uncertainty(self.target.model, self.fitted, self.method)

    @cached_property
    def sensitivity(self) -> Sensitivity:
        return self.conditional.sensitivity(self.uncertainty.directions)

    @cached_property
    def error_slope(self) -> Array:
        """The error covariance's derivative along each direction, (batch, 1, r, r, d)."""
        slope = self.target.model.structure.error_cov(self.uncertainty.directions)
        return np.moveaxis(slope, 1, -1)[:, None]

    @cached_property
    def offset_slope(self) -> Array:
        """o_j = ∇½(C_jj + σe²) along each direction, and zero for a linear response."""
        errors = np.einsum("bgkkd->bgkd", self.error_slope)
        return 0.5 * self.log[:, None] * (self.of_groups(self.sensitivity.slope) + errors)

    def _rotated(self, rows: Array) -> Array:
        """Multiply by R, where RR' = Q, so that a form a'Qb becomes a dot product."""
        flat = rows.reshape(len(rows), -1, rows.shape[-1])
        return (flat @ self.fitted.beta_root).reshape(rows.shape)

    @cached_property
    def _borrowed(self) -> Array:
        """R'X's_j."""
        return self._rotated(self.conditional.shrink(self.target.model.cell_x[None]))

    @cached_property
    def delta(self) -> Array:
        """R'δ_j, with δ_j = x̃_j − X's_j."""
        return self._rotated(self.sums.tilted_mean(self.fitted.beta)) - self._borrowed

    def _bias(self) -> Array:
        """b_j, such that P_j exp(−b_j) is unbiased to the order of one over the number of areas."""
        offset = self.offset_slope
        bias = 0.5 * (_dot(self.delta, self.delta) + _dot(offset[..., :-2], offset[..., :-2]))
        if self.correction == "published":
            return bias + 0.5 * self.of_groups(self.sensitivity.drift[..., :-2].sum(axis=-1))
        spread = self.sums.spread_trace(self.fitted.beta_root)
        return (
            bias + _dot(self.delta, self._borrowed) + 0.5 * spread + offset[..., -2:].sum(axis=-1)
        )

    @cached_property
    def rest_total(self) -> Array:
        """The predicted total of y + shift over each row's non-sampled units."""
        totals = self.weights
        if self.log.any() and self.correction != "none":
            totals = totals * np.exp(-self._bias() * self.log)
        if not self.log.all():
            linear = self.sums.linear_part(self.fitted.beta) + self.effects
            totals = totals * np.where(self.log, 1, linear)
        return self.target.by_row(totals)

    @cached_property
    def means(self) -> Array:
        return self.target.means(self.y, self.rest_total)

    @cached_property
    def unit_overlap(self) -> Array:
        """Σ t_k t_l / (Σ t_k Σ t_l) in each group: how much of the errors is left in a total."""
        ratio = (
            divide(np.sqrt(self.totals.square), self.totals.total) * self.target.census.has_errors
        )
        return self.sums.overlap * ratio[..., :, None] * ratio[..., None, :]


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("...d,...d->...", left, right)
