"""Finding rows that are the same: within a census, and between a census and its sample."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayessae.data.census import kernels
from bayessae.data.census.places import Places, check_sizes
from bayessae.data.census.store import Cells, Store
from bayessae.data.observations import Survey
from bayessae.errors import InputError, counted, listing, warn
from bayessae.numerics.arrays import Array

_TRIAL_ROWS = 2048
# Of a value's size plus its column's spread. Powers, logs and centring magnify a file's rounding.
_TOLERANCE = 1e-5
_FEW, _NEARLY_ALL = 0.2, 0.9  # Shares of the sample that were not found.


def _hashes(group: Array, x: Array) -> Array:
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
    store: Store, group: Array, x: Array, groups: int
) -> tuple[Array, dict[int, tuple[Array, Array]]]:
    """Give each sampled unit a census unit of its own, with the same group and covariates.

    Returns which units found none, and the removals that take the others out of the store.
    """
    sd = x.std(axis=0) if len(x) else np.ones(x.shape[1])
    # Any direction serves in which different rows seldom coincide.
    direction = np.sqrt(np.arange(x.shape[1]) + np.pi) / np.where(sd > 0, sd, np.inf)
    rows, kind = np.unique(np.column_stack([group, x @ direction, x]), axis=0, return_inverse=True)
    kind, starts = kind.ravel(), np.searchsorted(rows[:, 0], np.arange(groups + 1))
    keys, wanted = rows[:, 1].copy(), rows[:, 2:].copy()
    needed, removals = np.bincount(kind).astype(float), {}
    for position, cells in enumerate(store):
        taken = np.zeros(len(cells.group))
        kernels.take_matches(
            cells.group, cells.units, cells.traits, starts, keys, wanted,
            sd, direction, _TOLERANCE, needed, taken,
        )  # fmt: skip
        removals[position] = (np.flatnonzero(taken), taken[taken > 0])
    return pd.Series(kind).groupby(kind).cumcount().to_numpy() < needed[kind], removals


def take_out_sample(
    store: Store, places: Places, survey: Survey, sample: str, notes: list[str]
) -> bool:
    """Whether every sampled unit is in the store. If so they leave it."""
    inside, areas = places.unit_area >= 0, len(places.areas)
    size = sum(np.bincount(places.group_area[c.group], c.units, areas) for c in store)
    check_sizes(
        places.areas,
        np.bincount(places.unit_area[inside], minlength=areas),
        np.asarray(size),
        "Check the area codes. If the rows are cells, name their count column; if they leave out "
        "the sample, use sample='excluded'; if they are a subsample, sample='unlinked'.",
    )
    every = Cells(places.unit_group, np.ones(len(inside)), survey.x, survey.household_size)
    sampled = every.take(inside)
    lost, removals = find_sample(store, sampled.group, sampled.traits, len(places.group_area))
    if not lost.any():
        store.remove(removals)
        if sample == "auto":
            notes.append(
                "Every sampled unit has a population row with its area and covariates, so its "
                "observed value is used (sample='included')."
            )
        return True
    where = listing((places.areas[i] for i in np.unique(places.unit_area[inside][lost])), 5)
    place = "area, cluster" if survey.roles.cluster else "area"
    fault = (
        f"{lost.sum():,} of {counted(len(lost), 'sampled unit')} have no population row with the "
        f"same {place} and covariates (in {where})"
    )
    if sample == "included":
        raise InputError(f"sample='included', but {fault}. Use sample='unlinked' or 'excluded'.")
    note = (
        f"{fault}, so every row is predicted and no observed value is counted (sample='unlinked')."
    )
    if lost.mean() <= _FEW:
        rows = listing(np.sort(survey.rows[inside][lost]) + 1, 5)
        note = warn(
            f"{note} The others were found. If the population holds the sample, correct these rows "
            f"of the survey: {rows}. If not, say sample='unlinked'."
        )
    notes.append(note)
    if survey.roles.cluster and lost.mean() >= _NEARLY_ALL and (sampled.group >= 0).any():
        notes.append(
            warn(
                f"Codes in {survey.roles.cluster!r} occur in both tables, but hardly a sampled "
                "unit is found under its code. If each table numbers its clusters in its own way, "
                "effects go to the wrong clusters and intervals are too short: give the "
                "population's other codes. If they are the same places, say sample='unlinked'."
            )
        )
    return False
