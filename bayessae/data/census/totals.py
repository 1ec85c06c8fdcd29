"""Rows of a population that count its units a second time, as the totals of a census table do."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data.census.places import Census, Places
from bayessae.data.files.tables import Table
from bayessae.data.observations import Survey, UnitSurvey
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
_REMEDY = "Those units then count twice in every size and total. Remove the rows of totals."

_APART, _STANDARD_ERRORS = 1.2, 4
_OTHER_SCALE = 20  # Weights that are so many times off were rescaled, which means do not feel.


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
            f"areas: {names}. {_against_weights(survey, size.sum())}{_REMEDY}",
            Rank.FAULT,
            size=size[is_total].sum() / size[~is_total].sum(),
        )
    ]


def _expansion_weights(survey: Survey) -> Array | None:
    """Of every row of the sampling design, unless they are normalised."""
    if isinstance(survey, UnitSurvey) and survey.sampling.weights_expand:
        return survey.sampling.weights
    return None


def _against_weights(survey: Survey, units: float) -> str:
    """A sentence, if the survey's weights bear out that the units are too many."""
    if (weights := _expansion_weights(survey)) is None:
        return ""
    share = weights.sum() / units
    part = "about half" if abs(share - 0.5) < 0.05 else f"{share:.0%}"
    return f"The weights add up to {part} of the population. " if share < 1 / _APART else ""


def _are_equal(first: Any, second: float) -> Any:
    return np.abs(first - second) <= _ROUNDING_OF_NATION * second


def warn_of_total_cells(
    table: Table, survey: Survey, count: str, *, fits_weights: bool
) -> list[str]:
    """A category of any column that is named as a total, or is in each area the others' sum.

    Shares of 50, 30 and 20% pass for a total too, so weights that fit the census overrule a sum.
    """
    area, said = survey.roles.area, []
    names = [name for name in table.columns if name not in (area, table.find(count))]
    for name, units in _units_by_category(table, area, count, names).items():
        others = units.sum(axis=1).to_numpy()[:, None] - units
        is_beside_others = (units > 0) & (others > 0)
        is_sum = is_beside_others & ((units - others).abs() <= _ROUNDING * others)
        for label in units:
            adds_up = is_sum[label].sum() >= max(
                _MOST_AREAS * (units[label] > 0).sum(), _FEWEST_AREAS
            )
            is_named = _is_word_for_total(label) and is_beside_others[label].any()
            if is_named or (adds_up and units.shape[1] > 2 and not fits_weights):
                message = (
                    f"In {table.name}, the rows whose {name!r} is "
                    f"{'blank' if pd.isna(label) else repr(label)} look like totals of its other "
                    f"categories. {_against_weights(survey, units.sum(axis=None))}{_REMEDY}"
                )
                size = units[label].sum() / others[label].sum()
                said.append(warn(message, Rank.FAULT if is_named else Rank.WRONG, size=size))
    return said


def _units_by_category(
    table: Table, area: str, count: str, names: Sequence[str]
) -> dict[str, pd.DataFrame]:
    """For each column of few values: the units of each area (rows) and category (columns)."""
    parts: dict[str, list[pd.Series]] = {name: [] for name in names}
    try:
        with muted():
            for frame in table.batches(
                [area, count, *names], labels=[area, *names], numbers=[count]
            ):
                for name in list(parts):
                    if frame[name].nunique() > _MOST_CATEGORIES:
                        del parts[name]
                    else:
                        keys = [frame[area].astype(object), frame[name].astype(object)]
                        parts[name].append(
                            frame[count].groupby(keys, sort=False, dropna=False).sum()
                        )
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


def weights_over_census(survey: Survey, places: Places, units: Array) -> float | None:
    """The sum of the weights over the areas' `units`, or 1 if chance explains the difference.

    Weights may expand to the sampled areas alone, or to the others too. Normalised ones give None.
    """
    if (weights := _expansion_weights(survey)) is None or not isinstance(survey, UnitSurvey):
        return None
    design, unit_area = survey.sampling, places.unit_area
    absent = {survey.areas[i] for i in np.unique(survey.area[unit_area < 0])}
    is_covered = np.array([area not in absent for area in design.areas])[design.area]
    totals = np.bincount(design.psu, weights * is_covered)
    total, totals = totals.sum(), totals[totals > 0]
    nearest = np.clip(total, units[np.unique(unit_area[unit_area >= 0])].sum(), units.sum())
    is_far = max(total / nearest, nearest / total) > _APART
    is_sure = abs(total - nearest) > _STANDARD_ERRORS * totals.std() * np.sqrt(len(totals))
    return float(total / nearest) if is_far and is_sure else 1


def warn_of_size(survey: Survey, census: Census, *, has_totals: bool) -> list[str]:
    """Of weights that add up to far more or less than the census. Means do not depend on that."""
    places, table = census.places, census.table.name
    units = np.bincount(places.group_area, census.size_power(0))
    units += census.observed * np.bincount(places.unit_area + 1, minlength=len(units) + 1)[1:]
    ratio = weights_over_census(survey, places, units) if census.sized else None
    if ratio is None or ratio == 1 or not (has_totals or 1 / _OTHER_SCALE < ratio < _OTHER_SCALE):
        return []
    return [
        warn(
            f"The weights {survey.weights_column!r} add up to {ratio:.2g} times the units of "
            f"{table}, whose count gives every size and total. Look for rows that count twice in "
            "either table, such as totals or stacked imputations, and check that both tables cover "
            "the same units. If the weights are merely on another scale, nothing is wrong.",
            Rank.WRONG if has_totals else Rank.MINOR,
            size=max(ratio, 1 / ratio) - 1,
        )
    ]
