"""A path, with the options that settle an ambiguous file."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, TypeAlias

from bayessae.errors import InputError, check_choice, check_count
from bayessae.runtime.progress import in_command

_DELIMITERS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}
_FLAGS = {"missing": "missing-code"}
_OF_OTHER_FILES = ("map-sheet", "neighbours-sheet")
OnePath: TypeAlias = str | os.PathLike[str]


@dataclass(frozen=True)
class File:
    """A data file and how to read it. Whatever is left as None is detected.

    path: a file; or the parts of one table, as a list, a folder, a pattern with * or a zip archive.
    encoding: of a text file, such as "utf-8" or "cp1250".
    delimiter: the character between cells, or "tab".
    decimal: "." or ",".
    thousands: ".", ",", " " or "'", or "" for none.
    header: the line or row that holds the column names, counted from 1.
    sheet: the name or number (from 1) of an Excel sheet or of a map's layer, or an object's name
        in an .rda file.
    missing: codes or labels that stand for a missing value in every column, such as [-99], or a
        mapping from columns to theirs.
    labels: where codes have value labels, use the "codes", the "labels", or by "auto" the labels
        for categories and the codes for numbers.

    >>> bayessae.File("survey.csv", decimal=".", missing={"income": [-99]})
    """

    path: OnePath | Sequence[OnePath]
    _: KW_ONLY
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header: int | None = None
    sheet: str | int | None = None
    missing: Any = ()
    labels: str = "auto"

    def __post_init__(self) -> None:
        if not self.paths or not all(isinstance(one, str | os.PathLike) for one in self.paths):
            raise InputError(f"File needs a path or a list of paths, not {self.path!r:.80}.")
        check_choice("labels", self.labels, ("auto", "codes", "labels"))
        for codes in self.missing_codes.values():
            if not all(isinstance(code, str | Real) for code in codes):
                raise InputError(f"missing must hold numbers or text, not {codes!r:.80}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise InputError(
                    f"encoding must be a name such as 'utf-8' or 'cp1252', not {self.encoding!r}."
                ) from None
        if self.delimiter is not None:
            delimiter = _DELIMITERS.get(str(self.delimiter), str(self.delimiter))
            if len(delimiter) != 1 or delimiter in '"\r\n\0':
                raise InputError(f"delimiter must be one character or 'tab', not {delimiter!r}.")
            object.__setattr__(self, "delimiter", delimiter)
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        if self.thousands is not None:
            check_choice("thousands", self.thousands, (".", ",", " ", "'", ""))
            if self.thousands == self.decimal:
                raise InputError(f"decimal and thousands cannot both be {self.decimal!r}.")
        if self.header is not None:
            check_count("header", self.header, 1)

    @property
    def paths(self) -> list[Any]:
        return _listed(self.path)

    @property
    def missing_codes(self) -> dict[str | None, list[Any]]:
        """By column, with None for every column."""
        given = self.missing if isinstance(self.missing, Mapping) else {None: self.missing}
        return {column: found for column, codes in given.items() if (found := _listed(codes))}


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | set | range) else [value]


def option(name: str, value: object, role: str) -> str:
    """How to give an option. On the command line, each file has its own flag for it, or none."""
    in_python = f"File(path, {name}={value!r})"
    if not in_command():
        return in_python
    role = role or "survey"
    if role not in ("survey", "population") and f"{role}-{name}" not in _OF_OTHER_FILES:
        return f"{in_python} in Python (the command has no flag for this file's {name})"
    flag = f"--{'' if role == 'survey' else f'{role}-'}{_FLAGS.get(name, name)}"
    typed = value
    if isinstance(value, dict):
        typed = next(f"{column}={codes[0]}" for column, codes in value.items())
    return f"{flag} {typed!r}"
