"""Quantiles of a response with a heap at its minimum, such as the zeros of those without earnings.

No shift of a smooth distribution puts a quantile exactly on the heap, yet it lies there whenever
the heap's share of an area passes the quantile's probability.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import betainc

from bayessae.numerics.arrays import Array, divide
from bayessae.prediction.misfit.sampled import Sampled

_LEAST_SHARE = 0.05
_PRIOR_SIZES = (2, 50)  # The least and the most that the other rows may count for, in units.


class Spike(NamedTuple):
    value: float
    chance: Array  # (rows,) that the quantile is this value


def find_spike(sampled: Sampled, values: Array, probability: float) -> Spike | None:
    """Each row's share on the heap is beta-binomial, with a prior fitted to the rows by moments."""
    lowest, seen = values.min(), sampled.count > 0
    heaped = values == lowest
    if heaped.sum() < max(_LEAST_SHARE * len(values), 10):
        return None
    share = sampled.mean(1.0 * heaped)
    # A PSU's units tend to share their fate, so the size lies between the PSUs' and the units'.
    size = np.sqrt(divide(1.0 * seen, sampled.mean(sampled.shares)) * np.maximum(sampled.psus, 0))
    size = np.minimum(size, sampled.count)
    mean = np.clip(size @ share / size.sum(), 1e-3, 1 - 1e-3)
    between = (
        size @ (share - mean) ** 2 / size.sum() / (mean * (1 - mean)) - seen.sum() / size.sum()
    )
    prior = np.clip(1 / max(between, 1e-9) - 1, *_PRIOR_SIZES)
    on, off = prior * mean + size * share, prior * (1 - mean) + size * (1 - share)
    return Spike(float(lowest), 1 - betainc(on, off, probability))
