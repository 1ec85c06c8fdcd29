"""Finding a survey that holds each unit several times: as imputations, or as its persons."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from bayessae.data.files.tables import Table
from bayessae.data.sampling import SamplingDesign
from bayessae.errors import InputError, Rank, counted, muted, warn
from bayessae.numerics.arrays import Array, cross_classify
from bayessae.numerics.within import Within

_UNLIKELY = 0.1  # A repeat that chance would give less often than this.
_SHARE, _FEWEST = 0.2, 10
# What software and surveys call the column that numbers the imputations.
_NAME_OF_COPY = re.compile(
    r"implicat|imputation|plausible|^[._]?(imp|mi_m|mj|mult|pv|im0100)(_|_?n[ou]m?)?$",
    re.IGNORECASE,
)
_NAME_OF_UNIT = re.compile(
    r"^((hh|household|person|p|case|unit)_?)?id$|^(hh|household|serial)$", re.IGNORECASE
)
_DESIGN_EFFECTS = (1.5, 2.2)  # They leave 95% intervals covering 89% and 81%.
_MOST_COPIES = 200
# Copies are told from chance by this many sets of identical rows, with this share of all rows.
_FEWEST_SETS, _IN_WHOLE_SETS = 30, 0.9
_UNEVEN = 0.1  # The share of a group's rows by which its copies may differ, through missing values.


def warn_of_repeats(
    table: Table, y: Array, x: Array, group: Array, design: SamplingDesign
) -> list[str]:
    """The likeliest cause alone. The rows are sorted by group, then by `y` (n,), then by `x`."""
    return (
        _warn_of_copies(table, x, group, design)
        or _warn_of_same_values(y, x, group, table.name)
        or _warn_of_households(table, y, x, group, design)
    )


def _warn_of_copies(table: Table, x: Array, group: Array, design: SamplingDesign) -> list[str]:
    """Stacked imputations repeat each unit's place, weight and covariates equally often.

    Where covariates are imputed too, or there are none, the column that numbers them tells.
    """
    weights = np.ones(len(x)) if design.weights is None else design.weights
    place = design.psu if len(np.unique(design.psu)) < len(x) else group
    copies = _number_of_copies(np.column_stack([x, weights]), cross_classify(group, place))
    names = sorted(table.columns, key=lambda name: not _NAME_OF_COPY.search(name))
    for name in names if copies else filter(_NAME_OF_COPY.search, names):
        count = _copies_numbered_by(_codes(table, name, design.rows), group)
        if count and copies in (0, count):
            return [_stacked(count, f", numbered by {name!r}", table.name)]
    return [_stacked(copies, "", table.name)] if copies else []


def _stacked(copies: int, numbered: str, table: str) -> str:
    return warn(
        f"Each unit seems to have {copies} rows in {table}{numbered}, as when imputations or "
        "plausible values are stacked, or a file is appended to itself. The model counts them as "
        "so many units, and its intervals are far too short. Keep one row a unit. Fit each "
        "imputation on its own and pool the draws, as the manual's page on real surveys shows.",
        Rank.FAULT,
    )


def _number_of_copies(traits: Array, place: Array) -> int:
    """The largest number that divides nearly all sets of rows alike in place and traits, or 0."""
    pattern = pd.factorize(pd.util.hash_pandas_object(pd.DataFrame(traits), index=False))[0]
    sizes = np.bincount(cross_classify(place, pattern))
    # A fixed take of each place, or a quota of each kind in it, divides evenly too.
    is_quota = len(np.unique(sizes)) < 3 and pattern.max() < _FEWEST_SETS
    if is_quota or len(sizes) - len(np.unique(place)) < _FEWEST_SETS:
        return 0
    for copies in range(min(int(np.median(sizes)), _MOST_COPIES), 1, -1):
        if np.average(sizes % copies == 0, weights=sizes) >= _IN_WHOLE_SETS:
            return copies
    return 0


def _codes(table: Table, name: str, rows: Array) -> Array:
    """Of a column that the model does not need, with −1 for what is missing or unreadable."""
    try:
        with muted():
            return pd.factorize(table.read([name], labels=[name])[name].loc[rows])[0]
    except InputError:
        return np.full(len(rows), -1)


def _copies_numbered_by(number: Array, group: Array) -> int:
    """How many values a column has, if each group has each of them equally often. Otherwise 0."""
    if not 0 < number.max() < _MOST_COPIES or number.min() < 0:
        return 0
    counts = pd.crosstab(group, number).to_numpy()
    is_even = np.ptp(counts, axis=1).sum() <= _UNEVEN * counts.mean(axis=1).sum()
    return counts.shape[1] if is_even else 0


def _warn_of_households(
    table: Table, y: Array, x: Array, group: Array, design: SamplingDesign
) -> list[str]:
    """Rows under one identifier that are alike, as a household's persons or a panel's waves are."""
    for name in filter(_NAME_OF_UNIT.search, table.columns):
        if (codes := _codes(table, name, design.rows)).min() < 0:
            continue
        unit = cross_classify(group, codes)
        sizes, in_groups = np.bincount(unit), Within(x, group)
        in_units = Within(x, unit)
        if min(in_units.df, in_groups.df - in_units.df) < _FEWEST_SETS:
            continue
        within, overall = (
            (one.residuals(y[None]) ** 2).sum() / one.df for one in (in_units, in_groups)
        )
        # Kish's design effect, from the correlation of the residuals under one identifier.
        effect = 1 + (sizes @ sizes / len(y) - 1) * (1 - within / overall)
        is_sure = fdtrc(in_groups.df, in_units.df, overall / max(within, 1e-300)) < 1e-3
        if effect > _DESIGN_EFFECTS[0] and is_sure and len(np.unique(design.psu)) != len(sizes):
            message = (
                f"The {len(y):,} rows of {table.name} have only {len(sizes):,} values of {name!r}, "
                "and those that repeat another row's are alike, as a household's persons or "
                f"stacked waves are. That makes variances {effect:.1f} times what the model takes "
                f"them for. Keep one row a unit, or give cluster={name!r} and psu={name!r}."
            )
            rank = Rank.FAULT if effect > _DESIGN_EFFECTS[1] else Rank.WRONG
            return [warn(message, rank, size=1 - 1 / effect)]
    return []


def _warn_of_same_values(y: Array, x: Array, group: Array, table: str) -> list[str]:
    """Rounded or 0/1 values repeat by chance, so only repeats that chance cannot explain count."""
    same_value = np.r_[False, (np.diff(group) == 0) & (np.diff(y) == 0)]
    enough = max(_SHARE * len(y), _FEWEST)
    if same_value.sum() < enough:
        return []
    repeated = same_value & np.r_[False, (x[1:] == x[:-1]).all(axis=1)]
    value, record, sizes = np.cumsum(~same_value), np.cumsum(~repeated), np.bincount(group)[group]
    covariates = pd.DataFrame(x).groupby([group, *range(x.shape[1])]).ngroup().to_numpy()

    # How often the value occurs in other groups, and two different values share their covariates.
    elsewhere = (_alike(pd.factorize(y)[0]) - _alike(value)) / np.maximum(len(y) - sizes, 1)
    shared = (_alike(covariates) - _alike(record)).sum() / max((sizes - _alike(value)).sum(), 1)
    count = int((repeated & ((sizes - 1) * elsewhere * shared < _UNLIKELY)).sum())
    # Persons may have covariates of their own. Their household's value must then be unlikely alone.
    count = max(count, int((same_value & ((sizes - 1) * elsewhere < _UNLIKELY)).sum()))
    if count < enough:
        return []
    return [
        warn(
            f"{count:,} of {counted(len(y), 'row')} of {table} repeat another row's place and "
            "response. If a merge made duplicates, or rows are persons who repeat their "
            "household's values, the model counts each household several times and its intervals "
            "are far too short. Keep one row a household, and give household_size= to count "
            "persons.",
            Rank.FAULT if 2 * count > len(y) else Rank.WRONG,
            size=count / len(y),
        )
    ]


def _alike(codes: Array) -> Array:
    """For each row, how many rows have its code."""
    return np.bincount(codes)[codes]
