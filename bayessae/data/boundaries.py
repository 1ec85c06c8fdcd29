"""The polygons of a GeoJSON file or a shapefile, and which area each belongs to."""

from __future__ import annotations

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data.files import shapefiles
from bayessae.data.labels import SEPARATOR, join_parts, loose_key, match_labels
from bayessae.errors import InputError, listing, suggestion
from bayessae.numerics.arrays import Array
from bayessae.runtime.storage import Location

_GAP = 1e-6  # Of the map's extent. Files round their coordinates, so borders seldom meet exactly.


def is_boundary_file(source: object) -> bool:
    if not isinstance(source, str | Path):
        return False
    if (suffix := Path(source).suffix.lower()) == ".zip" and zipfile.is_zipfile(source):
        with zipfile.ZipFile(source) as archive:
            return bool(shapefiles.shapefiles_in(archive))
    return suffix in (".geojson", ".json", ".shp")


class Boundaries:
    """`shapes` has a MultiPolygon for each feature, and `key` is the property that names its area.

    Coordinates are taken as they are, in degrees or projected, but never split by the antimeridian.
    """

    def __init__(self, path: Location, key: str | None = None) -> None:
        import shapely

        self.name, self._key = Path(path).name, key
        try:
            features = _features(Path(path))
            polygons = [_polygons(feature.get("geometry")) for feature in features]
            self._properties = [
                {"id": f.get("id"), **(f.get("properties") or {})} for f in features
            ]
            self.shapes = np.array([shapely.MultiPolygon(one) for one in polygons], dtype=object)
        except OSError as error:
            raise InputError(f"Cannot read the map {path}: {error.strerror}.") from None
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError, IndexError, RecursionError):
            raise InputError(
                f"{self.name} is not a GeoJSON FeatureCollection of polygons, or a shapefile. A "
                "TopoJSON or GeoPackage file must be converted first."
            ) from None
        if not len(points := shapely.get_coordinates(self.shapes)):
            raise InputError(f"There are no polygons in {self.name}.")
        self.in_degrees = bool((np.abs(points) <= [360, 90]).all())
        if self.in_degrees and np.ptp(points[:, 0] % 360) < np.ptp(points[:, 0]) - 90:
            self.shapes = shapely.transform(self.shapes, lambda p: np.c_[p[:, 0] % 360, p[:, 1]])

    def match(self, areas: list[Any]) -> tuple[Array, str]:
        """Each shape's position in `areas`, or −1, and a note that says how they were matched."""
        key, found = self._positions(areas)
        if (found < 0).all():
            key, found = self._by_last_part(areas) or (key, found)
        if (found < 0).all():
            labels = listing(dict.fromkeys(filter(None, self._values(key))), 3)
            raise InputError(
                f"No {key!r} in {self.name} ({labels}) is one of the estimates' areas "
                f"({listing(areas, 3)}). Name the right property with map_key= (--map-key); it "
                f"has {listing(self._keys)}."
            )
        return found, f"Shapes in {self.name} are matched to areas by their property {key!r}."

    def _positions(self, areas: list[Any]) -> tuple[str, Array]:
        key = self._choose_key(areas)
        codes, labels = pd.factorize(pd.Series(self._values(key), dtype=object))
        return key, np.r_[match_labels(labels.tolist(), areas, what="map area")[0], -1][codes]

    def _by_last_part(self, areas: list[Any]) -> tuple[str, Array] | None:
        """The area "Coast / Alford" may be the shape "Alford", if no other area or shape is."""
        if not all(SEPARATOR in str(area) for area in areas):
            return None
        last = [str(area).rpartition(SEPARATOR)[2] for area in areas]
        if len(set(map(_loosely, last))) < len(last):
            return None
        key, found = self._positions(last)
        return (key, found) if pd.Index(found[found >= 0]).is_unique else None

    @property
    def _keys(self) -> list[str]:
        """The properties that some shape has a value for."""
        filled = (k for one in self._properties for k, value in one.items() if value is not None)
        return list(dict.fromkeys(filled)) or ["id"]

    def names(self) -> list[str]:
        """Each shape's property "name", in any case, or else nothing."""
        named = ({key.lower(): value for key, value in one.items()} for one in self._properties)
        return [name if isinstance(name := one.get("name"), str) else "" for one in named]

    def touching(self) -> Array:
        """The pairs of shapes (pairs, 2) that share a border or a corner."""
        import shapely

        low, high = shapely.total_bounds(self.shapes).reshape(2, 2)
        gap = _GAP * (high - low).max()
        return shapely.STRtree(self.shapes).query(self.shapes, "dwithin", distance=gap).T

    def _values(self, key: str) -> list[Any]:
        """A key such as "province / district" joins properties, as several columns name an area."""
        parts = [key] if any(key in one for one in self._properties) else key.split(SEPARATOR)
        rows = ([one.get(part) for part in parts] for one in self._properties)
        return [
            None if not all(map(np.isscalar, row)) else join_parts(row) if row[1:] else row[0]
            for row in rows
        ]

    def _choose_key(self, areas: list[Any]) -> str:
        keys = self._keys
        if self._key is not None:
            if self._key not in keys and not set(self._key.split(SEPARATOR)) <= set(keys):
                raise InputError(
                    f"The shapes in {self.name} have no property {self._key!r}, only "
                    f"{listing(keys)}.{suggestion(self._key, keys)}"
                )
            return self._key
        if all(str(area).count(SEPARATOR) == 1 for area in areas):
            keys += [f"{a}{SEPARATOR}{b}" for a in keys[:30] for b in keys[:30] if a != b]
        wanted = {_loosely(area) for area in areas}
        values = {key: list(map(_loosely, self._values(key))) for key in keys}
        hits = {key: len(wanted.intersection(values[key])) for key in keys}
        best = max(keys, key=hits.__getitem__)
        # A row number can match as many numeric codes as the real key, and would scramble the map.
        rivals = [k for k in keys if hits[k] > hits[best] / 2 and values[k] != values[best]]
        if rivals:
            raise InputError(
                f"The areas could be named by {listing(map(repr, [best, *rivals]))} in "
                f"{self.name}. Choose with map_key= (--map-key)."
            )
        return best


def _loosely(label: Any) -> str:
    return loose_key(label).lstrip("0")


def _features(path: Path) -> list[dict[str, Any]]:
    if path.suffix.lower() not in (".shp", ".zip"):
        return list(json.loads(path.read_bytes())["features"])
    return shapefiles.read_features(path)


def _polygons(geometry: Any) -> list[Any]:
    import shapely

    kind = geometry and geometry["type"]
    if kind == "GeometryCollection":
        return [polygon for part in geometry["geometries"] for polygon in _polygons(part)]
    if kind not in ("Polygon", "MultiPolygon"):
        return []
    found = []
    for polygon in filter(
        None, [geometry["coordinates"]] if kind == "Polygon" else geometry["coordinates"]
    ):
        shell, *holes = rings = [np.array(ring, dtype=float)[:, :2] for ring in polygon]
        if not all(np.isfinite(ring).all() for ring in rings):
            raise ValueError
        found.append(shapely.Polygon(shell, holes))
    return found
