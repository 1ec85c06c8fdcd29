"""The draws at which a summary of the census is most likely to be off."""

from __future__ import annotations

import numpy as np

from bayessae.numerics.arrays import Array, diagonal

_EACH = 4


def extreme_draws(steps: Array, covariances: Array, weights: Array | None = None) -> Array:
    """The draws that move units' predictions apart most, overall and by one coefficient.

    `steps` (draws, q) holds their slopes less the central ones, and `covariances` (places, q, q)
    the covariance of x among the units that a summary treats together.
    """
    pooled = covariances.mean(axis=0) if weights is None else np.tensordot(weights, covariances, 1)
    overall = np.einsum("bi,ij,bj->b", steps, pooled, steps)
    # The widest place shows a rare category or a long tail that the average hides.
    risky = np.argsort(-steps.var(axis=0) * diagonal(covariances).max(axis=0))[:_EACH]
    ends = [steps[:, risky].argmin(axis=0), steps[:, risky].argmax(axis=0)]
    return np.unique(np.concatenate([np.argsort(overall)[-_EACH:], *ends]))
