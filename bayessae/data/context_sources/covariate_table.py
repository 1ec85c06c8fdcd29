"""A table of further covariates, with a row for each area or each cluster."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayessae.data import columns
from bayessae.data.context import Labels, Measures
from bayessae.data.files.joined import joining
from bayessae.data.files.tables import Source, Table, open_table
from bayessae.data.labels import factorize, fold, match_labels
from bayessae.data.observations import Survey
from bayessae.data.screening import coded, codes
from bayessae.data.translation import Translation, translated_areas
from bayessae.errors import InputError, listing, warn


def covariate_table(survey: Survey, source: Source, notes: list[str]) -> Measures:
    """Every column of numbers that the model does not use already."""
    roles = survey.roles
    table = joining(open_table(source, "context's covariates"), roles.area_columns)
    keys = [roles.area, *([roles.cluster] if roles.cluster and table.has(roles.cluster) else [])]
    frame = table.read([*keys, *_candidates(survey, table, notes)], labels=keys)
    _check_places(frame[keys], table.name)

    numbers = frame.drop(columns=keys).select_dtypes(["number", "bool"])
    if text := [name for name in frame if name not in (*keys, *numbers)]:
        notes.append(
            warn(
                f"Context takes numbers, so the text in {listing(map(repr, text))} of "
                f"{table.name} is not used. To use a category, give it as columns of 0 and 1."
            )
        )
    if not numbers.shape[1]:
        raise InputError(
            f"There is no further column of numbers in {table.name}, so it has no context to add. "
            "Beside the areas' labels it needs measures that the formula does not have already."
        )
    if found := columns.missing_by_column(numbers, list(numbers))[1]:
        raise InputError(
            f"Values are missing in {table.name} ({columns.describe_missing(found)}). Fill them "
            "in, or leave those columns out."
        )
    values = np.column_stack([columns.numbers(numbers[name], table.name) for name in numbers])
    origin = coded.Source(table.name, "context", names_areas=True)
    for name in numbers:
        notes += coded.check_for_codes(numbers[name], frame[roles.area], codes.COVARIATE, origin)
    places = _places(survey, table, frame[keys])
    notes += match_labels(list(dict.fromkeys(places.areas)), survey.areas, what="area")[1]
    notes += table.notes
    return Measures("covariates", tuple(numbers), places, values)


def _candidates(survey: Survey, table: Table, notes: list[str]) -> list[str]:
    """A column of the direct estimates themselves would explain them perfectly, and wrongly."""
    roles = survey.roles
    keys = {fold(name) for name in (*roles.labels, *roles.area_columns)}
    errors = (roles.variance, roles.effective_size, roles.sample_size, *sum(roles.covariance, ()))
    used = (*survey.responses.names, *survey.design.covariates, *filter(None, errors))
    others = [name for name in table.columns if fold(name) not in keys]
    if taken := [name for name in others if fold(name) in map(fold, used)]:
        notes.append(
            f"The model has {listing(map(repr, taken))} already, so the context leaves out the "
            f"columns of that name in {table.name}."
        )
    return [name for name in others if name not in taken]


def _check_places(keys: pd.DataFrame, table: str) -> None:
    if (wrong := keys.duplicated() | keys.isna().any(axis=1)).any():
        raise InputError(
            f"The context takes one row for each {' and '.join(keys)}, but {table} lacks that "
            f"label or repeats it: {listing(keys[wrong].iloc[:, 0].unique())}. A row for each "
            "cluster needs a TwoFold model, and both its columns of areas and of clusters."
        )


def _places(survey: Survey, table: Table, keys: pd.DataFrame) -> Labels:
    """Under the survey's labels, where value labels tell them."""
    position, areas = factorize(keys.iloc[:, 0])
    areas = translated_areas(areas, survey.roles, table, survey.table, survey.areas)
    if keys.shape[1] == 1:
        return Labels([areas[i] for i in position])
    translate = Translation(keys.columns[1], table, survey.table, survey.clusters)
    return Labels([areas[i] for i in position], translate.of_column(keys.iloc[:, 1]).tolist())
