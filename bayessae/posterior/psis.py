"""Pareto smoothed importance sampling (Vehtari and others, 2024).

ArviZ gives the same, but takes the observations one by one: seconds for a survey of 10,000.
"""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from bayessae.numerics.arrays import Array, expm1_over


def leave_one_out(density: Array) -> tuple[Array, Array]:
    """From log densities (observations, draws), each observation's elpd and Pareto k."""
    draws, size = density.shape[1], _tail_size(density.shape[1])
    least = density.min(axis=1)
    weights = np.exp(least[:, None] - density)
    weights.partition(-size - 1, axis=1)
    weights[:, -size:].sort(axis=1)
    tail, shape = _smoothed_tail(weights[:, -size - 1 :])
    # A raw weight times its density is the same for every draw.
    total = draws - size + (tail / np.maximum(weights[:, -size:], 1e-300)).sum(axis=1)
    return least + np.log(total / (weights[:, :-size].sum(axis=1) + tail.sum(axis=1))), shape


def smoothed(log_weights: Array) -> tuple[Array, float]:
    """The weights of some draws, with their Pareto k."""
    weights = np.exp(log_weights - log_weights.max())
    largest = np.argsort(weights)[-_tail_size(len(weights)) - 1 :]
    (weights[largest[1:]],), (shape,) = _smoothed_tail(weights[None, largest])
    return weights, float(shape)


def _tail_size(draws: int) -> int:
    return int(np.ceil(min(draws / 5, 3 * np.sqrt(draws))))


def _smoothed_tail(largest: Array) -> tuple[Array, Array]:
    """Ascending rows that end at 1. The first of each is the cutoff, and is not returned."""
    cutoff, tail, size = largest[:, :1], largest[:, 1:], largest.shape[1] - 1
    with np.errstate(all="ignore"):
        shape, scale = _generalised_pareto(tail - cutoff)
        depth = -np.log1p(-(np.arange(size) + 0.5) / size)
        fitted = np.minimum(cutoff + scale[:, None] * expm1_over(depth, shape[:, None]), 1)
    usable = np.isfinite(fitted).all(axis=1) & (size > 4)
    return np.where(usable[:, None], fitted, tail), np.where(usable, shape, np.inf)


def _generalised_pareto(excess: Array) -> tuple[Array, Array]:
    """Zhang and Stephens's (2009) estimates for ascending rows, the shape drawn a little to 0.5."""
    size = excess.shape[1]
    count = 30 + int(np.sqrt(size))
    steps = 1 - np.sqrt(count / (np.arange(count) + 0.5))
    rates = 1 / excess[:, -1:] + steps / (3 * excess[:, max(int(size / 4 + 0.5) - 1, 0), None])
    shapes = np.column_stack([np.log1p(-rate[:, None] * excess).mean(axis=1) for rate in rates.T])
    rate = (softmax(size * (np.log(-rates / shapes) - shapes), axis=1) * rates).sum(axis=1)
    shape = np.log1p(-rate[:, None] * excess).mean(axis=1)
    return (size * shape + 5) / (size + 10), -shape / rate
