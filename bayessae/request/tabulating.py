"""From finished answers to the result that a user sees: totals, labels and notes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayessae.errors import counted, listing, muted, ranked, repeat_warnings
from bayessae.indicators import Indicator
from bayessae.misfit.report import Findings, misfit_table, warn_of_misfit
from bayessae.numerics.values import Values
from bayessae.request.hints import hints_for
from bayessae.request.levels import join_levels, join_subgroups
from bayessae.request.plausibility import warn_of_impossible
from bayessae.request.request import WHOLE, Request
from bayessae.request.subgroups import subgroup_notes
from bayessae.request.unlike import beyond_context, warn_of_unlike
from bayessae.results.estimates import BEYOND, Estimates, make_table
from bayessae.targets.answers import Answer, Answers
from bayessae.targets.tables import index_for

_ALWAYS_IN_UNITS = ("m1", "m2")


def as_estimates(
    request: Request, answers: Answers, findings: Findings, method: str, notes: Sequence[str]
) -> Estimates:
    """`notes` are those of the fit."""
    results = {}
    findings = {
        key: one._replace(coverage=answers.coverage.get(key)) for key, one in findings.items()
    }
    for name in request.levels:
        results[name] = _of_level(request, answers.at(name), findings, method)
    result = join_levels(results)
    survey = request.model.survey
    misfit = warn_of_misfit(survey, findings, request.level, is_corrected=request.robust)
    said = (*notes, *request.notes, *_unscaled(request), *result.notes, *answers.notes, *misfit)
    said += tuple(warn_of_unlike(request.areas))
    whole = None
    if request.whole is not None:
        whole = _table(request, answers.regions[WHOLE], [request.whole])[0]
    adjustments = answers.benchmarks
    if (
        adjustments is not None
        and len(request.indicators) == adjustments["indicator"].nunique() == 1
    ):
        adjustments = adjustments.drop(columns="indicator")
    notes = tuple(dict.fromkeys(said))
    shared: dict[str, Any] = {"adjustments": adjustments, "_point": request.point}
    shared["_hints"] = hints_for(request)
    result = replace(result, notes=notes, _whole=whole, **shared)
    if not request.subgroups:
        return result
    parts = _of_subgroups(request, answers, method)
    notes = tuple(dict.fromkeys([*notes, *subgroup_notes(request), *parts.notes]))
    return replace(parts, notes=notes, misfit=result.misfit, _overall=result, **shared)


def _of_subgroups(request: Request, answers: Answers, method: str) -> Estimates:
    """Their errors are the correction's as much as the model's, so they have no terms."""
    results = {}
    for name, whole in request.levels.items():
        parts = []
        for sub, own in zip(request.subgroups, answers.subgroups, strict=True):
            answer = replace(own.at(name), terms=None, notes=())
            with muted():
                parts.append((sub.subgroup.labels, _of_level(sub, answer, {}, method)))
        results[name] = join_subgroups(parts, whole.keys["area"])
    joined = join_levels(results)
    repeat_warnings(doubts := tuple(ranked(joined.notes)))
    return replace(joined, notes=doubts)


def as_asked(request: Request, answer: Answer, asked: Sequence[Indicator]) -> Values:
    """(R, r, indicators), where a total is its average times the population."""
    size, each = answer.target.size[:, None], []
    for one in asked:
        values = answer.values[request.predicted[one]]
        each.append(values.times(size) if one.is_total else values)
    return Values.stack(each)


def _table(
    request: Request, answer: Answer, asked: Sequence[Indicator]
) -> tuple[pd.DataFrame, Values]:
    values = as_asked(request, answer, asked)
    table = make_table(index_for(answer.target, asked, request.model.response_column), values)
    if request.model.survey.context is not None:
        table[BEYOND] = beyond_context(answer.target).repeat(values.estimate[0].size)
    return table, values


def _of_level(request: Request, answer: Answer, findings: Findings, method: str) -> Estimates:
    table, values = _table(request, answer, request.asked)
    target, notes = answer.target, [*answer.target.notes]
    if not target.of_regions and (unsampled := int((target.sampled == 0).sum())):
        noun = "area" if target.survey.roles.time is None else "row"
        notes.append(
            f"There is no sample for {counted(unsampled, noun)} (n = 0): the model alone gives "
            "those estimates."
        )
    return Estimates(
        table,
        request.level,
        method,
        (*notes, *answer.notes, *warn_of_impossible(answer)),
        terms=_terms_table(request, answer, table),
        draws=None if values.draws is None else values.draws.reshape(len(values.draws), -1),
        covariance=answer.covariance,
        misfit=_misfit_table(request, answer, findings),
        _sensitivity=answer.sensitivity,
    )


def _terms_table(request: Request, answer: Answer, table: pd.DataFrame) -> pd.DataFrame | None:
    """The pieces of an EB mean's MSE. Those on the model's scale are the same for its total."""
    if answer.terms is None:
        return None
    size, pairs = answer.target.size[:, None], request.predicted.items()
    survey, columns = request.model.survey, {}
    # The g terms of a transformed response are on the model's scale. Those of a share are not.
    in_units = [one.is_linear or survey.is_logistic for one in survey.responses.transforms]
    for name, of_mean in answer.terms.items():
        of_total = of_mean * np.where(name in _ALWAYS_IN_UNITS or in_units, size**2, 1)
        columns[name] = [
            (of_total if one.is_total else of_mean) if own.is_mean else np.nan * of_mean
            for one, own in pairs
        ]
    if answer.moves:
        moves = {own: answer.moves.get(own, 0 * answer.values[own].estimate) for _, own in pairs}
        columns["adjustment"] = [moves[own] * (size if one.is_total else 1) for one, own in pairs]
    found = pd.DataFrame({name: np.stack(each, axis=-1).ravel() for name, each in columns.items()})
    return pd.concat([table.iloc[:, : table.columns.get_loc("n")], found], axis=1)


def _misfit_table(request: Request, answer: Answer, findings: Findings) -> pd.DataFrame | None:
    if not findings:
        return None
    # A number of poor has no row of its own beside its rate's.
    rows = [
        (one.name, own)
        for one, own in request.predicted.items()
        if not (one.is_total and own.is_share and own.name != one.name)
    ]
    table = misfit_table(findings, answer, rows)
    return table if request.model.vector_valued else table.drop(columns="response")


def _unscaled(request: Request) -> list[str]:
    scaled = {one.indicator for one in request.benchmarks}
    left = [one.name for one, own in request.predicted.items() if own not in scaled]
    if not (scaled and left):
        return []
    return [
        f"Benchmarking leaves {listing(left)} unchanged, so the indicators may no longer agree "
        "with each other."
    ]
