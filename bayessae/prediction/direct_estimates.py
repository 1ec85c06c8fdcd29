"""Direct estimates as a result: which rows they use, their table and their notes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayessae.data.census.population import bind
from bayessae.data.census.regions import By, regions_of
from bayessae.data.labels import match_labels
from bayessae.data.observations import Survey, UnitSurvey
from bayessae.data.translation import translated_areas
from bayessae.direct.estimators import Estimator
from bayessae.direct.lines import line_notes, with_lines
from bayessae.direct.variance import Domains, Stages
from bayessae.errors import InputError, check_level, counted, warn
from bayessae.indicators import Indicator, Indicators, is_mean, is_total
from bayessae.models.base import Model, check_model
from bayessae.numerics.arrays import Array, diagonal
from bayessae.prediction.levels import join_levels, levels_of
from bayessae.prediction.target import Target, limits_of, result_index, with_parts
from bayessae.results.estimates import Estimates, make_table
from bayessae.scales import Proportion


def direct(
    model: Model,
    *,
    weights: str | None = None,
    level: float = 0.95,
    indicators: Indicators = None,
    by: By | Sequence[By] | None = None,
    fpc: str | Sequence[str] | None = None,
) -> Estimates:
    """Estimates from the survey alone, for the sampled areas.

    They use every row that has a response, and the model's weights, strata, PSUs and household
    sizes. The formula's right side plays no part, so "income ~ 1" serves. For an area-level model
    the estimates are its data.

    weights: A column of weights, for a model that was not given any.
    level, indicators, by: As for `predict`.
    fpc: A column with the number of PSUs in each stratum's population, and optionally a second
        with the number of units in each PSU. Without it, PSUs count as drawn with replacement.

    >>> model = bayessae.NestedError("income ~ 1", survey, area="district", weights="weight")
    >>> frequentist.direct(model, indicators=["mean", "median"]).table
    """
    check_model(model)
    check_level(level)
    survey, wanted = model.survey, with_lines(model.resolve(indicators), model.survey)
    if isinstance(by, list | tuple):
        options: dict[str, Any] = {
            "weights": weights,
            "level": level,
            "indicators": indicators,
            "fpc": fpc,
        }
        levels = levels_of(by, survey.roles).items()
        return join_levels({name: direct(model, by=one, **options) for name, one in levels})
    w, counts = survey.weights(weights), _check_fpc(survey, fpc)
    if not isinstance(survey, UnitSurvey):
        target = Target.of(model, bind(None, survey), by)
        target.check(wanted)
        table = direct_for(target, model, wanted, None, level).table
        return Estimates(
            table[table["n"] > 0].reset_index(drop=True), level, "direct", survey.notes
        )

    if w is None and any(is_total(one) or one.counts for one in wanted):
        raise InputError("A direct estimate of a count or a total needs weights=.")
    region, labels = np.arange(len(survey.sample.areas)), survey.sample.areas
    if by is not None:
        region, labels = regions_of(by, labels, survey.table, survey.roles.area)
    keys = pd.DataFrame({"area": labels})
    keys = keys if by is not None else with_parts(keys, survey.table)
    index = result_index(model, keys, wanted, np.zeros(len(keys)), np.full(len(keys), np.nan))
    table, notes = _of_units(
        model, index, region[survey.sample.area], wanted, w, None, level, counts
    )
    table = table[table["n"] > 0].reset_index(drop=True)
    return Estimates(table, level, "direct", (*survey.notes, *line_notes(wanted), *notes))


def direct_for(
    target: Target,
    model: Model,
    indicators: tuple[Indicator, ...],
    weights: Array | None,
    level: float,
) -> Estimates:
    """Direct estimates for a target's rows, with NaN where there is no sample.

    `model` is the target's, or one with its design and other responses.
    """
    survey, index = model.survey, target.index(indicators)
    if not isinstance(survey, UnitSurvey):
        return Estimates(_of_areas(target, survey, index, indicators, level), level, "direct")
    row, sample = target.unit_row, survey.sample
    if len(further := sample.area[len(row) :]):
        known = target.census.places.areas
        labels = translated_areas(
            sample.areas, survey.roles, survey.table, target.census.table, known
        )
        area = match_labels(labels, known, what="area", merge=True)[0]
        row = np.r_[row, np.r_[target.rows_of(target.areas), -1][area[further]]]
    size = target.size if target.census.sized else None
    table, notes = _of_units(model, index, row, indicators, weights, size, level, ())
    return Estimates(table, level, "direct", tuple(notes))


def _check_fpc(survey: Survey, fpc: str | Sequence[str] | None) -> tuple[str, ...]:
    if fpc is None:
        return ()
    names = tuple(fpc) if isinstance(fpc, list | tuple) else (fpc,)
    if not 1 <= len(names) <= 2 or not all(isinstance(name, str) for name in names):
        raise InputError("fpc must be the name of a column, or a list of two.")
    if not isinstance(survey, UnitSurvey):
        raise InputError("An area-level model's data are direct estimates: it takes no fpc.")
    if len(names) == 2 and not (survey.roles.psu or survey.roles.cluster):
        raise InputError(
            "A second column of fpc counts the units of a PSU, so the model needs psu=."
        )
    return names


def _of_areas(
    target: Target,
    survey: Survey,
    index: pd.DataFrame,
    indicators: Sequence[Indicator],
    level: float,
) -> pd.DataFrame:
    areas, seen = target.areas, survey.seen
    sd = np.sqrt(diagonal(survey.sampling_covariance))
    found = np.full((4, 1, len(areas.size), seen.shape[1]), np.nan)
    z, bounded = ndtri((1 + level) / 2), np.zeros(seen.shape[1], dtype=bool)
    for k, scale in enumerate(survey.responses.transforms):
        values, bounded[k] = survey.values[:, k], isinstance(scale, Proportion)
        lower, upper = (scale.inverse(survey.y[:, k] + end * sd[:, k]) for end in (-z, z))
        variance = (sd[:, k] / np.exp(scale.log_jacobian(values))) ** 2
        # At 0 and 1 the first-order variance vanishes, and the interval's width stands in.
        variance = np.where(variance == 0, ((upper - lower) / (2 * z)) ** 2, variance)
        own = [values, variance, np.minimum(lower, values), np.maximum(upper, values)]
        found[:, 0, areas.unit_row, k] = own
    estimate = target.combine(areas, found[0])[0]
    variance = target.combine(areas, found[1] * areas.size[:, None])[0] / target.size[:, None]
    ends = estimate + z * np.sqrt(variance) * np.array([-1, 1])[:, None, None]
    ends = np.where(bounded, ends.clip(0, 1) if target.of_regions else found[2:, 0], ends)
    factor = np.stack([target.scale(one) for one in indicators], axis=-1)
    return make_table(
        index,
        estimate[..., None] * factor,
        variance[..., None] * factor**2,
        *ends[..., None] * factor,
    )


def _of_units(
    model: Model,
    index: pd.DataFrame,
    row: Array,
    indicators: Sequence[Indicator],
    weights: Array | None,
    size: Array | None,
    level: float,
    fpc: tuple[str, ...],
) -> tuple[pd.DataFrame, list[str]]:
    """`row` places each row of the sample in the result, or is −1. Totals use a known `size`."""
    survey = model.survey
    assert isinstance(survey, UnitSurvey)
    sample, roles, r = survey.sample, survey.roles, len(survey.responses)
    declared, rows = bool(roles.design or fpc), len(index) // r // len(indicators)
    # Without a design, each area's number of clusters or of unweighted units is taken as fixed.
    stratum = sample.stratum if declared or (weights is not None and not roles.cluster) else row
    if sample.household_size is not None:
        weights = sample.household_size * (1 if weights is None else weights)
    found = np.empty((6, rows, r, len(indicators)))
    for k, y in enumerate(np.vstack([survey.values, sample.further_values]).T):
        used = np.flatnonzero(~np.isnan(y) & (True if weights is None else weights > 0))
        stages = Stages.of(stratum[used], sample.psu[used])
        domains = Domains(stages.with_counts(survey, fpc, used) if fpc else stages, row[used], rows)
        units = used[domains.units]
        w = None if weights is None else weights[units]
        found[4:, :, k] = np.array([domains.total(np.ones(len(units))), domains.df])[..., None]
        with np.errstate(invalid="ignore", divide="ignore"):
            estimator = Estimator(domains, y[units], w, size, level, declared=declared)
            for j, one in enumerate(indicators):
                found[:4, :, k, j] = estimator.of(one.in_sample(units))
                # Intervals for means stay symmetric, as survey software reports them.
                if not is_mean(one):
                    found[2:4, :, k, j] = found[2:4, :, k, j].clip(*limits_of(model, one)[:, k])
    n, df = found[4:].reshape(2, -1).astype(int)
    table = make_table(index.assign(n=n), *found[:4])
    notes = _notes(survey, table, domains.stages, declared, fpc)
    return (table.assign(df=df) if declared else table), notes


def _notes(
    survey: UnitSurvey, table: pd.DataFrame, stages: Stages, declared: bool, fpc: tuple[str, ...]
) -> list[str]:
    roles = survey.roles
    drawn = "PSU" if roles.psu else "cluster" if roles.cluster else "unit"
    if declared:
        psus, strata = len(stages.psu_stratum), len(stages.psus)
        notes = [
            f"Direct standard errors rest on {counted(psus, drawn)} in {strata:,} "
            f"{'stratum' if strata == 1 else 'strata'}, so {psus - strata:,} degrees of freedom in "
            f"all, with {'a' if fpc else 'no'} finite-population correction. Each interval uses "
            "those of its own area."
        ]
    elif roles.cluster:
        notes = [
            "Direct standard errors allow for the clusters, but for no strata or finite population."
        ]
    else:
        notes = ["Direct standard errors allow for no strata, clusters or finite population."]
    if declared and stages.lonely_strata:
        notes.append(
            warn(
                f"{stages.lonely_strata:,} of the strata have a single {drawn}, so their variance "
                "cannot be estimated and is overstated. Merge each with a similar stratum."
            )
        )
    if further := len(survey.sample.further_values):
        notes.append(
            f"Direct estimates include {counted(further, 'row')} that the model cannot use."
        )
    if single := table["area"][table["estimate"].notna() & table["se"].isna()].nunique():
        notes.append(
            f"There is no direct standard error for {counted(single, 'area')} with one sampled "
            f"{drawn}."
        )
    return notes
