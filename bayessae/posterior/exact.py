"""Independent draws of the variance parameters, with no chain: the engine "exact".

A model's own few are drawn from a grid. The variances of a context make too many for that, and
then draws from a heavy-tailed approximation are resampled by their true density.
"""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from bayessae.errors import InputError
from bayessae.numerics.arrays import Array
from bayessae.posterior.prior_model import PriorModel
from bayessae.posterior.quadrature import MOST_ON_A_GRID, Quadrature, laplace, systematic

_MOST_PARAMETERS = 8
_DF = 4  # Of the approximation, a multivariate t.
_ROUNDS, _BATCH = 3, 600  # That fit it to the posterior, and the draws in each.
_LEAST_EFFICIENCY = 0.04


def suits(prior: PriorModel) -> bool:
    of_context = sum(one.component.prior == "var_context" for one in prior.attached)
    return prior.size - of_context <= MOST_ON_A_GRID and prior.size <= _MOST_PARAMETERS


def require_suitable(prior: PriorModel) -> None:
    if not suits(prior):
        raise InputError(
            "engine='exact' integrates over at most three variance parameters, or eight with those "
            f"of a context, and this model has {prior.size}. Use engine='pymc'."
        )


def draw(prior: PriorModel, count: int, rng: np.random.Generator) -> dict[str, Array]:
    """Of the scaled variables."""
    require_suitable(prior)
    if prior.size <= MOST_ON_A_GRID:
        return Quadrature(prior).draw(count, rng)
    centre, axes = laplace(prior.log_density, prior.size)
    for _ in range(_ROUNDS):
        points, log_weights = _proposed(prior, centre, axes, _BATCH, rng)
        weights = softmax(log_weights)
        centre, effective = weights @ points, 1 / (weights @ weights)
        spread = (points - centre).T * weights @ (points - centre)
        # The last shape counts as a few draws, in case a handful take all the weight.
        trust = effective / (effective + 2 * prior.size)
        axes = np.linalg.cholesky(trust * spread + (1 - trust) * axes @ axes.T)

    points, log_weights, effective = points[:0], log_weights[:0], 0
    while effective < count:
        if len(points) * _LEAST_EFFICIENCY > count:
            raise InputError(
                "The posterior is too irregular for engine='exact'. Use engine='pymc'."
            )
        more = _proposed(prior, centre, axes, max(count, _BATCH), rng)
        points, log_weights = np.r_[points, more[0]], np.r_[log_weights, more[1]]
        weights = softmax(log_weights)
        effective = 1 / (weights @ weights)
    return prior.scaled(points[rng.permutation(systematic(weights, count, rng))])


def _proposed(
    prior: PriorModel, centre: Array, axes: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draws from the approximation, and the logs of their weights."""
    standard = rng.standard_normal((count, prior.size))
    standard /= np.sqrt(rng.chisquare(_DF, (count, 1)) / _DF)
    points = centre + standard @ axes.T
    own = -(_DF + prior.size) / 2 * np.log1p((standard**2).sum(axis=1) / _DF)
    return points, prior.log_density(points) - own
