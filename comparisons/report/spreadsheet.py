"""Tables as CSV files and Excel workbooks."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from functools import cache
from io import BytesIO
from numbers import Real
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir
from typing import Any

import numpy as np
import pandas as pd

from bayessae.errors import InputError, Rank, listing, warn
from bayessae.runtime.storage import Location, atomically

EXCEL_ROWS = 1_048_575
# Excel keeps fifteen digits, so a longer code must go in as text.
_LONGEST_NUMBER = 10**15
_FORMULA = re.compile(r"\s*[=+@-]\s*\S")
_NUMBER = re.compile(r"\s*[+-]([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?\s*")


def write_csv(path: Location, table: pd.DataFrame, *, verbatim: bool = False) -> None:
    """Unless `verbatim`, text that a spreadsheet would run as a formula gets a ' before it."""
    escaped: dict[str, str] = {}
    for name in () if verbatim else table.columns[[kind.kind == "O" for kind in table.dtypes]]:
        if own := {label: f"'{label}" for label in table[name].unique() if _would_run(label)}:
            table = table.assign(**{name: table[name].astype(object).replace(own)})
            escaped |= own
    if not verbatim:
        escaped |= (headings := {name: f"'{name}" for name in table if _would_run(name)})
        table = table.rename(columns=headings)
    with atomically(path) as scratch:
        table.to_csv(scratch, index=False, encoding="utf-8", lineterminator="\n")
    if escaped:
        warn(
            f"In {Path(path).name}, a ' was put before {listing(map(repr, escaped), 3)}, which a "
            "spreadsheet would run as a formula. verbatim_labels=True leaves it out.",
            Rank.MINOR,
            "escaped labels",
        )


def _would_run(label: object) -> bool:
    return isinstance(label, str) and bool(_FORMULA.match(label)) and not _NUMBER.fullmatch(label)


class Percent(float):
    """A share that a workbook shows as a percentage."""

    @property
    def pattern(self) -> str:
        """A small one gets more decimals, so that it does not read as zero."""
        size = abs(self) or 1
        return "0.0%" if size >= 0.00995 else "0.00%" if size >= 0.000995 else "0.0000%"


def _is_number(value: object) -> bool:
    """Whether Excel can hold it as one."""
    if isinstance(value, int):
        return abs(value) < _LONGEST_NUMBER
    return isinstance(value, float | Real) and math.isfinite(value)


def write_workbook(path: Location, sheets: Mapping[str, pd.DataFrame], opens_on: str) -> None:
    import xlsxwriter

    if max(map(len, sheets.values())) > EXCEL_ROWS:
        raise InputError(f"Excel holds {EXCEL_ROWS:,} rows a sheet, too few for these. Use CSV.")
    # After a failure, XlsxWriter leaves its parts behind and goes on writing to its archive.
    with atomically(path) as scratch, TemporaryDirectory() as parts:
        book = xlsxwriter.Workbook(archive := BytesIO(), {"tmpdir": parts})
        _add_sheets(book, sheets, opens_on)
        try:
            book.close()
        except xlsxwriter.exceptions.FileCreateError as error:
            cause = error.args[0]
            raise OSError(cause.errno, f"{cause.strerror} in {gettempdir()}") from None
        scratch.write_bytes(archive.getvalue())


def _add_sheets(book: Any, sheets: Mapping[str, pd.DataFrame], opens_on: str) -> None:
    """Text is written as text, so that a label such as =1+1 is never a formula."""
    bold = book.add_format({"bold": True})
    percent = cache(lambda pattern: book.add_format({"num_format": pattern}))
    for name, table in sheets.items():
        sheet = book.add_worksheet(name)
        sheet.freeze_panes(1, 0)
        for j, (heading, column) in enumerate(table.items()):
            sheet.write_string(0, j, str(heading), bold)
            values = column.tolist()
            for i in np.flatnonzero(column.notna()).tolist():
                if _is_number(value := values[i]):
                    style = percent(value.pattern) if isinstance(value, Percent) else None
                    sheet.write_number(i + 1, j, value, style)
                else:
                    # The format escapes control characters, but cannot hold undecoded bytes.
                    sheet.write_string(i + 1, j, str(value).encode(errors="replace").decode())
        sheet.autofit()
        if name == opens_on:
            sheet.activate()
