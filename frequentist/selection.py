"""Stepwise choice among a model's terms."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Collection
from dataclasses import replace
from functools import cache
from typing import Any

import pandas as pd

from bayessae.data.files.tables import Table, saved_table
from bayessae.errors import EstimationWarning, InputError, check_choice
from bayessae.models.base import Model, check_model
from frequentist.goodness import criteria

Term = tuple[int, tuple[int, ...]]  # A formula's position, and those of its factors.


def select(model: Model, *, criterion: str = "bic") -> Model:
    """The model with only those of its terms that earn their place.

    Each step drops the term, or takes back the one, that lowers the criterion most. The intercept
    stays, and so does a term while an interaction holds it. All steps use the same rows. The
    result's `path` is a table of them. Intervals do not allow for the choice.

    criterion: "bic", or "aic", which keeps more terms.

    >>> smaller = frequentist.select(model)
    >>> smaller.path, frequentist.fit(smaller)
    """
    check_model(model)
    check_choice("criterion", criterion, ("bic", "aic"))
    survey = model.survey
    if survey.context is not None:
        raise InputError("Context is made of the model's terms. Select first, and then add it.")
    every = frozenset(
        (k, term) for k, one in enumerate(survey.design.formulas) for term in one.terms
    )
    common = model.arguments.get("common", ())
    free = sorted(term for term in every if term[1] and _name(model, term) not in common)
    rows = saved_table(model.data, {})

    @cache
    def score(terms: frozenset[Term]) -> float:
        with warnings.catch_warnings(action="ignore", category=EstimationWarning):
            try:
                return criteria(_rebuilt(model, terms, rows))[criterion]
            except InputError:  # Such as a formula with nothing left.
                return float("inf")

    kept, path = every, [("start", score(every), "; ".join(model.formulas))]
    while steps := [term for term in free if _may_change(term, kept, every)]:
        best = min(steps, key=lambda term: score(kept ^ {term}))
        if not score(kept ^ {best}) < score(kept):
            break
        kept ^= {best}
        owner = f" of {model.response_names[best[0]]}" if model.vector_valued else ""
        step = f"{'add' if best in kept else 'drop'} {_name(model, best)}{owner}"
        path.append((step, score(kept), "; ".join(_formulas(model, kept))))
    chosen = copy.copy(model) if kept == every else _rebuilt(model, kept, survey.table)
    chosen = chosen.with_design(survey.weights_column)
    vars(chosen).update(
        is_always_corrected=model.is_always_corrected,
        path=pd.DataFrame(path, columns=["step", criterion, "formula"]),
    )
    return chosen


def _may_change(term: Term, kept: Collection[Term], every: Collection[Term]) -> bool:
    k, factors = term[0], set(term[1])
    if term in kept:
        return not any(j == k and factors < set(other) for j, other in kept)
    return all((j, other) in kept for j, other in every if j == k and set(other) < factors)


def _name(model: Model, term: Term) -> str:
    factors = model.survey.design.formulas[term[0]].factors
    return ":".join(factors[i].name for i in term[1])


def _formulas(model: Model, terms: Collection[Term]) -> list[str]:
    texts = []
    for k, formula in enumerate(model.survey.design.formulas):
        names = [_name(model, (k, one)) for one in formula.terms if one and (k, one) in terms]
        right = " + ".join(names if () in formula.terms else ["0", *names]) or "1"
        texts.append(f"{formula.text.partition('~')[0].strip()} ~ {right}")
    return texts


def _rebuilt(model: Model, terms: Collection[Term], table: Table) -> Model:
    texts = _formulas(model, terms)
    given: dict[str, Any] = {"formulas": texts} if model.vector_valued else {"formula": texts[0]}
    built = Model.kinds[type(model).__name__](data=table, **{**model.arguments, **given})
    return built.with_survey(replace(built.survey, origin=model.survey.origin))
