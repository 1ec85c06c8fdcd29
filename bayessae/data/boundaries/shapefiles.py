"""A shapefile: the shapes of its .shp file, paired by position with the records of its .dbf."""

from __future__ import annotations

import struct
import warnings
from collections.abc import Mapping
from io import BytesIO
from itertools import pairwise
from typing import Any

import numpy as np

from bayessae.data.boundaries.code_pages import (
    codec_of,
    declared_in,
    encodings_to_try,
    whole_letters,
)
from bayessae.data.boundaries.features import FEWEST_CORNERS, Feature
from bayessae.errors import InputError, counted, listing

PARTS = (".shp", ".shx", ".dbf", ".cpg")
_SIGNATURE = struct.pack(">i", 9994)
_HEADER_BYTES = 100
_POLYGON_TYPES = (5, 15, 25)  # Plain, with heights, and with measures.
_Record = dict[str, Any] | None


def read_features(
    parts: Mapping[str, bytes], name: str, encoding: str | None, notes: list[str]
) -> list[Feature]:
    """`parts` has the contents of the files, by suffix. An `encoding` overrules the .cpg file."""
    if ".dbf" not in parts:
        raise InputError(f"The shapefile {name} lacks its .dbf file, which names the areas.")
    shapes = _shapes(parts[".shp"], parts.get(".shx", b""), name)
    records = _records(parts[".dbf"], encoding or declared_in(parts.get(".cpg", b"")), name, notes)
    if len(shapes) != len(records):
        raise InputError(
            f"The shapefile {name} has {counted(len(shapes), 'shape')}, but its .dbf file has "
            f"{counted(len(records), 'record')}, so it cannot be told which shape has which name. "
            "This happens when the .dbf is edited in a spreadsheet, or comes from another version "
            "of the map. Export the map again, with all its files."
        )
    if deleted := sum(record is None for record in records):
        notes.append(f"Left out {counted(deleted, 'shape')} that {name} marks as deleted.")
    return [
        Feature(_polygons(shape), record, row)
        for row, (shape, record) in enumerate(zip(shapes, records, strict=True))
        if record is not None
    ]


def _shapes(shp: bytes, shx: bytes, name: str) -> list[Any]:
    import shapefile

    if not shp.startswith(_SIGNATURE):
        raise InputError(f"{name} is not a shapefile: it does not start as a .shp file does.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of the header's length, which nothing here uses.
            return list(shapefile.Reader(shp=BytesIO(_in_order(shp, shx))).iterShapes())
    # Each version of pyshp lets other exceptions through.
    except Exception as error:
        raise InputError(
            f"The shapes in {name} are damaged or cut short ({error}). Copy or export the map "
            "again, with all its files."
        ) from error


def _in_order(shp: bytes, shx: bytes) -> bytes:
    """An edit may move a shape to the end of the file, which only the .shx index then shows."""
    length = 2 * int.from_bytes(shx[24:28], "big")  # The format counts in words of two bytes.
    if len(shx) != length or length <= _HEADER_BYTES:
        return shp
    shapes = []
    for offset, size in struct.iter_unpack(">II", shx[_HEADER_BYTES:]):
        # Each shape starts with its number and its size.
        shape = shp[2 * offset : 2 * (offset + size) + 8]
        if len(shape) != 2 * size + 8 or int.from_bytes(shape[4:8], "big") != size:
            return shp  # The index is not this file's.
        shapes.append(shape)
    words = (_HEADER_BYTES + sum(map(len, shapes))) // 2
    return b"".join([shp[:24], words.to_bytes(4, "big"), shp[28:_HEADER_BYTES], *shapes])


def _records(dbf: bytes, declared: str, name: str, notes: list[str]) -> list[_Record]:
    """A deleted record is None, and so keeps the place of its shape."""
    import shapefile

    count, start, length = struct.unpack_from("<4xIHH", dbf.ljust(32, b"\0"))
    if not length or len(dbf) < max(start + count * length, 32):
        raise InputError(
            f"The .dbf file of {name}, which names the areas, is damaged or cut short. Copy or "
            "export the map again, with all its files."
        )
    encodings = encodings_to_try(declared, dbf)
    for encoding in encodings:
        try:
            reader = shapefile.Reader(
                dbf=BytesIO(dbf), encoding=encoding, encodingErrors="surrogateescape"
            )
            rows = [reader.record(row) for row in range(count)]
            records = [None if row is None else row.as_dict() for row in rows]
            return _without_cut_letters(records, encoding, bool(declared), name, notes)
        except Exception as error:
            if not isinstance(error, UnicodeError) and "decod" not in str(error).lower():
                raise InputError(
                    f"The .dbf file of {name}, which names the areas, is damaged ({error}). "
                    "Export the map again."
                ) from error
    if declared and not codec_of(declared):
        raise InputError(
            f"The .cpg file of {name} gives its encoding as {declared!r:.40}, which is not one "
            "that is known. Write the encoding there, such as UTF-8 or 1251."
        )
    raise InputError(
        f"The text of the shapefile {name} is not valid {' or '.join(encodings)}. To read it, "
        "name its encoding, such as UTF-8 or 1251, in a .cpg file beside it."
    )


def _without_cut_letters(
    records: list[_Record], encoding: str, is_declared: bool, name: str, notes: list[str]
) -> list[_Record]:
    """Writers cut names and values at a number of bytes, which may fall inside a letter."""
    present = [record for record in records if record]
    fields = set(present[0] if present else ())
    values = {value for record in present for value in record.values() if isinstance(value, str)}
    whole = {text: whole_letters(text, encoding) for text in fields | values}
    if not (cut := {text for text in whole if whole[text] != text}):
        return records
    # The last letter of a Western "Bogotá" also looks like the start of one in UTF-8.
    if all(map(str.isascii, whole.values())) and not (is_declared and cut <= fields):
        raise UnicodeError
    examples = listing(sorted(repr(whole[text]) for text in cut), 3)
    notes.append(f"In {name}, a last letter is cut in two, and is left out, after {examples}.")
    return [
        record and {whole[field]: whole.get(value, value) for field, value in record.items()}
        for record in records
    ]


def _polygons(shape: Any) -> list[list[Any]]:
    """The format lists rings in any order: shores clockwise, and holes the other way."""
    import shapely

    if shape.shapeType not in _POLYGON_TYPES:
        return []
    rings = [shape.points[start:end] for start, end in pairwise([*shape.parts, len(shape.points)])]
    whole = [ring for ring in rings if len(ring) >= FEWEST_CORNERS and np.isfinite(ring).all()]
    if len(whole) < 2:
        return [[ring] for ring in rings]
    filled = np.array([shapely.Polygon(ring) for ring in whole], dtype=object)
    is_hole = shapely.is_ccw(shapely.get_exterior_ring(filled))
    shores = sorted(np.flatnonzero(~is_hole), key=lambda at: filled[at].area)
    polygons = {at: [whole[at]] for at in sorted(shores)}
    for at in np.flatnonzero(is_hole):
        around = shapely.intersects(filled[shores], filled[at].representative_point())
        around &= shapely.area(filled[shores]) > filled[at].area
        # Some programs ignore the direction, so a hole in nothing is land.
        polygons.setdefault(shores[around.argmax()] if around.any() else at, []).append(whole[at])
    kept = set(map(id, whole))
    return [*polygons.values(), *([ring] for ring in rings if id(ring) not in kept)]
