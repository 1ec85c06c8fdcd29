"""Maps of estimates from a GeoJSON file."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.path import Path as Outline

from bayessae.data.labels import fold, match_labels
from bayessae.errors import InputError, counted, listing, suggestion, warn
from bayessae.numerics.arrays import Array
from bayessae.results.plots import panels
from bayessae.runtime.storage import Location


class Shapes:
    """The polygons of a GeoJSON file. `key` is the property that names each one's area."""

    def __init__(self, path: Location, key: str | None = None) -> None:
        self._name, self._key = Path(path).name, key
        try:
            features = json.loads(Path(path).read_bytes())["features"]
            self._outlines = [_outline(feature.get("geometry")) for feature in features]
            self._properties = [
                {"id": f.get("id"), **(f.get("properties") or {})} for f in features
            ]
        except OSError as error:
            raise InputError(f"Cannot read the map {path}: {error.strerror}.") from None
        except (ValueError, KeyError, TypeError, AttributeError, IndexError, RecursionError):
            raise InputError(
                f"{self._name} is not a GeoJSON FeatureCollection of polygons. A shapefile or a "
                "TopoJSON file must be converted first."
            ) from None
        if not any(len(outline.vertices) for outline in self._outlines):  # type: ignore[arg-type]
            raise InputError(f"There are no polygons in {self._name}.")

    def match(self, areas: list[Any]) -> tuple[Array, list[str]]:
        """Each shape's position in `areas`, or −1, and notes on what did not match."""
        key = self._choose_key(areas)
        values = [one.get(key) for one in self._properties]
        codes, labels = pd.factorize(
            pd.Series([v if np.isscalar(v) else None for v in values], dtype=object)
        )
        found = np.r_[match_labels(labels.tolist(), areas, what="map area")[0], -1][codes]
        if (found < 0).all():
            raise InputError(
                f"No {key!r} in {self._name} ({listing(labels, 3)}) is one of the estimates' areas "
                f"({listing(areas, 3)}). Name the right property with map_key= (--map-key)."
            )
        notes = [f"Shapes in {self._name} are matched to areas by their property {key!r}."]
        if absent := [areas[i] for i in np.setdiff1d(np.arange(len(areas)), found)]:
            notes.append(
                warn(f"The map has no shape for {counted(len(absent), 'area')}: {listing(absent)}.")
            )
        if spare := int((found < 0).sum()):
            notes.append(f"There is no estimate for {counted(spare, 'shape')}, drawn in grey.")
        return found, notes

    def _choose_key(self, areas: list[Any]) -> str:
        keys = list(dict.fromkeys(key for one in self._properties for key in one))
        if self._key is not None:
            if self._key not in keys:
                raise InputError(
                    f"The shapes in {self._name} have no property {self._key!r}, only "
                    f"{listing(keys)}.{suggestion(self._key, keys)}"
                )
            return self._key
        wanted = {_loosely(area) for area in areas}
        values = {key: [_loosely(one.get(key)) for one in self._properties] for key in keys}
        hits = {key: len(wanted.intersection(values[key])) for key in keys}
        best = max(keys, key=hits.__getitem__)
        # A row number can match as many numeric codes as the real key, and would scramble the map.
        rivals = [k for k in keys if hits[k] > hits[best] / 2 and values[k] != values[best]]
        if rivals:
            raise InputError(
                f"The areas could be named by {listing(map(repr, [best, *rivals]))} in "
                f"{self._name}. Choose with map_key= (--map-key)."
            )
        return best

    def plot(self, found: Array, rows: pd.DataFrame, title: str) -> Figure:
        """The estimate and the CV. `rows` has one row for each of the matched areas."""
        points = np.concatenate([outline.vertices for outline in self._outlines])
        low, high = points.min(axis=0), points.max(axis=0)
        degrees = np.abs(points[:, 0]).max() <= 360 and np.abs(points[:, 1]).max() <= 90
        aspect = 1 / np.cos(np.radians((low[1] + high[1]) / 2)) if degrees else 1
        views = ((rows["estimate"], title, "viridis"), (100 * rows["cv"], "CV (%)", "OrRd"))
        with panels(2, 2, 5, 4.4) as (figure, every):
            for axes, (values, name, colours) in zip(every, views, strict=True):
                shapes = PathCollection(self._outlines, cmap=colours, edgecolors="0.35")
                shapes.set(linewidth=min(0.4, 12 / len(found) ** 0.7), transform=axes.transData)
                shapes.set_array(np.r_[values, np.nan][found])
                shapes.set_cmap(shapes.get_cmap().with_extremes(bad="0.85"))
                axes.add_collection(shapes, autolim=False)
                axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect=aspect, title=name)
                axes.set_axis_off()
                figure.colorbar(shapes, ax=axes, shrink=0.7)
        return figure


def _loosely(label: Any) -> str:
    return fold(str(label)).removesuffix(".0").lstrip("0")


def _outline(geometry: Any) -> Outline:
    kind = geometry and geometry["type"]
    if kind == "GeometryCollection":
        return Outline.make_compound_path(*map(_outline, geometry["geometries"]))
    polygons: list[Any] = []
    if kind in ("Polygon", "MultiPolygon"):
        polygons = [geometry["coordinates"]] if kind == "Polygon" else geometry["coordinates"]
    rings = []
    for polygon in polygons:
        for i, ring in enumerate(polygon):
            x, y = np.array(ring, dtype=float)[:, :2].T
            if not np.isfinite([x, y]).all():
                raise ValueError
            # A hole shows only if it runs against its outer ring, which files do not promise.
            step = 1 if (x[:-1] @ y[1:] > y[:-1] @ x[1:]) == (i == 0) else -1
            rings.append(Outline(np.column_stack([x, y])[::step], closed=True))
    return Outline.make_compound_path(*rings)
