"""The matrix of which areas are neighbours."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from bayessae.data.boundaries import Boundaries, MapSource, is_map
from bayessae.data.files.tables import Source
from bayessae.data.labels import loose_key, match_labels
from bayessae.data.neighbours.grid import AreaLabels, refusal
from bayessae.data.neighbours.layouts import pairs_in
from bayessae.data.neighbours.sources import read_grid
from bayessae.errors import EstimationWarning, InputError, counted, listing, warn
from bayessae.numerics.arrays import Array

Neighbours: TypeAlias = (
    Source | MapSource | Boundaries | Collection[Collection[Any]] | Mapping[Any, Collection[Any]]
)


class NeighbourPairs(list[list[Any]]):
    """Pairs of labels, which print as a name since they are many."""

    def __repr__(self) -> str:
        return "neighbours"


def read_neighbours(
    source: Any, areas: list[Any], notes: list[str], key: str | None = None, area_column: str = ""
) -> csr_array:
    """The symmetric 0/1 matrix of which `areas` are neighbours, from any kind of `Neighbours`."""
    if is_map(source):
        source = Boundaries(source, key, area_column, "neighbours")
    elif key is not None:
        raise InputError("map_key= names a property of a map, and neighbours= is not a map.")
    if isinstance(source, Boundaries):
        pairs = source.neighbours(areas, notes)
    else:
        pairs = _listed(source, areas, notes)
    pairs = pairs[(pairs >= 0).all(axis=1) & (pairs[:, 0] != pairs[:, 1])]
    pairs = np.unique(np.r_[pairs, pairs[:, ::-1]], axis=0)
    return csr_array((np.ones(len(pairs)), tuple(pairs.T)), (len(areas), len(areas)))


def further_areas(source: Any, areas: list[Any], key: str | None, area_column: str) -> list[Any]:
    """The labels in a source that are none of these `areas`."""
    with warnings.catch_warnings(action="ignore", category=EstimationWarning):
        if is_map(source):
            source = Boundaries(source, key, area_column, "neighbours")
        if isinstance(source, Boundaries):
            return source.other_labels(areas)
        known = AreaLabels(areas)
        labels = pd.factorize(pairs_in(read_grid(source, known, []), known, []).ravel())[1]
    return list(labels[match_labels(labels.tolist(), areas, what="neighbour", merge=True)[0] < 0])


def warn_of_islands(adjacent: csr_array, areas: list[Any]) -> list[str]:
    """A note of the areas with no neighbour, which is a warning if they are most."""
    if not (islands := [areas[i] for i in np.flatnonzero(adjacent.sum(axis=1) == 0)]):
        return []
    note = (
        f"There is no neighbour for {counted(len(islands), 'area')}, whose effects are "
        f"independent of the others: {listing(islands)}."
    )
    if 2 * len(islands) > len(areas):
        return [warn(f"{note} Check that the pairs are complete, or that the shapes touch.")]
    return [note]


def _listed(source: Any, areas: list[Any], notes: list[str]) -> Array:
    known = AreaLabels(areas)
    grid = read_grid(source, known, notes)
    labels = pairs_in(grid, known, notes)
    codes, distinct = pd.factorize(labels.ravel())
    found, said = match_labels(distinct.tolist(), areas, what="neighbour", merge=True)
    notes += said
    if (found < 0).all():
        raise known.none_in(grid.name, distinct)
    if len(unknown := distinct[found < 0]):
        _refuse_positions(distinct, areas, grid.name)
        notes.append(
            warn(
                f"Of the areas in {grid.name}, {len(unknown):,} are not in the model's data, so "
                f"their pairs are left out: {listing(unknown)}. Check the spelling, or add their "
                f"rows."
            )
        )
    return np.r_[found, -1][codes].reshape(-1, 2)


def _refuse_positions(labels: Array, areas: list[Any], name: str) -> None:
    """Positions that count from 0 match all but one of the areas that count from 1."""
    positions = {str(at) for at in range(len(areas))}
    used = set(map(loose_key, labels))
    if "0" not in set(map(loose_key, areas)) and {"0", str(len(areas) - 1)} <= used <= positions:
        raise refusal(
            f"The labels in {name} run from 0 to {len(areas) - 1}, and no area is called 0, so "
            "they look like row numbers. Replace them with the areas' own labels."
        )


def row_standardised(adjacent: csr_array) -> csr_array:
    """W, whose rows add up to 1. An island's is zero."""
    return csr_array(adjacent / np.maximum(adjacent.sum(axis=1), 1)[:, None])
