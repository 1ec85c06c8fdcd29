"""One way to read the columns of a table, whether it is a DataFrame or a file."""

from __future__ import annotations

import os
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias, TypeGuard

import pandas as pd

from bayessae.data.files.cells import are_integers, to_labels, typed_labels, typed_values
from bayessae.data.files.digits import SINGLE, check_float_codes, check_text_codes, widened
from bayessae.data.files.formats import open_file
from bayessae.data.files.kinds import Kinds
from bayessae.data.files.options import File
from bayessae.data.files.reader import FrameReader, Reader
from bayessae.data.files.value_labels import LabelledColumn, recoded
from bayessae.data.labels import fold
from bayessae.data.limits import MAX_TABLE_COLUMNS
from bayessae.errors import InputError, check_count, listing, suggestion

__all__ = ["File", "Source", "Table", "open_table"]

Source: TypeAlias = pd.DataFrame | str | os.PathLike | File | Sequence[str | os.PathLike]


def open_table(source: Source | Table, role: str) -> Table:
    """Open a DataFrame or a file. `role`, such as "survey", names it in messages."""
    if isinstance(source, Table):
        return source
    if isinstance(source, str | os.PathLike) or _are_paths(source):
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


def _are_paths(source: Any) -> TypeGuard[Sequence[str]]:
    listed = isinstance(source, list | tuple) and len(source) > 0
    return listed and all(isinstance(one, str | os.PathLike) for one in source)


def saved_table(frame: pd.DataFrame, value_labels: Mapping[str, Mapping[Any, str]]) -> Table:
    """The rows of a saved model, which must give that model again whatever is refused today."""
    table = open_table(frame, "survey")
    table.is_saved, table._saved_labels = True, value_labels
    return table


def computed_table(frame: pd.DataFrame, source: Table, labelled: Iterable[str]) -> Table:
    """Results worked out from `source`, whose value labels the `labelled` columns keep."""
    table = Table(FrameReader(frame, f"the direct estimates from {source.name}"))
    table.is_computed = True
    table._saved_labels = {name: source.value_labels(name) for name in labelled}
    return table


class Table:
    """Named columns, read whole or in batches. `notes` grows with what reading them reveals."""

    def __init__(self, reader: Reader) -> None:
        self.name, self.columns, self.notes = reader.name, reader.columns, reader.notes
        if len(self.columns) > MAX_TABLE_COLUMNS:
            raise InputError(
                f"There are {len(self.columns):,} columns in {self.name}, and the limit is "
                f"{MAX_TABLE_COLUMNS:,}. Keep only those that the model needs."
            )
        self._reader, self.is_saved, self.is_computed = reader, False, False
        self._saved_labels: Mapping[str, Mapping[Any, str]] = {}
        self._labelled: dict[str, LabelledColumn] = {}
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
        if not matches and self.is_saved:
            raise InputError(
                f"The saved posterior has no column {column!r}: saving keeps only the columns that "
                f"the model uses ({listing(self.columns, 20)}). Fit the model again, and keep it "
                f"with posterior.save(path, columns=[{column!r}])."
            )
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

    def read(
        self, columns: Iterable[str], *, labels: Collection[str] = (), numbers: Collection[str] = ()
    ) -> pd.DataFrame:
        """All rows of some columns.

        `labels` hold areas, clusters or categories. `numbers` are no categories, even if their
        codes have value labels.
        """
        return next(self._frames(columns, labels, numbers, None))

    def whole(self) -> pd.DataFrame:
        """Every row and column."""
        return self.read(self.columns)

    def batches(
        self,
        columns: Iterable[str],
        *,
        labels: Collection[str] = (),
        numbers: Collection[str] = (),
        rows: int = 262_144,
    ) -> Iterator[pd.DataFrame]:
        """The same, `rows` at a time and with text as pandas categoricals."""
        check_count("rows", rows, 1)
        return self._frames(columns, labels, numbers, rows)

    def as_read(self, column: str, labels: list[Any]) -> list[Any]:
        """All the labels that `batches` gave for a column, as `read` would give them."""
        typed = self._reader.is_typed(self.find(column))
        return labels if typed or not are_integers(labels) else [int(label) for label in labels]

    def value_labels(self, column: str) -> Mapping[Any, str]:
        """The names that the table gives to a column's codes."""
        if self.is_saved or self.is_computed or not self.has(column):
            return self._saved_labels.get(column, {})
        return self._reader.value_labels(self.find(column))

    def check_measures(self, column: str) -> None:
        """Refuse a column whose value labels show that its codes are not amounts."""
        if self._reader.value_labels(name := self.find(column)):
            self._with_labels(name).check_measures()

    def as_stored(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Rows of this table, with its 32-bit floats as those again."""
        floats = [name for name in frame.select_dtypes(float) if self.has(name)]
        single = (name for name in floats if self._reader.exact_below(self.find(name)) == SINGLE)
        return frame.astype(dict.fromkeys(single, "float32"))

    def parts_of(self, labels: list[Any]) -> dict[str, list[Any]]:
        """Where several columns name an area: each one's values for these areas."""
        return {}

    @property
    def is_file(self) -> bool:
        """Whether the rows can change between two readings."""
        return self._reader.file is not None

    def _with_labels(self, name: str) -> LabelledColumn:
        if name not in self._labelled:
            used: set[Any] = set()
            for block in self._reader.blocks([name], 262_144):
                used.update(_codes(block[name]).dropna().unique().tolist())
            codes = [int(v) if isinstance(v, float) and v.is_integer() else v for v in used - {""}]
            self._labelled[name] = LabelledColumn(self._reader, name, sorted(codes))
        return self._labelled[name]

    def _recoding(self, name: str, *, label: bool, number: bool) -> dict[Any, Any] | None:
        if not self._reader.value_labels(name):
            return None
        column = self._with_labels(name)
        return (
            column.as_labels()
            if label
            else column.as_numbers()
            if number
            else column.as_covariate()
        )

    def _labels(self, cells: Any, name: str, whole: bool) -> Any:
        reader, where = self._reader, f"column {name!r} of {self.name}"
        if not isinstance(cells, pd.Series):
            return to_labels(cells, reader, name, whole, check=not self.is_saved)
        if not self.is_saved:
            check_float_codes(cells, reader.exact_below(name), where)
            if isinstance(cells.dtype, pd.CategoricalDtype):
                check_text_codes([v for v in cells.cat.categories if isinstance(v, str)], where)
        return typed_labels(widened(cells), reader)

    def _frames(
        self,
        columns: Iterable[str],
        labels: Collection[str],
        numbers: Collection[str],
        rows: int | None,
    ) -> Iterator[pd.DataFrame]:
        """Without `rows`, the whole table at once."""
        reader, whole = self._reader, rows is None
        actual = {column: self.find(column) for column in columns}
        recodings = {
            column: self._recoding(name, label=column in labels, number=column in numbers)
            for column, name in actual.items()
        }
        self._kinds.learn(
            [name for c, name in actual.items() if c not in labels and not recodings[c]],
            [name for c, name in actual.items() if c in labels],
        )
        start, names = 0, list(dict.fromkeys(actual.values())) or self.columns[:1]
        for block in reader.blocks(names, rows or sys.maxsize):
            data = {}
            for column, name in actual.items():
                cells = block[name]
                if recoding := recodings[column]:
                    data[column] = typed_values(
                        recoded(_codes(cells), recoding), reader, name, start
                    )
                elif column in labels:
                    data[column] = self._labels(cells, name, whole)
                elif isinstance(cells, pd.Series):
                    data[column] = typed_values(widened(cells), reader, name, start)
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


def _codes(cells: Any) -> pd.Series:
    return widened(cells) if isinstance(cells, pd.Series) else cells.to_pandas().astype(object)
