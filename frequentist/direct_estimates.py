"""Estimates from the survey alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from bayessae.data.census.population import Population
from bayessae.data.census.regions import By
from bayessae.data.files.tables import Source
from bayessae.data.observations import UnitSurvey
from bayessae.data.roles import fpc_columns
from bayessae.data.screening.replicates import doubts_about_replicates
from bayessae.data.subgroups import Subgroups, members_of_subgroups, subgroup_columns
from bayessae.direct.estimates import in_sampled_areas, in_target
from bayessae.direct.lines import line_notes, with_lines
from bayessae.errors import muted
from bayessae.indicators import Indicator, Indicators, resolve
from bayessae.models.base import Model, check_model
from bayessae.numerics.arrays import Array
from bayessae.request.hints import hints_for, hints_of_survey
from bayessae.request.levels import join_levels, join_subgroups, levels_of
from bayessae.request.options import Question
from bayessae.request.request import Request
from bayessae.results.estimates import Estimates

Levels = dict[str, Estimates]  # By name.


def direct(
    model: Model,
    *,
    weights: str | None = None,
    level: float = 0.95,
    indicators: Indicators = None,
    by: By | Sequence[By] | None = None,
    fpc: str | Sequence[str] | None = None,
    population: Population | Source | None = None,
    subgroups: Subgroups = None,
) -> Estimates:
    """Estimates from the survey alone, for the sampled areas.

    They use every row that has a response, and the model's weights, strata, PSUs, replicate
    weights and household sizes.
    The formula's right side plays no part, so "income ~ 1" serves. For an area-level model
    the estimates are its data.

    weights: A column of weights, for a model that was not given any.
    level, indicators, by, subgroups: As for `predict`.
    fpc: A column with the number of PSUs in each stratum's population, and optionally a second
        with the number of units in each PSU. Without it, PSUs count as drawn with replacement.
    population: As for `predict`. Totals and counts then use its sizes, and not the sum of the
        weights, which may be on any scale.

    >>> model = bayessae.NestedError("income ~ 1", survey, area="district", weights="weight")
    >>> frequentist.direct(model, indicators=["mean", "median"]).table
    """
    check_model(model)
    question = Question(
        level=level, indicators=indicators, by=by, subgroups=subgroups, robust=False
    )
    model = model.with_design(weights, fpc_columns(fpc))
    survey = model.survey
    if population is not None or not isinstance(survey, UnitSurvey):
        request = Request.read(model, population, question)
        found, notes = direct_for(request), request.notes
    else:
        wanted = with_lines(resolve(indicators), survey)
        found = _from_survey_alone(survey, wanted, question, model.response_column)
        notes = tuple(line_notes(wanted, survey))
    return replace(found, notes=tuple(dict.fromkeys([*survey.notes, *notes, *found.notes])))


def _from_survey_alone(
    survey: UnitSurvey, wanted: Sequence[Indicator], question: Question, responses: list[str] | None
) -> Estimates:
    def of_levels(members: Array | bool) -> dict[str, Estimates]:
        return {
            name: in_sampled_areas(survey, wanted, by, question.level, responses, members)
            for name, by in levels_of(question.by, survey.roles).items()
        }

    columns, notes = subgroup_columns(question.subgroups, survey), list[str]()
    members = members_of_subgroups(survey, columns, notes) if columns else {}
    with muted():
        parts = [(dict(zip(columns, k, strict=True)), of_levels(one)) for k, one in members.items()]
    found = _joined(of_levels(True), parts, notes)
    return replace(found, _hints=hints_of_survey(survey, wanted))


def direct_for(request: Request) -> Estimates:
    """For those rows of a request that have a sample."""

    def of_levels(own: Request) -> dict[str, Estimates]:
        responses, levels = request.model.response_column, own.levels.items()
        return {name: in_target(one, own.asked, own.level, responses) for name, one in levels}

    with muted():
        parts = [(one.subgroup.labels, of_levels(one)) for one in request.subgroups]
    found = _joined(of_levels(request), parts, [])
    doubts = doubts_about_replicates(request.model.survey.notes)
    return replace(found, notes=(*doubts, *found.notes), _hints=hints_for(request))


def _joined(
    levels: Levels, subgroups: list[tuple[dict[str, Any], Levels]], notes: list[str]
) -> Estimates:
    overall = _where_sampled(join_levels(levels))
    if not subgroups:
        return overall
    results = {
        name: join_subgroups(
            [(labels, own[name]) for labels, own in subgroups], whole.table["area"].unique()
        )
        for name, whole in levels.items()
    }
    found = _where_sampled(join_levels(results))
    if single := int(found.table["se"].isna().sum()):
        notes.append(f"{single:,} estimates of subgroups rest on one PSU, and have no error.")
    return replace(found, notes=(*overall.notes, *notes), _overall=overall)


def _where_sampled(found: Estimates) -> Estimates:
    return replace(found, table=found.table[found.table["n"] > 0].reset_index(drop=True))
