"""A Fay-Herriot model of the rows' gaps: what they share, and what is each row's own.

On the link's scale, row i has the gap δ + κ z_i + u_i, where z is its standardised mean x'β and u
is normal with standard deviation τ. The prior mixes two cases: that the model misfits, with gaps
of about the given `scale`, and that it nearly holds, with gaps a quarter of that.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bayessae.misfit import constants
from bayessae.misfit.gaps import Evidence
from bayessae.numerics.arrays import Array, divide, sum_by
from bayessae.scales.links import Link


class GapPrior(NamedTuple):
    scale: float
    odds_of_misfit: float
    # Whether rows count by sample size alone. The model's own variances would give the least say
    # to rich and unequal rows, where means, quantiles and Gini miss most.
    by_sample_size: bool


@dataclass(frozen=True)
class Smoothed:
    """The posterior of the gaps at T nodes of τ and the two cases.

    At a node, (δ, κ) is normal, and the rows' gaps are `own` + `loading` @ (δ, κ) plus independent
    noise of the `variance`.
    """

    tau: Array  # (T,)
    probability: Array  # (T,)
    coefficients: Array  # (T, 2)
    covariance: Array  # (T, 2, 2)
    own: Array  # (T, rows)
    loading: Array  # (T, rows, 2)
    variance: Array  # (T, rows)
    inflation: float
    # For the rows that have evidence: the raw gap less the smoothed one, and its variance.
    residual: Array
    residual_variance: Array

    def of_first(self, rows: int) -> Smoothed:
        """Without the further rows, which were there only to learn from."""
        return replace(
            self,
            own=self.own[:, :rows],
            loading=self.loading[:, :rows],
            variance=self.variance[:, :rows],
            residual=self.residual[:rows],
            residual_variance=self.residual_variance[:rows],
        )

    def moments(self, row: Array | None = None, weights: Array | float = 1) -> tuple[Array, Array]:
        """The mean and variance of `weights` times each gap, added up by `row` if that is given."""
        own, variance = self.own * weights, self.variance * np.square(weights)
        loading = self.loading * np.asarray(weights)[..., None]
        if row is not None:
            own, variance, loading = (
                sum_by(v, row, row.max() + 1) for v in (own, variance, loading)
            )
        means = own + (loading @ self.coefficients[..., None])[..., 0]
        variance = variance + ((loading @ self.covariance) * loading).sum(axis=-1)
        mean = self.probability @ means
        return mean, self.probability @ (variance + (means - mean) ** 2)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """(count, rows)."""
        node = rng.choice(len(self.tau), count, p=self.probability)
        common = np.linalg.cholesky(self.covariance)[node] @ rng.standard_normal((count, 2, 1))
        common += self.coefficients[node, :, None]
        drawn = rng.standard_normal((count, self.own.shape[1]))
        for one in np.unique(node):
            here = node == one
            drawn[here] = (
                self.own[one]
                + common[here, :, 0] @ self.loading[one].T
                + np.sqrt(self.variance[one]) * drawn[here]
            )
        return drawn

    @property
    def common(self) -> tuple[float, float]:
        """The posterior mean and standard deviation of δ."""
        mean = self.probability @ self.coefficients[:, 0]
        variance = self.covariance[:, 0, 0] + (self.coefficients[:, 0] - mean) ** 2
        return float(mean), float(np.sqrt(self.probability @ variance))


def smooth(
    found: Evidence, link: Link, prior: GapPrior, level: Array, sampled: Array, others: Array
) -> Smoothed:
    """`level` is each row's mean x'β, and `sampled` and `others` count its units."""
    used = found.variance > 0
    pooled, inflation = _inflation(found)
    design = np.column_stack([np.ones(len(level)), _standardised(level, used)])
    gap, model_variance, about = _linearised(found, link, design, pooled, prior.scale)
    per_unit = np.asarray(np.median(sampled[used] * model_variance[used]) if used.any() else 0)
    tau, log_prior, precision = prior_at(prior)

    # δ and κ take the pooled inflation, so that an outlier is spread over all rows: neither
    # dropped for its own large variance, nor left to the one row that happened to draw it.
    typical = (
        np.where(used, divide(per_unit, sampled), np.inf)
        if prior.by_sample_size
        else model_variance
    )
    weights = 1 / (tau[:, None] ** 2 + pooled * typical)
    inverse = np.linalg.inv((weights[:, None] * design.T) @ design + precision)
    coefficients = (inverse @ ((weights * gap) @ design)[..., None])[..., 0]
    total = tau[:, None] ** 2 + inflation * model_variance
    spread = ((weights**2 * np.where(used, total, 0))[:, None] * design.T) @ design + precision

    residuals = (gap - coefficients @ design.T)[:, used]
    deviance = (np.log(total[:, used]) + residuals**2 / total[:, used]).sum(axis=1)
    deviance += np.einsum("ti,tij,tj->t", coefficients, precision, coefficients)
    deviance -= np.linalg.slogdet(inverse @ precision)[1]
    probability = softmax(log_prior - deviance / 2)

    gain = tau[:, None] ** 2 / total
    # Units that vary more than the model says also make a small area's own value vary more.
    finite = divide(np.asarray(max(pooled - 1, 0) * per_unit), others)
    residual = probability @ ((1 - gain) * (gap - coefficients @ design.T))
    return Smoothed(
        tau=tau,
        probability=probability,
        coefficients=coefficients,
        covariance=inverse @ spread @ inverse,
        own=gain * gap - _overshoot(gain * (gap - about) * used, found, link, about, prior.scale),
        loading=(1 - gain)[..., None] * design,
        variance=tau[:, None] ** 2 * (1 - gain) + finite,
        inflation=pooled,
        residual=residual * used,
        residual_variance=(1 - probability @ gain) ** 2
        * np.where(used, inflation * model_variance, 0),
    )


def _inflation(found: Evidence) -> tuple[float, Array]:
    """The real variances over the model's: pooled, and each row's own drawn towards that."""
    pooled = float(found.df @ found.inflation / found.df.sum()) if found.df.any() else 1.0
    pooled, weight = max(pooled, constants.LEAST_POOLED_RATIO), constants.POOLED_DF
    own = (weight * pooled + found.df * found.inflation) / (weight + found.df)
    return pooled, np.maximum(own, constants.LEAST_OWN_RATIO * pooled)


def _standardised(level: Array, used: Array) -> Array:
    if not used.any() or level.std() <= 1e-9 * np.abs(level).max():
        return np.zeros(len(level))
    return (level - level[used].mean()) / level.std()


def _linearised(
    found: Evidence, link: Link, design: Array, pooled: float, scale: float
) -> tuple[Array, Array, Array]:
    """The gaps on the link's scale and their variances, about the common part, which comes third.

    The link is applied to expectations only, so a direct rate of 0 does no harm.
    """
    used, centre, coefficients = found.variance > 0, link.to_line(found.expected), np.zeros(2)
    precision = np.diag((scale * np.array([constants.COMMON_SD, constants.SLOPE_SD])) ** -2.0)
    for _ in range(40):
        common = design @ coefficients
        slope = np.maximum(link.slope(centre + common), 1e-100)
        gap = np.where(used, common + (found.direct - link.from_line(centre + common)) / slope, 0)
        variance = np.where(used, found.variance / slope**2, np.inf)
        weighted = design.T / (pooled * variance)
        step = np.linalg.solve(weighted @ design + precision, weighted @ gap) - coefficients
        if np.abs(step).max() < 1e-4 * scale:
            break
        coefficients += step.clip(-scale, scale)
    return gap, variance, common


def _overshoot(own: Array, found: Evidence, link: Link, about: Array, allowed: float) -> Array:
    """How far a rise along the link's tangent passes the rise that it stands for, if by much.

    One huge value can make a row's direct mean 50 times the expected one. A fifth of that gap
    should multiply the row by 11, and under a log the tangent would make it e¹⁰.
    """
    centre, rise = link.to_line(found.expected) + about, np.maximum(own, 0)
    meant = link.to_line(link.from_line(centre) + link.slope(centre) * rise) - centre
    return np.where(rise > allowed, np.maximum(rise - np.maximum(meant, 0) - allowed, 0), 0)


def prior_at(prior: GapPrior, taus: Array = constants.TAUS) -> tuple[Array, Array, Array]:
    """At each node: τ, its log prior, and the prior precision (2, 2) of δ and κ."""
    # Even steps in log τ. Under misfit τ is seldom near zero; without, τ² has its mode there.
    nearly_size = constants.NEARLY
    misfit, nearly = taus**4 / (1 + taus**2) ** 3, taus**2 / (1 + (taus / nearly_size) ** 2) ** 2
    mass = np.r_[prior.odds_of_misfit * misfit / misfit.sum(), nearly / nearly.sum()]
    cases = [
        [constants.COMMON_SD, constants.SLOPE_SD],
        [nearly_size, nearly_size * constants.SLOPE_SD],
    ]
    sds = prior.scale * np.repeat(cases, len(taus), axis=0)
    return prior.scale * np.tile(taus, 2), np.log(mass), np.eye(2) / sds[:, None] ** 2
