"""GeoJSON, as the text of a file or as the dictionaries that `__geo_interface__` gives."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

from bayessae.data.boundaries.features import Feature
from bayessae.errors import InputError

CONVERT = "Convert it to GeoJSON, a shapefile or a GeoPackage, for example with QGIS."


def parse(content: bytes, name: str, encoding: str | None, notes: list[str]) -> Any:
    """The JSON in a file's bytes."""
    try:
        if encoding:
            return json.loads(content.decode(encoding).removeprefix("\ufeff"))
        try:
            return json.loads(content)
        except UnicodeDecodeError:
            document = json.loads(content.decode("cp1252"))
    except (ValueError, RecursionError) as error:
        start = content.lstrip(b"\xef\xbb\xbf \t\r\n")[:1]
        if start == b"{":
            raise InputError(
                f"{name} is damaged or cut short: it is not valid JSON ({error}). Export it again."
            ) from None
        seen = ": it holds XML, as KML and GML files do" if start == b"<" else ""
        raise InputError(
            f"{name} is not a GeoJSON file, a shapefile or a GeoPackage{seen}. {CONVERT}"
        ) from None
    notes.append(f"The text of {name} is not UTF-8, and was read as Windows-1252.")
    return document


def read_features(document: Any, name: str) -> list[Feature]:
    """Of a FeatureCollection, a list of features or a single one."""
    features = []
    for row, item in enumerate(_items(document, name)):
        try:
            item = getattr(item, "__geo_interface__", item)
            if "attributes" in item and "properties" not in item:
                raise InputError(f"{name} is Esri JSON, which is not GeoJSON. {CONVERT}")
            properties = {str(key): value for key, value in (item.get("properties") or {}).items()}
            polygons = _polygons(item.get("geometry"))
        except InputError:
            raise
        except (LookupError, ValueError, TypeError, AttributeError, RecursionError):
            raise InputError(
                f"{name} is not a GeoJSON collection of features: item {row + 1:,} is "
                f"{item!r:.80}, where a geometry and its properties are expected."
            ) from None
        features.append(Feature(polygons, properties, row, item.get("id")))
    return features


def _items(document: Any, name: str) -> list[Any]:
    if isinstance(document, list | tuple):
        return list(document)
    kind = str(document.get("type")) if isinstance(document, Mapping) else None
    if kind == "Topology":
        raise InputError(f"{name} is TopoJSON, which is not GeoJSON. {CONVERT}")
    if kind == "Feature":
        return [document]
    if kind in ("Polygon", "MultiPolygon", "GeometryCollection"):
        raise InputError(
            f"There is only a bare {kind} in {name}, with no properties to say which area is "
            "which. Give a collection of features, each with its area's label."
        )
    if isinstance(document, Mapping) and isinstance(document.get("features"), list | tuple):
        return list(document["features"])
    raise InputError(f'{name} is not a GeoJSON FeatureCollection: it has no list of "features".')


def _polygons(geometry: Any) -> list[list[Any]]:
    geometry = getattr(geometry, "__geo_interface__", geometry)
    kind = geometry and geometry["type"]
    if kind == "GeometryCollection":
        return [polygon for part in geometry["geometries"] for polygon in _polygons(part)]
    if kind not in ("Polygon", "MultiPolygon"):
        return []
    polygons = [geometry["coordinates"]] if kind == "Polygon" else geometry["coordinates"]
    return [[list(ring) for ring in rings] for rings in polygons if rings is not None]
