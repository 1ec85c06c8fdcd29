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

from bayessae.data.files.digits import DOUBLE, SINGLE, shortest_decimals
from bayessae.data.files.options import File
from bayessae.data.files.parts import check_distinct
from bayessae.data.files.reader import Block, Reader, rebatch
from bayessae.errors import InputError, listing

_TEXT = pa.dictionary(pa.int32(), pa.string())


class ParquetReader(Reader):
    """Some files. Below a `base` folder, those named `column=value` give further columns."""

    def __init__(
        self, paths: list[Path], base: Path | None, name: str, file: File, role: str
    ) -> None:
        super().__init__(name, file, role)
        self._parts = _partitions(paths, base) if base else {path: {} for path in paths}
        # Partitions may well be alike, since their folders tell them apart. So may empty parts.
        filled = [path for path in paths if pq.read_metadata(path).num_rows]
        for folder in {path.parent for path in filled}:
            check_distinct([path for path in filled if path.parent == folder], name)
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

    def exact_below(self, column: str) -> float:
        types = [one.field(column).type for one in self._schemas.values() if column in one.names]
        return SINGLE if pa.float32() in types else DOUBLE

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
        # Arrow keeps what it has freed, where NumPy cannot use it.
        pa.default_memory_pool().release_unused()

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
                        _stored(batch[name])
                        if name in stored
                        else _constant(keys[name], len(batch))
                        for name in schema.names
                    ]
                    yield pa.table(arrays, names=schema.names).cast(schema)


def _working_type(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_dictionary(kind):
        kind = kind.value_type
    if str(kind) in ("string", "large_string", "string_view", "binary", "large_binary"):
        return _TEXT
    return pa.float64() if kind == pa.float32() else kind


def _partitions(paths: list[Path], base: Path) -> dict[Path, dict[str, str]]:
    """Each file's values of the columns that its folders name. Text keeps their leading zeros."""
    import pyarrow.dataset as ds

    where = {"source": list(map(str, paths)), "format": "parquet", "partition_base_dir": str(base)}
    steps = (step for path in paths for step in path.relative_to(base).parent.parts)
    keys = dict.fromkeys(unquote(step.split("=")[0]) for step in steps if "=" in step)
    schema = pa.schema(dict.fromkeys(keys, pa.string()))
    dataset = ds.dataset(**where, schema=schema, partitioning=ds.HivePartitioning(schema))
    return {
        Path(part.path): ds.get_partition_keys(part.partition_expression)
        for part in dataset.get_fragments()
    }


def _stored(cells: pa.Array) -> pa.Array:
    if cells.type != pa.float32():
        return cells
    return pa.array(shortest_decimals(cells.to_numpy(zero_copy_only=False)))


def _constant(value: str | None, rows: int) -> pa.Array:
    return pa.DictionaryArray.from_arrays(np.zeros(rows, dtype=np.int32), [value or ""])


def _series(cells: Any) -> pd.Series:
    # Floats would round long identifiers.
    if pa.types.is_decimal(cells.type):
        return cells.to_pandas(types_mapper=pd.ArrowDtype)
    if cells.null_count and pa.types.is_integer(cells.type):
        return cells.to_pandas(types_mapper=lambda _: pd.Int64Dtype())
    return cells.to_pandas(date_as_object=False)
