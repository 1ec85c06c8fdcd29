"""A census as a part of its survey sees it, without reading the census again."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayessae.data.census.places import Census, Places
from bayessae.data.census.store import Cells
from bayessae.data.observations import Survey
from bayessae.numerics.arrays import Array, divide, sum_by


def for_subsample(census: Census, survey: Survey, units: Array) -> Census:
    """For `survey.subsample(units)`. Observed units that it leaves out are predicted again."""
    places, count = census.places, len(census.nonsampled)
    part = replace(census, places=_places(places, survey, units))
    left_out = np.setdiff1d(np.flatnonzero(places.unit_area >= 0), units)
    if not census.observed or not len(left_out):
        return part
    # A census of the other units has no row for a cluster that was sampled in full. Its units join
    # the area's first cluster, which changes an estimate only by their part of that one's effect.
    first_of_area = np.searchsorted(places.group_area, places.unit_area)
    group = np.where(places.unit_group < 0, first_of_area, places.unit_group)
    cells = Cells(group, np.ones(len(group)), survey.x, survey.household_size).take(left_out)
    nonsampled = census.nonsampled + np.bincount(cells.group, cells.persons, count)
    totals = census.mean * census.nonsampled[:, None]
    totals = totals + sum_by((cells.x * cells.persons[:, None])[None], cells.group, count)[0]
    powers = census.size_powers
    if powers is not None and cells.size is not None:
        powers = powers + [np.bincount(cells.group, cells.size**k, count) for k in range(4)]
    return replace(
        part,
        store=census.store.with_more(cells),
        nonsampled=nonsampled,
        mean=divide(totals, nonsampled[:, None]),
        size_powers=powers,
    )


def _places(places: Places, survey: Survey, units: Array) -> Places:
    """The subsample numbers its own areas and groups, and all other areas come after those."""
    groups, kept_areas = places.groups, np.unique(survey.area[units])
    every_area = np.arange(max(len(survey.areas), groups.area.max() + 1))
    area = np.argsort(np.r_[kept_areas, np.setdiff1d(every_area, kept_areas)])
    kept_groups = np.unique(survey.group[units])
    sampled = np.full(len(survey.group_size) + 1, -1)  # The last serves the unsampled groups.
    sampled[kept_groups] = np.arange(len(kept_groups))
    return replace(
        places,
        groups=groups._replace(area=area[groups.area], sampled=sampled[groups.sampled]),
        unit_area=places.unit_area[units],
        unit_group=places.unit_group[units],
    )
