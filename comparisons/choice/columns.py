"""Which columns of a survey may be covariates, and why each of the others may not."""

from __future__ import annotations

import re
from collections.abc import Mapping
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayessae.data.files.tables import Table
from bayessae.data.formula.evaluation import is_numeric
from bayessae.data.labels import match_labels
from bayessae.data.observations import Survey
from bayessae.data.translation import Translation
from bayessae.errors import InputError, counted, listing
from comparisons.choice.census import MOST_CATEGORIES, Profile, profiles

FEW_VALUES = 12  # Whole numbers with no more values than this may be categories, and not codes.
_MOST_ROWS_LOST = 0.03  # The share of a table that missing covariates may cost.
_MOST_UNSEEN = 0.02  # The share of the census in categories that the survey lacks.
_COPY = 0.99  # No real covariate has such a rank correlation with the response.
_LARGEST_HOUSEHOLD = 100
GAPS = "The population lacks it in"  # How the reason starts for a column with a few gaps there.
# Reasons that leave the user nothing to mend.
ABSENT, CONSTANT = "The population has no such column.", "It does not vary in the survey."
IDENTIFIER = "It looks like an identifier: its values name single units or places."
COPY = "It is a copy of the response, or made from it."
_NAME_OF_CODE = re.compile(
    r"(^|[\W_])(id|code|key|no|nr|serial|psu|cluster|ea|zip|postcode)$|^(id|hhid|uuid)([\W_]|$)"
    r"|^(row.?)?index$",
    re.IGNORECASE,
)


class Candidate(NamedTuple):
    values: pd.Series  # In the survey's rows.
    census: Profile
    is_category: bool
    unseen: tuple[object, ...] = ()  # The census's categories that the survey lacks.


def candidates(
    survey: Survey,
    census: Table,
    excluded: Mapping[str, str],
    *,
    drops_rows: bool,
    of_cells: bool = False,
) -> tuple[dict[str, Candidate], dict[str, str]]:
    """The columns that may serve, and a reason for each of the others. `excluded` gives some.

    `drops_rows` says that the user lets the census lose its incomplete rows, and `of_cells` that
    its rows count several units each.
    """
    table, left_out, values = survey.table, {}, {}
    for name in sorted(table.columns):
        if name in excluded:
            left_out[name] = excluded[name]
        elif not census.has(name):
            left_out[name] = ABSENT
        else:
            try:
                values[name] = table.read([name])[name].loc[survey.rows]
            except InputError as error:
                left_out[name] = str(error)
    categories = [name for name, own in values.items() if not is_numeric(own)]
    found, response = {}, pd.Series(survey.values[:, 0], survey.rows)
    for name, profile in profiles(census, survey.roles.area, list(values), categories).items():
        one = Candidate(values[name], profile, name in categories)
        reason = _unusable(name, one, of_cells=of_cells) or _copy_of(response, one, values)
        if not reason and one.is_category:
            one, reason = _with_unseen(one, Translation(name, census, table, _levels(one)))
        if not reason and profile.missing and not drops_rows:
            reason = f"{GAPS} {counted(profile.missing, 'row')}."
        if reason:
            left_out[name] = reason
        else:
            found[name] = one
    left_out |= _too_often_missing(found)
    return {name: one for name, one in found.items() if name not in left_out}, left_out


def _levels(column: Candidate) -> list[object]:
    return column.values.dropna().unique().tolist()


def _unusable(name: str, column: Candidate, *, of_cells: bool) -> str:
    values, census = column.values.dropna(), column.census
    distinct = values.nunique()
    if census.fault:
        return census.fault
    if distinct < 2:
        return CONSTANT
    if census.missing > _MOST_ROWS_LOST * census.rows:
        return f"It is missing in {census.missing / census.rows:.0%} of the population's rows."
    if "`" in name:
        return "A formula cannot name it. Take the ` out of its name."
    if values.dtype.kind in "Mm":
        return "It holds dates."
    if column.is_category:
        if distinct > min(MOST_CATEGORIES, len(values) / 5) or census.counts is None:
            if 2 * distinct > len(values) or _NAME_OF_CODE.search(name):
                return IDENTIFIER
            return f"It has {distinct:,} categories or more, too many to estimate. Merge some."
        return ""
    if not census.is_numeric:
        return "It holds numbers in the survey and text in the population."
    if not np.isfinite(
        [census.lowest, census.highest, *values.astype(float).agg(["min", "max"])]
    ).all():
        return "It has infinite values."
    if distinct > FEW_VALUES and _is_identifier(name, column, of_cells=of_cells):
        return IDENTIFIER
    return ""


def _is_identifier(name: str, column: Candidate, *, of_cells: bool) -> bool:
    if (column.values.dropna() % 1).any():
        return False
    if _NAME_OF_CODE.search(name):
        return True
    # Amounts of money may all differ too, but unlike codes they have a long tail.
    spread = pd.Series(column.values.dropna().unique(), dtype=float)
    # A table of cells may well have one row for each age in an area.
    names_units = column.census.is_unique_in_areas and not of_cells
    return (names_units or column.census.numbers_places) and spread.skew() < 1


def _copy_of(response: pd.Series, column: Candidate, others: Mapping[str, pd.Series]) -> str:
    """Such as the response in other units, its household total, or a flag for the poor."""
    known = column.values.notna()
    values, y = column.values[known], response[known]
    if values.nunique() <= FEW_VALUES or column.is_category:
        spans = y.groupby(values, observed=True).agg(["min", "max"]).sort_values(["min", "max"])
        is_copy = (spans["max"].to_numpy()[:-1] < spans["min"].to_numpy()[1:]).all()
    else:
        sizes = [one[known] for one in others.values() if _may_be_household_size(one)]
        forms = [y, *(y * one for one in sizes), *(y / one for one in sizes)]
        ranks = values.astype(float).rank()
        is_copy = any(abs(ranks.corr(one.astype(float).rank())) >= _COPY for one in forms)
    return COPY if is_copy else ""


def _may_be_household_size(values: pd.Series) -> bool:
    return is_numeric(values) and values.min() == 1 and values.max() <= _LARGEST_HOUSEHOLD


def _with_unseen(column: Candidate, translate: Translation) -> tuple[Candidate, str]:
    assert column.census.counts is not None
    labels, counts = zip(*column.census.counts.items(), strict=True)
    unseen = match_labels(translate(labels), _levels(column), what="category", merge=True)[0] < 0
    column = column._replace(unseen=tuple(compress(labels, unseen)))
    if np.average(unseen, weights=counts) > _MOST_UNSEEN:
        names = listing(map(repr, column.unseen), 4)
        return column, f"The population has categories that the survey lacks: {names}."
    return column, ""


def _too_often_missing(found: Mapping[str, Candidate]) -> dict[str, str]:
    """A model loses every row that lacks a covariate. The most complete columns come first."""
    lost, left_out = False, {}
    for name in sorted(found, key=lambda name: found[name].values.isna().sum()):
        missing = found[name].values.isna()
        if (lost | missing).mean() > _MOST_ROWS_LOST:
            left_out[name] = f"It is missing in {counted(missing.sum(), 'row')} of the survey."
        else:
            lost = lost | missing
    return left_out
