"""Rows of a population that count its units a second time, as the totals of a census table do."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data.census.places import Places
from bayessae.data.census.size import weights_in_words, weights_over_census
from bayessae.data.files.tables import Table
from bayessae.data.observations import Survey
from bayessae.data.screening.coded import Source, warn_of_codes
from bayessae.data.screening.codes import SKEWED, codes_in
from bayessae.data.screening.tally import Tally
from bayessae.errors import InputError, Rank, counted, listing, muted, warn
from bayessae.numerics.arrays import Array

_WORD_FOR_TOTAL = re.compile(
    r"\W*((grand|sub|national)\W*)?(tota(l|les?|ux|al)|overall|all|todos|ensemble|(ins)?gesamt)\W*"
    r"|_t|all (ages|areas|persons|districts|regions)|both sexes|ambos sexos|whole country|.* total",
    re.IGNORECASE,
)
# Offices round or perturb their cells, so that a total is not quite the sum of its parts.
_ROUNDING, _ROUNDING_OF_NATION = 0.01, 2e-4
_FEWEST_AREAS, _MOST_AREAS = 3, 0.9
_MOST_CATEGORIES = 200
_NAME_OF_PERIOD = re.compile(r"(census_?)?(year|time_period|a[nñ]i?o|ann[eé]e|jahr)", re.IGNORECASE)
_GROWTH = 1.5  # The most by which an area grows between two periods of one table.
_REMEDY = "Those units then count twice in every size and total. Remove the rows of totals."


def _is_word_for_total(label: Any) -> bool:
    return isinstance(label, str) and bool(_WORD_FOR_TOTAL.fullmatch(label.strip()))


def warn_of_total_areas(survey: Survey, places: Places, size: Array, table: str) -> list[str]:
    """Areas that are named as totals, or whose sizes show them to be the country or its regions."""
    areas, sampled = places.areas, np.isin(np.arange(len(size)), places.unit_area)
    is_total = np.array([any(map(_is_word_for_total, str(a).split(" / "))) for a in areas])
    is_total &= ~sampled | (size >= size.max())
    if len(areas) > _FEWEST_AREAS and _are_equal(size.max(), size[~is_total].sum() - size.max()):
        is_total[size.argmax()] = True
    # The largest unsampled areas are regions if they hold as many units as all the other areas.
    suspects = np.flatnonzero(~sampled & ~is_total)
    suspects, others = suspects[np.argsort(-size[suspects])], np.count_nonzero(~is_total)
    suspects = suspects[: others // 3]
    are_half = _are_equal(2 * size[suspects].cumsum(), size[~is_total].sum())
    is_total[suspects[: are_half.argmax() + 1] if are_half.any() else []] = True
    if is_total.all() or not is_total.any():
        return []
    names = listing((repr(area) for area, total in zip(areas, is_total, strict=True) if total), 4)
    return [
        warn(
            f"In {table}, the rows of {counted(is_total.sum(), 'area')} look like totals of other "
            f"areas: {names}. {weights_in_words(survey, size.sum())}{_REMEDY}",
            Rank.FAULT,
            size=size[is_total].sum() / size[~is_total].sum(),
        )
    ]


def _are_equal(first: Any, second: float) -> Any:
    return np.abs(first - second) <= _ROUNDING_OF_NATION * second


def warn_of_cells(
    table: Table, survey: Survey, places: Places, size: Array, count: str | None
) -> list[str]:
    """Of codes among the counts, and of categories that hold units again.

    A census of records has no totals, but may have several years.
    """
    names = [
        name
        for name in table.columns
        if name not in (survey.roles.area, count and table.find(count))
    ]
    names = names if count else list(filter(_NAME_OF_PERIOD.fullmatch, names))
    ratio = weights_over_census(survey, places, size)
    said = _warn_of_coded_counts(table, count) if count else []
    for name, units in _units_by_category(table, survey.roles.area, count, names).items():
        weights = weights_in_words(survey, size.sum())
        if _NAME_OF_PERIOD.fullmatch(name) and _has_each_everywhere(units) and ratio != 1:
            message = (
                f"{table.name.capitalize()} has about as many units for each {name!r} "
                f"({listing(units, 4)}), so it seems to hold the population that many times. "
                f"{weights}Those units then count twice in every size and total. Keep one period."
            )
            said.append(warn(message, Rank.FAULT, size=units.shape[1] - 1))
        for label in units if count else ():
            others = units.drop(columns=[label]).sum(axis=1)
            is_named = _is_word_for_total(label) and ((units[label] > 0) & (others > 0)).any()
            # Shares of 50, 30 and 20% pass for a total too, so weights that fit overrule a sum.
            if is_named or (units.shape[1] > 2 and _is_sum(units[label], others) and ratio != 1):
                message = (
                    f"In {table.name}, the rows whose {name!r} is "
                    f"{'blank' if pd.isna(label) else repr(label)} look like totals of its other "
                    f"categories. {weights}{_REMEDY}"
                )
                rank = Rank.FAULT if is_named or weights or label == "T" else Rank.WRONG
                said.append(warn(message, rank, size=units[label].sum() / others.sum()))
    return said


def _is_sum(total: pd.Series, others: pd.Series) -> bool:
    is_equal = (total > 0) & ((total - others).abs() <= _ROUNDING * others)
    return bool(is_equal.sum() >= max(_MOST_AREAS * (total > 0).sum(), _FEWEST_AREAS))


def _has_each_everywhere(units: pd.DataFrame) -> bool:
    is_alike = units.max(axis=1) < _GROWTH * units.min(axis=1)
    return units.shape[1] > 1 and bool(is_alike.mean() >= _MOST_AREAS)


def _warn_of_coded_counts(table: Table, count: str) -> list[str]:
    batches = (frame[count].value_counts() for frame in table.batches([count], numbers=[count]))
    rows = pd.concat(batches).groupby(level=0).sum()
    column = Tally(rows.index.to_numpy(float), rows.to_numpy(), rows.to_numpy())
    source = Source(table.name, "population")
    codes = codes_in(column, SKEWED)
    return [warn_of_codes(column, codes, count, SKEWED, source, "cells")] if codes else []


def _units_by_category(
    table: Table, area: str, count: str | None, names: Sequence[str]
) -> dict[str, pd.DataFrame]:
    """For each column of few values: the units of each area (rows) and category (columns)."""
    parts: dict[str, list[pd.Series]] = {name: [] for name in names}
    labels, counts = [area, *names], [count] if count else []
    try:
        with muted():
            for frame in (
                table.batches([*labels, *counts], labels=labels, numbers=counts) if names else ()
            ):
                units = frame[count] if count else pd.Series(1, frame.index)
                for name in list(parts):
                    if frame[name].nunique() > _MOST_CATEGORIES:
                        del parts[name]
                    else:
                        keys = [frame[area].astype(object), frame[name].astype(object)]
                        parts[name].append(units.groupby(keys, sort=False, dropna=False).sum())
    except InputError:  # A column that the model does not use need not be readable.
        alone = (_units_by_category(table, area, count, [name]) for name in names if names[1:])
        return {name: units for found in alone for name, units in found.items()}
    return {
        name: pd.concat(sums)
        .groupby(level=[0, 1], sort=False, dropna=False)
        .sum()
        .unstack(fill_value=0)
        for name, sums in parts.items()
    }
