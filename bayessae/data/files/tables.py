"""One way to read the columns of a table, whether it is a DataFrame or a file."""

from __future__ import annotations

import os
import sys
from collections.abc import Collection, Iterable, Iterator
from typing import Any, TypeAlias

import pandas as pd

from bayessae.data.files.cells import are_integers, to_labels, typed_labels, typed_values
from bayessae.data.files.formats import open_file
from bayessae.data.files.kinds import Kinds
from bayessae.data.files.options import File
from bayessae.data.files.reader import FrameReader, Reader
from bayessae.data.labels import fold
from bayessae.data.limits import MAX_TABLE_COLUMNS
from bayessae.errors import InputError, check_count, listing, suggestion

__all__ = ["File", "Source", "Table", "open_table"]

Source: TypeAlias = pd.DataFrame | str | os.PathLike | File


def open_table(source: Source, role: str) -> Table:
    """Open a DataFrame or a file. `role`, such as "survey", names it in messages."""
    if isinstance(source, str | os.PathLike):
        source = File(source)
    if isinstance(source, File):
        return Table(open_file(source, role))
    given: Any = source
    frame = given.to_pandas() if hasattr(type(given), "to_pandas") else given
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"The {role} must be a DataFrame or the path of a file, not {type(source).__name__}."
        )
    return Table(FrameReader(frame, f"the {role}"))


class Table:
    """Named columns, read whole or in batches. `notes` grows with what reading them reveals."""

    def __init__(self, reader: Reader) -> None:
        self.name, self.columns, self.notes = reader.name, reader.columns, reader.notes
        if len(self.columns) > MAX_TABLE_COLUMNS:
            raise InputError(
                f"There are {len(self.columns):,} columns in {self.name}, and the limit is "
                f"{MAX_TABLE_COLUMNS:,}. Keep only those that the model needs."
            )
        self._reader = reader
        self._kinds = Kinds(reader)
        self._spellings: dict[str, list[str]] = {}
        for column in self.columns:
            self._spellings.setdefault(fold(column), []).append(column)

    def has(self, column: str) -> bool:
        """Whether a column has this name, ignoring case, spaces and Unicode form."""
        return fold(str(column)) in self._spellings

    def find(self, column: str) -> str:
        """The table's own name for a column."""
        column = str(column)
        similar = self._spellings.get(fold(column), [])
        matches = [name for name in similar if name == column] or similar
        if not matches:
            raise InputError(
                f"There is no column {column!r} in {self.name}.{suggestion(column, self.columns)} "
                f"Its columns are {listing((f'{name!r:.60}' for name in self.columns), 20)}."
                f"{self._reader.advice}"
            )
        if len(matches) > 1:
            raise InputError(
                f"More than one column of {self.name} could be {column!r}: "
                f"{listing(map(repr, matches))}. Give them different names."
            )
        if matches[0] != column:
            self._reader.note(f"Column {matches[0]!r} of {self.name} is used for {column!r}.")
        return matches[0]

    def read(self, columns: Iterable[str], *, labels: Collection[str] = ()) -> pd.DataFrame:
        """All rows of some columns, of which `labels` hold areas, clusters or categories."""
        return next(self._frames(columns, labels, sys.maxsize, whole=True))

    def whole(self) -> pd.DataFrame:
        """Every row and column."""
        return self.read(self.columns)

    def batches(
        self, columns: Iterable[str], *, labels: Collection[str] = (), rows: int = 262_144
    ) -> Iterator[pd.DataFrame]:
        """The same, `rows` at a time and with text as pandas categoricals."""
        check_count("rows", rows, 1)
        return self._frames(columns, labels, rows, whole=False)

    def as_read(self, column: str, labels: list[Any]) -> list[Any]:
        """All the labels that `batches` gave for a column, as `read` would give them."""
        typed = self._reader.is_typed(self.find(column))
        return labels if typed or not are_integers(labels) else [int(label) for label in labels]

    def parts_of(self, labels: list[Any]) -> dict[str, list[Any]]:
        """Where several columns name an area: each one's values for these areas."""
        return {}

    @property
    def is_file(self) -> bool:
        """Whether the rows can change between two readings."""
        return self._reader.file is not None

    def _frames(
        self, columns: Iterable[str], labels: Collection[str], rows: int, whole: bool
    ) -> Iterator[pd.DataFrame]:
        reader = self._reader
        actual = {column: self.find(column) for column in columns}
        self._kinds.learn(
            [name for column, name in actual.items() if column not in labels],
            [name for column, name in actual.items() if column in labels],
        )
        start = 0
        for block in reader.blocks(list(dict.fromkeys(actual.values())) or self.columns[:1], rows):
            data = {}
            for column, name in actual.items():
                cells = block[name]
                if isinstance(cells, pd.Series) and column in labels:
                    data[column] = typed_labels(cells, reader)
                elif isinstance(cells, pd.Series):
                    data[column] = typed_values(cells, reader, name, start)
                elif column in labels:
                    data[column] = to_labels(cells, reader, name, whole)
                else:
                    data[column] = self._kinds.convert(cells, name, whole)
            index = pd.RangeIndex(start, start + len(next(iter(block.values()))))
            start = index.stop
            series = {
                column: pd.Series(values, index=index, dtype=values.dtype, copy=False)
                for column, values in data.items()
            }
            yield pd.DataFrame(series, index=index, copy=whole)
        if not start:
            raise InputError(f"There are no rows of data in {self.name}.")
