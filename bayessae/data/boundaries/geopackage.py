"""A GeoPackage: an SQLite database whose shapes are stored as well-known binary."""

from __future__ import annotations

import sqlite3
import struct
from contextlib import closing
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from bayessae.data.boundaries.features import Feature
from bayessae.errors import InputError, listing

SIGNATURE = b"SQLite format 3\0"
_ENVELOPE_BYTES = (0, 32, 48, 48, 64)
_POINT, _LINE, _POLYGON, _CURVE_POLYGON = 1, 2, 3, 10
_COLLECTIONS = (4, 5, 6, 7, 12)  # Of points, lines, polygons, anything, and surfaces.


def read_features(path: Path) -> list[Feature]:
    """Of the one layer that can hold polygons."""
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as database:
            layer, column = _layer(database, path.name)
            quoted = layer.replace('"', '""')
            rows = database.execute(f'SELECT * FROM "{quoted}"')
            names = [one[0] for one in rows.description]
            records = [dict(zip(names, row, strict=True)) for row in rows]
        geometry = {name.lower(): name for name in names}[column.lower()]
        return [
            Feature(_stored_polygons(record.pop(geometry), path.name), record, row)
            for row, record in enumerate(records)
        ]
    except InputError:
        raise
    except (sqlite3.Error, struct.error, ValueError, LookupError, TypeError) as error:
        raise InputError(
            f"{path.name} is damaged, or is a database but no GeoPackage ({error}). Export the "
            "map again."
        ) from None


def _layer(database: sqlite3.Connection, name: str) -> tuple[str, str]:
    layers = database.execute(
        "SELECT table_name, column_name, upper(geometry_type_name) FROM gpkg_geometry_columns"
    )
    found = [one[:2] for one in layers if not one[2].endswith(("POINT", "LINESTRING", "CURVE"))]
    if len(found) != 1:
        raise InputError(
            f"{name} must hold one layer of polygons, and has "
            f"{listing(one[0] for one in found) or 'none'}. Export the layer of your areas to a "
            "file of its own, or in Python give geopandas.read_file(path, layer=...)."
        )
    return found[0]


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
    if kind == _LINE:
        _ring(stream, order, dimensions)
        return []
    parts = range(_count(stream, order))
    if kind == _POLYGON:
        return [[_ring(stream, order, dimensions) for _ in parts]]
    if kind in _COLLECTIONS:
        return [polygon for _ in parts for polygon in _polygons(stream, name)]
    # Layers that come from ArcGIS often have a type that allows arcs, and none in them.
    rings = []
    for _ in parts:
        if kind != _CURVE_POLYGON or _start(stream)[1] != _LINE:
            raise InputError(
                f"{name} has curved outlines or 3D surfaces, which are not read. Export the layer "
                "with the geometry type MultiPolygon."
            )
        rings.append(_ring(stream, order, dimensions))
    return [rings]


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
