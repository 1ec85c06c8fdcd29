"""Codes and caps in a census's covariates, found from the ends of each column as it is read."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayessae.data.codes import NEAR, Tally, codes_in, warn_of_codes, where_in
from bayessae.data.observations import Survey
from bayessae.data.screening import reach_of
from bayessae.errors import InputError, Rank, ranked, warn
from bayessae.numerics.arrays import Array

_KEPT_VALUES, _KEPT_ROWS = 40, 200  # At each end of a column, and of each of those values.
# A cap holds at least this share of one table, and the other has a like share beyond it.
_LEAST_CAPPED, _ALIKE = 0.01, 2
_FEWEST_BEYOND = 10
_MATERIAL = 0.03  # How far a cap must move the column's mean, in standard deviations.


class Ends(NamedTuple):
    """What some rows of a census show of one column, for its lower end and its upper."""

    rows: int
    # The rows beyond the survey's real values, under their numbers: `value`, `area` and `rows`.
    outside: pd.DataFrame
    limits: Array  # (2,) the lowest and the highest value
    at_limits: Array  # (2,) their rows
    beyond: Array  # (2,) the rows beyond the survey's real values
    excess: Array  # (2,) the sum of how far they lie beyond


class Extremes:
    """Of one covariate. Give `add` what `ends_of` makes of each batch of the census."""

    def __init__(self, sampled: pd.Series, area: Array) -> None:
        self.name = str(sampled.name)
        column = Tally.of(sampled.to_numpy(dtype=float, na_value=np.nan), area)
        self.sampled_codes = codes_in(column)
        self._real, self._batches = column.without(self.sampled_codes), list[Ends]()

    def ends_of(self, column: pd.Series, area: pd.Series) -> Ends | None:
        """It is quick for a column that stays within the survey's two values."""
        values, (low, high) = column.to_numpy(), self._real.values[[0, -1]]
        if not len(values) or values.dtype.kind not in "iuf":
            return None
        limits = np.array([values.min(), values.max()], dtype=float)
        if len(self._real.values) <= 2 and low <= limits[0] and limits[1] <= high:
            return Ends(len(values), _NONE, limits, *np.zeros((3, 2)))
        at = np.flatnonzero((values < low) | (values > high))
        distances = np.maximum([low - values[at], values[at] - high], 0)
        outside = _NONE
        if len(at):
            found = {"value": values[at].astype(float), "area": np.asarray(area.iloc[at], object)}
            outside = _thinned(pd.DataFrame(found, column.index[at]).assign(rows=1.0))
        at_limits = np.array([np.count_nonzero(values == limit) for limit in limits])
        return Ends(
            len(values), outside, limits, at_limits, (distances > 0).sum(1), distances.sum(1)
        )

    def add(self, ends: Ends | None) -> None:
        self._batches += filter(None, [ends])

    def codes(self, table: str, reach: float = NEAR) -> list[str]:
        """The survey's values stand in for the census's within their range."""
        if not (parts := [ends.outside for ends in self._batches if len(ends.outside)]):
            return []
        outside, real = _thinned(pd.concat(parts)), self._real
        by_value = outside.groupby("value").agg(rows=("rows", "sum"), areas=("area", "nunique"))
        inside = sum(ends.rows - ends.beyond.sum() for ends in self._batches)
        rows = np.r_[
            np.ceil(real.rows * max(inside, 1) / real.rows.sum()), by_value["rows"].round()
        ]
        values, areas = np.r_[real.values, by_value.index], np.r_[real.areas, by_value["areas"]]
        column = Tally(values, rows.astype(int), areas).take(values.argsort())
        if not (
            codes := [code for code in codes_in(column, reach=reach) if code in by_value.index]
        ):
            return []
        where = where_in(outside, outside["value"].isin(codes).to_numpy()).partition(" and ")[0]
        return [warn_of_codes(column, codes, self.name, table, where, "population")]

    def caps(self) -> Iterator[tuple[int, float, bool, float]]:
        """Where one table piles up at a limit that the other passes by as many rows.

        Each is the side (−1 or 1), the limit, whether it is the survey's, and how far the cap
        moves the column's mean in standard deviations.
        """
        if not self._batches or len(self._real.values) <= 2:
            return
        rows = sum(ends.rows for ends in self._batches)
        for end, sign in enumerate((-1, 1)):
            values, counts, areas = self._real if sign > 0 else self._real.mirrored()
            shares, sd = counts / counts.sum(), np.sqrt(self._real.moments()[1])
            limit = max(sign * ends.limits[end] for ends in self._batches)
            past = values > limit
            if limit > values[-1] and min(counts[-1], 3 * areas[-1]) >= _FEWEST_BEYOND:
                beyond = sum(ends.beyond[end] for ends in self._batches) / rows
                if _is_cap(shares[-1], beyond):
                    excess = sum(ends.excess[end] for ends in self._batches) / rows
                    yield sign, sign * values[-1], True, excess / sd
            elif min(counts[past].sum(), areas[past].sum()) >= _FEWEST_BEYOND:
                at_limit = [
                    e.at_limits[end] for e in self._batches if sign * e.limits[end] == limit
                ]
                if _is_cap(sum(at_limit) / rows, shares[past].sum()):
                    yield sign, sign * limit, False, shares[past] @ (values[past] - limit) / sd


_NONE = pd.DataFrame(columns=["value", "area", "rows"])


def _is_cap(piled: float, beyond: float) -> bool:
    return piled >= _LEAST_CAPPED and piled / _ALIKE**2 < beyond < piled * _ALIKE


def _thinned(outside: pd.DataFrame) -> pd.DataFrame:
    """The most extreme values alone, each in a few rows that stand for all of its rows."""
    distinct = np.unique(outside["value"])
    if len(distinct) > 2 * _KEPT_VALUES:
        outside = outside[~outside["value"].between(*distinct[[_KEPT_VALUES, -_KEPT_VALUES - 1]])]
    totals = outside.groupby("value")["rows"].sum()
    kept = outside.drop_duplicates(["value", "area"]).groupby("value").head(_KEPT_ROWS)
    return kept.assign(rows=kept["value"].map(totals / kept["value"].value_counts()))


def extremes_of(survey: Survey) -> list[Extremes]:
    """For each covariate that is an amount."""
    sampled = survey.frame.loc[survey.rows]
    return [Extremes(sampled[name], survey.area) for name in survey.design.amounts]


def warn_of_extremes(extremes: Sequence[Extremes], survey: Survey, table: str) -> list[str]:
    said = []
    for column in extremes:
        name = column.name
        codes = (
            [] if _is_marked(survey, column) else column.codes(table, reach_of(name, survey.design))
        )
        said += codes
        for sign, limit, is_of_survey, shift in () if codes else column.caps():
            if not _is_constant_beyond(survey, name, limit, sign):
                capped, other = (survey.table.name, table)[:: 1 if is_of_survey else -1]
                side, argument = ("top", "upper") if sign > 0 else ("bottom", "lower")
                message = (
                    f"In {capped}, {name!r} piles up at {limit:g} as at a {side} code, while in "
                    f"{other} it goes further. So the two tables do not measure it alike. Write "
                    f"clip({name}, {argument}={limit:g}) in the formula."
                )
                said.append(
                    warn(message, Rank.WRONG if shift > _MATERIAL else Rank.MINOR, size=shift)
                )
    return said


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
