"""Which shapes touch, and which only miss each other by a fault in the drawing."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayessae.numerics.arrays import Array

_ROUNDING = 1e-6  # Of the map's extent. Files round coordinates, so borders seldom meet exactly.
_HAIRLINE = 0.005  # Of the smaller shape's width. Rivers and straits on a map are mostly wider.
_SHORTEST_BORDER = 20  # In hairlines. Corners that nearly meet are close for only a few.


def touching(shapes: Array) -> Array:
    """The pairs of shapes (pairs, 2) that share a border or a corner, in both orders."""
    import shapely

    return shapely.STRtree(shapes).query(shapes, "dwithin", distance=_rounding(shapes)).T


def near_misses(shapes: Array, area: Array, neighbours: set[tuple[int, int]]) -> list[list[int]]:
    """The pairs of areas that are not `neighbours`, and have only a hairline gap between them.

    `area` has each shape's, or −1. `neighbours` has both orders of each pair.
    """
    import shapely

    tree, hairline = shapely.STRtree(shapes), _HAIRLINE * np.sqrt(shapely.area(shapes))
    rounding, with_neighbour = _rounding(shapes), {one for one, _ in neighbours}
    missed: set[tuple[int, int]] = set()
    for small, large in tree.query(shapes, "dwithin", distance=hairline).T:
        first, second = pair = tuple(sorted((int(area[small]), int(area[large]))))
        if first < 0 or first == second or pair in neighbours or pair in missed:
            continue
        if hairline[small] > hairline[large]:
            continue
        shore = _open_shore(tree, small, large, hairline[small], rounding)
        is_island = not with_neighbour.issuperset(pair)
        if shore.length > (0 if is_island else _SHORTEST_BORDER * hairline[small]):
            missed.add((first, second))
    return sorted(map(list, missed))


def _open_shore(tree: Any, own: int, other: int, reach: float, rounding: float) -> Any:
    """The part of a shape's outline that is near another shape, and has no third one along it."""
    import shapely

    def around(line: Any, shape: int, distance: float) -> Any:
        # Outlines serve even where the polygons are invalid, and clipping keeps long ones quick.
        box = np.array(line.bounds) + 2 * distance * np.array([-1, -1, 1, 1])
        return shapely.clip_by_rect(tree.geometries[shape].boundary, *box).buffer(distance, 2)

    outline = tree.geometries[own].boundary
    shore = outline.intersection(around(outline, other, reach))
    for third in tree.query(shore, "dwithin", distance=rounding):
        if third != own and not shore.is_empty:
            shore = shore.difference(around(shore, third, rounding))
    return shore


def _rounding(shapes: Array) -> float:
    import shapely

    low, high = shapely.total_bounds(shapes).reshape(2, 2)
    return float(_ROUNDING * (high - low).max())
