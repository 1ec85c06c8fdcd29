"""Reading a survey: its complete rows, checked, coded and sorted into groups."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data import cleaning, columns, sampling
from bayessae.data.area_errors import on_model_scale
from bayessae.data.covariates import WithCovariates
from bayessae.data.files.counts import CountedUnits
from bayessae.data.files.joined import joining
from bayessae.data.files.tables import Source, Table, open_table
from bayessae.data.files.yes_no import with_answers_as_numbers
from bayessae.data.formula.design import Design
from bayessae.data.formula.parsing import Formula, parse_formula
from bayessae.data.labels import factorize
from bayessae.data.observations import AreaSurvey, Survey, UnitSurvey
from bayessae.data.periods import with_dates
from bayessae.data.responses import Response, Responses
from bayessae.data.roles import Roles
from bayessae.data.screening.columns import screen
from bayessae.data.screening.design import design_doubts
from bayessae.data.screening.repeats import warn_of_repeats
from bayessae.data.screening.replicates import check_replicates
from bayessae.errors import InputError, counted, listing, warn
from bayessae.numerics.arrays import Array, sorting_order
from bayessae.runtime.threads import using
from bayessae.scales import Binary

__all__ = ["Roles", "read_survey"]


@using(1)
def read_survey(
    texts: Sequence[str],
    data: Source | Table,
    roles: Roles,
    *,
    logged: bool,
    common: Sequence[str] = (),
    covariates: Source | None = None,
) -> Survey:
    """Read, check and code a survey."""
    table = _opened(data, "survey")
    if covariates is not None:
        table = WithCovariates(table, _opened(covariates, "covariates"), roles)
    formulas = [parse_formula(text, table) for text in texts]
    _check_roles(formulas, roles)
    formulas = _on_their_scales(formulas, roles)
    responses = Responses(Response.of(formula, logged) for formula in formulas)
    of_counts = None
    if roles.trials is not None:
        table = of_counts = CountedUnits(table, formulas[0].response, roles.trials)
    table = joining(table, roles.area_columns)
    if roles.replicate_weights is not None:
        roles = roles.with_replicates(roles.replicate_weights._found_in(table, roles.weights))
    as_read, notes = _read(table, formulas, roles), list[str]()
    if (answered := with_answers_as_numbers(table, as_read[responses.names])) is not table:
        table, as_read = answered, _read(answered, formulas, roles)
    every_row = as_read[sampling.in_scope(as_read, roles, table.name)]
    if left_out := len(as_read) - len(every_row):
        notes.append(f"Left out {counted(left_out, 'row')} of {table.name} whose weight is zero.")
    if not table.is_saved:
        covariate_names = dict.fromkeys(name for one in formulas for name in one.covariates)
        categories = [name for name in covariate_names if name not in roles.labels]
        every_row = cleaning.merge_spellings(every_row, categories, table.name, notes)
    frame = _complete_rows(every_row, table.name, formulas, roles, notes)

    seen = np.column_stack([frame[name].notna() for name in responses.names])
    if lacking := [
        name for name, own in zip(responses.names, seen.T, strict=True) if not own.any()
    ]:
        raise InputError(f"No row of {table.name} has a value of {listing(lacking)}.")
    observed, seen = frame[seen.any(axis=1)], seen[seen.any(axis=1)]
    design = Design(formulas, observed, table.name, common=common)
    x = design.matrix(observed, table.name, notes)
    design.check_rank(x, table.name, seen)
    values = np.column_stack([one.values(observed, table.name) for one in responses])
    notes += screen(frame, design, roles, table.name)
    responses = Responses(
        one.on(one.transform.for_sample(own)) for one, own in zip(responses, values.T, strict=True)
    )
    if roles.errors:
        y, covariance = on_model_scale(observed, responses, roles, table, notes)
    else:
        y = np.column_stack([one.modelled(observed, table.name) for one in responses])
    keys, labels = _places(frame, observed, roles, table.name, notes)

    # One canonical order makes seeded results independent of the order of the rows.
    ties = [factorize(observed[column])[0] for column in roles.design.values()]
    order = sorting_order([y[:, 0], *keys.T[::-1]], [*ties, *x.T])
    keys, rows, x, y = keys[order], observed.index.to_numpy()[order], x[order], y[order]
    opens = np.r_[True, (keys[1:] != keys[:-1]).any(axis=1)]
    group = np.cumsum(opens) - 1
    shared: dict[str, Any] = {
        "table": table,
        "roles": roles,
        "design": design,
        "responses": responses,
        "frame": frame,
        "rows": rows,
        "x": x,
        "y": y,
        "values": values[order],
        "group": group,
        "group_size": np.bincount(group),
        "group_area": keys[opens, 0],
        "group_cluster": keys[opens, 1],
        "group_period": keys[opens, 2],
        **labels,
    }
    if roles.errors:
        sampled = None
        if roles.sample_size is not None:
            columns.positive(observed[roles.sample_size], table.name, "sample sizes")
            sampled = columns.counts(observed[roles.sample_size], table.name)[order]
        errors: dict[str, Any] = {"error_covariance": covariance[order], "sample_size": sampled}
        return AreaSurvey(**shared, **errors, notes=(*table.notes, *notes))
    drawn = sampling.SamplingDesign.of(as_read, rows, roles, responses, table.name, notes)
    notes += design_doubts(drawn, roles, table.name)
    if roles.replicate_weights is not None:
        notes += check_replicates(roles.replicate_weights, drawn, values[order], table)
    if of_counts is None:
        notes += warn_of_repeats(table, y[:, 0], x, group, drawn.of_model())
    else:
        shared["log_arrangements"] = of_counts.log_arrangements(rows)
    return UnitSurvey(**shared, notes=(*table.notes, *notes), sampling=drawn)


def _opened(data: Source | Table, role: str) -> Table:
    # A copy, so that later edits to the user's frame cannot reach the model.
    return open_table(data.copy() if isinstance(data, pd.DataFrame) else data, role)


def _places(
    frame: pd.DataFrame, observed: pd.DataFrame, roles: Roles, table: str, notes: list[str]
) -> tuple[Array, dict[str, list[Any]]]:
    """Each observation's area, cluster and period as numbers (n, 3), and their labels."""
    area, areas = factorize(observed[roles.area])
    notes += columns.warn_near_duplicates(areas, "area", table)
    cluster = period = np.zeros_like(area)
    clusters: list[Any] = [None]
    periods: list[Any] = [None]
    if roles.cluster is not None:
        cluster, clusters = factorize(observed[roles.cluster])
        notes += columns.warn_near_duplicates(clusters, "cluster", table)
    if roles.time is not None:
        if frame[roles.time].dtype.kind != "M":
            columns.numbers(frame[roles.time], table)
        every, periods = factorize(frame[roles.time])
        period = every[frame.index.get_indexer(observed.index)]
    labels = {"areas": areas, "clusters": clusters, "periods": periods}
    return np.column_stack([area, cluster, period]), labels


def _check_roles(formulas: Sequence[Formula], roles: Roles) -> None:
    responses = [formula.response for formula in formulas]
    named = [*responses, *roles.keys, *roles.errors, *filter(None, [roles.trials])]
    for name in named:
        if not isinstance(name, str):
            raise InputError(f"Columns are given by name, as text, not as {name!r}.")
        if named.count(name) > 1:
            raise InputError(f"Column {name!r} is given two roles in the model. Give it one.")
    for role, column in roles.design.items():
        if column in responses:
            raise InputError(f"The response {column!r} cannot also be given as {role}.")
    for formula in formulas:
        if clash := set(formula.covariates) & set(responses):
            raise InputError(f"{listing(sorted(clash))} cannot be both response and covariate.")


def _on_their_scales(formulas: list[Formula], roles: Roles) -> list[Formula]:
    """Refuse a scale that this kind of model does not serve."""
    for formula in formulas:
        scale = formula.transform
        serves = scale.serves_areas if roles.errors else scale.serves_units
        if not serves or (scale.keyword and len(formulas) > 1 and not roles.errors):
            if not scale.serves_units:
                raise InputError(
                    f"{scale.keyword}() serves only area-level models. To fit one to a survey's "
                    "records, use FayHerriot.from_survey."
                )
            raise InputError(
                f"{scale.keyword}() serves only NestedError and TwoFold. Here, write "
                f"{formula.response} or log({formula.response})."
            )
    if roles.errors:
        return formulas
    formulas = [replace(one, transform=one.transform.for_units()) for one in formulas]
    if roles.trials is not None and formulas[0].transform != Binary():
        raise InputError(
            f"trials= is for counts of cases, so the formula must start with "
            f"logit({formulas[0].response})."
        )
    if roles.trials in formulas[0].covariates:
        raise InputError(f"The trials {roles.trials!r} cannot also be a covariate.")
    return formulas


def _read(table: Table, formulas: Sequence[Formula], roles: Roles) -> pd.DataFrame:
    """Every column that the model uses, in one reading."""
    covariates = [name for formula in formulas for name in formula.covariates]
    wanted = [*(formula.response for formula in formulas), *roles.keys, *covariates]
    wanted += [
        *roles.errors,
        *filter(None, (roles.size, roles.sample_size, roles.trials)),
        *(roles.replicate_weights.columns if roles.replicate_weights else ()),
        *roles.design.values(),
        *roles.area_columns,
    ]
    labels = [*roles.labels, *(name for formula in formulas for name in formula.categorical)]
    # A stratum's code that is also a covariate is read as the formula has it.
    labels += [
        name
        for name in (roles.strata, roles.psu, *roles.area_columns)
        if name and name not in covariates
    ]
    measures = [*(formula.response for formula in formulas), roles.time, *roles.errors, roles.size]
    measures += [roles.weights, roles.household_size, roles.sample_size]
    numbers = [*filter(None, measures), *(name for one in formulas for name in one.computed_with)]
    frame = table.read(list(dict.fromkeys(wanted)), labels=labels, numbers=numbers)
    for name in filter(None, measures):
        table.check_measures(name)
    return frame.assign(**{roles.time: with_dates(frame[roles.time])}) if roles.time else frame


def _complete_rows(
    frame: pd.DataFrame, table: str, formulas: Sequence[Formula], roles: Roles, notes: list[str]
) -> pd.DataFrame:
    responses = [formula.response for formula in formulas]
    required = [*roles.keys, *(name for formula in formulas for name in formula.covariates)]
    # An area-level row without a direct estimate is wanted: it gets a model prediction.
    needed = required if roles.errors else [*responses, *required]
    absent, found = columns.missing_by_column(frame, needed)
    if absent.all():
        raise InputError(
            f"No row of {table} has a value in every column of the model. Missing are "
            f"{columns.describe_missing(found)}."
        )
    if found:
        notes.append(
            warn(
                f"Dropped {absent.sum():,} of {counted(len(frame), 'row')} of {table} for missing "
                f"values ({columns.describe_missing(found)}). If those rows differ from the rest, "
                "the estimates are biased: fill the values in, or leave the column out of the "
                "model."
            )
        )
        frame = frame[~absent]
    if roles.errors and (twice := frame.duplicated(roles.keys)).any():
        places = frame.loc[twice, roles.keys].drop_duplicates().astype(str)
        what, hint = ("area and period", "") if roles.time else ("area", " Use RaoYu for years.")
        raise InputError(
            f"An area-level model takes one row for each {what}, but {table} repeats "
            f"{listing(' in '.join(place) for place in places.to_numpy())}.{hint}"
        )
    return frame
