"""Parquet files and folders of them, streamed a few columns at a time."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from bayessae.data.files.options import File
from bayessae.data.files.reader import Block, Reader, rebatch
from bayessae.errors import InputError, listing

_TEXT = pa.dictionary(pa.int32(), pa.string())


class ParquetReader(Reader):
    """One file, or all below a folder, with folders named `column=value` as further columns."""

    def __init__(self, path: Path, name: str, file: File, role: str) -> None:
        super().__init__(name, file, role)
        self._parts = self._find_parts(path) if path.is_dir() else {path: {}}
        self._schemas = {part: pq.read_schema(part) for part in self._parts}
        names = (name for schema in self._schemas.values() for name in schema.names)
        stored = dict.fromkeys(names)
        keys = dict.fromkeys(key for keys in self._parts.values() for key in keys)
        self._keys = [key for key in keys if key not in stored]
        schema = next(iter(self._schemas.values()))
        first = schema.names
        # Columns saved as categoricals stay so, even those of numbers, and keep their order.
        about = (schema.pandas_metadata or {}).get("columns", ())
        self._factors = {field.name for field in schema if pa.types.is_dictionary(field.type)}
        self._factors |= {c["name"] for c in about if c["pandas_type"] == "categorical"} & {*first}
        self.columns = [*first, *(name for name in stored if name not in first), *self._keys]

    def _find_parts(self, folder: Path) -> dict[Path, dict[str, str]]:
        parts, others = {}, []
        for path in sorted(folder.rglob("*")):
            steps = path.relative_to(folder).parts
            # Writers keep their bookkeeping under names such as _SUCCESS and .part.crc.
            if path.is_dir() or any(step[0] in "._" and "=" not in step for step in steps):
                continue
            with path.open("rb") as stream:
                if stream.read(4) != b"PAR1" and path.suffix != ".parquet":
                    others.append(path.name)
                    continue
            pairs = (step.split("=", 1) for step in steps[:-1] if "=" in step)
            parts[path] = {unquote(key): unquote(value) for key, value in pairs}
        if not parts:
            raise InputError(f"There are no Parquet files in the folder given as {self.name}.")
        if others:
            self.note(
                f"Files in {self.name} that are not Parquet were left out: {listing(others)}."
            )
        return parts

    def is_text(self, column: str) -> bool:
        return self._type(column) == _TEXT and column not in self._factors

    def is_typed(self, column: str) -> bool:
        return column not in self._keys

    def blocks(self, columns: list[str], rows: int) -> Iterator[Block]:
        schema = pa.schema({column: self._type(column) for column in columns})
        text = {column for column in columns if self.is_text(column)}
        try:
            for table in rebatch(self._tables(schema), rows):
                block = {c: table[c] if c in text else _series(table[c]) for c in columns}
                yield block | {c: block[c].astype("category") for c in self._factors & {*columns}}
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"Cannot read {self.name} as Parquet: {error}") from error

    def _type(self, column: str) -> pa.DataType:
        """The one type that holds the column's values in every file."""
        types = set()
        for path, schema in self._schemas.items():
            if column in schema.names:
                types.add(_working_type(schema.field(column).type))
            elif column in self._parts[path]:
                types.add(_TEXT)
            else:
                raise InputError(f"Column {column!r} is missing from {path.name} in {self.name}.")
        try:
            schemas = [pa.schema({column: kind}) for kind in types]
            kind = pa.unify_schemas(schemas, promote_options="permissive").field(0).type
        except pa.ArrowException:
            raise InputError(
                f"Column {column!r} has different types in the files of {self.name}: "
                f"{listing(sorted('text' if kind == _TEXT else str(kind) for kind in types))}."
            ) from None
        if pa.types.is_nested(kind):
            raise InputError(f"Column {column!r} of {self.name} holds {kind}, not single values.")
        return kind

    def _tables(self, schema: pa.Schema) -> Iterator[pa.Table]:
        for path, keys in self._parts.items():
            stored = [name for name in schema.names if name in self._schemas[path].names]
            text = [name for name in stored if schema.field(name).type == _TEXT]
            # Without a buffer size, a row group is loaded whole, however large it is.
            with pq.ParquetFile(
                path, read_dictionary=text, buffer_size=1 << 20, pre_buffer=False
            ) as source:
                for batch in source.iter_batches(262_144, columns=stored):
                    arrays = [
                        batch[name] if name in stored else _constant(keys[name], len(batch))
                        for name in schema.names
                    ]
                    yield pa.table(arrays, names=schema.names).cast(schema)


def _working_type(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_dictionary(kind):
        kind = kind.value_type
    if str(kind) in ("string", "large_string", "string_view", "binary", "large_binary"):
        return _TEXT
    return pa.float64() if pa.types.is_decimal(kind) else kind


def _constant(value: str, rows: int) -> pa.Array:
    text = "" if value == "__HIVE_DEFAULT_PARTITION__" else value
    return pa.DictionaryArray.from_arrays(np.zeros(rows, dtype=np.int32), [text])


def _series(cells: Any) -> pd.Series:
    # Floats would round long identifiers.
    if cells.null_count and pa.types.is_integer(cells.type):
        return cells.to_pandas(types_mapper=lambda _: pd.Int64Dtype())
    return cells.to_pandas()
