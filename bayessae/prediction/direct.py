"""Direct estimates: each area from its own sample alone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayessae import indicators as measures
from bayessae.arrays import Array, chunks, sum_by
from bayessae.data.population import bind
from bayessae.data.regions import By, regions_of
from bayessae.errors import InputError, check_level, counted
from bayessae.estimates import Estimates, make_table
from bayessae.indicators import Indicator, Indicators, is_mean, is_total
from bayessae.models.base import Model, check_model
from bayessae.prediction.target import Target, limits_of, result_index
from bayessae.seeds import stream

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
    Without, they are sample means with variance s²/n. For an area-level model they are its data.
    """
    check_model(model)
    check_level(level)
    survey, wanted = model.survey, measures.resolve(indicators)
    w = weights_of(model, weights)
    if survey.area_level:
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
    return Estimates(table, level, "direct", (*survey.notes, *direct_notes(model, n)))


def weights_of(model: Model, column: str | None) -> Array | None:
    """The survey weights of the model's observations, if a column is named."""
    if column is None:
        return None
    if model.survey.area_level:
        raise InputError("An area-level model's data are direct estimates: it takes no weights.")
    return model.survey.weights(column)


def direct_notes(model: Model, n: Array) -> list[str]:
    """What a reader of unit-level direct estimates must know."""
    if model.survey.area_level:
        return []
    notes = ["Direct standard errors allow for no strata, clusters or finite population."]
    if single := (n == 1).sum():
        notes.append(
            f"There is no direct standard error for {counted(single, 'area')} of one unit."
        )
    return notes


def direct_for(
    target: Target, y: Array, indicators: tuple[Indicator, ...], weights: Array | None, level: float
) -> pd.DataFrame:
    """The table of direct estimates for a target's rows, with NaN where there is no sample."""
    model = target.model
    if model.survey.area_level:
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
    response = survey.design.responses[0]
    estimate, variance = np.full((2, 1, len(areas.size), 1), np.nan)
    estimate[0, areas.unit_row] = response.to_units(y)
    variance[0, areas.unit_row] = survey.known[:, None] * np.exp(2 * y * response.log)
    estimate = target.combine(areas, estimate)[0]
    variance = target.combine(areas, variance * areas.size[:, None])[0] / target.size[:, None]
    scale = np.stack([target.scale(one) for one in indicators], axis=-1)
    return estimate[..., None] * scale, variance[..., None] * scale**2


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
    whole, inside = len(row), row >= 0
    values, row = model.survey.design.to_units(y)[inside], row[inside]
    w = np.ones((len(row), 1)) if weights is None else weights[inside, None]
    n = np.bincount(row, minlength=rows)[:, None]

    def add(parts: Array) -> Array:
        return sum_by(parts[None], row, rows)[0]

    def one(indicator: Indicator) -> Any:
        if indicator.per_unit is None:
            return _resampled(indicator, values, row, rows, None if weights is None else w[:, 0])
        z = indicator.per_unit(values)
        if is_total(indicator) and size is None:
            total = add(w * z)
            return total, whole / (whole - 1) * (add((w * z) ** 2) - total**2 / whole)
        mean = add(w * z) / add(w)
        count = n if weights is None else whole
        variance = count / (count - 1) * add((w * (z - mean[row])) ** 2) / add(w) ** 2
        scale = size[:, None] if size is not None and is_total(indicator) else 1
        return mean * scale, variance * scale**2

    with np.errstate(invalid="ignore", divide="ignore"):
        estimate, variance = np.moveaxis(np.array([one(i) for i in indicators]), 0, -1)
    variance[n[:, 0] < 2] = np.nan
    return estimate, variance


def _resampled(
    indicator: Indicator, values: Array, row: Array, rows: int, weights: Array | None
) -> Array:
    """The indicator, and its variance over resamples of n − 1 of the area's units."""
    results = np.full((2, rows, values.shape[1]), np.nan)
    order = np.argsort(row, kind="stable")
    for i, units in enumerate(np.split(order, np.searchsorted(row[order], np.arange(1, rows)))):
        if not len(units):
            continue
        results[0, i] = indicator.compute(
            values[units].T, None if weights is None else weights[units]
        )
        if len(units) == 1:
            continue
        # A fixed stream: a standard error should not change from one call to the next.
        rng, repeats = stream(0), []
        for part in chunks(_RESAMPLES, len(units)):
            picks = rng.choice(units, (part.stop - part.start, max(len(units) - 1, 2)))
            if weights is None:
                repeats += list(indicator.compute(values[picks].mT, None))
            else:
                repeats += [indicator.compute(values[pick].T, weights[pick]) for pick in picks]
        results[1, i] = np.var(repeats, axis=0, ddof=1)
    return results
