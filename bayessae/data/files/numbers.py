"""Numbers written as text: what a whole column's cells look like, and their values."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayessae.data.files.cells import distinct, trim
from bayessae.numerics.arrays import Array

# In lower case. The first are missing among words too; the others only among numbers.
TEXT_MARKS = (
    *("na", "n/a", "n.a.", "nan", "null", "<na>", "\\n", "."),
    *("#n/a", "#na", "#nv", "#null!", "#div/0!", "#value!", "#ref!", "#num!", "#name?"),
)
_MARKS = (
    *("", *TEXT_MARKS, "none", "missing", "n.a", "-nan", "?", "-", "--", "–", "—", ":"),
    *("..", "...", "…", *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz")),
)
_TRUE, _FALSE = ("true", "wahr", "vrai", "verdadero"), ("false", "falsch", "faux", "falso")
_GAPS = " '’\u00a0\u202f\u2009"
_UNIT = r"^[-+(]?[$€£¥₹%]\s*-?[0-9][0-9.,\s]*\)?$|^[-+]?[0-9][0-9.,\s\x{a0}]*[$€£¥₹%]$"
# How many distinct texts of each class are remembered.
KEPT = 200


def _pattern(decimal: str, thousands: str | None) -> str:
    other = "," if decimal == "." else "."
    marks = other + _GAPS if thousands is None else _GAPS if thousands in (" ", "'") else thousands
    grouped = [f"[1-9][0-9]{{0,2}}([{mark}][0-9]{{3}})+" for mark in marks]
    if "," in marks:
        grouped.append("[1-9][0-9]?(,[0-9]{2})+,[0-9]{3}")  # The Indian way: 12,34,567.
    fraction = f"([{decimal}][0-9]*)?"
    bare = f"([0-9]+{fraction}|[{decimal}][0-9]+)(e[-+]?[0-9]+)?"
    forms = [bare, "inf", "infinity", *(digits + fraction for digits in grouped)]
    return f"^[-+−]?({'|'.join(forms)})$"


class Profile:
    """Counts a column's cells by class, with the first row and some texts of each.

    A number is "plain" (12), "point" (1.5), "comma" (1,5) or "either" (1.234 or 1,234). Other
    cells are "blank", a missing "mark", a "boolean", a number with a "unit", or a "word".
    """

    def __init__(self, decimal: str | None, thousands: str | None) -> None:
        self._patterns = {
            mark: _pattern(mark, thousands) if decimal in (None, mark) else None for mark in ".,"
        }
        self.counts: Counter[str] = Counter()
        self.first: dict[str, tuple[int, str]] = {}
        self.texts: dict[str, set[str]] = {}
        self.rows = 0
        self.whole = True
        self.zero_padded = False

    def count(self, *classes: str) -> int:
        return sum(self.counts[name] for name in classes)

    def seen(self, *classes: str) -> set[str]:
        return set().union(*(self.texts.get(name, ()) for name in classes))

    def add(self, cells: Any) -> None:
        # A short stretch goes first, since it usually opens the fast way for the rest.
        for part in (cells[:1024], cells[1024:]):
            if len(part) and not self._add_clean(part):
                self._add_any(part)
            self.rows += len(part)

    def _add_clean(self, cells: Any) -> bool:
        """Count cells that are all ordinary numbers, if they can teach nothing else."""
        if len(self.seen("plain", "point")) < KEPT or clean_numbers(cells) is None:
            return False
        if not self.counts["point"]:
            for sign in ".eEnN":
                if pc.any(pc.match_substring(cells, sign)).as_py():
                    return False
            self._add_digits(cells)
        self.counts["point" if self.counts["point"] else "plain"] += len(cells)
        return True

    def _add_digits(self, texts: Any) -> None:
        lengths = pc.binary_length(texts)
        self.whole &= (pc.max(lengths).as_py() or 0) <= 15
        padded = pc.and_(pc.starts_with(texts, "0"), pc.greater(lengths, 1))
        self.zero_padded |= bool(pc.any(padded).as_py())

    def _add_any(self, cells: Any) -> None:
        codes, texts = distinct(cells)
        texts = trim(texts)
        lower = pc.utf8_lower(texts)
        point, comma = (_matches(lower, self._patterns[mark]) for mark in ".,")
        plain = (point | comma) & ~_matches(lower, "[.,]")
        classes = {
            "blank": _among(lower, ("",)),
            "mark": _among(lower, _MARKS),
            "plain": plain,
            "either": point & comma,
            "point": point,
            "comma": comma,
            "boolean": _among(lower, _TRUE + _FALSE),
            "unit": _matches(lower, _UNIT),
            "word": np.ones(len(texts), dtype=bool),
        }
        self.whole &= not _matches(lower.filter(plain), "[en]").any()
        self._add_digits(lower.filter(plain))
        sizes = np.bincount(codes, minlength=len(texts))
        left = np.ones(len(texts), dtype=bool)
        for name, members in classes.items():
            members = members & left
            left &= ~members
            if members.any():
                self.counts[name] += int(sizes[members].sum())
                if name not in self.first:
                    row = int(np.argmax(members[codes]))
                    self.first[name] = (self.rows + row, texts[int(codes[row])].as_py())
                if len(kept := self.texts.setdefault(name, set())) < KEPT:
                    kept.update(pc.unique(texts.filter(members))[:KEPT].to_pylist())


def clean_numbers(cells: Any) -> Array | None:
    """The values of cells that need no cleaning, or None."""
    if pa.types.is_dictionary(cells.type):
        return None
    try:
        # A cast that fails is slow, so a few cells are tried first.
        cells[:64].cast(pa.float64())
        values = cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
    return None if np.isnan(values).any() else values


def to_numbers(cells: Any, decimal: str) -> Array:
    """The values of cells known to be numbers, booleans or missing marks."""
    if decimal == "." and (values := clean_numbers(cells)) is not None:
        return values
    codes, texts = distinct(cells)
    texts = pc.utf8_lower(trim(texts))
    missing, true, false = (_among(texts, words) for words in (_MARKS, _TRUE, _FALSE))
    texts = pc.replace_substring_regex(texts, f"[{_GAPS}{',' if decimal == '.' else '.'}]", "")
    texts = pc.replace_substring(pc.replace_substring(texts, ",", "."), "−", "-")
    values = pc.if_else(missing | true | false, "nan", texts).cast(pa.float64()).to_numpy()
    return np.where(true | false, true, values)[codes]


def _matches(texts: pa.Array, pattern: str | None) -> Array:
    if pattern is None:
        return np.zeros(len(texts), dtype=bool)
    return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)


def _among(texts: pa.Array, words: tuple[str, ...]) -> Array:
    return pc.is_in(texts, pa.array(words)).to_numpy(zero_copy_only=False)
