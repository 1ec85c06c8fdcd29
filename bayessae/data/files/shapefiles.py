"""A shapefile, loose or zipped, as GeoJSON features."""

from __future__ import annotations

import re
import struct
import zipfile
from io import BytesIO
from pathlib import Path
from typing import Any

from bayessae.data.files.folders import members
from bayessae.errors import InputError, listing

_PARTS = (".shp", ".shx", ".dbf", ".cpg")


def shapefiles_in(archive: zipfile.ZipFile) -> list[str]:
    return [name for name in members(archive) if name.lower().endswith(".shp")]


def read_features(path: Path) -> list[dict[str, Any]]:
    import shapefile

    parts = _zipped_parts(path) if path.suffix.lower() == ".zip" else _loose_parts(path)
    if ".dbf" not in parts:
        raise InputError(f"The shapefile {path.name} lacks its .dbf file, which names the areas.")
    for encoding in _encodings(parts.pop(".cpg", b"")):
        files: dict[str, Any] = {suffix[1:]: BytesIO(part) for suffix, part in parts.items()}
        try:
            with shapefile.Reader(encoding=encoding, **files) as reader:
                return [
                    {
                        "geometry": one.shape.__geo_interface__ if one.shape.points else None,
                        "properties": one.record.as_dict(),
                    }
                    for one in reader.iterShapeRecords()
                ]
        except (UnicodeError, LookupError, shapefile.ShapefileException, struct.error) as error:
            cause = error
    raise InputError(
        f"Cannot read the shapefile {path.name} ({cause}). If it is whole, name its encoding, such "
        "as UTF-8 or 1251, in a .cpg file beside it."
    )


def _loose_parts(path: Path) -> dict[str, bytes]:
    beside = [path.with_suffix(one) for end in _PARTS[1:] for one in (end.upper(), end)]
    parts = {one.suffix.lower(): one.read_bytes() for one in beside if one.exists()}
    return {".shp": path.read_bytes(), **parts}


def _zipped_parts(path: Path) -> dict[str, bytes]:
    try:
        with zipfile.ZipFile(path) as archive:
            if len(layers := shapefiles_in(archive)) != 1:
                raise InputError(
                    f"{path.name} must hold one shapefile, and has {listing(layers) or 'none'}. "
                    "Unzip it, and give the .shp file of your areas."
                )
            stem = layers[0].lower().removesuffix(".shp")
            names = {name.lower(): name for name in archive.namelist()}
            return {end: archive.read(names[stem + end]) for end in _PARTS if stem + end in names}
    except zipfile.BadZipFile as error:
        raise InputError(f"Cannot unzip the map {path.name}: {error}.") from None


def _encodings(cpg: bytes) -> list[str]:
    """Those to try. ArcGIS writes code pages as "ANSI 1251", "1251" or, for ISO, "88595"."""
    if not (name := cpg.decode("utf-8-sig", "replace").strip()):
        return ["utf-8", "cp1252"]
    if page := re.fullmatch(r"(?:ANSI|OEM|ISO)?\s*(8859)?[-_]?([0-9]+)", name, re.I):
        return [f"iso8859-{page[2]}" if page[1] else f"cp{page[2]}"]
    return [name]
