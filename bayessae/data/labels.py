"""Labels of areas, clusters and categories: their order, and how two tables' labels match."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from bayessae.errors import InputError, counted, listing
from bayessae.numerics.arrays import Array

_NUMBER = re.compile(r"[+-]?[0-9]{1,100}(\.[0-9]{1,100})?")
# "1.000" is left out because it may be a thousand, and "1.10" is not "1.1" in a code list.
_WHOLE = re.compile(r"([+-]?[0-9]{1,100})(?:[.,](?!000$)0+)?")
_SCIENTIFIC = re.compile(r"[0-9](\.[0-9]+)?e\+[0-9]{1,2}")
_DECIMAL_COMMA = re.compile(r"[+-]?[0-9]+,[0-9]+")
# A space between digits separates the parts of a code: "1 11" is not "11 1".
_IDLE_SPACE = re.compile(r"(?<![0-9]) | (?![0-9])|[\u200b\ufeff]")
SEPARATOR = " / "  # Between the parts of a label that several columns make.
_BOOLEANS = {"true": "1", "false": "0"}


def join_parts(parts: Iterable[Any]) -> str:
    """One label from several columns' values. A code stored as 7.0 is written as 7."""
    plain = (int(part) if isinstance(part, float) and part.is_integer() else part for part in parts)
    return SEPARATOR.join(map(str, plain))


def fold(text: str) -> str:
    """The text without its differences of case, spaces and Unicode form."""
    text = " ".join(unicodedata.normalize("NFKC", text).casefold().split())
    return text if text.isalnum() else _IDLE_SPACE.sub("", text)


def is_number(label: object) -> bool:
    """Whether the label is a number, or text that spells one."""
    return sort_key(label)[0] == 0


def sort_key(label: object) -> tuple[Any, ...]:
    """Numbers and digit strings by value, then everything else alphabetically."""
    if isinstance(label, np.number | np.bool_):
        label = label.item()
    if isinstance(label, int | float | Decimal) and label == label:
        return (0, label, "")
    if isinstance(label, tuple):
        return (2, tuple(map(sort_key, label)), "")
    text = str(label)
    if SEPARATOR in text and any(map(_NUMBER.fullmatch, parts := text.split(SEPARATOR))):
        return sort_key(tuple(parts))
    if number := _NUMBER.fullmatch(text.strip()):
        return (0, float(text) if number[1] else int(text), text)
    letters = text.casefold()
    if not letters.isascii():
        marks = unicodedata.normalize("NFKD", letters)
        letters = "".join(mark for mark in marks if not unicodedata.combining(mark))
    return (1, letters, text)


def factorize(values: pd.Series) -> tuple[Array, list[Any]]:
    """Each row's position among the sorted distinct labels (-1 if missing), and those labels."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        # Its codes save hashing every row.
        codes = values.cat.codes.to_numpy().astype(np.intp)
        used = np.zeros(len(values.cat.categories) + 1, dtype=bool)
        used[codes] = True
        rank = np.full(len(used), -1, dtype=np.int64)
        used[-1] = False
        rank[used], labels = factorize(pd.Series(values.cat.categories[used[:-1]]))
        return rank[codes], labels
    try:
        codes, distinct = pd.factorize(values)
    except TypeError as error:
        raise InputError(
            f"Column {values.name!r} holds lists or other values that cannot be labels."
        ) from error
    if distinct.dtype.kind in "iuf":
        order = np.argsort(numbers := np.asarray(distinct))
        labels = numbers[order].tolist()
    else:
        items = [
            item.item() if isinstance(item, np.generic) else item for item in distinct.tolist()
        ]
        order = np.array(sorted(range(len(items)), key=lambda at: sort_key(items[at])), dtype=int)
        labels = [items[at] for at in order]
    # The extra last entry is where the code -1 lands.
    rank = np.full(len(labels) + 1, -1, dtype=np.int64)
    rank[order] = np.arange(len(labels))
    return rank[codes], labels


def match_labels(
    labels: Sequence[Any], known: Sequence[Any], *, what: str, merge: bool = False
) -> tuple[Array, list[str]]:
    """The position in `known` of each distinct label, or -1, and notes on inexact matches.

    `merge` lets several spellings land on one known label, which is otherwise an error.
    """
    if list(labels) == list(known):
        return np.arange(len(known), dtype=np.int64), []
    # A text file cannot tell 7 from "7", so the same spelling counts as an exact match.
    exact: dict[Any, int] = {str(label): index for index, label in enumerate(known)}
    exact.update((label, index) for index, label in enumerate(known))
    found = [exact[label] if label in exact else exact.get(str(label), -1) for label in labels]
    loose = []
    if -1 in found:
        groups = _groups(known)
        for index, label in enumerate(labels):
            if found[index] < 0 and (candidates := groups.get(loose_key(label))):
                if len(candidates) > 1:
                    raise InputError(
                        f"The {what} {label!r} could be any of "
                        f"{listing(repr(known[at]) for at in candidates)} in the survey. "
                        f"Spell each {what} one way in both tables."
                    )
                found[index] = candidates[0]
                loose.append(f"{label!r} as {known[found[index]]!r}")
    positions = np.array(found, dtype=np.int64)
    shared = np.flatnonzero(np.bincount(positions[positions >= 0]) > 1)
    if len(shared) and not merge:
        rivals = listing(repr(labels[at]) for at, to in enumerate(found) if to == shared[0])
        raise InputError(
            f"The {what} labels {rivals} all match {known[shared[0]]!r} in the survey. "
            f"Spell each {what} one way in both tables, or give different ones different labels."
        )
    if not loose:
        return positions, []
    return positions, [
        f"Matched {counted(len(loose), f'{what} label')} to the survey's by ignoring case, "
        f"spaces, Unicode form or the way a number is written: {listing(loose, 3)}."
    ]


def near_duplicates(labels: Iterable[Any]) -> list[list[Any]]:
    """Groups of labels that differ only in case, spaces, Unicode form or a number's spelling."""
    distinct = list(dict.fromkeys(labels))
    if set(map(type, distinct)) == {int}:
        return []  # A whole number has one spelling.
    return [[distinct[at] for at in group] for group in _groups(distinct).values() if group[1:]]


def _groups(labels: Sequence[Any]) -> dict[str, list[int]]:
    groups = defaultdict(list)
    for index, label in enumerate(labels):
        groups[loose_key(label)].append(index)
    return groups


def loose_key(label: object) -> str:
    """The same for all spellings of a label."""
    if isinstance(label, int) or (isinstance(label, float) and label.is_integer()):
        return str(int(label))
    if isinstance(label, str) and SEPARATOR in label:
        return "/".join(map(loose_key, label.split(SEPARATOR)))
    text = fold(str(label))
    if whole := _WHOLE.fullmatch(text):
        return str(int(whole[1]))
    if _SCIENTIFIC.fullmatch(text) and (number := Decimal(text)) == int(number):
        return str(int(number))
    if _DECIMAL_COMMA.fullmatch(text):
        return text.replace(",", ".")
    # A date is text in one file and a timestamp at midnight in another.
    return _BOOLEANS.get(text, text.removesuffix(" 00:00:00"))
