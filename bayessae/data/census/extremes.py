"""Codes and caps in a census's covariates, found from the ends of each column as it is read."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayessae.data.formula.expressions import quoted
from bayessae.data.observations import Survey
from bayessae.data.screening.coded import Source, warn_of_codes
from bayessae.data.screening.codes import Kind, codes_in
from bayessae.data.screening.columns import kind_of
from bayessae.data.screening.tally import Tally
from bayessae.errors import InputError, Rank, ranked, warn
from bayessae.numerics.arrays import Array

_TAIL_OF_SURVEY = 10  # The census's tails start at the survey's tenth row from either end.
_KEPT_ROWS = 5000  # Of a batch. Where its tails hold more, evenly spaced rows stand for them.
# A cap holds at least this share of one table, and the other has a like share beyond it.
_LEAST_CAPPED, _ALIKE = 0.01, 2
_FEWEST_BEYOND = 10
_MATERIAL = 0.03  # How far a cap must move the column's mean, in standard deviations.


class Tails(NamedTuple):
    """Rows of a census that lie in a column's tails. Each stands for so many `rows`."""

    value: Array
    area: Array
    number: Array  # Its place in the file.
    rows: Array


class Ends(NamedTuple):
    """What some rows of a census show of one column, for its lower end and its upper."""

    rows: int
    tails: Tails
    limits: Array  # (2,) the lowest and the highest value
    at_limits: Array  # (2,) their rows


class Extremes:
    """Of one covariate. Give `add` what `ends_of` makes of each batch of the census."""

    def __init__(self, sampled: pd.Series, area: Array) -> None:
        self.name = str(sampled.name)
        column = Tally.of(sampled.to_numpy(dtype=float, na_value=np.nan), area)
        self.sampled_codes = codes_in(column)
        self._real, self._batches = column.without(self.sampled_codes), list[Ends]()
        # The survey's own tails are too sparse to stand in for the census's.
        ordered = self._real.values.repeat(self._real.rows)
        depth = min(_TAIL_OF_SURVEY, len(ordered) // 4) * (len(self._real.values) > 2)
        self._body = ordered[depth], ordered[-1 - depth]

    def ends_of(self, column: pd.Series, area: Array) -> Ends | None:
        """`area` has a number for each row's area, the same in every batch."""
        if column.empty or column.dtype.kind not in "iuf":
            return None
        values, (low, high) = np.ascontiguousarray(column), self._body
        extreme = np.array([values.argmin(), values.argmax()])
        limits = values[extreme]
        if len(self._real.values) <= 2 and low <= limits[0] and limits[1] <= high:
            return None
        at = np.flatnonzero((values < low) | (values > high))
        step = 1 + len(at) // _KEPT_ROWS
        kept = np.union1d(at[::step], extreme[(limits < low) | (limits > high)])
        rows = np.full(len(kept), len(at) / max(len(kept), 1))
        tails = Tails(values[kept].astype(float), area[kept], column.index[kept].to_numpy(), rows)
        at_limits = np.array([np.count_nonzero(values == limit) for limit in limits])
        return Ends(len(values), tails, limits.astype(float), at_limits)

    def add(self, ends: Ends | None) -> None:
        self._batches += filter(None, [ends])

    @property
    def _tails(self) -> Tails:
        return Tails(
            *map(np.concatenate, zip(*(ends.tails for ends in self._batches), strict=True))
        )

    def codes(self, table: str, kind: Kind) -> list[str]:
        """Between the tails, the survey's values stand in for the census's."""
        if not self._batches or not len((tails := self._tails).value):
            return []
        outer = Tally.of(tails.value, pd.factorize(tails.area)[0])
        counts = np.bincount(np.searchsorted(outer.values, tails.value), tails.rows)
        body = self._real.take(self._real.values == self._real.values.clip(*self._body))
        scale = max(sum(ends.rows for ends in self._batches) - counts.sum(), 1) / body.rows.sum()
        rows = np.r_[np.ceil(scale * body.rows), counts.round()].astype(int)
        column = Tally(np.r_[body.values, outer.values], rows, np.r_[body.areas, outer.areas])
        column = column.take(column.values.argsort())
        if not (codes := [code for code in codes_in(column, kind) if code in outer.values]):
            return []
        first = np.sort(tails.number[np.isin(tails.value, codes)])[0] + 1
        source, where = Source(table, "population"), f"such as row {first}"
        return [warn_of_codes(column, codes, self.name, kind, source, where)]

    def caps(self) -> Iterator[tuple[int, float, bool, float]]:
        """Where one table piles up at a limit that the other passes by as many rows.

        Each is the side (−1 or 1), the limit, whether it is the survey's, and how far the cap
        moves the column's mean in standard deviations.
        """
        if not self._batches or len(self._real.values) <= 2:
            return
        rows, tails = sum(ends.rows for ends in self._batches), self._tails
        for end, sign in enumerate((-1, 1)):
            values, counts, areas = self._real if sign > 0 else self._real.mirrored()
            shares, sd = counts / counts.sum(), np.sqrt(self._real.moments()[1])
            limit = max(sign * ends.limits[end] for ends in self._batches)
            past = values > limit
            if limit > values[-1] and min(counts[-1], 3 * areas[-1]) >= _FEWEST_BEYOND:
                excess = np.maximum(sign * tails.value - values[-1], 0)
                if _is_cap(shares[-1], tails.rows @ (excess > 0) / rows):
                    yield sign, sign * values[-1], True, tails.rows @ excess / rows / sd
            elif min(counts[past].sum(), areas[past].sum()) >= _FEWEST_BEYOND:
                at_limit = [
                    e.at_limits[end] for e in self._batches if sign * e.limits[end] == limit
                ]
                if _is_cap(sum(at_limit) / rows, shares[past].sum()):
                    yield sign, sign * limit, False, shares[past] @ (values[past] - limit) / sd


def _is_cap(piled: float, beyond: float) -> bool:
    return piled >= _LEAST_CAPPED and piled / _ALIKE**2 < beyond < piled * _ALIKE


def extremes_of(survey: Survey) -> list[Extremes]:
    """For each covariate that is an amount."""
    sampled = survey.frame.loc[survey.rows]
    return [Extremes(sampled[name], survey.area) for name in survey.design.amounts]


def warn_of_extremes(extremes: Sequence[Extremes], survey: Survey, table: str) -> list[str]:
    """A code would also pass for a value beyond a cap, so it is named alone."""
    said = list[str]()
    for column in extremes:
        kind = kind_of(column.name, survey.design)
        codes = [] if _is_marked(survey, column) else column.codes(table, kind)
        said += codes or _warn_of_caps(column, survey, table)
    return said


def _warn_of_caps(column: Extremes, survey: Survey, table: str) -> Iterator[str]:
    for sign, limit, is_of_survey, shift in column.caps():
        if _is_constant_beyond(survey, column.name, limit, sign):
            continue
        capped, other = (survey.table.name, table) if is_of_survey else (table, survey.table.name)
        side, argument = ("top", "upper") if sign > 0 else ("bottom", "lower")
        yield warn(
            f"In {capped}, {column.name!r} piles up at {limit:g} as at a {side} code, while in "
            f"{other} it goes further. So the two tables do not measure it alike. Write "
            f"clip({quoted(column.name)}, {argument}={limit:.12g}) in the formula.",
            Rank.WRONG if shift > _MATERIAL else Rank.MINOR,
            size=shift,
        )


def _is_marked(survey: Survey, column: Extremes) -> bool:
    """Whether the survey has codes in this column, to which the formula gives a term."""
    is_said = any(note.topic == f"codes in {column.name}" for note in ranked(survey.notes))
    return bool(column.sampled_codes) and not is_said


def _is_constant_beyond(survey: Survey, name: str, limit: float, sign: int) -> bool:
    """Whether the formula treats all values from the limit on alike, as clip() does."""
    step = sign * survey.frame[name].std() / 100
    rows = survey.frame.loc[survey.rows[[0, 0]]].assign(**{name: [limit, limit + step]})
    try:
        at_limit, beyond = survey.design.matrix(rows, survey.table.name, [])
    except InputError:  # Such as a log of what is then negative.
        return False
    return bool(np.allclose(at_limit, beyond, rtol=1e-12, atol=0))
