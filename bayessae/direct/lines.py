"""Poverty lines that were given as text: a share of the survey's median or mean, or a column."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bayessae.data import columns
from bayessae.data.census.places import Census
from bayessae.data.labels import loose_key
from bayessae.data.observations import Survey, UnitSurvey
from bayessae.errors import InputError, listing
from bayessae.indicators import Indicator, resolve

_RELATIVE = re.compile(r"\s*([0-9]+(?:\.[0-9]+)?)\s*%\s*of\s+(?:the\s+)?(median|mean)\s*", re.I)


def with_lines(
    indicators: tuple[Indicator, ...], survey: Survey, census: Census | None = None
) -> tuple[Indicator, ...]:
    """The indicators, ready to be computed on this survey and on any census."""
    if not isinstance(survey, UnitSurvey):
        return indicators

    def one(indicator: Indicator) -> Indicator:
        if not isinstance(text := indicator.line, str):
            return indicator
        if len(survey.responses) > 1:
            raise InputError(f"With several responses, give the line as a number, not {text!r}.")
        if share := _RELATIVE.fullmatch(text):
            line = float(share[1]) / 100 * _centre(survey, share[2].lower())
            if not line > 0:
                raise InputError(f"The line {text!r} comes to {line:g}. Give a positive number.")
            definition = [line, indicator.definition[1]]
            return replace(indicator, definition=definition, asked=indicator.definition).at_line(
                line
            )
        if not survey.table.has(text):
            raise InputError(
                f"The poverty line {text!r} is neither a column of {survey.table.name} nor text "
                "such as '60% of median' or '50% of mean'. A number goes without quotes."
            )
        lines = columns.positive(survey.column(text), survey.table.name, "poverty lines")
        groups = None if census is None else _group_lines(text, survey, census, lines)
        return replace(indicator, sample_lines=lines, group_lines=groups)

    return tuple(map(one, indicators))


def line_in_words(indicator: Indicator) -> str:
    """Such as "1,234.5 (60% of median)". It is empty for an indicator that has no line."""
    if (line := indicator.line) is None:
        return ""
    if isinstance(line, str):
        return f"that of column {line!r}"
    amount = f"{line:,.{6 if indicator.asked else 12}g}" if line < 1e6 else f"{line:,.0f}"
    return f"{amount} ({indicator.asked[0]})" if indicator.asked else amount


def line_notes(indicators: tuple[Indicator, ...]) -> list[str]:
    lines = dict.fromkeys(line_in_words(one) for one in indicators if one.asked)
    return [
        f"The poverty line is {line}, from the whole survey. It is then held fixed, so its own "
        "sampling error is not in the intervals."
        for line in lines
    ]


def _centre(survey: UnitSurvey, name: str) -> float:
    values = np.r_[survey.values, survey.sample.further_values][:, 0]
    weights = survey.sample.person_weights
    return float(resolve(name)[0].compute(values, weights))


def _group_lines(name: str, survey: UnitSurvey, census: Census, sampled: np.ndarray) -> np.ndarray:
    table, places, keys = census.table, census.places, survey.roles.labels
    batches = table.batches([*keys, name], labels=keys, numbers=[name])
    found = pd.concat(one.dropna(subset=keys).drop_duplicates() for one in batches)
    lines = columns.positive(found[name], table.name, "poverty lines")
    by_place: dict[tuple[str, ...], set[float]] = {}
    for place, line in zip(found[keys].itertuples(index=False), lines, strict=True):
        by_place.setdefault(tuple(map(loose_key, place)), set()).add(line)
    labels = [[places.areas[i] for i in places.group_area], places.group_clusters][: len(keys)]
    own = [by_place[tuple(map(loose_key, place))] for place in zip(*labels, strict=True)]
    if varying := [
        area for area, one in zip(labels[0], own, strict=True) if max(one) > min(one) * (1 + 1e-6)
    ]:
        raise InputError(
            f"The poverty line {name!r} varies within one {survey.levels[1]} in "
            f"{listing(dict.fromkeys(varying), 5)}. For lines of single households, divide the "
            "response by its line in the survey, and ask for poverty_rate(1)."
        )
    groups, inside = np.array([min(one) for one in own]), np.flatnonzero(places.unit_group >= 0)
    if (differs := ~np.isclose(groups[places.unit_group[inside]], sampled[inside], 1e-5, 0)).any():
        areas = dict.fromkeys(places.areas[i] for i in places.unit_area[inside[differs]])
        raise InputError(
            f"The poverty line {name!r} differs between the survey and {table.name} in "
            f"{listing(areas, 5)}. Give both tables the same lines."
        )
    return groups
