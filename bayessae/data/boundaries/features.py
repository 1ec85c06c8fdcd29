"""What every format of boundaries is read into."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from bayessae.errors import InputError, counted
from bayessae.numerics.arrays import Array

FEWEST_CORNERS = 3


class Feature(NamedTuple):
    """A shape and its record. A polygon is a list of rings of points: its shore, then its holes."""

    polygons: list[list[Any]]
    properties: dict[str, Any]
    row: int  # Its place in the file, counted from 0 and with any deleted records.
    id: Any = None  # What GeoJSON keeps beside the properties.
    primary_key: str | None = None  # The property by which a database numbers its rows.


def shapes_of(features: list[Feature], name: str, notes: list[str]) -> Array:
    """A MultiPolygon for each feature, which is empty if the feature has no polygon."""
    import shapely

    shapes, collapsed = np.empty(len(features), dtype=object), 0
    for at, feature in enumerate(features):
        polygons = []
        for rings in filter(len, feature.polygons):
            # Simplifying a map can leave an islet or a lake as one or two points.
            kept = [_points(one, feature, name) for one in rings if len(one) >= FEWEST_CORNERS]
            collapsed += len(rings) - len(kept)
            if len(rings[0]) >= FEWEST_CORNERS:
                polygons.append(shapely.Polygon(kept[0], kept[1:]))
        shapes[at] = shapely.MultiPolygon(polygons)
    if collapsed:
        notes.append(
            f"Left out {counted(collapsed, 'outline')} in {name} with fewer than three points, "
            "too few to enclose any land."
        )
    return shapes


def _points(ring: Any, feature: Feature, name: str) -> Array:
    """Without heights or measures, which some points may have and others lack."""
    try:
        points = np.array([point[:2] for point in ring], dtype=float)
    except (ValueError, TypeError, LookupError, OverflowError):
        points = np.zeros(0)
    if points.shape[1:] != (2,) or not np.isfinite(points).all():
        raise InputError(
            f"Shape {feature.row + 1:,} of {name} has coordinates that are not pairs of finite "
            "numbers. Repair that shape, or export the map again."
        )
    return points
