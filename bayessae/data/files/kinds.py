"""Deciding from all of a column's cells whether it holds numbers or text, and in what style."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np

from bayessae.data.files.cells import as_category, plain_text, to_text
from bayessae.data.files.numbers import KEPT, TEXT_MARKS, Profile, to_numbers
from bayessae.data.files.options import option
from bayessae.data.files.reader import Reader
from bayessae.errors import InputError, counted, listing
from bayessae.runtime.threads import in_order

_NUMBERS = ("plain", "point", "comma", "either")
_WORDS = ("word", "unit", "boolean")
# Up to this many whole numbers, deliberately stored as text, are the codes of categories.
_FEW_CODES = 20


class _Kind(NamedTuple):
    # None for text.
    decimal: str | None
    integer: bool = False
    missing: tuple[str, ...] = ()


class Kinds:
    """The kinds of a table's text columns. A pass over all rows comes before any is converted."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._thousands = reader.file.thousands if reader.file else None
        self._decimal = reader.file.decimal if reader.file else None
        self._decimal = self._decimal or {".": ",", ",": "."}.get(self._thousands or "")
        self._profiles: dict[str, Profile] = {}
        self._kinds: dict[str, _Kind] = {}

    def learn(self, columns: list[str], labels: list[str]) -> None:
        columns = [name for name in columns if self._reader.is_text(name)]
        self._scan(columns)
        for name in columns:
            if name not in self._kinds:
                self._kinds[name] = self._decide(name, labels)

    def convert(self, cells: Any, column: str, whole: bool) -> Any:
        kind = self._kinds[column]
        if kind.decimal:
            values = to_numbers(cells, kind.decimal)
            return values.astype(np.int64) if kind.integer else values
        text = to_text(cells, not self._reader.is_typed(column), kind.missing)
        return plain_text(text) if whole else text

    def _scan(self, columns: list[str]) -> None:
        new = {
            name: Profile(self._decimal, self._thousands)
            for name in columns
            if name not in self._profiles
        }
        if new:
            for block in self._reader.blocks(list(new), min(262_144, 4_000_000 // len(new))):
                pairs = [(profile, block[name]) for name, profile in new.items()]
                list(in_order(lambda pair: Profile.add(*pair), pairs))
        self._profiles.update(new)

    def _decide(self, column: str, labels: list[str]) -> _Kind:
        reader, profile = self._reader, self._profiles[column]
        where = f"column {column!r} of {reader.name}"
        numbers, words = profile.count(*_NUMBERS), profile.count(*_WORDS)
        if profile.count("word", "unit") or (words and numbers > words):
            self._check_words(column, profile)
            return self._text(column, profile)
        only_codes = 0 < numbers == profile.count("plain") and profile.whole
        if reader.is_typed(column) and only_codes:
            if len(profile.seen("plain")) > _FEW_CODES:
                raise InputError(
                    f"The numbers in {where} are stored as text, such as "
                    f"{self._example(profile, 'plain')}. Convert the column to numeric, or write "
                    f"{as_category(column)} if they are the codes of categories."
                )
            reader.note(f"The digits in {where} are stored as text, so they are categories.")
            return self._text(column, profile)
        if reader.is_typed(column) and numbers + words:
            reader.note(f"The text in {where} was read as numbers.")
        if profile.zero_padded and only_codes:
            reader.note(
                f"Values with leading zeros in {where} were read as numbers. Write "
                f"{as_category(column)} if they are the codes of categories."
            )
        self._note_missing(where, sorted(profile.seen("mark")))
        integer = profile.whole and profile.count("plain", "boolean") == profile.rows
        return _Kind(self._decimal_mark(column, labels), integer)

    def _check_words(self, column: str, profile: Profile) -> None:
        """Refuse a column of numbers that a few words would turn into categories."""
        numbers, words = profile.count(*_NUMBERS, "unit"), profile.count("word", "boolean")
        varied = min(len(profile.seen(*_NUMBERS)), KEPT) > 10 * len(profile.seen("word")) + 10
        if numbers > words or varied:
            given = self._decimal or self._thousands is not None
            raise InputError(
                f"Column {column!r} of {self._reader.name} is mostly numbers, but has "
                f"{counted(profile.count(*_WORDS), 'value')} that cannot be read as one, starting "
                f"with {self._example(profile, *_WORDS)}. "
                f"{'Check the decimal and thousands options. ' if given else ''}"
                "Write plain numbers without units, and leave missing values empty. If the column "
                f"holds categories, write {as_category(column)}."
            )

    def _text(self, column: str, profile: Profile) -> _Kind:
        if self._reader.is_typed(column):
            return _Kind(None)
        where = f"column {column!r} of {self._reader.name}"
        marks = sorted(mark for mark in profile.seen("mark") if mark.lower() in TEXT_MARKS)
        # Among codes such as EU and AS, NA is North America or Namibia.
        if "NA" in marks and all(re.fullmatch("[A-Z]{2}", word) for word in profile.seen("word")):
            marks.remove("NA")
            self._reader.note(
                f"'NA' in {where} is a category, like the two-letter codes beside it. If it "
                "marks missing values, leave those cells empty."
            )
        self._note_missing(where, marks)
        return _Kind(None, missing=tuple(marks))

    def _note_missing(self, where: str, marks: list[str]) -> None:
        if marks:
            self._reader.note(f"Read {listing(map(repr, marks))} in {where} as missing.")

    def _decimal_mark(self, column: str, labels: list[str]) -> str:
        reader, profile = self._reader, self._profiles[column]
        if self._decimal:
            return self._decimal
        marks = _shown(profile)
        if len(marks) > 1:
            raise InputError(
                f"Column {column!r} of {reader.name} mixes decimal points, as in "
                f"{self._example(profile, 'point')}, with decimal commas, as in "
                f"{self._example(profile, 'comma')}. Write them all one way."
            )
        if not marks and profile.count("either"):
            return self._settle(column, labels)
        if marks == {","}:
            reader.note(f"Numbers in {reader.name} were read with a decimal comma.")
        return marks.pop() if marks else "."

    def _settle(self, column: str, labels: list[str]) -> str:
        """Decide what 1.234 or 1,234 means from the table's other numbers, or else refuse."""
        reader, profile = self._reader, self._profiles[column]
        others = [
            name
            for name in reader.columns
            if name not in labels and reader.columns.count(name) == 1 and reader.is_text(name)
        ]
        self._scan(others)
        numeric = [self._profiles[name] for name in others]
        marks = set().union(*(_shown(other) for other in numeric if not other.count(*_WORDS)))
        text = profile.first["either"][1]
        reason = "as its other numbers suggest"
        # Beside values such as 987, 1.234 could well be a thousand even in a comma-separated file.
        if not marks and reader.delimiter == "," and "." in text and not profile.count("plain"):
            marks, reason = {"."}, "as is usual in a comma-separated file"
        if len(marks) != 1:
            remedy = "Convert the column to numeric."
            if reader.file:
                remedy = (
                    f"Say which is the decimal mark: {option('decimal', '.', reader.role)}, "
                    "or ',' for a comma."
                )
            raise InputError(
                f"In column {column!r} of {reader.name}, {self._example(profile, 'either')} could "
                f"be {text.replace(',', '.')} or {re.sub('[.,]', '', text)}. {remedy}"
            )
        mark = marks.pop()
        reader.note(
            f"In column {column!r} of {reader.name}, {mark!r} was taken as the decimal mark, "
            f"{reason}. The decimal option overrides this."
        )
        return mark

    def _example(self, profile: Profile, *classes: str) -> str:
        row, text = min(profile.first[name] for name in classes if name in profile.first)
        return f"{text[:60]!r} in {self._reader.place(row)}"


def _shown(profile: Profile) -> set[str]:
    """The decimal marks that a column's cells prove."""
    return {mark for mark, name in ((".", "point"), (",", "comma")) if profile.count(name)}
