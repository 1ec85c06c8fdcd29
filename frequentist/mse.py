"""The analytic MSE of the predictor, as r × r matrices (batch, R, r, r) for each row.

One set of formulas serves linear and log responses. Where both responses of an entry are logs, a
covariance c on the model's scale counts as e^c − 1; elsewhere it counts as c.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayessae.arrays import Array, divide, sum_by
from bayessae.errors import counted
from bayessae.prediction.draws import excess_covariance
from frequentist.predictor import Predictor


class Terms(NamedTuple):
    """The terms for the non-sampled units' mean, or for the log of their total."""

    g1: Array
    g2: Array
    g3: Array
    g11: Array
    g12: Array
    offset: Array  # ō'Cō, from estimating the variances in the lognormal factor
    slope: Array  # (..., t) of g1 along the error of θ̂: its squares add up to Var(ĝ1)

    def _correction(self) -> Array:
        return 2 * self.g3 + self.offset - self.g11 - self.g12

    def floored(self) -> Array:
        """Where the corrections would take the MSE below g1 + g2, (batch, R, r)."""
        return diagonal(self._correction()) < -1e-9 * diagonal(self.g1 + self.g2)

    def total(self) -> Array:
        """g1 + g2 + 2 g3 − g11 − g12, and never less than g1 + g2."""
        return self.g1 + self.g2 + self._correction() * outer(~self.floored())


def floor_notes(found: Terms) -> list[str]:
    if not (floored := int(found.floored().sum())):
        return []
    return [
        f"The corrections would take {counted(floored, 'MSE')} below g1 + g2, which is reported "
        "instead."
    ]


def diagonal(matrices: Array) -> Array:
    return np.einsum("...kk->...k", matrices)


def outer(values: Array) -> Array:
    return values[..., :, None] * values[..., None, :]


def _gram(vectors: Array) -> Array:
    return np.einsum("...kd,...ld->...kl", vectors, vectors)


def _unit_weights(predictor: Predictor, weights: Array) -> Array:
    """What multiplies the units' error covariance, in each pair of a group with itself."""
    pairs = predictor.pairs
    return sum_by(outer(weights) * predictor.unit_overlap, pairs.kind, len(pairs.left))


def terms(predictor: Predictor) -> Terms:
    """The area-specific terms, with the groups' shares π of the predicted total held fixed."""
    target, log, moves = predictor.target, predictor.log, predictor.sensitivity
    both = np.outer(log, log)
    shares = divide(predictor.weights, target.by_row(predictor.weights)[:, target.group_row])
    paired = predictor.pairs.products(shares[..., None])
    gain = np.exp(both * predictor.after)
    own = _unit_weights(predictor, shares) * gain
    errors = excess_covariance(predictor.error_cov, log)[:, None]

    excess = target.pairs_by_row(paired * excess_covariance(predictor.after, log) + own * errors)
    slope = (
        target.pairs_by_row(
            (paired * gain + own * both * errors)[..., None] * moves.slope
            + (own * (1 + both * errors))[..., None] * predictor.error_slope
        )
        / (1 + both * excess)[..., None]
    )
    return Terms(
        g1=np.where(both, np.log1p(both * excess), excess),
        g2=_gram(target.by_row(shares[..., None] * predictor.delta)),
        g3=target.pairs_by_row(paired * moves.drift[..., :-2].sum(axis=-1)),
        g11=slope[..., -2],
        g12=slope[..., -1],
        offset=_gram(target.by_row(shares[..., None] * predictor.offset_slope[..., :-2])),
        slope=slope[..., :-2],
    )


def mean_scale(predictor: Predictor) -> Array:
    """What takes an error from the scale of `Terms` to the row's mean, (batch, R, r)."""
    target = predictor.target
    rest = target.by_row(target.census.rest[None])[..., None]
    return np.where(predictor.log, predictor.rest_total, rest) / target.size[:, None]


def analytic(predictor: Predictor, found: Terms) -> Array:
    """The second-order MSE of the rows' means."""
    return outer(mean_scale(predictor)) * excess_covariance(found.total(), predictor.log)


def _expected_shares(predictor: Predictor) -> Array:
    """Each group's expected total before the sample is seen, or its size, over the row's size."""
    target = predictor.target
    totals = predictor.totals.total * predictor.lognormal_factor(predictor.prior)
    return totals / target.size[target.group_row, None]


def first_order(predictor: Predictor) -> Array:
    """M1: the exact MSE of the best predictor with known parameters, averaged over the data."""
    log, shares = predictor.log, _expected_shares(predictor)
    both = np.outer(log, log)
    effects = np.exp(both * (predictor.prior - predictor.after)) * excess_covariance(
        predictor.after, log
    )
    errors = np.exp(both * predictor.prior) * excess_covariance(predictor.error_cov, log)[:, None]
    paired = predictor.pairs.products(shares[..., None])
    return predictor.target.pairs_by_row(
        paired * effects + _unit_weights(predictor, shares) * errors
    )


def second_order(predictor: Predictor) -> Array:
    """M2: what estimating the parameters adds, to first order and averaged over the data.

    It is first summed as if no two groups shared any data, which is true across areas and takes
    one outer product. The pairs within areas are then put right.
    """
    target, pairs, log = predictor.target, predictor.pairs, predictor.log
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
    return _gram(target.by_row(shares * apart)) + target.pairs_by_row(within)
