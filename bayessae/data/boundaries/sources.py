"""Choosing the reader for a map, whether it is a local file or an object in memory."""

from __future__ import annotations

import os
import tempfile
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import pandas as pd

from bayessae.data.boundaries import geojson, geopackage, shapefiles
from bayessae.data.boundaries.features import Feature
from bayessae.data.files.folders import members
from bayessae.errors import InputError, listing
from bayessae.runtime.storage import Location


class HasShapes(Protocol):
    @property
    def __geo_interface__(self) -> Any: ...


MapSource: TypeAlias = Location | HasShapes | Mapping[str, Any] | Sequence[Mapping[str, Any]]
_READ = (".shp", ".gpkg", ".geojson", ".json")
# These are maps too, and so are refused as such and not as tables.
_NOT_READ = (".topojson", ".kml", ".kmz", ".gml", ".gdb", ".fgb", ".shx", ".dbf")
_ACCEPTED = (
    "Give a GeoJSON file, a shapefile, a GeoPackage, a GeoDataFrame or a GeoJSON dictionary."
)


def _is_boundary_file(source: object) -> bool:
    if not isinstance(source, str | os.PathLike):
        return False
    path = Path(os.path.expanduser(source))
    if path.suffix.lower() == ".zip" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            layers, names = _layers_in(archive), members(archive)
        # A .json file among others may only describe the tables beside it.
        return bool(layers) and (layers == names or not layers[0].lower().endswith(".json"))
    return path.suffix.lower() in _READ + _NOT_READ


def is_map(source: Any) -> bool:
    """Whether this holds the areas' shapes, and not a list of their neighbours."""
    if isinstance(source, pd.DataFrame) and _has_shapes(source):
        # A table of pairs may carry each border as a line.
        kinds = set(getattr(source, "geom_type", ()))
        return not kinds & {"LineString", "MultiLineString"} or bool(
            kinds & {"Polygon", "MultiPolygon"}
        )
    if isinstance(source, Mapping):
        return "features" in source or isinstance(source.get("type"), str) or _is_feature(source)
    if isinstance(source, list | tuple):
        return len(source) > 0 and _is_feature(source[0])
    return _has_shapes(source) or _is_boundary_file(source)


def read_map(source: Any, notes: list[str]) -> tuple[str, list[Feature]]:
    """The map's name in messages, and its features."""
    if isinstance(source, str | os.PathLike):
        path = Path(os.path.expanduser(source))
        try:
            return path.name, _read_file(path, notes)
        except OSError as error:
            raise InputError(f"Cannot read the map {source}: {error.strerror}.") from None
    name = f"the {type(source).__name__}" if _has_shapes(source) else "the map"
    if _has_shapes(source):
        return name, _read_object(source, name)
    if is_map(source):
        return name, geojson.read_features(source, name)
    if isinstance(source, pd.DataFrame):
        raise InputError(
            f"The map is a plain DataFrame, with the columns {listing(source.columns)}, and such "
            f"a table has no shapes to draw. {_ACCEPTED}"
        )
    raise InputError(f"The map is a {type(source).__name__} that holds no shapes. {_ACCEPTED}")


def _has_shapes(source: object) -> bool:
    # The class is asked first, since a GeoDataFrame would convert all its shapes to answer.
    return hasattr(type(source), "__geo_interface__") or hasattr(source, "__geo_interface__")


def _is_feature(item: object) -> bool:
    return _has_shapes(item) or (isinstance(item, Mapping) and "geometry" in item)


def _read_object(source: Any, name: str) -> list[Feature]:
    try:
        document = source.__geo_interface__
    except (AttributeError, ValueError) as error:
        raise InputError(f"Cannot get the shapes of {name}: {error}") from error
    features = geojson.read_features(document, name)
    index = getattr(source, "index", None)
    if not isinstance(index, pd.Index) or len(index) != len(features):
        return features
    # GeoPandas gives its index as the features' ids. With a name it is a column like any other,
    # and whole numbers without one are row numbers, even after sorting or filtering.
    if any(index.names):
        levels = index.to_frame(index=False).rename(columns=str).to_dict("records")
        return [
            one._replace(properties={**level, **one.properties}, id=None)
            for one, level in zip(features, levels, strict=True)
        ]
    return [one._replace(id=None) for one in features] if index.dtype.kind in "iu" else features


def _read_file(path: Path, notes: list[str]) -> list[Feature]:
    suffix = path.suffix.lower()
    if suffix in (".shx", ".dbf"):
        raise InputError(f"{path.name} is one part of a shapefile. Give the .shp file beside it.")
    if suffix == ".zip":
        return _read_archive(path, notes)
    if suffix == ".shp":
        return shapefiles.read_features(_parts_beside(path), path.name, notes)
    with path.open("rb") as stream:
        start = stream.read(len(geopackage.SIGNATURE))
        if start != geopackage.SIGNATURE:
            document = geojson.parse(start + stream.read(), path.name, notes)
            return geojson.read_features(document, path.name)
    return geopackage.read_features(path)


def _parts_beside(path: Path) -> dict[str, bytes]:
    """Files that come from Windows may differ in case, as in Map.shp and MAP.DBF."""
    parts = {".shp": path.read_bytes()}
    alike = (one for one in path.parent.iterdir() if one.stem.lower() == path.stem.lower())
    for one in sorted(alike, key=lambda one: one.stem != path.stem):
        if (suffix := one.suffix.lower()) in shapefiles.PARTS and suffix not in parts:
            parts[suffix] = one.read_bytes()
    return parts


def _layers_in(archive: zipfile.ZipFile) -> list[str]:
    """The archive's files of the first format that it has."""
    found = ([one for one in members(archive) if one.lower().endswith(end)] for end in _READ)
    return next(filter(None, found), [])


def _read_archive(path: Path, notes: list[str]) -> list[Feature]:
    try:
        with zipfile.ZipFile(path) as archive:
            if len(layers := _layers_in(archive)) != 1:
                raise InputError(
                    f"{path.name} must hold one shapefile, GeoJSON file or GeoPackage, and has "
                    f"{listing(layers) or 'none'}. Unzip it, and give the file of your areas."
                )
            stem, suffix = os.path.splitext(layers[0].lower())
            if suffix != ".shp":
                with tempfile.TemporaryDirectory() as folder:
                    return _read_file(Path(archive.extract(layers[0], folder)), notes)
            names = {name.lower(): name for name in archive.namelist()}
            ends = (end for end in shapefiles.PARTS if stem + end in names)
            parts = {end: archive.read(names[stem + end]) for end in ends}
    # A password or an unknown way of packing is a RuntimeError.
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"Cannot unzip the map {path.name}: {error}.") from None
    return shapefiles.read_features(parts, path.name, notes)
