"""Estimates from the survey alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from bayessae.data.census.population import Population
from bayessae.data.census.regions import By
from bayessae.data.files.tables import Source
from bayessae.data.observations import UnitSurvey
from bayessae.data.roles import fpc_columns
from bayessae.direct.estimates import in_sampled_areas, in_target
from bayessae.direct.lines import line_notes, with_lines
from bayessae.indicators import Indicators, resolve
from bayessae.models.base import Model, check_model
from bayessae.request.levels import join_levels, levels_of
from bayessae.request.options import Question
from bayessae.request.request import Request
from bayessae.results.estimates import Estimates


def direct(
    model: Model,
    *,
    weights: str | None = None,
    level: float = 0.95,
    indicators: Indicators = None,
    by: By | Sequence[By] | None = None,
    fpc: str | Sequence[str] | None = None,
    population: Population | Source | None = None,
) -> Estimates:
    """Estimates from the survey alone, for the sampled areas.

    They use every row that has a response, and the model's weights, strata, PSUs and household
    sizes. The formula's right side plays no part, so "income ~ 1" serves. For an area-level model
    the estimates are its data.

    weights: A column of weights, for a model that was not given any.
    level, indicators, by: As for `predict`.
    fpc: A column with the number of PSUs in each stratum's population, and optionally a second
        with the number of units in each PSU. Without it, PSUs count as drawn with replacement.
    population: As for `predict`. Totals and counts then use its sizes, and not the sum of the
        weights, which may be on any scale.

    >>> model = bayessae.NestedError("income ~ 1", survey, area="district", weights="weight")
    >>> frequentist.direct(model, indicators=["mean", "median"]).table
    """
    check_model(model)
    question = Question(level=level, indicators=indicators, by=by, robust=False)
    model = model.with_design(weights, fpc_columns(fpc))
    survey = model.survey
    if population is not None or not isinstance(survey, UnitSurvey):
        request = Request.read(model, population, question)
        found, notes = direct_for(request), request.notes
    else:
        wanted, responses = with_lines(resolve(indicators), survey), model.response_column
        levels = levels_of(by, survey.roles).items()
        found = _where_sampled(
            join_levels(
                {
                    name: in_sampled_areas(survey, wanted, one, level, responses)
                    for name, one in levels
                }
            )
        )
        notes = tuple(line_notes(wanted, survey))
    return replace(found, notes=tuple(dict.fromkeys([*survey.notes, *notes, *found.notes])))


def direct_for(request: Request) -> Estimates:
    """For those rows of a request that have a sample."""
    asked, responses = request.asked, request.model.response_column
    levels = request.levels.items()
    found = join_levels(
        {name: in_target(one, asked, request.level, responses) for name, one in levels}
    )
    return _where_sampled(found)


def _where_sampled(found: Estimates) -> Estimates:
    return replace(found, table=found.table[found.table["n"] > 0].reset_index(drop=True))
