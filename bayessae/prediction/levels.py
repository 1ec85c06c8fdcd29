"""Results for several levels from one run, such as districts, provinces and the country."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data.census.regions import By
from bayessae.data.roles import Roles
from bayessae.errors import InputError
from bayessae.indicators import Indicator, is_total
from bayessae.prediction.target import Target, limits_of
from bayessae.results.estimates import Estimates, from_draws, index_of, make_table


def levels_of(by: Sequence[By], roles: Roles) -> dict[str, By | None]:
    """Each level's name, and its `by`: None for the areas themselves."""
    levels: dict[str, By | None] = {}
    for one in by:
        if isinstance(one, str):
            levels[one] = None if one in (roles.area, *roles.area_columns[-1:]) else one
        else:
            levels[str(getattr(one, "name", None) or "region")] = one
    if not by or len(levels) < len(by):
        raise InputError(
            "by must list one or more different levels, such as ['district', 'province', 'all']. "
            "Of several mappings, give each as a Series with a name."
        )
    return levels


def agreeing_with(
    result: Estimates, regions: Target, areas: Estimates, indicators: tuple[Indicator, ...]
) -> Estimates:
    """Make the regions' means, totals and rates exact sums of the areas', as in theory they are."""
    shape = (len(regions.model.survey.responses), len(indicators))
    adds_up = np.array([one.per_unit is not None for one in indicators])

    def summed(own: Any, of_areas: Any) -> Any:
        own, of_areas = (one.reshape(len(one), -1, *shape) for one in (own.copy(), of_areas))
        for j in np.flatnonzero(adds_up):
            total = is_total(indicators[j])
            own[..., j] = regions.combine(regions.areas, of_areas[..., j], total=total)
        return own.reshape(len(own), -1)

    table = result.table
    corrected = result.misfit is not None and result.misfit["corrected"].any()
    if result.draws is not None and not corrected:
        drawn = from_draws(index_of(table), summed(result.draws, areas.draws), result.level, ())
        return replace(result, table=drawn.table, draws=drawn.draws)
    # A corrected region has a doubt of its own beside its areas', so it only moves.
    old = table["estimate"].to_numpy()
    shift = summed(old[None], areas.table["estimate"].to_numpy()[None])[0] - old
    limits = np.stack([limits_of(regions.model, one) for one in indicators], -1).reshape(2, -1)
    ends = (table[["lower", "upper"]].to_numpy().T + shift).clip(
        *np.tile(limits, len(regions.size))
    )
    moved = make_table(index_of(table), old + shift, table["mse"].to_numpy(), *ends)
    return replace(
        result, table=moved, draws=None if result.draws is None else result.draws + shift
    )


def join_levels(results: Mapping[str, Estimates]) -> Estimates:
    """One result with a `level` column."""
    every = list(results.values())

    def tables(field: str) -> pd.DataFrame | None:
        own = {k: table for k, one in results.items() if (table := getattr(one, field)) is not None}
        if not own:
            return None
        # Codes must not become floats where another level has none, or has other labels.
        order = max((table.columns.tolist() for table in own.values()), key=len)
        labels = order[order.index("area") : order.index("indicator")] if "area" in order else []
        own = {k: t.astype({c: object for c in labels if c in t}) for k, t in own.items()}
        joined = pd.concat(own, names=["level"]).reset_index(level=0).reset_index(drop=True)
        return joined[["level", *dict.fromkeys([*order, *joined.columns[1:]])]]

    def arrays(field: str, axis: int) -> Any:
        own = [getattr(one, field) for one in every]
        return None if own[0] is None else np.concatenate(own, axis)

    return replace(
        every[0],
        table=tables("table"),
        notes=tuple(dict.fromkeys(note for one in every for note in one.notes)),
        terms=tables("terms"),
        misfit=tables("misfit"),
        draws=arrays("draws", 1),
        covariance=arrays("covariance", 0),
        _sensitivity=arrays("_sensitivity", 0),
    )
