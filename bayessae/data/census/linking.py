"""Finding rows that are the same: within a census, and between a census and its sample."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayessae.data.census import kernels
from bayessae.data.census.places import Places, check_sizes
from bayessae.data.census.store import Cells, Store
from bayessae.data.observations import Survey
from bayessae.errors import InputError, counted, listing, warn
from bayessae.numerics.arrays import Array
from bayessae.runtime.threads import in_order

_TRIAL_ROWS = 2048
# Of a value's size plus its column's spread. Powers, logs and centring magnify a file's rounding.
_TOLERANCE = 1e-5
_FEW, _NEARLY_ALL = 0.2, 0.9  # Shares of the sample that were not found.


def row_hashes(group: Array, x: Array) -> Array:
    with np.errstate(over="ignore"):
        rounded = np.ascontiguousarray(x, dtype=np.float32)
    rounded += 0  # Turns −0 into 0.
    hashes = np.empty(len(group), dtype=np.uint64)
    kernels.row_hashes(group, rounded.view(np.uint32), hashes)
    return hashes


def collapse(cells: Cells) -> Cells:
    """Merge identical rows, if that at least halves their number."""
    head = cells.take(slice(_TRIAL_ROWS)).traits
    if len(pd.unique(row_hashes(np.zeros(len(head), dtype=np.int64), head))) > 0.75 * len(head):
        return cells
    codes, distinct = pd.factorize(row_hashes(cells.group, cells.traits))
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
    key = np.einsum("ij,j->i", x, direction)
    order = np.argsort(key)
    order = order[np.argsort(group[order], kind="stable")]
    group, key, x = group[order], key[order], x[order]
    # Identical units are one kind, so that a search passes over them in one step.
    opens = np.ones(len(x), dtype=bool)
    opens[1:] = (group[1:] != group[:-1]) | (x[1:] != x[:-1]).any(axis=1)
    kind, first = np.cumsum(opens) - 1, np.flatnonzero(opens)
    starts, wanted = np.searchsorted(group[first], np.arange(groups + 1)), x[first]
    needed, removals = np.bincount(kind).astype(float), {}
    may_match = _screen(group, key, 2 * _TOLERANCE * (np.abs(x) + sd) @ direction, direction)
    for position, (rows, cells) in enumerate(in_order(may_match, store)):
        taken = np.zeros(len(rows))
        kernels.take_matches(
            cells.group, cells.units, cells.traits, starts, key[first], wanted,
            sd, direction, _TOLERANCE, needed, taken,
        )  # fmt: skip
        removals[position] = (rows[taken > 0], taken[taken > 0])
    lost = np.empty(len(x), dtype=bool)
    lost[order] = np.arange(len(x)) - first[kind] < needed[kind]
    return lost, removals


def _screen(
    group: Array, key: Array, reach: Array, direction: Array
) -> Callable[[Cells], tuple[Array, Cells]]:
    """A quick test that passes every row within `reach` of a sampled unit's key, and few others."""
    step = 2 * reach.max(initial=1e-300)
    marked = np.zeros(1 << (32 * len(key)).bit_length(), dtype=bool)
    for end in (key - reach, key + reach):
        kernels.screen(group, end, step, marked, marked, True)

    def may_match(cells: Cells) -> tuple[Array, Cells]:
        passed = np.empty(len(cells.group), dtype=bool)
        kernels.screen(cells.group, cells.traits @ direction, step, marked, passed, False)
        return (rows := np.flatnonzero(passed)), cells.take(rows)

    return may_match


def take_out_sample(
    store: Store, units: Array, places: Places, survey: Survey, sample: str, notes: list[str]
) -> bool:
    """Whether every sampled unit is in the store, whose groups have `units`. If so they leave."""
    inside, areas = places.unit_area >= 0, len(places.areas)
    check_sizes(
        places.areas,
        np.bincount(places.unit_area[inside], minlength=areas),
        np.bincount(places.group_area, units, areas),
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
    has_clusters = len(places.group_clusters) > 0
    place = "area, cluster" if has_clusters else "area"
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
            f"{note} The other sampled units were found, so these few may be errors in the data. "
            "It costs some precision where much of an area was sampled. If the population holds "
            f"the sample, correct these rows of the survey: {rows}. If not, give "
            "sample='unlinked'."
        )
    notes.append(note)
    if has_clusters and lost.mean() >= _NEARLY_ALL and (sampled.group >= 0).any():
        notes.append(
            warn(
                f"Codes in {survey.roles.cluster!r} occur in both tables, but hardly a sampled "
                "unit is found under its code. If each table numbers its clusters in its own way, "
                "effects go to the wrong clusters and intervals are too short: give the "
                "population's other codes. If they are the same places, say sample='unlinked'."
            )
        )
    return False
