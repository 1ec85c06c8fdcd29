"""Array types and the few array operations that every layer shares."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayessae.numerics.compiled import compiled

Array = NDArray[Any]

# Work on replicates and draws is cut into chunks of about this many numbers.
CHUNK = 1 << 20


def sum_by(values: Array, index: Array, size: int) -> Array:
    """Add (batch, items, ...) values into (batch, size, ...) totals by the items' `index`."""
    if len(index) == size and np.array_equal(index, np.arange(size)):
        return values
    totals = np.zeros((values.shape[0], size, *values.shape[2:]))
    if totals.size and len(index):
        flat = np.require(values.reshape(len(values), len(index), -1), float, ["C", "W"])
        index = np.require(index, np.int64, ["C", "W"])
        if index.min() < 0 or index.max() >= size:  # The kernel would write outside its array.
            raise IndexError(f"Positions from {index.min()} to {index.max()} among {size} totals.")
        _add_by(flat, index, totals.reshape(len(totals), size, -1))
    return totals


@compiled
def _add_by(values: Array, index: Array, totals: Array) -> None:
    for b in range(len(values)):
        if values.shape[2] == 1:  # Setting up a loop of one would cost more than its work.
            for i in range(len(index)):
                totals[b, index[i], 0] += values[b, i, 0]
        else:
            for i in range(len(index)):
                for c in range(values.shape[2]):
                    totals[b, index[i], c] += values[b, i, c]


def divide(top: Array, bottom: Array) -> Array:
    """top / bottom, and zero where there is nothing to divide by."""
    return top / np.where(bottom == 0, np.inf, bottom)


def expm1_over(values: Array, rate: Array | float) -> Array:
    """(exp(rate × values) − 1) / rate, which is the values themselves where the rate is zero."""
    return np.where(rate == 0, values, np.expm1(rate * values) / np.where(rate == 0, 1, rate))


def log1p_over(values: Array, rate: Array | float) -> Array:
    """The inverse of `expm1_over`. Values that it never reaches count as its furthest."""
    logs = np.log1p(np.maximum(rate * values, -1 + 1e-16))
    return np.where(rate == 0, values, logs / np.where(rate == 0, 1, rate))


def diagonal(matrices: Array) -> Array:
    """(..., r, r) to (..., r)."""
    return np.einsum("...kk->...k", matrices)


def outer(values: Array) -> Array:
    """(..., r) to (..., r, r)."""
    return values[..., :, None] * values[..., None, :]


def gram(vectors: Array) -> Array:
    """The dot products of r vectors with each other: (..., r, d) to (..., r, r)."""
    return np.einsum("...kd,...ld->...kl", vectors, vectors)


@cache
def normal_rule(points: int) -> tuple[Array, Array]:
    """Gauss-Hermite points and weights for a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    return nodes, weights / weights.sum()


def skewed_like(normal: Array, skewness: Array) -> Array:
    """From standard normals to a shifted lognormal with mean 0, variance 1 and this skewness."""
    # The lognormal whose CV is c has skewness c³ + 3c.
    cv = np.maximum(2 * np.sinh(np.arcsinh(np.abs(skewness) / 2) / 3), 1e-8)
    width = np.log1p(cv * cv)
    return np.expm1(np.sqrt(width) * normal - width / 2) / np.copysign(cv, skewness)


def matrix_root(matrix: Array) -> Array:
    """R with RR' = matrix, for stacks of covariance matrices that may be singular."""
    scale = np.sqrt(np.maximum(diagonal(matrix), 0))[..., None]
    if matrix.shape[-1] == 1:
        return scale
    # The symmetric root of the correlations is unique, so draws do not depend on units.
    values, vectors = np.linalg.eigh(divide(matrix, scale * scale.mT))
    return scale * (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.mT


def inverse_covariance(matrix: Array) -> Array:
    """Inverting the correlations keeps variables of very different sizes from costing digits."""
    scale = outer(np.sqrt(diagonal(matrix)))
    return np.linalg.inv(matrix / scale) / scale


def cross_classify(first: Array, second: Array) -> Array:
    """Numbers the pairs of codes that occur, from 0 and in the order of `first`, then `second`."""
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def sorting_order(first: Sequence[Array], ties: Sequence[Array]) -> Array:
    """Sort by the keys `first`, from the last as `np.lexsort` does, and by `ties` if need be."""
    order = np.argsort(first[0])
    if len(first) > 1:
        order = order[np.lexsort([key[order] for key in first[1:]])]
    tied = np.logical_and.reduce([np.diff(key[order]) == 0 for key in first])
    return np.lexsort((*ties, *first)) if tied.any() else order


def chunks(total: int, width: int, budget: int = CHUNK) -> Iterator[slice]:
    """Cut range(total) so that a chunk of items, each `width` numbers wide, fits the budget."""
    step = max(1, budget // max(width, 1))
    for start in range(0, total, step):
        yield slice(start, min(start + step, total))


def correlate(draws: Array, covariance: Array) -> Array:
    """Give standard draws (batch, count, K) the covariance (batch, K, K)."""
    root = matrix_root(covariance)
    return draws * root if root.shape[-1] == 1 else draws @ root.mT


def binomial_like(mean: Array, variance: Array, most: Array, rng: np.random.Generator) -> Array:
    """Counts from 0 to `most` with this mean, and this variance as nearly as whole trials allow."""
    mirrored = mean > most / 2
    mean = np.where(mirrored, most - mean, mean)
    trials = np.minimum(np.ceil(mean**2 / np.maximum(mean - variance, 1e-12 * mean + 1e-300)), most)
    trials = np.maximum(trials, np.ceil(mean))
    drawn = rng.binomial(trials.astype(np.int64), divide(mean, trials))
    return np.where(mirrored, most - drawn, drawn)
