"""Solving many equations at once, each in an unknown of its own."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayessae.numerics.arrays import Array


def increasing_root(
    function: Callable[[Array], Array], low: Array, high: Array, tolerance: float = 0
) -> Array:
    """Where each element of an increasing function crosses zero, or else the nearer end.

    `function` takes and gives whole arrays of the shape of `low`.
    """
    from scipy.optimize.elementwise import find_root  # Slow to load, and seldom needed.

    def of_unsolved(trial: Array, positions: Array) -> Array:
        whole, at = np.array(low, dtype=float), positions.astype(int)
        whole.flat[at] = trial
        return function(whole).ravel()[at]

    found = find_root(
        of_unsolved,
        (low.ravel(), high.ravel()),
        args=(np.arange(low.size),),
        tolerances={"xatol": tolerance} if tolerance else None,
    )
    inside = np.where(function(high) <= 0, high, found.x.reshape(low.shape))
    return np.where(function(low) >= 0, low, inside)
