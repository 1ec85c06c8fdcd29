"""Which areas border on which: from a table of pairs, or from a boundary file."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from bayessae.data.boundaries import Boundaries, is_boundary_file
from bayessae.data.files.tables import Source, open_table
from bayessae.data.labels import match_labels
from bayessae.errors import InputError, counted, listing, warn
from bayessae.numerics.arrays import Array

Neighbours: TypeAlias = Source | Boundaries | Sequence[Sequence[Any]]
_FEWEST_FOR_A_MATRIX = 8


class Pairs(list[list[Any]]):
    """Pairs of labels, which print as a name since they are many."""

    def __repr__(self) -> str:
        return "neighbours"


def read_neighbours(
    source: Neighbours, areas: list[Any], notes: list[str], key: str | None = None
) -> csr_array:
    """The symmetric 0/1 matrix of which `areas` are neighbours."""
    if is_boundary_file(source):
        source = Boundaries(source, key)  # type: ignore[arg-type]
    elif key is not None:
        raise InputError("map_key= names a property of a boundary file, and neighbours= is none.")
    if isinstance(source, Boundaries):
        found, note = source.match(areas)
        pairs = found[source.touching()]
        notes += [note, "Areas are neighbours if their shapes share a border or a corner."]
        if absent := [areas[i] for i in np.setdiff1d(np.arange(len(areas)), found)]:
            notes.append(
                warn(
                    f"The map has no shape for {counted(len(absent), 'area')}: {listing(absent)}. "
                    f"Check their labels.",
                    topic="shapes",
                )
            )
    else:
        pairs = _listed(source, areas, notes)
    pairs = pairs[(pairs >= 0).all(axis=1) & (pairs[:, 0] != pairs[:, 1])]
    pairs = np.unique(np.r_[pairs, pairs[:, ::-1]], axis=0)
    return csr_array((np.ones(len(pairs)), tuple(pairs.T)), (len(areas), len(areas)))


def _listed(source: Any, areas: list[Any], notes: list[str]) -> Array:
    if isinstance(source, list | tuple) and all(isinstance(one, list | tuple) for one in source):
        source = pd.DataFrame(source, dtype=object).rename(columns=str)
    table = open_table(source, "neighbours")
    if len(names := table.columns[:2]) < 2:
        raise InputError(f"The first two columns of {table.name} must hold pairs of areas.")
    if len(table.columns) >= max(len(areas), _FEWEST_FOR_A_MATRIX):
        raise InputError(
            f"With a column for each area, {table.name} looks like a matrix of neighbours. Give a "
            "row for each pair of areas instead, or a boundary file."
        )
    labels = table.read(names, labels=names).astype(object).to_numpy()
    codes, distinct = pd.factorize(labels.ravel())
    found, said = match_labels(distinct.tolist(), areas, what="neighbour", merge=True)
    notes += [*table.notes, *said]
    if (found < 0).all():
        raise InputError(
            f"No label in the first two columns of {table.name} ({listing(distinct, 3)}) is one of "
            f"the model's areas ({listing(areas, 3)})."
        )
    if table.columns[2:]:
        notes.append(
            f"Of {table.name}, only the first two columns are used: neighbours count alike."
        )
    if len(unknown := distinct[found < 0]):
        notes.append(
            warn(
                f"Of the areas in {table.name}, {len(unknown):,} are not in the model's data, so "
                f"their pairs are left out: {listing(unknown)}. Check the spelling, or add their "
                f"rows."
            )
        )
    return np.r_[found, -1][codes].reshape(-1, 2)


def row_standardised(adjacent: csr_array) -> csr_array:
    """W, whose rows add up to 1. An island's is zero."""
    return csr_array(adjacent / np.maximum(adjacent.sum(axis=1), 1)[:, None])
