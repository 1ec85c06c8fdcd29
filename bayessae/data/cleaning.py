"""Faults of a table's values that no single cell shows."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayessae.data.columns import row_numbers, warn_near_duplicates
from bayessae.data.labels import is_number, near_duplicates, sort_key
from bayessae.errors import Rank, listing, warn
from bayessae.numerics.arrays import Array

_LONGEST_CODE = 2  # In labels so short, case often does tell categories apart.
# Real households pass 30 persons, but their sizes have no gap as wide as a factor of four.
_LARGE_HOUSEHOLD, _GAP = 30, 4


def merge_spellings(
    frame: pd.DataFrame, columns: Iterable[str], table: str, notes: list[str]
) -> pd.DataFrame:
    """Categories that differ only in case, spaces or Unicode form take their commonest spelling."""
    merged = {name: _merged(frame[name], "category", table, notes) for name in columns}
    return frame.assign(**merged)


def spelt_one_way(
    labels: pd.Series, what: str, table: str, notes: list[str], rows: Array | None = None
) -> pd.Series:
    """The same for places, with a warning of lookalikes that may or may not be one place.

    `rows` says how many rows of the table each label stands for.
    """
    labels = _merged(labels, what, table, notes, rows)
    notes += warn_near_duplicates(labels.dropna().unique().tolist(), what, table)
    return labels


def _merged(
    labels: pd.Series, what: str, table: str, notes: list[str], rows: Array | None = None
) -> pd.Series:
    if labels.dtype.kind != "O":
        return labels
    codes, distinct = pd.factorize(labels)
    counts = dict(zip(distinct, np.bincount(codes + 1, rows)[1:], strict=True))
    words = [label for label in counts if isinstance(label, str) and not is_number(label)]
    spelling: dict[str, str] = {}
    for group in near_duplicates(words):
        usual = min(group, key=lambda label: (-counts[label], sort_key(label)))
        if len(usual.strip()) > _LONGEST_CODE or len({one.strip() for one in group}) == 1:
            spelling |= {label: usual for label in group if label != usual}
    if not spelling:
        return labels
    merged = labels.copy()
    for label, usual in spelling.items():
        merged[merged == label] = usual
    pairs = listing((f"{label!r} as {usual!r}" for label, usual in sorted(spelling.items())), 4)
    notes.append(
        f"In column {labels.name!r} of {table}, spellings that differ only in case, spaces or "
        f"Unicode form were read as one {what}: {pairs}."
    )
    return merged


def largest_likely_household(sizes: Array) -> float:
    """The size beyond which a household, in this survey or its census, is probably a code."""
    upper = np.unique(sizes[sizes >= np.median(sizes)])
    limits = np.maximum(_GAP * upper, _LARGE_HOUSEHOLD)
    return float(limits[np.argmax(np.r_[upper[1:] > limits[:-1], True])])


def warn_of_huge_households(sizes: pd.Series, table: str) -> list[str]:
    """`sizes` holds those beyond `largest_likely_household`, under their rows."""
    if sizes.empty:
        return []
    return [
        warn(
            f"In {row_numbers(sizes, np.ones(len(sizes), dtype=bool))} of {table}, the household "
            f"size {sizes.name!r} is {listing((f'{size:g}' for size in np.unique(sizes)), 3)}, far "
            "above the survey's usual households. Each of those persons is counted, in the area's "
            "population and in its estimates. If it is a code for missing values or an "
            "institution, correct those rows or leave them out.",
            Rank.WRONG,
        )
    ]


def negligible(variances: Array, estimates: Array) -> Array:
    """Sampling variances that are zero but for rounding, as when all of an area's units agree."""
    scale, positive = np.mean(estimates**2), variances[variances > 0]
    beside_others = variances < 1e-10 * (np.median(positive) if len(positive) else 0)
    return (variances < 1e-26 * scale) | (beside_others & (variances < 1e-13 * scale))
