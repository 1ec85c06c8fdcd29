"""How covariates vary among the units that a summary treats together."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from bayessae.data.observations import Survey
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array, diagonal, divide

_MOST_NUMBERS = 200_000_000
_IN_CACHE = 500_000


def usual_values(survey: Survey) -> Array:
    """What products of x are taken about. A 0/1 column's median is its commoner value."""
    return np.quantile(survey.x, 0.5, axis=0, method="lower")


def check_room(areas: int, columns: int) -> None:
    if areas * columns**2 > _MOST_NUMBERS:
        raise InputError(
            f"{areas:,} areas with {columns:,} covariate columns are too many: areas × columns² "
            f"may reach {_MOST_NUMBERS:,}. Use fewer columns, or predict a part of the census at "
            "a time."
        )


def covariance_within(lower: Array, pool: Array, weights: Array, means: Array) -> Array:
    """(pools, q, q) the covariance within sets of units, such as clusters, pooled over some sets.

    `lower` holds the lower half of each pool's weighted Σ d d', and is overwritten. Each set has
    its `pool` (ascending), its total weight, and its mean d.
    """
    scaled = means * np.sqrt(weights)[:, None]
    ends = np.searchsorted(pool, np.arange(len(lower) + 1))
    lower += np.tril(lower, -1).mT
    if len(pool) == len(lower) and (np.diff(ends) == 1).all():
        lower -= scaled[:, :, None] * scaled[:, None, :]
    else:
        for own, (start, stop) in zip(lower, pairwise(ends), strict=True):
            own -= scaled[start:stop].T @ scaled[start:stop]
    return divide(lower, np.bincount(pool, weights, len(lower))[:, None, None])


class QuadraticForms:
    """tr(KM) for each of some covariances K (pools, q, q), and any batch of symmetric M."""

    def __init__(self, covariances: Array) -> None:
        self._rows, self._columns = np.tril_indices(covariances.shape[1])
        twice = 2 - (self._rows == self._columns)
        # The forms are small corrections, so where memory sets the pace single precision will do.
        kind = np.float32 if covariances.size > _IN_CACHE else float
        halves = covariances[:, self._rows, self._columns] * twice
        sizes = np.sqrt(np.maximum(diagonal(covariances).max(axis=0), 0))
        self._sizes = sizes[self._rows] * sizes[self._columns]
        self._halves = np.ascontiguousarray(divide(halves, self._sizes).T, kind)

    def of(self, roots: Array) -> Array:
        """For M = RR', from roots (batch, q, k) to (batch, pools)."""
        products = (roots @ roots.mT)[:, self._rows, self._columns] * self._sizes
        return (products.astype(self._halves.dtype) @ self._halves).astype(float)
