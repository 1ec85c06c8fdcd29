"""The warning that a column holds codes, with its remedy and its rank."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayessae.data.columns import row_numbers
from bayessae.data.files.options import option
from bayessae.data.screening.codes import RESPONSE, Kind, code_digits, codes_in
from bayessae.data.screening.tally import Tally
from bayessae.errors import Rank, counted, listing, warn
from bayessae.numerics.arrays import Array

# Codes are material if they move a column's mean by this many standard deviations, multiply its
# variance by this much, or hold this share of the responses.
_MATERIAL_SHIFT, _MATERIAL_VARIANCE, _MATERIAL_SHARE = 0.05, 1.25, 0.01
_SLIGHT_SHIFT = 0.002  # A few rows of a census move no estimate. Those of a survey move their area.
_ABSURD_SHIFT = 1000


class Source(NamedTuple):
    """The table that a column is from."""

    name: str
    role: str  # A "survey" or a "population" can declare missing values, and no other table.
    names_areas: bool = False  # Whether its rows are better known by their areas.


def warn_of_codes(
    column: Tally, codes: list[float], name: str, kind: Kind, source: Source, where: str
) -> str:
    """Its rank and size come from how far the codes move the column."""
    real = column.without(codes)
    (mean, variance), (real_mean, real_variance) = column.moments(), real.moments()
    shift = abs(mean - real_mean) / (np.sqrt(real_variance) or abs(real_mean) or 1)
    rows, rank = column.rows.sum() - real.rows.sum(), Rank.WRONG
    is_material = shift > _MATERIAL_SHIFT or variance > _MATERIAL_VARIANCE * real_variance
    is_material |= kind is RESPONSE and rows >= _MATERIAL_SHARE * column.rows.sum()
    # A single far value may be a real one, as a capital's is.
    if is_material and (rows > len(codes) or all(map(code_digits, codes)) or shift > _ABSURD_SHIFT):
        rank = Rank.FAULT
    elif source.role == "population" and shift < _SLIGHT_SHIFT and not is_material:
        rank = Rank.MINOR
    shown = [int(code) if code.is_integer() and abs(code) < 1e15 else code for code in codes]
    declare = option("missing", {name: shown}, source.role)
    remedy = {
        "survey": f"blank it or give {declare}",
        "population": f"correct it, or give {declare} and missing='drop'",
    }.get(source.role, "put the real value in its place, or leave the column out")
    return warn(
        f"In {counted(rows, 'row')} of {source.name} ({where}), {name!r} is "
        f"{' or '.join(map(str, shown))}, which looks like a code for missing values and is now "
        f"counted as an amount. The other values run from {real.values[0]:.7g} to "
        f"{real.values[-1]:.7g}. If it is a code or a mistake, {remedy}.",
        rank,
        f"codes in {name}" + ("" if source.role == "survey" else f" of {source.name}"),
        float(shift),
    )


def check_for_codes(
    values: pd.Series,
    area: pd.Series | Array,
    kind: Kind,
    source: Source,
    design: Array | None = None,
) -> list[str]:
    """Any warning for a column of numbers.

    A covariate's codes do no harm if its `design` matrix gives their rows a term of their own.
    """
    numbers = values.to_numpy(dtype=float, na_value=np.nan)
    column = Tally.of(numbers, pd.factorize(area)[0])
    if not (codes := codes_in(column, kind)):
        return []
    coded = np.isin(numbers, codes)
    if design is not None and _has_own_term(coded, design):
        return []
    where, names = row_numbers(values, coded), pd.unique(np.asarray(area)[coded])
    if source.names_areas:
        where = f"area{'s' * (len(names) > 1)} {listing(names, 5)}"
    return [warn_of_codes(column, codes, str(values.name), kind, source, where)]


def _has_own_term(coded: Array, design: Array) -> bool:
    """Whether each coded row is marked by a column of the design that is constant elsewhere."""
    others = design[~coded]
    is_constant = np.ptp(others, axis=0) == 0
    return bool((design[coded][:, is_constant] != others[0, is_constant]).any(axis=1).all())
