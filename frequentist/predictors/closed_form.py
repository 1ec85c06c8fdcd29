"""Linear and log responses, whose predictors need only sums over the census.

Group j's non-sampled units have the predicted total N_j(x̄_j'β + μ_j) for a linear response, and
T_j exp(μ_j + ½C_jj + ½σe²) for a log one, with T_j = Σ exp(x'β). Both are totals of y + shift.
"""

from __future__ import annotations

import numpy as np

from bayessae.integration.sums import Sums, Totals, closed_forms
from bayessae.numerics.arrays import Array, divide, expm1_over, gram, outer
from bayessae.runtime.threads import cached
from frequentist.predictors.base import Predictor


class ClosedFormPredictor(Predictor):
    summary: Sums

    @cached
    def sums(self) -> Totals:
        return self.summary.at(self.fitted.beta)

    def lognormal_factor(self, of_effects: Array) -> Array:
        """exp(½ effect variance + ½ error variance) for log responses, and 1 for linear ones."""
        variance = of_effects + self.law.variances[:, None]
        return np.exp(0.5 * self.summary.is_log * variance)

    @cached
    def weights(self) -> Array:
        factor = self.lognormal_factor(self.effect_variances)
        level = np.exp(self.summary.is_log * self.effects) * factor
        return self.sums.total * level

    @cached
    def totals(self) -> Array:
        totals, log = self.weights, self.summary.is_log
        if not log.all():
            linear = self.summary.linear_part(self.fitted.beta) + self.effects
            totals = totals * np.where(log, 1, linear)
        return totals - self.target.census.nonsampled[:, None] * closed_forms(self.responses)[1]

    @cached
    def curvature(self) -> Array:
        return 1.0 * self.summary.is_log[None, None]

    @cached
    def unit_overlap(self) -> Array:
        ratio = divide(np.sqrt(self.sums.square), self.sums.total) * self.target.census.has_errors
        return self.summary.overlap * outer(ratio)

    def weighted_x(self) -> Array:
        return self.summary.tilted_mean(self.fitted.beta)

    def covariance_trace(self) -> Array:
        return self.summary.covariance_trace(self.fitted.beta, self.fitted.beta_root)


def _expected_shares(predictor: ClosedFormPredictor) -> Array:
    """Each group's expected total before the sample is seen, or its size, over the row's size."""
    target = predictor.target
    totals = predictor.sums.total * predictor.lognormal_factor(predictor.of_groups(predictor.prior))
    return totals / target.size[target.group_row, None]


def first_order(predictor: ClosedFormPredictor) -> Array:
    """M1: the exact MSE of the best predictor with known parameters, averaged over the data."""
    log, shares = predictor.summary.is_log, _expected_shares(predictor)
    both = outer(1.0 * log)
    effects = np.exp(both * (predictor.prior - predictor.after)) * expm1_over(predictor.after, both)
    errors = np.exp(both * predictor.prior) * expm1_over(predictor.law.covariance, both)[:, None]
    paired = predictor.pairs.products(shares[..., None])
    return predictor.setup.effects.pairs_by_row(
        paired * effects + predictor.unit_weights(shares) * errors
    )


def second_order(predictor: ClosedFormPredictor) -> Array:
    """M2: what estimating the parameters adds, to first order and averaged over the data.

    It is first summed as if no two groups shared any data, which is true across areas and takes
    one outer product. The pairs within areas are then put right.
    """
    target, pairs, log = predictor.target, predictor.pairs, predictor.summary.is_log
    shares = _expected_shares(predictor)[..., None]
    cross = predictor.sensitivity.cross[..., :-2]
    # o_j + S_j'V s_j, for one group of each kind.
    alone = predictor.offset_slope[:, pairs.member, :, :-2]
    alone = alone + log[:, None] * np.einsum("bpkkd->bpkd", cross[:, : pairs.kinds])
    apart = np.concatenate([predictor.delta, alone[:, pairs.kind]], axis=-1)

    left, right = alone[:, pairs.left, :, None], alone[:, pairs.right, None, :]
    cross = cross * log[:, None]
    together = (left + cross) * (right + cross[:, pairs.mirror].swapaxes(2, 3))
    together = (together + predictor.sensitivity.drift[..., :-2]).sum(axis=-1)
    gain = np.exp(np.outer(log, log) * (predictor.prior - predictor.after))
    within = pairs.products(shares) * (gain * together - (left * right).sum(axis=-1))
    within += pairs.products(shares * predictor.delta) * (gain - 1)
    return gram(target.by_row(shares * apart)) + predictor.setup.effects.pairs_by_row(within)
