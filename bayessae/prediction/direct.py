"""Direct estimates: each area from its own sample alone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayessae import indicators as measures
from bayessae.data.census.population import bind
from bayessae.data.census.regions import By, regions_of
from bayessae.data.observations import AreaSurvey
from bayessae.errors import InputError, check_level, counted
from bayessae.indicators import Indicator, Indicators, is_mean, is_total
from bayessae.models.base import Model, check_model
from bayessae.numerics.arrays import Array, chunks, sum_by
from bayessae.numerics.seeds import stream
from bayessae.prediction.target import Target, limits_of, result_index
from bayessae.results.estimates import Estimates, make_table

_RESAMPLES = 200


def direct(
    model: Model,
    *,
    weights: str | None = None,
    level: float = 0.95,
    indicators: Indicators = None,
    by: By | None = None,
) -> Estimates:
    """Survey-only estimates for the sampled areas, with symmetric intervals.

    With `weights` these are Hájek means, with the variance of sampling units with replacement.
    Without, they are sample means with variance s²/n. For a two-fold model the variance comes from
    the spread of the area's clusters. For an area-level model the estimates are its data.
    """
    check_model(model)
    check_level(level)
    survey, wanted = model.survey, measures.resolve(indicators)
    w = weights_of(model, weights)
    if isinstance(survey, AreaSurvey):
        target = Target.of(model, bind(None, survey), by)
        target.check(wanted)
        table = direct_for(target, survey.y, wanted, None, level)
        return Estimates(
            table[table["n"] > 0].reset_index(drop=True), level, "direct", survey.notes
        )

    if weights is None and any(map(is_total, wanted)):
        raise InputError("A direct estimate of a total needs weights=.")
    region, labels = np.arange(len(survey.areas)), survey.areas
    if by is not None:
        region, labels = regions_of(by, survey.areas, survey.table, survey.roles.area)
    row = region[survey.area]
    n = np.bincount(row)
    index = result_index(model, pd.DataFrame({"area": labels}), wanted, n, np.full(len(n), np.nan))
    values = _from_units(model, survey.y, row, len(n), wanted, w, None)
    table = _table(model, index, *values, wanted, level)
    return Estimates(table, level, "direct", (*survey.notes, *direct_notes(model, table)))


def weights_of(model: Model, column: str | None) -> Array | None:
    """The survey weights of the model's observations, if a column is named."""
    return None if column is None else model.survey.weights(column)


def direct_notes(model: Model, table: pd.DataFrame) -> list[str]:
    """What a reader of unit-level direct estimates must know."""
    if isinstance(model.survey, AreaSurvey):
        return []
    clustered = model.survey.roles.cluster is not None
    notes = [
        "Direct standard errors allow for the clusters, but for no strata or finite population."
        if clustered
        else "Direct standard errors allow for no strata, clusters or finite population."
    ]
    if single := table["area"][table["estimate"].notna() & table["se"].isna()].nunique():
        notes.append(
            f"There is no direct standard error for {counted(single, 'area')} with one sampled "
            f"{'cluster' if clustered else 'unit'}."
        )
    return notes


def direct_for(
    target: Target, y: Array, indicators: tuple[Indicator, ...], weights: Array | None, level: float
) -> pd.DataFrame:
    """The table of direct estimates for a target's rows, with NaN where there is no sample."""
    model = target.model
    if isinstance(model.survey, AreaSurvey):
        values = _from_areas(target, y, indicators)
    else:
        size = target.size if target.census.sized else None
        values = _from_units(model, y, target.unit_row, len(target.size), indicators, weights, size)
    return _table(model, target.index(indicators), *values, indicators, level)


def _table(
    model: Model,
    index: pd.DataFrame,
    estimate: Array,
    variance: Array,
    indicators: Sequence[Indicator],
    level: float,
) -> pd.DataFrame:
    half = ndtri((1 + level) / 2) * np.sqrt(variance)
    unbounded = np.array([[-np.inf], [np.inf]]).repeat(estimate.shape[1], axis=1)
    # Intervals for means stay symmetric, as survey software reports them.
    limits = [unbounded if is_mean(one) else limits_of(model, one) for one in indicators]
    lower, upper = np.clip([estimate - half, estimate + half], *np.stack(limits, axis=-1))
    return make_table(index, estimate, variance, lower, upper)


def _from_areas(target: Target, y: Array, indicators: Sequence[Indicator]) -> tuple[Array, Array]:
    survey, areas = target.model.survey, target.areas
    scale = survey.responses[0].transform
    estimate, variance = np.full((2, 1, len(areas.size), 1), np.nan)
    estimate[0, areas.unit_row] = scale.inverse(y)
    slope = np.exp(scale.log_jacobian(scale.inverse(y)))
    variance[0, areas.unit_row] = survey.sampling_variance[:, None] / slope**2
    estimate = target.combine(areas, estimate)[0]
    variance = target.combine(areas, variance * areas.size[:, None])[0] / target.size[:, None]
    factor = np.stack([target.scale(one) for one in indicators], axis=-1)
    return estimate[..., None] * factor, variance[..., None] * factor**2


def _from_units(
    model: Model,
    y: Array,
    row: Array,
    rows: int,
    indicators: Sequence[Indicator],
    weights: Array | None,
    size: Array | None,
) -> tuple[Array, Array]:
    """Estimates and variances, (rows, r, indicators). Totals use `size` where it is known."""
    survey, whole, inside = model.survey, len(row), row >= 0
    values, row = survey.responses.to_units(y)[inside], row[inside]
    w = np.ones((len(row), 1)) if weights is None else weights[inside, None]
    # What was drawn independently: clusters if the model has them, or else units.
    clustered = survey.roles.cluster is not None
    drawn = survey.group[inside] if clustered else np.arange(len(row))
    _, first, drawn = np.unique(drawn, return_index=True, return_inverse=True)
    m = np.bincount(row[first], minlength=rows)[:, None]
    # Weighted units make an area a domain of the whole sample, whose size there is random.
    count = m if clustered or weights is None else whole

    def add(parts: Array) -> Array:
        return sum_by(parts[None], row, rows)[0]

    def squares(parts: Array) -> Array:
        return sum_by(sum_by(parts[None], drawn, len(first)) ** 2, row[first], rows)[0]

    def one(indicator: Indicator) -> Any:
        if indicator.per_unit is None:
            given = None if weights is None else w[:, 0]
            return _resampled(indicator, values, row, rows, drawn, given)
        z = indicator.per_unit(values)
        if is_total(indicator) and size is None:
            total = add(w * z)
            return total, count / (count - 1) * np.maximum(squares(w * z) - total**2 / count, 0)
        mean = add(w * z) / add(w)
        variance = count / (count - 1) * squares(w * (z - mean[row])) / add(w) ** 2
        scale = size[:, None] if size is not None and is_total(indicator) else 1
        return mean * scale, variance * scale**2

    with np.errstate(invalid="ignore", divide="ignore"):
        estimate, variance = np.moveaxis(np.array([one(i) for i in indicators]), 0, -1)
    variance[m[:, 0] < 2] = np.nan
    return estimate, variance


def _resampled(
    indicator: Indicator, values: Array, row: Array, rows: int, drawn: Array, weights: Array | None
) -> Array:
    """The indicator, and its variance over resamples of the row's units or clusters."""
    results = np.full((2, rows, values.shape[1]), np.nan)

    def of(units: Array) -> Array:
        return indicator.compute(values[units].mT, None if weights is None else weights[units])

    for i, units in pd.Series(row).groupby(row).indices.items():
        results[0, i] = of(units)
        member = drawn[units].searchsorted(drawn[units])
        if (m := len(starts := np.unique(member))) < 2:
            continue
        # A fixed stream: a standard error should not change from one call to the next.
        rng, repeats = stream(0), []
        for part in chunks(_RESAMPLES, len(units)):
            picks = rng.choice(starts, (part.stop - part.start, m))
            if weights is None and m == len(units):
                repeats += list(of(units[picks]))
            else:
                repeats += [
                    of(units.repeat(np.bincount(p, minlength=len(units))[member])) for p in picks
                ]
        results[1, i] = m / (m - 1) * np.var(repeats, axis=0, ddof=1)
    return results
