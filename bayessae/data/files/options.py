"""A path, with the options that settle an ambiguous file."""

from __future__ import annotations

import os
from dataclasses import KW_ONLY, dataclass

from bayessae.errors import InputError, check_choice, check_count

_DELIMITERS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}


@dataclass(frozen=True)
class File:
    """A data file and how to read it. Whatever is left as None is detected.

    encoding: of a text file, such as "utf-8" or "cp1250".
    delimiter: the character between cells, or "tab".
    decimal: "." or ",".
    thousands: ".", ",", " " or "'", or "" for none.
    header: the line or row that holds the column names, counted from 1.
    sheet: an Excel sheet's name or number (from 1), or an object's name in an .rda file.
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header: int | None = None
    sheet: str | int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike):
            raise InputError(f"File needs a path, not {type(self.path).__name__}.")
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


def option(name: str, value: object, role: str) -> str:
    """How to give an option, in Python and on the command line."""
    flag = f"--population-{name}" if role == "population" else f"--{name}"
    return f"File(path, {name}={value!r}) or {flag} {value!r}"
