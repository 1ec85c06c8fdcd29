"""Faults of a survey's values that no single cell shows."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayessae.data.files.options import option
from bayessae.data.labels import is_number, near_duplicates, sort_key
from bayessae.errors import Rank, counted, listing, warn
from bayessae.numerics.arrays import Array

_LONGEST_CODE = 2  # In labels so short, case often does tell categories apart.
_NINES = re.compile(r"9{4,}[6-9]|-9+[6-9]")
_APART = 10


def merge_spellings(
    frame: pd.DataFrame, columns: Iterable[str], table: str, notes: list[str]
) -> pd.DataFrame:
    """Categories that differ only in case, spaces or Unicode form take their commonest spelling."""
    for name in columns:
        if frame[name].dtype.kind != "O":
            continue
        counts = frame[name].value_counts()
        words = [
            label
            for label in counts.index[counts > 0]
            if isinstance(label, str) and not is_number(label)
        ]
        spelling: dict[str, str] = {}
        for group in near_duplicates(words):
            usual = min(group, key=lambda label: (-counts[label], sort_key(label)))
            if len(usual.strip()) > _LONGEST_CODE or len({one.strip() for one in group}) == 1:
                spelling |= {label: usual for label in group if label != usual}
        if spelling:
            merged = frame[name].copy()
            for label, usual in spelling.items():
                merged[merged == label] = usual
            frame = frame.assign(**{name: merged})
            pairs = listing((f"{label!r} as {usual!r}" for label, usual in spelling.items()), 4)
            notes.append(
                f"In column {name!r} of {table}, spellings that differ only in case, spaces or "
                f"Unicode form were read as one category: {pairs}."
            )
    return frame


def warn_of_missing_codes(values: Array, name: str, table: str) -> list[str]:
    """A run of nines at an end of the range, far from every other value, is no measurement."""
    distinct, said = np.unique(values), []
    for code, others in ((distinct[-1], distinct[:-1]), (distinct[0], distinct[1:])):
        if len(others) < 10 or not _NINES.fullmatch(f"{code:.15g}"):
            continue
        if abs(code) > _APART * np.abs(others).max() or code < 0 <= others.min():
            said.append(
                warn(
                    f"In {counted((values == code).sum(), 'row')} of {table}, {name!r} is "
                    f"{code:.0f}, which looks like a code for missing values. If it is, blank it "
                    f"or give {option('missing', {name: [int(code)]}, 'survey')}.",
                    Rank.WRONG,
                )
            )
    return said


def negligible(variances: Array, estimates: Array) -> Array:
    """Sampling variances that are zero but for rounding, as when all of an area's units agree."""
    scale, positive = np.mean(estimates**2), variances[variances > 0]
    beside_others = variances < 1e-10 * (np.median(positive) if len(positive) else 0)
    return (variances < 1e-26 * scale) | (beside_others & (variances < 1e-13 * scale))
