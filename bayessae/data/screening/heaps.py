"""Heaps in a response: top codes, bottom codes, and gaps that were filled in.

Zeros are ordinary, and so are heaps at round numbers that the values around them match.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayessae.data.screening.codes import RESPONSE, codes_in
from bayessae.data.screening.tally import Tally
from bayessae.errors import Rank, counted, listing, warn
from bayessae.numerics.arrays import Array

_FEWEST_VALUES = 15  # With fewer, a column is a scale whose ends may well be its commonest answers.
_NEIGHBOURS = 20
# A heap has this many times the rows of any value near it, and this many standard errors more.
_TIMES, _STANDARD_ERRORS = 1.5, 3
_FEWEST_AREAS = 3
# Where percentages, hours, days and weeks end by nature.
_NATURAL_LIMITS = (1, 24, 28, 30, 31, 52, 100, 168, 365)
# The shares of filled rows that call for caution, and that withhold.
_SOME_FILLED, _MANY_FILLED = 0.04, 0.15
_NEAR_CENTRE = 0.003  # A filled value was rounded, and a few rows may have been dropped since.


class Heap(NamedTuple):
    """Rows that share the highest or the lowest value of a column, or of their own areas."""

    rows: Array
    value: float | None  # None if each area has its own.
    sign: int
    # (8, rows) what they might have been, if the tail went on as it runs just short of the heap.
    uncensored: Array

    @property
    def may_be_natural(self) -> bool:
        return self.value in _NATURAL_LIMITS

    def topic(self, name: str) -> str:
        return f"heap at {self.sign} in {name}"

    def in_words(self, name: str, table: str) -> str:
        end, side = ("highest", "top") if self.sign > 0 else ("lowest", "bottom")
        value = "tied at its area's" if self.value is None else f"{self.value:.12g}, its"
        return (
            f"In {counted(len(self.rows), 'row')} of {table}, {name!r} is {value} {end} value. "
            f"Such a heap looks like a {side} code, which hides all values beyond it."
        )


def heaps_in(values: Array, area: Array) -> list[Heap]:
    """At the two ends, once any codes for missing values are set aside."""
    column = Tally.of(values, area)
    column = column.without(codes := codes_in(column, RESPONSE))
    if len(column.values) < _FEWEST_VALUES:
        return []
    real = np.where(np.isin(values, codes), np.nan, values)
    top = _at_end(column, 1, real) or _at_top_of_areas(real, area)
    return [heap for heap in (top, _at_end(column, -1, real)) if heap]


def _is_heap(rows: float, near: float) -> bool:
    return bool(rows > _TIMES * near + _STANDARD_ERRORS * np.sqrt(near))


def _exponential(scale: float) -> Array:
    """Evenly spaced quantiles, as a column."""
    return -scale * np.log((np.arange(8)[:, None] + 0.5) / 8)


def _at_end(column: Tally, sign: int, real: Array) -> Heap | None:
    values, rows, areas = column if sign > 0 else column.mirrored()
    # Amounts start at zero, and counts of what everyone has at one.
    is_start = values[-1] == 0 or (sign < 0 and values[-3:].tolist() == [-3, -2, -1])
    beneath, rows_beneath = values[-2::-1], np.where(values == 0, 0, rows)[-2::-1]
    reached = min(np.searchsorted(rows_beneath.cumsum(), rows[-1]), len(beneath) - 1)
    # The values near the heap hold as many rows as it does. Those near the centre do not count.
    nearby = np.sort(rows_beneath[: max(reached + 1, min(_NEIGHBOURS, len(beneath) // 5))])
    # Rounding makes many heaps. A single one nearby, such as a standard payment, proves nothing.
    near = nearby[-2 if len(nearby) >= _NEIGHBOURS else -1]
    if is_start or not _is_heap(rows[-1], near) or areas[-1] < _FEWEST_AREAS:
        return None
    limit, short = column.compressed(np.array([values[-1], beneath[reached]]))
    scale = (limit - short) / np.log1p(rows_beneath[: reached + 1].sum() / rows[-1])
    uncensored = sign * column.typical_size * np.sinh(limit + _exponential(scale))
    uncensored = np.maximum(uncensored, 0) if column.values[0] >= 0 else uncensored
    value = float(sign * values[-1])
    return Heap(np.flatnonzero(real == value), value, sign, uncensored)


def _at_top_of_areas(real: Array, area: Array) -> Heap | None:
    """Ties at each area's highest value against those at its next, as a cap by region leaves."""
    positive = pd.Series(real).where(real > 0).groupby(area)
    rank = positive.rank(method="dense", ascending=False).to_numpy()
    counts = [np.bincount(area[rank == k], minlength=area.max() + 1) for k in (1, 2, 3)]
    counts[0] *= counts[1] > 0  # An area of one value has no tail to cap.
    at_top, *beneath = (np.maximum(count - 1, 0).sum() for count in counts)
    if not _is_heap(at_top / 2, max(*beneath, 1)) or (counts[0] > 1).sum() < _FEWEST_AREAS:
        return None
    rows = np.flatnonzero((rank == 1) & (counts[0] > 1)[area])
    # As many rows again lie within one median of an exponential tail.
    logs = np.log(positive.transform("max").to_numpy() / np.where(rank > 1, real, np.nan))
    reached = np.sort(logs[(rank > 1) & (counts[0] > 1)[area]])[: len(rows)].max(initial=0)
    return Heap(rows, None, 1, real[rows] * np.exp(_exponential(reached / np.log(2))))


def check_for_heaps(values: Array, area: Array, x: Array, name: str, table: str) -> list[str]:
    """Any warnings for a response. What a heap at an end does to an indicator is judged later."""
    heaps = heaps_in(values, area)
    said = [warn(heap.in_words(name, table), Rank.MINOR, heap.topic(name)) for heap in heaps]
    filled = _filled_in(values, area, x)
    if (share := np.isin(values, filled).mean()) < _SOME_FILLED:
        return said
    shown = listing((f"{value:.7g}" for value in filled), 3)
    message = (
        f"In {counted(round(share * len(values)), 'row')} of {table}, {name!r} is the mean or the "
        f"median of the other values, or of their group's: {shown}. Such a heap looks like missing "
        "values that were filled in. It hides the poor and the rich, and makes the intervals too "
        "short. If they were, blank them."
    )
    return [*said, warn(message, Rank.FAULT if share > _MANY_FILLED else Rank.WRONG, size=share)]


def _filled_in(values: Array, area: Array, x: Array) -> list[float]:
    """The unrounded heaps that are the centre of all other values, or of those like their rows."""
    column = Tally.of(values, area).without([0])
    usual = pd.Series(column.rows).rolling(11, center=True, min_periods=1).median().to_numpy()
    heaps = [value for value in column.values[column.rows > 3 * usual] if not _is_round(value)]
    if np.isin(values, heaps).mean() < _SOME_FILLED:
        return []
    filled = []
    for value in heaps:
        in_heap = values == value
        is_shared = np.ptp(x[in_heap], axis=0) == 0
        alike = (x[:, is_shared] == x[in_heap][0, is_shared]).all(axis=1)
        groups = (~in_heap & rows for rows in (True, np.isin(area, area[in_heap]), alike))
        # A mean may have been taken with the zeros or without.
        others = (values[rows & kept] for rows in groups for kept in (True, values != 0))
        filled += [float(value)] * any(_is_centre(value, part) for part in others if len(part) > 2)
    return filled


def _is_round(value: float) -> bool:
    return any(float(f"{number:.2g}") == float(f"{number:.12g}") for number in (value, 2 * value))


def _is_centre(value: float, others: Array) -> bool:
    is_median = abs(np.sign(others - value).sum()) <= 1 + _NEAR_CENTRE * len(others)
    return bool(is_median or abs(others.mean() - value) <= _NEAR_CENTRE * abs(value))
