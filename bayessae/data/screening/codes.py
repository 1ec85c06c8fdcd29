"""Numbers that are codes, such as 999999 for "not in universe", and not amounts.

No size tells a code. It shows by its digits, by standing apart from the column's other values, and
by piling up where they do not. Any two of those convict a value, and so does a gross distance.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from bayessae.data.screening.tally import Tally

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
_PILE_IN_LINE = 20  # A 99 right after 98 may be a top code, and must have so many times its rows.
_FAR = 1000  # In ranges of the other values. Only a code lies so far beyond a few categories.
_TIMES_APART = 10  # For a code that has no tail beside it, or that lies near zero.


class Kind(NamedTuple):
    """What is usual in a kind of column."""

    reach: float = 5  # A single value is gross if it lies so many ranges beyond the others.
    has_piles: bool = False  # As weights have, by stratum.
    is_often_logged: bool = False  # Then a code near zero does as much harm as a huge one.


COVARIATE, RESPONSE = Kind(), Kind(is_often_logged=True)
# A count, or an amount whose log is taken, may well be tens of times the others.
SKEWED = Kind(_FAR)
OF_DESIGN = Kind(_FAR, has_piles=True, is_often_logged=True)  # Weights, variances and sizes.


def codes_in(column: Tally, kind: Kind = COVARIATE) -> list[float]:
    """The values that look like codes."""
    if codes := _beside_yes_and_no(column) or _beside_constant(column):
        return codes
    for sign in (1, -1):
        while more := _at_end(column.without(codes), sign, kind):
            codes += more
    codes += _near_zero(column.without([0, *codes]), kind) if kind.is_often_logged else []
    return sorted(codes if kind.has_piles else codes + _piles_of_nines(column.without(codes)))


def code_digits(value: float) -> int:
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
    # Down, same and up.
    is_scale = values.tolist() == [-1, 0, 1] and rows[0] > _MOST_CODED / 2 * rows.sum()
    is_coded = is_yes_or_no and are_few and not is_scale and not (values % 1).any()
    return values[stray].tolist() if is_coded else []


def _beside_constant(column: Tally) -> list[float]:
    """A run of nines beside one or two other values, as among areas of equal size."""
    *others, highest = column.values.tolist() or [0]
    is_far = 0 < len(others) < 3 and highest > _TIMES_APART * np.abs(others).max() > 0
    return [highest] if is_far and code_digits(highest) > 2 else []


def _at_end(column: Tally, sign: int, kind: Kind) -> list[float]:
    """The codes among the highest values, or for a `sign` of −1 among the lowest.

    They are judged in sets, since 98 would hide how far 99 stands apart.
    """
    column = column if sign > 0 else column.mirrored()
    for count in range(min(_MOST_CODES, len(column.values) - 3), 0, -1):
        suspects, others = column.take(slice(-count, None)), column.take(slice(-count))
        values, nearest, last = sign * suspects.values, suspects.values[0], others.values[-1]
        gap, areas = _chance_of_gap(others, nearest), min(suspects.areas.sum(), _MOST_CODES)
        are_only_negatives = sign < 0 and last <= 0 < nearest
        neighbours = others.take(slice(-_TAIL - 1, None)).without([0]).rows
        pile = suspects.rows[0] / neighbours[-(_PILE if are_only_negatives else _TAIL) :].max()
        least = _PILE_IN_LINE if sign > 0 and nearest == last + 1 else _PILE
        is_piled = pile >= least and areas >= _PILE and not kind.has_piles
        # At the lower end, only a negative number is written like a code.
        digits = min(map(code_digits, values)) if nearest > 0 else 0
        is_apart = gap < _VISIBLE and gap**areas * 10.0 ** (1 - digits) < _BY_CHANCE
        is_apart |= are_only_negatives and (values[0] <= -9 or (last < 0 and areas > 1))
        if digits and (is_piled or is_apart):
            return values.tolist()
        reach = kind.reach if len(others.values) >= _TAIL else _FAR
        is_gross = gap < _GROSS and nearest - last > reach * (last - others.values[0])
        if values.all() and (is_gross or (count == 1 and is_piled and gap < _WIDE)):
            return values.tolist()
    return []


def _near_zero(column: Tally, kind: Kind) -> list[float]:
    """Codes such as 1 or 98 in several areas, where real values start at many times as much."""
    values, _, areas = column
    for count in range(min(_MOST_CODES, len(values) - _TAIL), 0, -1):
        # A weight of 1 is that of a unit that was sure to be drawn.
        are_codes = all(
            code_digits(value) > 1 or (value.is_integer() and value < 10 and not kind.has_piles)
            for value in values[:count].tolist()
        )
        times = 2 if code_digits(values[count - 1]) > 2 else _TIMES_APART
        is_apart = values[0] > 0 and values[count] > times * values[count - 1]
        if are_codes and is_apart and areas[:count].sum() >= max(_PILE, 2 * count):
            return values[:count].tolist()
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
        least = _PILE_IN_LINE if values[i - 1] == values[i] - 1 else _PILE
        is_piled = len(near) >= _TAIL // 2 and rows[i] >= least * near.max()
        if (
            is_piled
            and not is_usual
            and f"{abs(values[i]):.0f}"[0] == "9"
            and code_digits(values[i])
        ):
            codes.append(float(values[i]))
    return codes
