"""Numbers that are codes, such as 999999 for "not in universe", and not amounts.

No size tells a code. It shows by its digits, by standing apart from the column's other values, and
by piling up where they do not. Any two of those convict a value, and so does a gross distance.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayessae.data.columns import row_numbers
from bayessae.data.files.options import option
from bayessae.errors import Rank, counted, listing, warn
from bayessae.numerics.arrays import Array

# What questionnaires and rasters use: nines, one repeated digit, one past a round limit, the ends
# of the integer types, and any single digit from 7 or below 0.
_DIGITS_OF_CODE = re.compile(
    r"-?(9+[5-9]|9{3,}\d|([1-8])\2{2,}|77|88|[1-9]{1,2}0{3,}1|[7-9]|255|3276[78]|65535|214748364[78])"
    r"|-[1-6]"
)
_MOST_CODES = 5  # At one end of a column.
# Beside a yes and a no, questionnaires code "don't know" and "refused" from 6 up, or below 0.
_LOWEST_BESIDE_YES, _MOST_CODED = 6, 0.4
_TAIL = 10  # So many extreme values show how fast a column's tail falls off.
# The chances of a gap that make it visible, wide and gross.
_VISIBLE, _WIDE, _GROSS = 0.2, 0.01, 1e-4
_BY_CHANCE = 1e-3  # How often a real value may have both a code's digits and its gap.
_PILE = 3  # A pile has so many times the rows of any value near it, in so many areas.
_LEAST_SHARE_WITHIN = 0.005  # Of a pile that has real values on both sides.
_CHARM_PRICES = 0.25  # If this share of the values end in 9, such endings are ordinary.
# A value is gross if it lies this many times the others' range beyond them. Weights, variances and
# amounts whose log is taken may well be tens of times the others.
NEAR, FAR = 5, 1000
# Codes are material if they move a column's mean by this many standard deviations, or multiply its
# variance by this much.
_MATERIAL_SHIFT, _MATERIAL_VARIANCE = 0.05, 1.25
_SLIGHT_SHIFT = 0.002  # A few rows of a census move no estimate. Those of a survey move their area.


class Tally(NamedTuple):
    """A column's distinct values in ascending order, and in how many rows and areas each occurs.

    A measure of places repeats in all the rows of one area, and a code turns up in many areas.
    """

    values: Array
    rows: Array
    areas: Array

    @classmethod
    def of(cls, values: Array, area: Array) -> Tally:
        """`area` holds whole numbers. Missing values are passed over."""
        known = ~np.isnan(values)
        distinct, position, rows = np.unique(values[known], return_inverse=True, return_counts=True)
        pairs = pd.unique((area[known] + 1) * len(distinct) + position)
        return cls(distinct, rows, np.bincount(pairs % max(len(distinct), 1), minlength=len(rows)))

    def take(self, chosen: Array | slice) -> Tally:
        return Tally(self.values[chosen], self.rows[chosen], self.areas[chosen])

    def without(self, values: list[float]) -> Tally:
        return self.take(~np.isin(self.values, values)) if values else self

    def mirrored(self) -> Tally:
        """With the opposite signs, so that what serves the upper end serves the lower."""
        return Tally(-self.values[::-1], self.rows[::-1], self.areas[::-1])

    def moments(self) -> tuple[float, float]:
        """The mean and the variance."""
        mean = np.average(self.values, weights=self.rows)
        return float(mean), float(np.average((self.values - mean) ** 2, weights=self.rows))

    def compressed(self, values: Array) -> Array:
        """On a scale that is linear up to the typical size, and beyond it logarithmic."""
        return np.arcsinh(values / self.typical_size)

    @property
    def typical_size(self) -> float:
        some = self.values[:: 1 + len(self.values) // 200]
        return float(np.median(np.abs(some[some != 0])))


def codes_in(column: Tally, *, reach: float = NEAR, piles_are_usual: bool = False) -> list[float]:
    """The values that look like codes. Weights pile up by stratum, so their piles are usual."""
    if codes := _beside_yes_and_no(column):
        return codes
    for sign in (1, -1):
        while more := _at_end(column.without(codes), sign, reach, piles_are_usual):
            codes += more
    return sorted(codes if piles_are_usual else codes + _piles_of_nines(column.without(codes)))


def _digits(value: float) -> int:
    """How many digits a value has that is written like a code, and otherwise 0."""
    text = f"{value:.15g}"
    text = text.replace(".", "") if re.fullmatch(r"-?9{2,}\.9+[6-9]?", text) else text
    return len(text.lstrip("-")) if _DIGITS_OF_CODE.fullmatch(text) else 0


def _beside_yes_and_no(column: Tally) -> list[float]:
    """The few other values of a column that is otherwise 0 and 1, or 1 and 2."""
    values, rows, _ = column
    stray = (values < 0) | (values >= _LOWEST_BESIDE_YES)
    is_yes_or_no = values[~stray].tolist() in ([0, 1], [1, 2])
    are_few = stray.sum() <= _MOST_CODES and rows[stray].sum() < _MOST_CODED * rows.sum()
    return values[stray].tolist() if is_yes_or_no and are_few and not (values % 1).any() else []


def _at_end(column: Tally, sign: int, reach: float, piles_are_usual: bool) -> list[float]:
    """The codes among the highest values, or for a `sign` of −1 among the lowest.

    They are judged in sets, since 98 would hide how far 99 stands apart.
    """
    column = column if sign > 0 else column.mirrored()
    for count in range(min(_MOST_CODES, len(column.values) - 3), 0, -1):
        suspects, others = column.take(slice(-count, None)), column.take(slice(-count))
        values, nearest = sign * suspects.values, suspects.values[0]
        gap, areas = _chance_of_gap(others, nearest), min(suspects.areas.sum(), _MOST_CODES)
        are_only_negatives = sign < 0 and others.values[-1] <= 0 < nearest
        neighbours = (
            others.take(slice(-_TAIL - 1, None))
            .without([0])
            .rows[-(_PILE if are_only_negatives else _TAIL) :]
        )
        is_piled = min(suspects.rows[0] / neighbours.max(), areas) >= _PILE and not piles_are_usual
        # At the lower end, only a negative number is written like a code.
        digits = min(map(_digits, values)) if nearest > 0 else 0
        is_apart = gap < _VISIBLE and gap**areas * 10.0 ** (1 - digits) < _BY_CHANCE
        is_apart |= are_only_negatives and (values[0] <= -9 or others.values[-1] < 0)
        if digits and (is_piled or is_apart):
            return values.tolist()
        # A few categories show no tail.
        ranges = max(reach, 0 if len(others.values) >= _TAIL else FAR)
        is_gross = gap < _GROSS and nearest - others.values[-1] > ranges * (
            others.values[-1] - others.values[0]
        )
        if values.all() and (is_gross or (count == 1 and is_piled and gap < _WIDE)):
            return values.tolist()
    return []


def _chance_of_gap(others: Tally, value: float) -> float:
    """That a real value lies so far above the others, whose tail may be as long as Pareto's.

    The compressed tail is taken as exponential, with its scale estimated from the highest rows.
    """
    top = others.take(slice(-_TAIL - 1, None))
    tail = others.compressed(top.values).repeat(np.minimum(top.rows, _TAIL + 1))[-_TAIL - 1 :]
    # Whole or rounded numbers are a step apart, however many rows the highest has.
    next_value = top.values[-1] + np.diff(top.values).min()
    following, suspect = others.compressed(np.array([next_value, value]))
    scale, count = max((tail[1:] - tail[0]).mean(), following - tail[-1], 1e-12), len(tail) - 1
    return float((1 + max(suspect - following, 0) / (count * scale)) ** -count)


def _piles_of_nines(column: Tally) -> list[float]:
    """Codes that have real values on both sides, as 99999 has among incomes."""
    values, rows, areas = column
    ends_in_nine = values % 10 == 9
    is_common = (rows >= _LEAST_SHARE_WITHIN * rows.sum()) & (areas >= 2 * _PILE)
    codes = []
    for i in np.flatnonzero(is_common & (np.abs(values) >= 99) & (values % 10 >= 1)):
        near = np.delete(rows, i)[max(i - _TAIL // 2, 0) : i + _TAIL // 2]
        is_usual = (rows @ ends_in_nine - rows[i]) > _CHARM_PRICES * (rows.sum() - rows[i])
        is_piled = len(near) >= _TAIL // 2 and rows[i] >= _PILE * near.max()
        if is_piled and not is_usual and f"{abs(values[i]):.0f}"[0] == "9" and _digits(values[i]):
            codes.append(float(values[i]))
    return codes


def warn_of_codes(
    column: Tally, codes: list[float], name: str, table: str, where: str, role: str
) -> str:
    """Its rank and size come from how far the codes move the column."""
    (mean, variance), (real_mean, real_variance) = column.moments(), column.without(codes).moments()
    shift = abs(mean - real_mean) / np.sqrt(real_variance)
    is_material = shift > _MATERIAL_SHIFT or variance > _MATERIAL_VARIANCE * real_variance
    is_slight = role == "population" and shift < _SLIGHT_SHIFT and variance < 1.01 * real_variance
    rows, real = column.rows[np.isin(column.values, codes)].sum(), column.without(codes).values
    # A single far value may be a real one, as a capital's is.
    is_sure = rows > len(codes) or all(map(_digits, codes)) or shift > FAR
    shown = [int(code) if code.is_integer() and abs(code) < 1e15 else code for code in codes]
    remedy = "put the real value in its place, or leave the column out"
    if role == "survey":
        remedy = f"blank it or give {option('missing', {name: shown}, role)}"
    elif role == "population":
        remedy = f"correct it, or give {option('missing', {name: shown}, role)} and missing='drop'"
    return warn(
        f"In {counted(rows, 'row')} of {table} ({where}), {name!r} is "
        f"{' or '.join(map(str, shown))}, which looks like a code for missing values and is now "
        f"counted as an amount. The other values run from {real[0]:.7g} to {real[-1]:.7g}. If it "
        f"is a code or a mistake, {remedy}.",
        Rank.MINOR if is_slight else Rank.FAULT if is_material and is_sure else Rank.WRONG,
        f"codes in {name}" + ("" if role == "survey" else f" of {table}"),
        float(shift),
    )


def check_for_codes(
    values: pd.Series,
    area: pd.Series | Array,
    table: str,
    *,
    role: str = "survey",
    names_areas: bool = False,
    reach: float = NEAR,
    piles_are_usual: bool = False,
    design: Array | None = None,
) -> list[str]:
    """Any warning for a column of numbers. With `names_areas` it names those, and not rows.

    A covariate's codes do no harm if its `design` matrix gives their rows a term of their own.
    """
    numbers = values.to_numpy(dtype=float, na_value=np.nan)
    column = Tally.of(numbers, pd.factorize(area)[0])
    if not (codes := codes_in(column, reach=reach, piles_are_usual=piles_are_usual)):
        return []
    coded = np.isin(numbers, codes)
    if design is not None and _has_own_term(coded, design):
        return []
    where, names = row_numbers(values, coded), pd.unique(np.asarray(area)[coded])
    if names_areas:
        where = f"area{'s' * (len(names) > 1)} {listing(names, 5)}"
    return [warn_of_codes(column, codes, str(values.name), table, where, role)]


def _has_own_term(coded: Array, design: Array) -> bool:
    """Whether each coded row is marked by a column of the design that is constant elsewhere."""
    others = design[~coded]
    is_constant = np.ptp(others, axis=0) == 0
    return bool((design[coded][:, is_constant] != others[0, is_constant]).any(axis=1).all())
