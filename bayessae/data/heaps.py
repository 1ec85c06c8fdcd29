"""Heaps in a column of amounts: top codes, bottom codes, and gaps that were filled with the mean.

Zeros are ordinary, and so are heaps at round numbers that the values around them match.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayessae.data.codes import Tally, codes_in
from bayessae.errors import Rank, counted, warn
from bayessae.numerics.arrays import Array

_FEWEST_VALUES = 15  # With fewer, a column is a scale whose ends may well be its commonest answers.
_NEIGHBOURS = 20
# A heap has this many times the rows of any value near it, and this many standard errors more.
_TIMES, _STANDARD_ERRORS = 1.5, 3
_FEWEST_AREAS = 3
# Where percentages, hours, weeks and days end by nature.
_NATURAL_LIMITS = (1, 24, 52, 100, 168, 365)
_LEAST_FILLED, _NEAR_CENTRE = 0.03, 0.02  # Shares of the rows, and of the interquartile range.


class Heap(NamedTuple):
    """Rows that share a column's highest value, or for a `sign` of −1 its lowest."""

    value: float
    rows: int
    sign: int
    # What the values might have been, if the tail went on as it runs just short of the heap.
    uncensored: Array

    @property
    def may_be_natural(self) -> bool:
        return self.value in _NATURAL_LIMITS

    def in_words(self, name: str, table: str) -> str:
        end, side = ("highest", "top") if self.sign > 0 else ("lowest", "bottom")
        return (
            f"In {counted(self.rows, 'row')} of {table}, {name!r} is {self.value:.12g}, its {end} "
            f"value. Such a heap looks like a {side} code, which hides all values beyond it."
        )


def heaps_in(column: Tally) -> list[Heap]:
    """At the two ends, once any codes for missing values are set aside."""
    column = column.without(codes_in(column))
    if len(column.values) < _FEWEST_VALUES:
        return []
    return [heap for sign in (1, -1) if (heap := _at_end(column, sign))]


def _at_end(column: Tally, sign: int) -> Heap | None:
    is_positive = column.values[0] >= 0
    values, rows, areas = column if sign > 0 else column.mirrored()
    # Amounts start at zero, and counts of what everyone has at one.
    is_start = values[-1] == 0 or (sign < 0 and values[-3:].tolist() == [-3, -2, -1])
    beneath, rows_beneath = values[-2::-1], np.where(values == 0, 0, rows)[-2::-1]
    reached = min(np.searchsorted(rows_beneath.cumsum(), rows[-1]), len(beneath) - 1)
    # The values near the heap hold as many rows as it does. Those near the centre do not count.
    nearby = np.sort(rows_beneath[: max(reached + 1, min(_NEIGHBOURS, len(beneath) // 5))])
    # Rounding makes many heaps. A single one nearby, such as a standard payment, proves nothing.
    near = nearby[-2 if len(nearby) >= _NEIGHBOURS else -1]
    is_heap = rows[-1] > _TIMES * near + _STANDARD_ERRORS * np.sqrt(near)
    if is_start or not is_heap or areas[-1] < _FEWEST_AREAS:
        return None
    limit, short = column.compressed(np.array([values[-1], beneath[reached]]))
    scale = (limit - short) / np.log1p(rows_beneath[: reached + 1].sum() / rows[-1])
    excess = -scale * np.log((np.arange(8) + 0.5) / 8)
    uncensored = sign * column.typical_size * np.sinh(limit + excess)
    uncensored = np.maximum(uncensored, 0) if is_positive else uncensored
    return Heap(float(sign * values[-1]), int(rows[-1]), sign, uncensored)


def topic_of(heap: Heap, name: str) -> str:
    return f"heap at {heap.value:.12g} in {name}"


def check_for_heaps(column: Tally, name: str, table: str) -> list[str]:
    """Any warnings for a response. What a heap at an end does to an indicator is judged later."""
    said = [
        warn(heap.in_words(name, table), Rank.MINOR, topic_of(heap, name))
        for heap in heaps_in(column)
    ]
    return said + _filled_in(column, name, table)


def _filled_in(column: Tally, name: str, table: str) -> list[str]:
    """The commonest value, if it stands alone and is the mean or the median of the others."""
    column = column.without(codes_in(column))
    if len((amounts := column.without([0])).values) < _FEWEST_VALUES:
        return []
    value, rows = amounts.values[amounts.rows.argmax()], amounts.rows.max()
    share, others = rows / column.rows.sum(), amounts.without([value])
    if share < _LEAST_FILLED or rows < 2 * _TIMES * others.rows.max() + 2 * _STANDARD_ERRORS:
        return []
    # Either may have been taken with the zeros or without.
    real = [part.values.repeat(part.rows) for part in (column.without([value]), others)]
    gaps = {
        what: min(abs(getattr(np, what)(v) - value) for v in real) for what in ("mean", "median")
    }
    centre = min(gaps, key=gaps.__getitem__)
    if gaps[centre] > _NEAR_CENTRE * np.ptp(np.quantile(real[1], [0.25, 0.75])):
        return []
    return [
        warn(
            f"In {counted(rows, 'row')} of {table}, {name!r} is {value:.12g}, the {centre} of its "
            "other values. Such a heap looks like missing values that were filled in. It pulls "
            "all areas to the centre, and makes the intervals too short. Blank those values.",
            Rank.FAULT if share > 5 * _LEAST_FILLED else Rank.WRONG,
            size=float(share),
        )
    ]
