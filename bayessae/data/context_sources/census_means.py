"""The census's means of a model's own columns, in each area and each cluster."""

from __future__ import annotations

import numpy as np

from bayessae.data.census.places import Census, labels_of
from bayessae.data.context import Labels, Measures
from bayessae.data.observations import Survey
from bayessae.errors import InputError, counted, listing, warn
from bayessae.numerics.arrays import Array, sum_by


def census_means(survey: Survey, census: Census, notes: list[str]) -> list[Measures]:
    """They come from the sums that reading the census has made, so it is not read again."""
    places, labels = census.places, labels_of(census, survey)
    sums = census.nonsampled[:, None] * _with_ones(census.mean)
    by_area = _plus_observed(survey, census, _added(sums, places.group_area), places.unit_area)
    first = np.unique(places.group_area, return_index=True)[1]
    areas, means = [labels.areas[i] for i in first], _means(by_area)

    # Each sampled unit's row among the areas. One that the census lacks gets a further row.
    absent, unit_area = np.unique(survey.area[places.unit_area < 0]), places.unit_area.copy()
    if len(absent):
        _report_absent(survey, absent, census, notes)
        outside = unit_area < 0
        unit_area[outside] = len(areas) + np.searchsorted(absent, survey.area[outside])
        weights = np.ones(len(survey.y)) if survey.person_weights is None else survey.person_weights
        in_sample = _means(_added(weights[:, None] * _with_ones(survey.x), survey.area))
        areas += [survey.areas[i] for i in absent]
        means = np.vstack([means, in_sample[absent]])
    found = [_varying("area_means", survey, survey.area, Labels(areas), means)]

    if labels.clusters is not None:
        by_cluster = _plus_observed(survey, census, sums, places.unit_group)
        own = np.where(by_cluster[:, :1] > 0, _means(by_cluster), means[places.group_area])
        found += _of_clusters(survey, census, labels, own, means[unit_area], notes)
    return [one for one in found if one.columns]


def _with_ones(x: Array) -> Array:
    return np.column_stack([np.ones(len(x)), x])


def _added(values: Array, index: Array, size: int | None = None) -> Array:
    return sum_by(values[None], index, size or index.max() + 1)[0]


def _means(sums: Array) -> Array:
    return sums[:, 1:] / np.maximum(sums[:, :1], 1e-300)


def _plus_observed(survey: Survey, census: Census, sums: Array, row: Array) -> Array:
    """A census's sums leave out the sampled units whose values count."""
    if not census.observed:
        return sums
    persons = np.ones(len(row)) if survey.household_size is None else survey.household_size
    units = persons[:, None] * _with_ones(survey.x)
    return sums + _added(units[row >= 0], row[row >= 0], len(sums))


def _varying(name: str, survey: Survey, place: Array, labels: Labels, means: Array) -> Measures:
    """Without the columns that never vary within a sampled `place`: the model has those already."""
    apart = survey.x - _means(_added(_with_ones(survey.x), place))[place]
    wanted = np.abs(apart).max(axis=0) > 1e-9 * np.abs(survey.x).max(axis=0)
    columns = tuple(np.array(survey.design.columns)[wanted].tolist())
    return Measures(name, columns, labels, means[:, wanted])


def has_most_areas(survey: Survey, census: Census) -> bool:
    """Whether the census can give the means of enough sampled areas to learn from."""
    return 2 * len(np.unique(survey.area[census.places.unit_area < 0])) <= len(survey.areas)


def _report_absent(survey: Survey, absent: Array, census: Census, notes: list[str]) -> None:
    names, table = listing(survey.areas[i] for i in absent), census.table.name
    if not has_most_areas(survey, census):
        raise InputError(
            f"Context is learnt from the sampled areas, and {table} lacks {len(absent):,} of the "
            f"{len(survey.areas):,}: {names}. Give with_context the whole census. A prediction may "
            "then be for a part of it."
        )
    notes.append(
        warn(
            f"The context of {counted(len(absent), 'sampled area')} is taken from the survey's "
            f"own means, because {table} lacks {names}. Those means are noisy, so the context "
            "gains a little less. Give with_context the whole census if you have it."
        )
    )


def _of_clusters(
    survey: Survey, census: Census, labels: Labels, means: Array, of_area: Array, notes: list[str]
) -> list[Measures]:
    """`of_area` has the means of each sampled unit's area, which serve a cluster that is lost."""
    lost = np.unique(survey.group[census.places.unit_group < 0])
    share = f"{len(lost):,} of {counted(len(survey.group_size), 'sampled cluster')}"
    if 2 * len(lost) > len(survey.group_size):
        notes.append(f"The context has no cluster means: {share} are not in {census.table.name}.")
        return []
    if len(lost):
        notes.append(
            f"In the context, {share} are not in the population, and take their area's means."
        )
    sampled, first_unit = survey.group_labels, np.searchsorted(survey.group, lost)
    assert labels.clusters is not None and sampled.clusters is not None
    places = Labels(
        [*labels.areas, *(sampled.areas[i] for i in lost)],
        [*labels.clusters, *(sampled.clusters[i] for i in lost)],
    )
    values = np.vstack([means, of_area[first_unit]])
    return [_varying("cluster_means", survey, survey.group, places, values)]
