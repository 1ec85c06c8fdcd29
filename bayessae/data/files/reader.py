"""What every source of rows provides, and the source that is a DataFrame in memory."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayessae.data.files.digits import DOUBLE, SINGLE, is_single
from bayessae.data.files.options import File
from bayessae.errors import InputError, warn

# Columns by name: an Arrow array for text, whose meaning is still open, or else a Series.
Block = dict[str, Any]

NUMERIC = ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty")


class Reader(ABC):
    """A table's columns as they are stored."""

    # Follows the message about a missing column.
    advice = ""
    delimiter: str | None = None

    def __init__(self, name: str, file: File | None = None, role: str = "") -> None:
        self.name, self.file, self.role = name, file, role
        self.columns: list[str] = []
        self.notes: list[str] = []

    @abstractmethod
    def blocks(self, columns: list[str], rows: int) -> Iterator[Block]:
        """The columns, `rows` at a time. No block is empty."""

    @abstractmethod
    def is_text(self, column: str) -> bool:
        """Whether the column comes as an Arrow array of text."""

    def is_typed(self, column: str) -> bool:
        """Whether the format tells text from numbers, so that text is text on purpose."""
        return True

    def exact_below(self, column: str) -> float:
        """The size up to which the column's floats can hold every whole number."""
        return DOUBLE

    def value_labels(self, column: str) -> Mapping[Any, str]:
        """The names that the file gives to the column's codes."""
        return {}

    def place(self, row: int) -> str:
        """Where the user finds a data row, counted from 0."""
        return f"row {row + 1:,}"

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def warn(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(warn(message))


class FrameReader(Reader):
    """A DataFrame, the user's own or that of a file which is read whole."""

    def __init__(
        self, frame: pd.DataFrame, name: str, file: File | None = None, role: str = ""
    ) -> None:
        super().__init__(name, file, role)
        self._frame = frame
        # A named index is what groupby leaves, so it serves as a column.
        levels = [n for n in frame.index.names if n is not None and n not in frame.columns]
        self._levels = {str(level): level for level in levels}
        self.columns = [*map(str, frame.columns), *self._levels]
        self._prepared: dict[str, Any] = {}

    def blocks(self, columns: list[str], rows: int) -> Iterator[Block]:
        whole = {column: self._column(column) for column in columns}
        for start in range(0, len(self._frame) if whole else 0, rows):
            span = slice(start, min(start + rows, len(self._frame)))
            yield {column: getattr(cells, "iloc", cells)[span] for column, cells in whole.items()}

    def is_text(self, column: str) -> bool:
        return not isinstance(self._column(column), pd.Series)

    def exact_below(self, column: str) -> float:
        return SINGLE if is_single(self._values(column)) else DOUBLE

    def place(self, row: int) -> str:
        return super().place(row) if self.file else f"the row with index {self._frame.index[row]}"

    def _values(self, column: str) -> pd.Series:
        if column in self._levels:
            return pd.Series(self._frame.index.get_level_values(self._levels[column]))
        return self._frame.iloc[:, self.columns.index(column)]

    def _column(self, column: str) -> Any:
        if column not in self._prepared:
            values = self._values(column)
            try:
                self._prepared[column] = _prepare(values)
            except (TypeError, UnicodeError) as error:
                raise InputError(
                    f"Column {column!r} of {self.name} holds values that are neither numbers "
                    f"nor labels ({error})."
                ) from error
        return self._prepared[column]


def _prepare(values: pd.Series) -> Any:
    """Encode text once, so that batches are slices of its codes."""
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind not in "OU":
        return values
    kind = pd.api.types.infer_dtype(values)
    if kind in NUMERIC:
        return values
    if kind == "date":
        return pd.to_datetime(values)
    codes, distinct = pd.factorize(values)
    if kind != "string":
        return values
    indices = pa.array(codes.astype(np.int32), mask=codes < 0)
    return pa.DictionaryArray.from_arrays(indices, pa.array(distinct.tolist(), pa.string()))


def rebatch(tables: Iterable[pa.Table], rows: int) -> Iterator[pa.Table]:
    """Cut a stream of tables anew, so that batches do not depend on how a file is stored."""
    held: list[pa.Table] = []
    count = 0
    for table in tables:
        held.append(table)
        count += len(table)
        while count >= rows:
            joined = pa.concat_tables(held)
            yield joined.slice(0, rows)
            held, count = [joined.slice(rows)], count - rows
    if count:
        yield pa.concat_tables(held)
