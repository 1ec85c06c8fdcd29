"""Time values as whole numbers of steps."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from math import gcd, lcm
from typing import Any

import numpy as np
import pandas as pd

from bayessae.errors import InputError, listing
from bayessae.numerics.arrays import Array

_FINEST_FRACTION = 366


def with_dates(times: pd.Series) -> pd.Series:
    """Text such as 2020-06-30 as dates, and any other column as it is."""
    if times.dtype.kind != "O":
        return times
    dates = pd.to_datetime(times.astype(object), format="%Y-%m-%d", errors="coerce")
    return dates if dates.notna().equals(times.notna()) else times


def as_numbers(times: Sequence[Any]) -> tuple[Array, str | None]:
    """Sorted times as numbers, and for dates their unit. Months count as equally long."""
    if not isinstance(times[0], pd.Timestamp):
        return np.array(times, dtype=float), None
    dates = pd.DatetimeIndex(times)
    if dates.day.nunique() == 1 or dates.is_month_end.all():
        return (12 * dates.year + dates.month).to_numpy(dtype=float), "month"
    return ((dates - dates[0]) / pd.Timedelta(days=1)).to_numpy(dtype=float), "day"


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
