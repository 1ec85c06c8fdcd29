"""Excel and OpenDocument workbooks, read whole."""

from __future__ import annotations

import datetime
import re
from pathlib import Path
from typing import Any

import pandas as pd

from bayessae.data.files import layout
from bayessae.data.files.digits import SPREADSHEET
from bayessae.data.files.options import File, option
from bayessae.data.files.reader import FrameReader
from bayessae.errors import InputError, listing, suggestion


class ExcelReader(FrameReader):
    """One sheet. Numbers typed as text are common there, so text is read as in a CSV file."""

    def __init__(self, path: Path, name: str, file: File, role: str) -> None:
        super().__init__(pd.DataFrame(), name, file, role)
        rows = self._sheet(path, file.sheet)
        records = [(line, list(map(_text, row))) for line, row in enumerate(rows, 1)]
        header, names = layout.find_header(records[: (file.header or 0) + layout.HEAD], self)
        self.columns = [name.strip() for name in names]
        self.advice += layout.header_advice(header, self)
        # The table need not start in column A.
        margin = next(
            at for at in range(len(names)) if any(r[at] for _, r in records[header - 1 :])
        )
        self.columns = self.columns[margin:]
        below = ((line, cells[margin:]) for line, cells in records[header:])
        body = list(layout.body(below, len(self.columns), self))
        self._lines = [line for line, _ in body]
        data: dict[int, Any] = {}
        for at in range(len(self.columns)):
            cells = [rows[line - 1][margin + at] for line in self._lines]
            if all(type(cell) in (int, float) or cell == "" for cell in cells):
                data[at] = pd.Series([None if cell == "" else cell for cell in cells], dtype=float)
            else:
                data[at] = pd.Series([texts[at] for _, texts in body], dtype=object)
        self._frame = pd.DataFrame(data)

    def is_typed(self, column: str) -> bool:
        return False

    def exact_below(self, column: str) -> float:
        return SPREADSHEET

    def place(self, row: int) -> str:
        return f"row {self._lines[row]:,}"

    def _sheet(self, path: Path, wanted: str | int | None) -> list[list[Any]]:
        from python_calamine import CalamineWorkbook

        with path.open("rb") as stream:
            book = CalamineWorkbook.from_filelike(stream)
        names = book.sheet_names
        if wanted is None:
            # A cover sheet or a page of notes has a single column.
            sheets = {name: book.get_sheet_by_name(name) for name in names}
            tables = [name for name, sheet in sheets.items() if min(sheet.height, sheet.width) > 1]
            if len(tables) > 1:
                raise InputError(
                    f"Several sheets of {self.name} hold tables: {listing(map(repr, tables))}. "
                    f"Choose one, as in {option('sheet', tables[0], self.role)}."
                )
            wanted = (tables or names)[0]
            if len(names) > 1:
                self.note(f"Read sheet {wanted!r} of {self.name}, the only one with a table.")
        elif str(wanted) not in names:
            numbered = {str(number): name for number, name in enumerate(names, 1)}
            if str(wanted) not in numbered:
                raise InputError(
                    f"There is no sheet {wanted!r} in {self.name}.{suggestion(wanted, names)} "
                    f"Its sheets are {listing(map(repr, names))}."
                )
            wanted = numbered[str(wanted)]
        return book.get_sheet_by_name(str(wanted)).to_python(skip_empty_area=False)


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        # A stored 1.234 is no thousand, and a fourth decimal says so.
        return text + "0" if re.fullmatch(r"-?[1-9][0-9]{0,2}\.[0-9]{3}", text) else text
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return str(cell)
