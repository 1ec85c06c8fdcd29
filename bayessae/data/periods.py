"""Time values as whole numbers of steps."""

from __future__ import annotations

from fractions import Fraction
from math import gcd, lcm

import numpy as np

from bayessae.errors import InputError, listing
from bayessae.numerics.arrays import Array

_FINEST_FRACTION = 366


def steps(times: Array, column: str) -> tuple[Array, float]:
    """Sorted distinct times as counts of the longest step that divides every gap, and that step.

    Whole steps keep a negative autocorrelation defined, and the fit free of the unit of time.
    """
    if len(times) < 3:
        raise InputError(
            f"Column {column!r} has fewer than three periods, too few to tell the area variance, "
            "the time variance and the autocorrelation apart. Fit FayHerriot to each period."
        )
    shortest = np.diff(times).min()
    ratios = (times - times[0]) / shortest
    exact = [Fraction(ratio).limit_denominator(_FINEST_FRACTION) for ratio in ratios]
    if not np.allclose([float(ratio) for ratio in exact], ratios, rtol=0, atol=1e-6):
        raise InputError(
            f"The times in column {column!r} ({listing(times, 5)}) are not whole multiples of one "
            "step. Give years, or number the months or quarters from the first."
        )
    common = lcm(*(ratio.denominator for ratio in exact))
    whole = [int(ratio * common) for ratio in exact]
    divisor = gcd(*whole)
    return np.array([value // divisor for value in whole]), float(shortest * divisor / common)
