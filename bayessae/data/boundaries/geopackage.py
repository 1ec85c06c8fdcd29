"""A GeoPackage: an SQLite database whose shapes are stored as well-known binary."""

from __future__ import annotations

import shutil
import sqlite3
import struct
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from io import BytesIO
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from bayessae.data.boundaries.features import Feature
from bayessae.data.boundaries.layers import LayerChoice
from bayessae.errors import InputError

SIGNATURE = b"SQLite format 3\0"
JOURNALS = ("-wal", "-journal")  # The ends of the files in which SQLite keeps unfinished edits.
_LAYERS = "gpkg_geometry_columns"
_ENVELOPE_BYTES = (0, 32, 48, 48, 64)
_POINT, _LINE, _POLYGON, _ARCS, _COMPOUND_CURVE, _CURVE_POLYGON = 1, 2, 3, 8, 9, 10
# Of points, lines, polygons, anything, pieces of a curve, curves, and surfaces.
_COLLECTIONS = (4, 5, 6, 7, _COMPOUND_CURVE, 11, 12)


def read_features(path: Path, choice: LayerChoice, notes: list[str]) -> list[Feature]:
    try:
        with _opened(path) as database:
            geometries = _polygon_layers(database, path.name)
            columns = {layer: _columns(database, layer) for layer in geometries}
            layer = choice.among(columns, path.name, notes)
            quoted = layer.replace('"', '""')
            rows = database.execute(f'SELECT * FROM "{quoted}"')
            names = [column[0] for column in rows.description]
            records = [dict(zip(names, row, strict=True)) for row in rows]
        geometry = {name.lower(): name for name in names}[geometries[layer].lower()]
        primary_key = next(filter(columns[layer].get, columns[layer]), None)
        return [
            Feature(
                _stored_polygons(record.pop(geometry), path.name), record, row, None, primary_key
            )
            for row, record in enumerate(records)
        ]
    except InputError:
        raise
    except (
        sqlite3.Error,
        struct.error,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        RecursionError,
    ) as error:
        raise InputError(f"{path.name} is damaged ({error}). Export the map again.") from None


@contextmanager
def _opened(path: Path) -> Iterator[sqlite3.Connection]:
    """SQLite locks and writes beside a file even to read it, which a shared folder may forbid."""
    path = path.resolve()
    journals = [Path(f"{path}{end}") for end in JOURNALS if Path(f"{path}{end}").is_file()]
    with ExitStack() as stack:
        if any(journal.stat().st_size for journal in journals):
            # An immutable file's journal is ignored, and with it the latest edits.
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            for part in (path, *journals):
                shutil.copyfile(part, folder / part.name)
            address = _uri(folder / path.name)
        else:
            address = f"{_uri(path)}?immutable=1"
        database = stack.enter_context(closing(sqlite3.connect(address, uri=True)))
        # One stray byte in a column that nobody uses must not cost the whole map.
        database.text_factory = lambda text: text.decode(errors="backslashreplace")
        yield database


def _uri(path: PurePath) -> str:
    """SQLite takes the server of a Windows share only as a part of the path."""
    uri = path.as_uri()
    return uri if uri.startswith("file:///") else uri.replace("file://", "file:////", 1)


def _polygon_layers(database: sqlite3.Connection, name: str) -> dict[str, str]:
    """The layers that can hold polygons, each with its column of shapes."""
    query = f"SELECT table_name, column_name, upper(geometry_type_name) FROM {_LAYERS}"
    listed = database.execute(query).fetchall() if _columns(database, _LAYERS) else []
    layers = {
        layer: column
        for layer, column, kind in listed
        # A layer that was dropped by hand is still listed.
        if not kind.endswith(("POINT", "LINESTRING", "CURVE")) and _columns(database, layer)
    }
    if not layers:
        raise InputError(
            f"{name} is a database with no GeoPackage layer of polygons. A map needs the areas' "
            "outlines: points, lines and images do not serve."
        )
    return layers


def _columns(database: sqlite3.Connection, table: str) -> dict[str, bool]:
    """Whether each is the number of its row. A view has no primary key, and gives that first."""
    columns = database.execute(
        "SELECT name, type, pk FROM pragma_table_info(?)", [table]
    ).fetchall()
    key = next((name for name, _, is_key in columns if is_key), columns and columns[0][0])
    return {name: name == key and kind.upper() == "INTEGER" for name, kind, _ in columns}


def _stored_polygons(blob: bytes | None, name: str) -> list[list[Any]]:
    if blob is None:
        return []
    # Eight bytes come first, and then a bounding box whose size the fourth byte gives.
    return _polygons(BytesIO(blob[8 + _ENVELOPE_BYTES[blob[3] >> 1 & 7] :]), name)


def _polygons(stream: BytesIO, name: str) -> list[list[Any]]:
    """Shapely reads this format too, but gives up on a whole shape for one collapsed ring."""
    order, kind, dimensions = _start(stream)
    if kind == _POINT:
        stream.read(8 * dimensions)
        return []
    if kind in (_LINE, _ARCS):
        _ring(stream, order, dimensions)
        return []
    parts = range(_count(stream, order))
    if kind == _POLYGON:
        return [[_ring(stream, order, dimensions) for _ in parts]]
    if kind in _COLLECTIONS:
        return [polygon for _ in parts for polygon in _polygons(stream, name)]
    if kind != _CURVE_POLYGON:
        raise _not_flat(name)
    return [[_straight_curve(stream, name) for _ in parts]]


def _straight_curve(stream: BytesIO, name: str) -> Any:
    """Layers that come from ArcGIS often have a type that allows arcs, and none in them."""
    order, kind, dimensions = _start(stream)
    if kind == _LINE:
        return _ring(stream, order, dimensions)
    if kind != _COMPOUND_CURVE:
        raise _not_flat(name)
    return [point for _ in range(_count(stream, order)) for point in _straight_curve(stream, name)]


def _not_flat(name: str) -> InputError:
    return InputError(
        f"{name} has curved outlines or 3D surfaces, which are not read. Export the layer with "
        "the geometry type MultiPolygon."
    )


def _start(stream: BytesIO) -> tuple[str, int, int]:
    """A geometry's byte order, its kind, and the numbers to a point."""
    order = "<" if stream.read(1) == b"\1" else ">"
    extra, kind = divmod(_count(stream, order), 1000)  # 1: heights, 2: measures, 3: both.
    return order, kind, (2, 3, 3, 4)[extra]


def _count(stream: BytesIO, order: str) -> int:
    return int(struct.unpack(f"{order}I", stream.read(4))[0])


def _ring(stream: BytesIO, order: str, dimensions: int) -> Any:
    points = _count(stream, order)
    numbers = np.frombuffer(stream.read(8 * dimensions * points), f"{order}f8")
    return numbers.reshape(points, dimensions)
