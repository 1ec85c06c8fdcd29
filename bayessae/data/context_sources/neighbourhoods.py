"""Columns that vary smoothly over a map, so that an area borrows from those near it.

They are the smoothest eigenvectors of the graph's Laplacian, each over the root of its eigenvalue.
With all of them, the block would be an intrinsic conditional autoregression.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array

from bayessae.data.context import MOST_COLUMNS, Labels, Measures
from bayessae.data.labels import match_labels
from bayessae.data.neighbours import Neighbours, further_areas, read_neighbours, warn_of_islands
from bayessae.data.observations import Survey
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array

_MOST_FOR_DENSE = 1500  # Areas.
_SPARE = 8  # Further eigenvectors, among which those tied with the last are found.


def neighbourhoods(
    survey: Survey, to_predict: Labels | None, source: Neighbours, key: str | None, notes: list[str]
) -> Measures:
    """Without places `to_predict`, the unsampled areas are whichever the source names."""
    column = survey.roles.area
    if to_predict is None:
        others = further_areas(source, survey.areas, key, column)
    else:
        every = list(dict.fromkeys(to_predict.areas))
        found = match_labels(every, survey.areas, what="area")[0]
        others = [label for label, at in zip(every, found, strict=True) if at < 0]
    areas = [*survey.areas, *others]
    adjacent = read_neighbours(source, areas, notes, key, column)
    if not adjacent.nnz:
        raise InputError("No two areas are neighbours. Check the pairs, or that the shapes touch.")
    notes += warn_of_islands(adjacent, areas)
    patterns = smooth_patterns(adjacent)
    names = tuple(f"pattern {i + 1}" for i in range(patterns.shape[1]))
    return Measures("neighbours", names, Labels(areas), patterns, is_scaled=True)


def smooth_patterns(adjacent: csr_array) -> Array:
    """(areas, k), scaled so that the average row has a length of 1. An island's row is zero."""
    from scipy.sparse.csgraph import connected_components

    part = connected_components(adjacent, directed=False)[1]
    found = []
    for members in (np.flatnonzero(part == i) for i in np.flatnonzero(np.bincount(part) > 1)):
        values, vectors = _lowest_modes(adjacent[members][:, members])
        found += [(value, members, vector) for value, vector in zip(values, vectors.T, strict=True)]
    found.sort(key=lambda one: one[0])
    # Cutting between equal eigenvalues, as a regular grid has, would depend on the areas' order.
    last = found[:MOST_COLUMNS][-1][0] * (1 + 1e-8)
    found = [one for one in found if one[0] <= last]
    patterns = np.zeros((len(part), len(found)))
    for column, (value, members, vector) in enumerate(found):
        patterns[members, column] = vector / np.sqrt(value)
    return patterns / np.sqrt((patterns**2).sum(axis=1).mean())


def _lowest_modes(adjacent: Any) -> tuple[Array, Array]:
    """Of one connected part, without the constant."""
    from scipy.linalg import eigh
    from scipy.sparse.linalg import eigsh

    size = adjacent.shape[0]
    laplacian = diags_array(adjacent.sum(axis=1)) - adjacent
    count = min(MOST_COLUMNS + _SPARE + 1, size)
    if size <= _MOST_FOR_DENSE:
        values, vectors = eigh(laplacian.toarray(), subset_by_index=(0, count - 1))
    else:
        start = np.cos(np.arange(size))  # A fixed one, so that the result is the same every time.
        values, vectors = eigsh(laplacian.tocsc(), count, sigma=-1e-6, v0=start)
    kept = np.argsort(values)[1:]
    return values[kept], vectors[:, kept]
