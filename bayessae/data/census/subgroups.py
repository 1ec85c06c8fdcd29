"""A census for each subgroup, such as women: its own units, in the places that have any.

Whatever serves a census then serves a subgroup.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data import cleaning
from bayessae.data.census.linking import take_out_sample
from bayessae.data.census.places import Census, Places, Subgroup
from bayessae.data.census.records import Reading, Shelf, read_shelves, with_totals
from bayessae.data.groups import Groups
from bayessae.data.labels import factorize, match_labels
from bayessae.data.observations import Survey, UnitSurvey
from bayessae.data.subgroups import Key, members_of_subgroups
from bayessae.data.translation import Translation
from bayessae.errors import InputError, listing, muted
from bayessae.numerics.arrays import Array


def split(whole: Census, survey: Survey, how: Reading) -> tuple[Census, ...]:
    """In label order. It reads the table once more, so that `whole` is what it always is."""
    assert isinstance(survey, UnitSurvey)
    notes: list[str] = []
    with muted():  # The first reading has said it all.
        shelves, units, _ = read_shelves(whole.table, survey, how, [])
    sampled = np.bincount(_sampled_groups(whole.places), minlength=len(units))
    is_linked = whole.observed and how.sample != "excluded"
    if not np.array_equal(units - is_linked * sampled, whole.size_power(0)):
        raise InputError(
            f"Some rows of {whole.table.name} lack {listing(map(repr, how.subgroups))}, so the "
            "subgroups would not add up to their areas. Fill it in, or drop those rows first."
        )
    shelves = _in_label_order(shelves, whole, how.subgroups)
    members = _members(list(shelves), whole, survey, how.subgroups, notes)
    found = []
    for position, (key, shelf) in enumerate(shelves.items()):
        own = members[position, : len(survey.y)] & (whole.places.unit_area >= 0)
        units, groups = _groups_of(shelf, whole, own)
        places = _places_of(whole.places, groups, own)
        shelf.store.renumber(_positions(groups, len(units)))
        if is_linked:
            _take_out(shelf, units[groups], places, survey, key)
        labels = dict(zip(how.subgroups, key, strict=True))
        subgroup = Subgroup(labels, members[position], whole, groups, position, len(shelves))
        census = replace(whole, places=places, notes=tuple(notes), subgroup=subgroup)
        found.append(with_totals(census, shelf, survey))
    return tuple(found)


def _sampled_groups(places: Places) -> Array:
    return places.unit_group[places.unit_group >= 0]


def _in_label_order(
    shelves: dict[Key, Shelf], whole: Census, columns: tuple[str, ...]
) -> dict[Key, Shelf]:
    table, ranks, labels = whole.table, [], []
    for name, values in zip(columns, zip(*shelves, strict=True), strict=True):
        read = pd.Series(table.as_read(name, list(values)), dtype=object)
        with muted():
            one_way = cleaning.spelt_one_way(read, "subgroup", table.name, [])
        if one_way.nunique() < len(set(values)):
            raise InputError(
                f"Column {name!r} of {table.name} spells a subgroup in several ways, among "
                f"{listing(map(repr, dict.fromkeys(values)))}. Spell each one way."
            )
        ranks.append(factorize(read)[0])
        plain = (label.item() if isinstance(label, np.generic) else label for label in read)
        labels.append([int(v) if isinstance(v, float) and v.is_integer() else v for v in plain])
    keys, listed = list(zip(*labels, strict=True)), list(shelves.values())
    return {keys[i]: listed[i] for i in np.lexsort(ranks[::-1])}


def _members(
    keys: list[Key], whole: Census, survey: UnitSurvey, columns: tuple[str, ...], notes: list[str]
) -> Array:
    """(subgroups, rows of the sampling design), for the census's subgroups."""
    sampled, matched = members_of_subgroups(survey, columns, notes), []
    for j, name in enumerate(columns):
        own, known = (list(dict.fromkeys(key[j] for key in one)) for one in (sampled, keys))
        labels = Translation(name, survey.table, whole.table, known)(own)
        found, said = match_labels(labels, known, what="subgroup")
        notes += said
        # A part of a census may well lack a subgroup. Then it has none that the survey lacks.
        if (found < 0).any() and (found >= 0).sum() < len(known):
            raise InputError(
                f"The survey and {whole.table.name} code the subgroups' column {name!r} "
                f"differently: {listing(map(repr, own))} against {listing(map(repr, known))}. "
                "Give both the same labels."
            )
        in_census: dict[Any, Any] = {a: known[i] for a, i in zip(own, found, strict=True) if i >= 0}
        matched.append([in_census.get(key[j]) for key in sampled])
    by_key = dict(zip(zip(*matched, strict=True), sampled.values(), strict=True))
    nobody = np.zeros(len(survey.sampling.rows), dtype=bool)
    members = np.array([by_key.get(key, nobody) for key in keys])
    counted = whole.observed & (whole.places.unit_area >= 0)
    if (counted & (members.sum(axis=0) == 0)[: len(counted)]).any():
        raise InputError(
            f"Some sampled units are in a subgroup of {listing(map(repr, columns))} that "
            f"{whole.table.name} lacks, so their values could not be counted. Correct the labels, "
            "or use Population(..., sample='unlinked')."
        )
    return members


def _groups_of(shelf: Shelf, whole: Census, members: Array) -> tuple[Array, Array]:
    """The subgroup's units in each of the whole census's groups, and the groups that it needs."""
    places, count = whole.places, len(whole.nonsampled)
    units = np.sum([np.bincount(one.group, one.units, count) for one in shelf.store], axis=0)
    is_needed = units > 0
    if whole.observed:  # An area whose members were all sampled still has a row.
        is_needed[np.searchsorted(places.group_area, places.unit_area[members])] = True
    return units, np.flatnonzero(is_needed)


def _positions(chosen: Array, count: int) -> Array:
    """Of each of `count` items among the chosen, or −1. One more entry serves an index of −1."""
    found = np.full(count + 1, -1)
    found[chosen] = np.arange(len(chosen))
    return found


def _places_of(places: Places, groups: Array, members: Array) -> Places:
    areas, group_area = np.unique(places.group_area[groups], return_inverse=True)
    area, sampled, period, common, _ = places.groups
    own_common = None if common is None else common[groups]
    unit_area = _positions(areas, len(places.areas))[places.unit_area]
    unit_group = _positions(groups, len(area))[places.unit_group]
    return Places(
        [places.areas[i] for i in areas],
        Groups(area[groups], sampled[groups], period[groups], own_common),
        group_area,
        np.where(members, unit_area, -1),
        np.where(members, unit_group, -1),
        [places.group_clusters[i] for i in groups] if len(places.group_clusters) else (),
    )


def _take_out(shelf: Shelf, units: Array, places: Places, survey: Survey, key: Key) -> None:
    try:
        take_out_sample(shelf.store, units, places, survey, "included", [])
    except InputError:
        raise InputError(
            "The population holds the sample, but some sampled units of the subgroup "
            f"{listing(map(repr, key))} are in another subgroup there. Correct the labels, or use "
            "Population(..., sample='unlinked')."
        ) from None
