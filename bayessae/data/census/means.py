"""Populations with one row a group: covariate means, and the rows of an area-level model."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayessae.data import columns
from bayessae.data.census.agreement import Comparer, warn_of
from bayessae.data.census.places import (
    Agreement,
    Census,
    check_sizes,
    match_places,
    warn_of_absent_areas,
    warn_unmatched_clusters,
)
from bayessae.data.census.records import require_cluster_column
from bayessae.data.census.store import Cells, Store
from bayessae.data.census.totals import warn_of_total_areas
from bayessae.data.files.tables import Table
from bayessae.data.formula.evaluation import is_numeric
from bayessae.data.labels import factorize
from bayessae.data.observations import Survey
from bayessae.data.screening.coded import Source, check_for_codes
from bayessae.data.screening.codes import COVARIATE, OF_DESIGN
from bayessae.data.translation import translated
from bayessae.errors import InputError, listing
from bayessae.numerics.arrays import Array, divide, sum_by


def _one_cell_each(count: Array, x: Array) -> Store:
    return Store([Cells(np.arange(len(count)), np.array(count), np.array(x, order="C"))])


def _beyond(
    survey: Survey, size: Array, x: Array, index: pd.Index, notes: list[str]
) -> tuple[Agreement, ...]:
    comparer = Comparer(survey)
    comparer.add(np.array(size), np.array(x, order="C"), index)
    notes += warn_of(found := comparer.result())
    return found


def census_of_areas(survey: Survey) -> Census:
    """Every row of an area-level model's data, with or without a direct estimate."""
    frame, roles, table = survey.frame, survey.roles, survey.table
    area, areas = factorize(frame[roles.area])
    period = np.zeros_like(area) if roles.time is None else factorize(frame[roles.time])[0]
    order = np.lexsort((period, area))
    notes: list[str] = []
    places = match_places(survey, table, areas, area[order], notes, group_period=period[order])
    x = survey.design.matrix(frame, table.name, notes)[order]
    size = np.ones(len(frame))
    if roles.size is not None:
        size = columns.positive(frame[roles.size], table.name, "sizes")[order]
    notes += warn_of_total_areas(survey, places, np.bincount(places.group_area, size), table.name)
    beyond = _beyond(survey, size, x, frame.index[order], notes)
    return Census(
        table, places, _one_cell_each(size, x), size, x, observed=False,
        sized=roles.size is not None, has_units=False, has_errors=False, notes=tuple(notes),
        beyond=beyond,
    )  # fmt: skip


def census_of_means(table: Table, survey: Survey, size: str | None) -> Census:
    """One row of covariate means for each area, or each cluster."""
    roles, design = survey.roles, survey.design
    if not survey.responses.are_linear:
        raise InputError(
            "Covariate means cannot serve a log response, or any transformed one: an area's mean "
            "then depends on how its covariates are spread, and not on their means alone, so "
            "every estimate would be wrong. Give unit records, or cells with Population(data, "
            "count=...), or model the response as it is."
        )
    if roles.household_size is not None:
        raise InputError(
            "Covariate means cannot serve a model with household_size, which needs each "
            "household's size. Give unit records, or cells with Population(data, count=...)."
        )
    require_cluster_column(table, survey)
    given = [name for name in design.columns if name in table.columns]
    derived = _derived_covariates(survey, given)
    wanted = list(dict.fromkeys([*roles.labels, *given, *derived, *([size] if size else [])]))
    labels = [*roles.labels, *(name for name in derived if name in design.categorical)]
    frame = table.read(wanted, labels=list(dict.fromkeys(labels)), numbers=wanted)
    categories = (name for name in derived if name in design.categorical)
    frame = translated(frame, survey.translations(table, categories))
    if found := columns.missing_by_column(frame, wanted)[1]:
        raise InputError(f"Values are missing in {table.name} ({columns.describe_missing(found)}).")
    if (twice := frame.duplicated(roles.labels)).any():
        raise InputError(
            f"Covariate means take one row for each {' and '.join(roles.labels)}, but {table.name} "
            f"repeats {listing(frame.loc[twice, roles.area].unique())}."
        )

    notes: list[str] = []
    area, areas = factorize(frame[roles.area])
    if roles.cluster is None:
        order = np.argsort(area)
        places = match_places(survey, table, areas, area[order], notes)
    else:
        cluster, clusters = factorize(frame[roles.cluster])
        order = np.lexsort((cluster, area))
        places = match_places(
            survey,
            table,
            areas,
            area[order],
            notes,
            clusters=clusters,
            group_cluster=cluster[order],
        )
        notes += warn_unmatched_clusters(survey, places, "included")
    notes += warn_of_absent_areas(survey, places, table.name, "included")
    frame = frame.iloc[order]
    x = _means(frame, survey, given, table, notes)
    amounts = [*given, *(name for name in derived if name in design.amounts)]
    for name, kind in (
        dict.fromkeys(amounts, COVARIATE) | ({size: OF_DESIGN} if size else {})
    ).items():
        if is_numeric(frame[name]):
            notes += check_for_codes(
                frame[name], frame[roles.area], kind, Source(table.name, "means", True)
            )

    nonsampled, observed = np.ones(len(x)), False
    if size is None:
        equal = " Each listed cluster has the same weight." if roles.cluster else ""
        notes.append(
            "No sizes were given, so each area is taken to be very large: the estimate is of the "
            f"model's mean X̄β + v, and not of a finite set of units.{equal}"
        )
    else:
        columns.positive(frame[size], table.name, "sizes")
        nonsampled, inside = columns.counts(frame[size], table.name), places.unit_area >= 0
        observed = bool((places.unit_group[inside] >= 0).all())
        if observed:
            group = places.unit_group[inside]
            sampled = np.bincount(group, minlength=len(x))
            names = [areas[i] for i in places.group_area]
            check_sizes(names, sampled, nonsampled, f"Column {size!r} must count all units.")
            totals = nonsampled[:, None] * x - sum_by(survey.x[None, inside], group, len(x))[0]
            nonsampled = nonsampled - sampled
            x = divide(totals, nonsampled[:, None])
        else:
            notes.append(
                "The population does not list every sampled cluster, so all its units are "
                "predicted and no observed value is counted."
            )
    units = frame[size].to_numpy(dtype=float) if size else nonsampled
    notes += warn_of_total_areas(survey, places, np.bincount(places.group_area, units), table.name)
    beyond = _beyond(survey, nonsampled, x, frame.index, notes)
    return Census(
        table, places, _one_cell_each(nonsampled, x), nonsampled, x, observed,
        sized=bool(size), has_units=False, has_errors=bool(size), notes=(*table.notes, *notes),
        beyond=beyond,
    )  # fmt: skip


def _derived_covariates(survey: Survey, given: list[str]) -> list[str]:
    """The data columns from which the design columns that are not given follow."""
    needed: list[str] = []
    for coding in survey.design.codings:
        for name, variables, plain in zip(
            coding.names, coding.variables, coding.is_plain, strict=True
        ):
            if name in given:
                continue
            if not plain and not all(_is_group_level(survey, column) for column in variables):
                raise InputError(
                    f"The mean of {name!r} does not follow from the mean of {listing(variables)}, "
                    f"which varies among units. Add a column named {name!r} with its "
                    "mean (a share, "
                    "for a category), or give unit records."
                )
            needed += variables
    return list(dict.fromkeys(needed))


def _is_group_level(survey: Survey, column: str) -> bool:
    codes = pd.factorize(survey.frame.loc[survey.rows, column])[0]
    return not ((np.diff(codes) != 0) & (np.diff(survey.group) == 0)).any()


def _means(
    frame: pd.DataFrame, survey: Survey, given: list[str], table: Table, notes: list[str]
) -> Array:
    design = survey.design
    # A covariate whose columns are all given is only needed to let the formula run.
    stand_ins = {
        name: survey.frame[name].iloc[np.zeros(len(frame), dtype=int)].set_axis(frame.index)
        for name in design.covariates
        if name not in frame
    }
    x = np.array(design.matrix(frame.assign(**stand_ins), table.name, notes))
    for name in given:
        x[:, design.columns.index(name)] = columns.numbers(frame[name], table.name)
    return x
