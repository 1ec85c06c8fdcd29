"""A reader whose cells are blank where they hold a code that the user declared missing."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayessae.data.files.cells import distinct, trim
from bayessae.data.files.digits import is_single
from bayessae.data.files.reader import Block, Reader
from bayessae.data.labels import fold, is_number
from bayessae.errors import InputError, suggestion
from bayessae.numerics.arrays import Array


class WithoutCodes(Reader):
    """`codes` are by column, with None for every column. A value label stands for its code."""

    def __init__(self, reader: Reader, codes: Mapping[str | None, list[Any]]) -> None:
        super().__init__(reader.name, reader.file, reader.role)
        self._reader, self.columns, self.notes = reader, reader.columns, reader.notes
        self.advice, self.delimiter = reader.advice, reader.delimiter
        self._codes = {name and fold(str(name)): own for name, own in codes.items()}
        for name in filter(None, codes):
            if fold(str(name)) not in map(fold, self.columns):
                raise InputError(
                    f"missing names the column {name!r}, which {self.name} does not have."
                    f"{suggestion(name, self.columns)}"
                )

    def is_text(self, column: str) -> bool:
        return self._reader.is_text(column)

    def is_typed(self, column: str) -> bool:
        return self._reader.is_typed(column)

    def exact_below(self, column: str) -> float:
        return self._reader.exact_below(column)

    def value_labels(self, column: str) -> Mapping[Any, str]:
        return self._reader.value_labels(column)

    def place(self, row: int) -> str:
        return self._reader.place(row)

    def blocks(self, columns: list[str], rows: int) -> Iterator[Block]:
        for block in self._reader.blocks(columns, rows):
            yield {column: self._blanked(cells, column) for column, cells in block.items()}

    def _blanked(self, cells: Any, column: str) -> Any:
        codes = [*self._codes.get(None, ()), *self._codes.get(fold(column), ())]
        if not codes:
            return cells
        names = {fold(code) for code in codes if isinstance(code, str)}
        codes += [code for code, name in self.value_labels(column).items() if fold(name) in names]
        absent = np.zeros(len(cells), dtype=bool)
        for code in dict.fromkeys(codes):
            if (here := _holds(cells, code)).any():
                self.note(f"Read {code!r} in column {column!r} of {self.name} as missing.")
                absent |= here
        if not absent.any():
            return cells
        if not isinstance(cells, pd.Series):
            return pc.if_else(absent, "", cells.cast(pa.string()))
        # Floats would round long identifiers.
        return (cells.convert_dtypes() if cells.dtype.kind in "iub" else cells).mask(absent)


def _holds(cells: Any, code: Any) -> Array:
    """Numbers are compared by value, so that -99 is also -99.00."""
    number = float(code) if is_number(code) else np.nan
    if isinstance(cells, pd.Series):
        forms = [code, np.float32(number) if is_single(cells) else number]
        return (cells.isin(forms) & cells.notna()).to_numpy(dtype=bool)
    position, texts = distinct(cells)
    texts = trim(texts)
    same = pc.equal(pc.utf8_lower(texts), str(code).strip().lower()).to_numpy(zero_copy_only=False)
    if number == number:
        plain = pc.replace_substring(pc.replace_substring(texts, "−", "-"), ",", ".")
        # Two or more marks can only separate thousands. One might be a decimal mark.
        grouped = pc.match_substring_regex(plain, r"^-?[0-9]{1,3}([. '][0-9]{3}){2,}$")
        plain = pc.if_else(grouped, pc.replace_substring_regex(plain, "[. ']", ""), plain)
        same = same | (pd.to_numeric(plain.to_pandas(), errors="coerce") == number).to_numpy()
    return same[position]
