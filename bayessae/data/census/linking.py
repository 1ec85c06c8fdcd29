"""Finding rows that are the same: within a census, and between a census and its sample."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayessae.data.census import kernels
from bayessae.data.census.store import Cells, Store
from bayessae.numerics.arrays import Array

_TRIAL_ROWS = 2048


def _hashes(group: Array, x: Array) -> Array:
    """Single precision, so that a value written with fewer digits in one file still matches."""
    with np.errstate(over="ignore"):
        rounded = np.ascontiguousarray(x, dtype=np.float32)
    rounded += 0  # Turns −0 into 0.
    hashes = np.empty(len(group), dtype=np.uint64)
    kernels.row_hashes(group, rounded.view(np.uint32), hashes)
    return hashes


def collapse(cells: Cells) -> Cells:
    """Merge identical rows, if that at least halves their number."""
    head = cells.take(slice(_TRIAL_ROWS)).traits
    if len(pd.unique(_hashes(np.zeros(len(head), dtype=np.int64), head))) > 0.75 * len(head):
        return cells
    codes, distinct = pd.factorize(_hashes(cells.group, cells.traits))
    if 2 * len(distinct) > len(codes):
        return cells
    example = np.empty(len(distinct), dtype=np.int64)
    example[codes] = np.arange(len(codes))
    merged = cells.take(example)._replace(units=np.bincount(codes, cells.units))
    same = np.array_equal(merged.traits[codes], cells.traits)
    return merged if same and np.array_equal(merged.group[codes], cells.group) else cells


def find_sample(
    store: Store, group: Array, x: Array
) -> tuple[Array, dict[int, tuple[Array, Array]]]:
    """Give each sampled unit a census unit of its own, with the same group and covariates.

    Returns which units found none, and the removals that take the others out of the store.
    """
    key, distinct = pd.factorize(_hashes(group, x))
    index, needed = pd.Index(distinct), np.bincount(key).astype(float)
    removals = {}
    for position, cells in enumerate(store):
        found = index.get_indexer(_hashes(cells.group, cells.traits))
        rows = np.flatnonzero(found >= 0)
        keys, available = found[rows], cells.units[rows]
        earlier = pd.Series(available).groupby(keys).cumsum().to_numpy() - available
        taken = np.clip(needed[keys] - earlier, 0, available)
        needed -= np.bincount(keys, taken, len(needed))
        removals[position] = (rows[taken > 0], taken[taken > 0])
    return pd.Series(key).groupby(key).cumcount().to_numpy() < needed[key], removals
