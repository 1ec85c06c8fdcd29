"""Several shapes with one label: the parts of one area, or different places with the same name."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from bayessae.data.boundaries.properties import Properties
from bayessae.data.labels import loose_key
from bayessae.errors import InputError, counted, listing, warn
from bayessae.numerics.arrays import Array

_REMEDY = (
    "If they are different places, remove the shape that is not your area, or give each a label "
    "of its own. If they are parts of one area, merge them into one feature (dissolve, in QGIS or "
    "GeoPandas)."
)


def check_namesakes(
    shapes: Array,
    properties: Properties,
    touching: Callable[[], Array],
    *,
    name: str,
    key: str,
    found: Array,
    areas: list[Any],
) -> list[str]:
    """Refuse shapes that seem to be different places, and give notes on those that are merged."""
    repeated = np.flatnonzero(np.bincount(found[found >= 0]) > 1)
    if not len(repeated):
        return []
    evidence = _Evidence(shapes, properties, touching(), key, found)
    doubts = []
    for area in repeated:
        members = np.flatnonzero(found == area)
        if evidence.share_code_and_name(members):
            continue
        difference, distant = evidence.difference(members), evidence.distant_piece(members)
        inland = evidence.inland_pieces(members)
        seen = f"{len(members)} shapes in {name} have the {key!r} {areas[area]!r}"
        if difference and (distant or inland > 1):
            raise InputError(f"{seen}, but they lie apart and {difference}. {_REMEDY}")
        if distant and inland > 1:
            raise InputError(f"{seen}, but they lie far apart, among other shapes. {_REMEDY}")
        if distant:
            doubts.append(f"{seen} and are taken as one area, though they lie far apart.")
        elif difference and evidence.is_one_piece(members):
            doubts.append(f"{seen} and are taken as one area, though they {difference}.")
    notes = [
        f"Several shapes in {name} are taken together for {counted(len(repeated), 'area')}: "
        f"{listing(areas[at] for at in repeated)}."
    ]
    if doubts:
        more = f" There are like doubts about {counted(len(doubts) - 1, 'other area')}."
        notes.append(warn(f"{doubts[0]}{more * (len(doubts) > 1)} {_REMEDY}", topic="twin shapes"))
    return notes


class _Evidence:
    """A piece is a run of touching shapes that have one area's label."""

    def __init__(
        self, shapes: Array, properties: Properties, touching: Array, key: str, found: Array
    ) -> None:
        import shapely

        self._shapes, self._properties, self._found = shapes, properties, found
        first, second = touching.T
        own = (found[first] == found[second]) & ((found[first] >= 0) | (first == second))
        links = coo_array((np.ones(own.sum()), (first[own], second[own])), (len(shapes),) * 2)
        self._piece = connected_components(links, directed=False)[1]
        self._inland = set(self._piece[first[~own]])
        self._typical_span = np.median([_span(one) for one in shapes[~shapely.is_empty(shapes)]])
        others = (one for one in properties.keys if one not in properties.parts(key))
        self._labels = {one: properties.values(one) for one in others if properties.is_label(one)}
        # In a map of communes that is keyed by district, their own names say nothing of namesakes.
        for one in [one for one in self._labels if self._varies_within_most_areas(one)]:
            del self._labels[one]
        self._confirming = [
            one
            for one in self._labels
            if properties.has_digits(one) != properties.has_digits(key) and self._names_areas(one)
        ]

    def share_code_and_name(self, members: Array) -> bool:
        """Namesakes share a name or a code. Only the parts of one place share both."""
        return any(len(self._distinct(one, members)) == 1 for one in self._confirming)

    def difference(self, members: Array) -> str:
        """In words, a label on which the shapes disagree."""
        for key in self._labels:
            if len(values := self._distinct(key, members)) > 1:
                return f"differ in {key!r} ({listing(map(repr, values), 3)})"
        return ""

    def is_one_piece(self, members: Array) -> bool:
        return len(set(self._piece[members])) == 1

    def inland_pieces(self, members: Array) -> int:
        """How many of the pieces touch other shapes, and so would bring neighbours."""
        return len(self._inland.intersection(self._piece[members]))

    def distant_piece(self, members: Array) -> bool:
        """Whether the pieces cannot be joined by steps of about an area's width."""
        import shapely

        if self.is_one_piece(members):
            return False
        shapes = self._shapes[members]
        step = max(self._typical_span, *map(_span, shapes))
        near = shapely.STRtree(shapes).query(shapes, "dwithin", distance=step)
        links = coo_array((np.ones(near.shape[1]), tuple(near)), (len(shapes),) * 2)
        return bool(connected_components(links, directed=False)[0] > 1)

    def _distinct(self, key: str, members: Array) -> list[Any]:
        values = (self._labels[key][at] for at in members)
        return list({loose_key(one): one for one in values if one is not None}.values())

    def _varies_within_most_areas(self, key: str) -> bool:
        first: dict[int, Any] = {}
        varied = {
            area
            for area, piece, value in zip(self._found, self._piece, self._labels[key], strict=True)
            if first.setdefault(piece, value) != value
        }
        return 2 * len(varied) > len(set(self._found) - {-1})

    def _names_areas(self, key: str) -> bool:
        """Whether every shape of an area has a value, and no two areas have the same."""
        pairs = {
            (value, area)
            for value, area in zip(self._labels[key], self._found, strict=True)
            if area >= 0
        }
        values = {value for value, _ in pairs}
        return None not in values and len(values) == len(pairs)


def _span(shape: Any) -> float:
    left, bottom, right, top = shape.bounds
    return float(np.hypot(right - left, top - bottom))
