"""Array types and the few array operations that every layer shares."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# Work on replicates and draws is cut into chunks of about this many numbers.
CHUNK = 1 << 20


def sum_by(values: Array, index: Array, size: int) -> Array:
    """Add (batch, items, ...) values into (batch, size, ...) totals by the items' `index`."""
    if len(index) == size and np.array_equal(index, np.arange(size)):
        return values
    totals = np.zeros((values.shape[0], size, *values.shape[2:]))
    if len(index):
        if np.any(index[1:] < index[:-1]):
            order = np.argsort(index, kind="stable")
            values, index = values[:, order], index[order]
        starts = np.flatnonzero(np.diff(index, prepend=-1))
        totals[:, index[starts]] = np.add.reduceat(values, starts, axis=1)
    return totals


def divide(top: Array, bottom: Array) -> Array:
    """top / bottom, and zero where there is nothing to divide by."""
    return top / np.where(bottom == 0, np.inf, bottom)


def matrix_root(matrix: Array) -> Array:
    """R with RR' = matrix, for stacks of covariance matrices that may be singular."""
    scale = np.sqrt(np.maximum(np.einsum("...ii->...i", matrix), 0))[..., None]
    if matrix.shape[-1] == 1:
        return scale
    # The symmetric root of the correlations is unique, so draws do not depend on units.
    values, vectors = np.linalg.eigh(divide(matrix, scale * scale.mT))
    return scale * (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.mT


def chunks(total: int, width: int, budget: int = CHUNK) -> Iterator[slice]:
    """Cut range(total) so that a chunk of items, each `width` numbers wide, fits the budget."""
    step = max(1, budget // max(width, 1))
    for start in range(0, total, step):
        yield slice(start, min(start + step, total))
