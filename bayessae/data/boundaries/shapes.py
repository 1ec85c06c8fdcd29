"""The polygons of a map, and which area each belongs to."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from bayessae.data.boundaries import contact
from bayessae.data.boundaries.features import shapes_of
from bayessae.data.boundaries.keys import KeyFinder
from bayessae.data.boundaries.namesakes import check_namesakes
from bayessae.data.boundaries.properties import Properties
from bayessae.data.boundaries.sources import MapSource, read_map
from bayessae.errors import InputError, counted, listing, warn
from bayessae.numerics.arrays import Array

GAPS = "gaps between shapes"  # The topic of their warning.


class Boundaries:
    """`shapes` has a MultiPolygon for each feature, and `key` is the property that names its area.

    Without a key, a property that is named like the data's `area_column` is trusted to be it.
    Coordinates are taken as they are, in degrees or projected, but never split by the antimeridian.
    """

    def __init__(
        self, source: MapSource, key: str | None = None, area_column: str = "", role: str = "map"
    ) -> None:
        import shapely

        self._notes: list[str] = []
        self.name, features = read_map(source, key, role, self._notes)
        self.shapes = shapes_of(features, self.name, self._notes)
        self._table = Properties(features)
        self._properties = self._table.rows
        self._keys = KeyFinder(self._table, self.name, key, area_column)
        if not len(points := shapely.get_coordinates(self.shapes)):
            raise InputError(
                f"There are no polygons in {self.name}. A map needs the areas' outlines as "
                "polygons: points and lines do not serve."
            )
        self.in_degrees = bool((np.abs(points) <= [360, 90]).all())
        if self.in_degrees and np.ptp(points[:, 0] % 360) < np.ptp(points[:, 0]) - 90:
            self.shapes = shapely.transform(self.shapes, lambda p: np.c_[p[:, 0] % 360, p[:, 1]])

    def match(self, areas: list[Any]) -> tuple[Array, list[str]]:
        """Each shape's position in `areas`, or −1, and notes on how they were matched."""
        import shapely

        doubts: list[str] = []
        key, found = self._keys.match(areas, doubts)
        found[shapely.is_empty(self.shapes)] = -1
        doubts += check_namesakes(
            self.shapes,
            self._table,
            lambda: self._touching,
            name=self.name,
            key=key,
            found=found,
            areas=areas,
        )
        how = f"Shapes in {self.name} are matched to areas by their property {key!r}."
        return found, [how, *self._notes, *doubts]

    def other_labels(self, areas: list[Any]) -> list[Any]:
        """Those of the shapes that are none of these `areas`."""
        key, found = self._keys.match(areas, [])
        labels = zip(self._table.values(key), found, strict=True)
        return list(dict.fromkeys(label for label, at in labels if at < 0 and label is not None))

    def warn_of_absent(self, found: Array, areas: list[Any]) -> list[str]:
        """A warning, if `match` found no shape for some areas."""
        if not (absent := [areas[at] for at in np.setdiff1d(np.arange(len(areas)), found)]):
            return []
        return [
            warn(
                f"The map has no shape for {counted(len(absent), 'area')}: {listing(absent)}. "
                "Check their labels, and that their features have polygons.",
                topic="shapes",
            )
        ]

    def names(self) -> list[str]:
        """Each shape's property "name", in any case, or else nothing."""
        named = ({key.lower(): value for key, value in one.items()} for one in self._properties)
        return [name if isinstance(name := one.get("name"), str) else "" for one in named]

    def neighbours(self, areas: list[Any], notes: list[str]) -> Array:
        """The pairs of positions in `areas` (pairs, 2) whose shapes share a border or a corner."""
        found, said = self.match(areas)
        notes += [*said, "Areas are neighbours if their shapes share a border or a corner."]
        notes += self.warn_of_absent(found, areas)
        pairs = found[self._touching]
        pairs = pairs[(pairs >= 0).all(axis=1) & (pairs[:, 0] != pairs[:, 1])]
        if missed := contact.near_misses(self.shapes, found, set(map(tuple, pairs.tolist()))):
            notes.append(self._warn_of_gaps(missed, pairs, areas))
        return pairs

    @cached_property
    def _touching(self) -> Array:
        return contact.touching(self.shapes)

    def _warn_of_gaps(self, missed: list[list[int]], pairs: Array, areas: list[Any]) -> str:
        examples = listing((f"{areas[first]} and {areas[second]}" for first, second in missed), 4)
        islands = [areas[at] for at in np.setdiff1d(missed, pairs)]
        alone = f" That leaves {counted(len(islands), 'area')} as islands: {listing(islands)}."
        alone = alone if islands else ""
        return warn(
            f"In {self.name}, hairline gaps keep {counted(len(missed), 'pair')} of areas from "
            f"touching, so they do not count as neighbours: {examples}.{alone} "
            "If they do share a border, close the gaps (snap the shapes to each other in a GIS "
            "program), or give the neighbours as a table of pairs.",
            topic=GAPS,
        )
