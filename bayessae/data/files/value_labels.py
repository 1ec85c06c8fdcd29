"""A column whose codes have names, as in Stata, SPSS and R's haven: which of the two to use."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayessae.data.files.options import option
from bayessae.data.files.reader import Reader
from bayessae.data.labels import is_number
from bayessae.errors import InputError, listing

_NO_ANSWER = re.compile(
    r"\b(n\W?a|dk|niu|nr|ns|nsp|missing|refus\w*|unknown|omitted|invalid|inapplicable|skip\w*"
    r"|do\W?n\W?o?t know|not (applicable|available|asked|stated|reported|known|in universe)"
    r"|no (answer|response|data|sabe|responde|aplica|contesta)|non.?r[eé]sponse|ignorado"
    r"|ne sait pas|manquant\w*|n[aã]o (sabe|respondeu)|keine angabe|wei(ß|ss) nicht)\b",
    re.IGNORECASE,
)
_NINES = re.compile(r"-[0-9]+|9+[6-9]|8{2,}|7{2,}")
_MOST_STRAYS = 10


def unique_names(names: Mapping[Any, str]) -> dict[Any, str]:
    """Two codes of one name stay apart."""
    count = Counter(names.values())
    return {code: f"{name} ({code})" if count[name] > 1 else name for code, name in names.items()}


class LabelledColumn:
    """Each method gives the value to put for each `used` code, or None to keep the codes."""

    def __init__(self, reader: Reader, column: str, used: list[Any]) -> None:
        self._reader, self._column, self._used = reader, column, used
        self._all = reader.value_labels(column)
        self._named = {code: self._all[code] for code in used if code in self._all}
        self._strays = [code for code in used if code not in self._all]
        self._choice = reader.file.labels if reader.file else "auto"
        self._where = f"column {column!r} of {reader.name}"

    def as_labels(self) -> dict[Any, Any] | None:
        """For areas, clusters and declared categories, where codes serve as well as names."""
        complete = len(set(self._named.values())) == len(self._used)
        if self._choice == "labels" or (self._choice == "auto" and complete):
            return self._names()
        if self._choice == "auto" and self._strays:
            self._reader.note(
                f"In {self._where}, the codes {listing(self._strays)} have no label, so all are "
                "used as codes."
            )
        return None

    def as_covariate(self) -> dict[Any, Any] | None:
        """Categories or numbers, as the labels suggest."""
        if self._choice == "codes" or (self._choice == "auto" and not self._names_categories()):
            self._note_labelled_numbers()
            return None
        if self._strays:
            self._reader.warn(
                f"In {self._where}, the codes {listing(self._strays)} have no label, and each is "
                f"taken as a category of its own. If they stand for missing values, give "
                f"{self._declaring(self._strays[0])}. If the column holds numbers, give "
                f"{option('labels', 'codes', self._reader.role)}."
            )
        return self._names()

    def as_numbers(self) -> dict[Any, Any] | None:
        """For a response, a weight, a time, or a covariate that must be numbers."""
        complete = self._named and not self._strays
        if self._choice != "codes" and complete and all(map(is_number, self._named.values())):
            numbers = {code: float(name) for code, name in self._named.items()}
            if any(code != number for code, number in numbers.items()):
                self._reader.note(f"The labels in {self._where} are its numbers: {self._pairs()}.")
                return numbers
        self._note_labelled_numbers()
        return None

    def check_measures(self) -> None:
        """Refuse a response whose codes only name categories. The mean of 0 and 1 is a share."""
        answers = {code: name for code, name in self._named.items() if not _NO_ANSWER.search(name)}
        counts = all(re.match(rf"{code}\b", name) for code, name in answers.items() if code)
        measures = set(answers) <= {0, 1} or counts or all(map(is_number, answers.values()))
        if self._choice != "codes" and not self._strays and not measures:
            raise InputError(
                f"The codes in {self._where} name categories ({self._pairs()}), and numbers are "
                "needed. For a share, code it as 0 and 1. To use the codes as they are, give "
                f"{option('labels', 'codes', self._reader.role)}."
            )

    def _names_categories(self) -> bool:
        """The labels decide, so that a stray code cannot turn categories into a slope.

        Only labels that plainly mark a few points of a scale leave it numbers.
        """
        if any(isinstance(code, str) for code in self._used):
            return True
        answers = sorted(code for code, name in self._all.items() if not _NO_ANSWER.search(name))
        if len(answers) < 2 or any(isinstance(code, float) for code in self._strays):
            return False
        ends = len(answers) == 2 and any(answers[0] < code < answers[1] for code in self._strays)
        return not ends and len(self._strays) <= max(len(answers), _MOST_STRAYS)

    def _names(self) -> dict[Any, Any]:
        if self._named:
            self._reader.note(
                f"The codes in {self._where} were replaced by their labels: {self._pairs()}."
            )
        names = unique_names(self._named)
        return {code: names.get(code, str(code)) for code in self._used}

    def _note_labelled_numbers(self) -> None:
        suspects = {
            code: name
            for code, name in self._named.items()
            if _NO_ANSWER.search(name) or (self._strays and _NINES.fullmatch(str(code)))
        }
        if suspects:
            self._reader.warn(
                f"In {self._where}, {self._pairs(suspects)} is used as a number, but looks like a "
                f"code for missing values. If it is, give {self._declaring(*suspects)}."
            )
        elif self._named:
            self._reader.note(
                f"The codes in {self._where} are used as numbers. Check that none of these stands "
                f"for missing: {self._pairs()}."
            )

    def _declaring(self, *codes: Any) -> str:
        return option("missing", {self._column: list(codes)}, self._reader.role)

    def _pairs(self, names: Mapping[Any, str] | None = None) -> str:
        return listing((f"{code!r} = {name!r}" for code, name in (names or self._named).items()), 4)


def recoded(codes: pd.Series, values: Mapping[Any, Any]) -> pd.Series:
    """Names come as categories, in the order of their codes."""
    position = pd.Index(list(values)).get_indexer(codes)
    if all(isinstance(value, str) for value in values.values()):
        return pd.Series(pd.Categorical.from_codes(position, list(values.values())))
    return pd.Series(pd.Series([*values.values(), None], dtype=float).to_numpy()[position])
