"""Choosing the reader for a map, whether it is a local file or an object in memory."""

from __future__ import annotations

import lzma
import os
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import pandas as pd

from bayessae.data.boundaries import geojson, geopackage, shapefiles
from bayessae.data.boundaries.features import Feature
from bayessae.data.boundaries.layers import LayerChoice
from bayessae.data.files.folders import members
from bayessae.data.files.options import File
from bayessae.errors import InputError, listing
from bayessae.runtime.storage import Location


class HasShapes(Protocol):
    @property
    def __geo_interface__(self) -> Any: ...


MapSource: TypeAlias = Location | File | HasShapes | Mapping[str, Any] | Sequence[Mapping[str, Any]]
_READ = (".shp", ".gpkg", ".geojson", ".json")
# These are maps too, and so are refused as such and not as tables.
_NOT_READ = (".topojson", ".kml", ".kmz", ".gml", ".gdb", ".fgb", ".shx", ".dbf")
_ACCEPTED = (
    "Give a GeoJSON file, a shapefile, a GeoPackage, a GeoDataFrame or a GeoJSON dictionary."
)


def _is_boundary_file(source: object) -> bool:
    if isinstance(source, File):
        source = source.paths[0]
    if not isinstance(source, str | os.PathLike):
        return False
    path = Path(os.path.expanduser(source))
    if path.suffix.lower() == ".zip" and zipfile.is_zipfile(path):
        with _unzipping(path) as archive:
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


def read_map(
    source: Any, key: str | None, role: str, notes: list[str]
) -> tuple[str, list[Feature]]:
    """The map's name in messages, and its features. `key` and `role` serve to choose a layer."""
    if isinstance(source, str | os.PathLike):
        source = File(source)
    if isinstance(source, File):
        if len(source.paths) > 1:
            raise InputError(f"A map must be one file, not {listing(source.paths)}. Merge them.")
        path = Path(os.path.expanduser(source.paths[0]))
        if replace(source, sheet=None, encoding=None) != File(source.path):
            notes.append(f"Of the options for {path.name}, only sheet and encoding apply to maps.")
        try:
            choice = LayerChoice(source.sheet, key, role)
            return path.name, _read_file(path, choice, source.encoding, notes)
        except OSError as error:
            cause = error.strerror or error
            raise InputError(f"Cannot read the map {source.paths[0]}: {cause}.") from None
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


def _read_file(
    path: Path, choice: LayerChoice, encoding: str | None, notes: list[str]
) -> list[Feature]:
    suffix = path.suffix.lower()
    if suffix in (".shx", ".dbf"):
        raise InputError(f"{path.name} is one part of a shapefile. Give the .shp file beside it.")
    if suffix == ".zip":
        return _read_archive(path, choice, encoding, notes)
    with path.open("rb") as stream:
        start = stream.read(len(geopackage.SIGNATURE))
        if start == geopackage.SIGNATURE:
            return geopackage.read_features(path, choice, notes)
        choice.among({path.stem: ()}, path.name, notes)  # Any other file is its only layer.
        if suffix == ".shp":
            return shapefiles.read_features(_parts_beside(path), path.name, encoding, notes)
        document = geojson.parse(start + stream.read(), path.name, encoding, notes)
    return geojson.read_features(document, path.name)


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


@contextmanager
def _unzipping(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    # A password or an unknown way of packing is a RuntimeError.
    except (
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
        EOFError,
        RuntimeError,
        UnicodeError,
    ) as error:
        raise InputError(f"Cannot unzip {path.name}: {error}.") from None


def _read_archive(
    path: Path, choice: LayerChoice, encoding: str | None, notes: list[str]
) -> list[Feature]:
    with _unzipping(path) as archive:
        if not (layers := _layers_in(archive)):
            raise InputError(f"{path.name} holds no shapefile, GeoJSON file or GeoPackage.")
        member = layers[0]
        if layers[1:] or not member.lower().endswith(".gpkg"):
            by_stem = {os.path.splitext(layer)[0]: layer for layer in layers}
            member = by_stem[choice.among(dict.fromkeys(by_stem, ()), path.name, notes)]
            choice = choice._replace(sheet=None)
        stem, suffix = os.path.splitext(member.lower())
        if suffix != ".shp":
            with tempfile.TemporaryDirectory() as folder:
                journals = {member + end for end in geopackage.JOURNALS}
                archive.extractall(folder, journals.intersection(archive.namelist()))
                return _read_file(Path(archive.extract(member, folder)), choice, encoding, notes)
        names = {name.lower(): name for name in archive.namelist()}
        ends = (end for end in shapefiles.PARTS if stem + end in names)
        parts = {end: archive.read(names[stem + end]) for end in ends}
    return shapefiles.read_features(parts, path.name, encoding, notes)
