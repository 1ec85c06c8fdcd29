"""From a survey's records to the table that an area-level model takes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bayessae.data.files.tables import Source, Table, computed_table, open_table
from bayessae.data.formula.parsing import parse_response
from bayessae.data.observations import UnitSurvey
from bayessae.data.origin import Origin
from bayessae.data.roles import Roles, fpc_columns
from bayessae.data.survey import read_survey
from bayessae.direct import smoothing
from bayessae.direct.censoring import warn_of_censoring
from bayessae.direct.estimators import DomainEstimator
from bayessae.direct.lines import line_notes, with_lines
from bayessae.direct.smoothing import RawEstimates
from bayessae.errors import InputError, Rank, counted, listing, ranked, warn
from bayessae.indicators import Indicator, resolve
from bayessae.indicators.names import saved_form
from bayessae.scales import Proportion, Transform

# An area that was enumerated in full has no sampling error, but a fit needs a positive variance.
_LEAST_UNDRAWN = 1e-6


def estimate_areas(
    formula: str, data: Source, roles: Roles, indicator: Any, fpc: Any, *, smooth: bool
) -> tuple[Table, dict[str, str], Origin]:
    """The table, the model's arguments that name its columns, and what it holds."""
    asked, *others = resolve(indicator)
    if others or asked.is_total:
        raise InputError(
            "from_survey models one indicator, and not a total. For totals, model the mean, give "
            "size=, and ask predict for indicators='total'."
        )
    table = open_table(data, "survey")
    response, scale = parse_response(formula, table)
    survey = read_survey([f"`{response}` ~ 1"], table, roles, logged=False)
    assert isinstance(survey, UnitSurvey)
    survey = survey.with_design(fpc=fpc_columns(fpc))
    wanted, areas = with_lines((asked,), survey)[0], survey.sampling.areas
    raw = _raw_estimates(survey, wanted)
    doubts = [*_doubts_about_units(survey, wanted, scale), *warn_of_censoring(survey, [wanted])]
    if (wrong := scale.undefined_for(raw.estimate) | np.isnan(raw.estimate)).any():
        raise InputError(
            f"The direct estimate of the {wanted.name} of {response!r} is undefined, or beyond the "
            f"formula's scale, in {listing(np.array(areas, object)[wrong])}. The scale is that of "
            "the areas' estimates: arcsine() and logit() suit rates, and log() positive amounts."
        )
    is_share = wanted.is_share or (wanted.is_mean and bool(survey.is_share[0]))
    errors, notes = _errors(raw, scale, is_share=is_share, smooth=smooth)
    places = survey.table.parts_of(areas) or {roles.area: areas}
    errors["sample_size"] = raw.units
    columns = {role: f"direct_{role}" for role in errors}
    numbers = {columns[role]: values for role, values in errors.items()}
    made = computed_table(
        pd.DataFrame({**places, response: raw.estimate, **numbers}), table, places
    )
    if roles.weights is None:
        notes.append("No weights were given, so every sampled unit counts alike.")
    made.notes += [*survey.notes, *doubts, *line_notes((wanted,), survey), *notes]
    given = {"indicator": asked, **roles.arguments, "fpc": fpc, "smooth": None if smooth else False}
    origin = Origin(
        wanted.name,
        *saved_form(wanted),
        line=wanted.line_in_words,
        counts_persons=roles.household_size is not None,
        arguments=", ".join(f"{k}={v!r}" for k, v in given.items() if v is not None),
        is_share=is_share,
        adds_up=wanted.adds_up,
    )
    return made, columns, origin


def _doubts_about_units(survey: UnitSurvey, indicator: Indicator, scale: Transform) -> list[str]:
    """Averaging would hide a few values that a proportion cannot have."""
    name, values = survey.responses.names[0], survey.values[:, 0]
    outside = values[scale.undefined_for(values)]
    is_said = any(one.topic == f"codes in {name}" for one in ranked(survey.notes))
    if is_said or not (indicator.is_mean and isinstance(scale, Proportion) and len(outside)):
        return []
    return [
        warn(
            f"{scale.keyword}() is for a rate, but in {counted(len(outside), 'row')} of "
            f"{survey.table.name}, {name!r} lies outside 0 to 1: it is "
            f"{listing((f'{value:g}' for value in np.unique(outside)), 4)}. Those values are "
            "averaged into the rates. If they are codes, blank them or recode them.",
            Rank.WRONG,
            f"codes in {name}",
        )
    ]


def _raw_estimates(survey: UnitSurvey, indicator: Indicator) -> RawEstimates:
    design = survey.sampling
    estimator = DomainEstimator(survey.declared(), 0, design.area, len(design.areas))
    found, domains = estimator.of(indicator), estimator.domains
    estimate = found.estimate
    if indicator.is_share:
        estimate = np.where(np.abs(estimate - 1) < 1e-12, 1, estimate)
    undrawn = np.maximum(domains.undrawn_share, _LEAST_UNDRAWN)
    return RawEstimates(
        estimate,
        found.mse / undrawn,
        estimator.effective_size,
        domains.psus,
        domains.shortfall,
        undrawn,
        estimator.counts,
        has_variance=(domains.psus > 1) & (domains.undrawn_share > 0),
    )


def _errors(
    raw: RawEstimates, scale: Transform, *, is_share: bool, smooth: bool
) -> tuple[dict[str, Any], list[str]]:
    """The column that says how the estimates vary, under its role; and notes."""
    p, lacks = raw.estimate, ~(raw.variance > 0)
    if not smooth and not lacks.any():
        return {"variance": raw.variance * raw.undrawn}, []
    if isinstance(scale, Proportion) or (is_share and scale.is_linear):
        effect = smoothing.design_effect(raw)
        size, how = raw.size / effect, f"one design effect for all areas, {effect:.2f}"
        mean = np.average(p, weights=size)
        variance = mean * (1 - mean) / size
    else:
        ratio = np.exp(2 * scale.log_jacobian(p))
        on_scale, power = smoothing.by_sample_size(raw, ratio)
        variance, how = on_scale / ratio, f"the effective sample size to the power −{power:.2f}"
    notes = [f"The sampling variances are smoothed, with {how}."]
    if not smooth:
        notes = [
            warn(
                f"In {counted(lacks.sum(), 'area')} the sampling variance cannot be estimated, "
                "because all units agree or lie in one PSU. Those have smoothed variances, from "
                f"{how}. The other areas keep their own, which are noisy and can make intervals "
                "too short: prefer smooth=True."
            )
        ]
    keeps = ~lacks & (not smooth)
    if isinstance(scale, Proportion):
        own = np.divide(p * (1 - p), raw.variance, out=size, where=keeps)
        return {"effective_size": own / raw.undrawn}, notes
    return {"variance": np.where(keeps, raw.variance, variance) * raw.undrawn}, notes
