"""From a survey's records to the table that an area-level model takes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data.files.tables import Source, Table, computed_table, open_table
from bayessae.data.formula.parsing import parse_response
from bayessae.data.observations import UnitSurvey
from bayessae.data.roles import Roles
from bayessae.data.survey import read_survey
from bayessae.direct import smoothing
from bayessae.direct.estimators import Estimator
from bayessae.direct.lines import line_in_words, line_notes, with_lines
from bayessae.direct.smoothing import Direct
from bayessae.direct.variance import Domains, Stages
from bayessae.errors import InputError, counted, listing, warn
from bayessae.indicators import MEAN, TOTAL, Indicator, Indicators, is_total, resolve
from bayessae.scales import Proportion, Transform


@dataclass(frozen=True)
class Origin:
    """What a model's direct estimates are of, as plain data."""

    name: str
    family: str
    definition: Any
    line: str  # In words, for a poverty indicator.
    counts_persons: bool
    arguments: str  # Those of `from_survey`, as they would be typed.

    def resolve(self, indicators: Indicators) -> tuple[Indicator, ...]:
        """The model's "mean" is the indicator that it was made for, and goes by that name."""
        own = replace(MEAN, name=self.name)

        def one(wanted: Indicator) -> Indicator:
            asked = wanted.asked or wanted.definition
            same = wanted.family == self.family and (
                self.family == "custom" or asked == self.definition
            )
            if same and wanted.counts:
                return replace(TOTAL, name=wanted.name)
            return own if wanted is MEAN or (same and wanted.name == self.name) else wanted

        return tuple(map(one, resolve(indicators)))


def estimate_areas(
    formula: str, data: Source, roles: Roles, indicator: Any, *, smooth: bool
) -> tuple[Table, dict[str, str], Origin]:
    """The table, the model's arguments that name its columns, and what it holds."""
    asked, *others = resolve(indicator)
    if others or is_total(asked) or asked.counts:
        raise InputError(
            "from_survey models one indicator, and not a total. For totals, model the mean, give "
            "size=, and ask predict for indicators='total'."
        )
    table = open_table(data, "survey")
    response, scale = parse_response(formula, table)
    survey = read_survey([f"`{response}` ~ 1"], table, roles, logged=False)
    assert isinstance(survey, UnitSurvey)
    wanted = with_lines((asked,), survey)[0]
    direct, areas = _direct(survey, wanted), survey.sample.areas
    if (wrong := scale.undefined_for(direct.estimate) | np.isnan(direct.estimate)).any():
        raise InputError(
            f"The direct estimate of the {wanted.name} of {response!r} is undefined, or beyond the "
            f"formula's scale, in {listing(np.array(areas, object)[wrong])}. The scale is that of "
            "the areas' estimates: arcsine() and logit() suit rates, and log() positive amounts."
        )
    is_rate = wanted.family == "poverty" or isinstance(scale, Proportion)
    is_rate |= wanted.family == "mean" and bool(np.isin(survey.values, (0, 1)).all())
    errors, notes = _errors(direct, scale, is_rate=is_rate, smooth=smooth)
    places = survey.table.parts_of(areas) or {roles.area: areas}
    sizes = {"sample_size": np.bincount(survey.sample.area)}
    columns = {role: f"direct_{role}" for role in (*errors, *sizes)}
    numbers = {columns[role]: values for role, values in (errors | sizes).items()}
    made = computed_table(
        pd.DataFrame({**places, response: direct.estimate, **numbers}), table, places
    )
    if roles.weights is None:
        notes.append("No weights were given, so every sampled unit counts alike.")
    made.notes += [*survey.notes, *line_notes((wanted,)), *notes]
    given = {"indicator": asked, **roles.design, **({} if smooth else {"smooth": False})}
    definition = None if asked.family == "custom" else asked.definition
    origin = Origin(
        wanted.name, wanted.family, definition, line_in_words(wanted),
        roles.household_size is not None, ", ".join(f"{k}={v!r}" for k, v in given.items()),
    )  # fmt: skip
    return made, columns, origin


def _direct(survey: UnitSurvey, indicator: Indicator) -> Direct:
    sample = survey.sample
    domains = Domains(Stages.of(sample.stratum, sample.psu), sample.area, len(sample.areas))
    weights = sample.person_weights
    with np.errstate(invalid="ignore", divide="ignore"):
        estimator = Estimator(domains, survey.values[:, 0], weights, None, 0.95, declared=True)
        estimate, variance = estimator.of(indicator.in_sample(slice(None)))[:2]
    weights = np.ones(len(sample.area)) if weights is None else weights
    size = domains.total(weights) ** 2 / domains.total(weights**2)
    if indicator.family == "poverty":
        estimate = np.where(np.abs(estimate - 1) < 1e-12, 1, estimate)
    return Direct(estimate, variance, size, domains.psus, domains.shortfall)


def _errors(
    direct: Direct, scale: Transform, *, is_rate: bool, smooth: bool
) -> tuple[dict[str, Any], list[str]]:
    """The column that says how the estimates vary, under its role; and notes."""
    p, lacks = direct.estimate, ~(direct.variance > 0)
    if not smooth and not lacks.any():
        return {"variance": direct.variance}, []
    if is_rate and (scale.is_linear or isinstance(scale, Proportion)):
        effect = smoothing.design_effect(direct)
        size, how = direct.size / effect, f"one design effect for all areas, {effect:.2f}"
        mean = np.average(p, weights=size)
        variance = mean * (1 - mean) / size
    else:
        ratio = np.exp(2 * scale.log_jacobian(p))
        on_scale, power = smoothing.by_sample_size(direct, ratio)
        variance, how = on_scale / ratio, f"the effective sample size to the power −{power:.2f}"
    notes = [f"The sampling variances are smoothed, with {how}."]
    if not smooth:
        notes = [
            warn(
                f"In {counted(lacks.sum(), 'area')} all units agree or lie in one PSU, so those "
                f"have smoothed variances, from {how}. The others' own are noisy: prefer "
                f"smooth=True."
            )
        ]
    keeps = ~lacks & (not smooth)
    if isinstance(scale, Proportion):
        own = np.divide(p * (1 - p), direct.variance, out=size, where=keeps)
        return {"effective_size": own}, notes
    return {"variance": np.where(keeps, direct.variance, variance)}, notes
