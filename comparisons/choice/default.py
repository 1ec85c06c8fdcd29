"""The model to start from: its columns, their forms and its scale, chosen by likelihood."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bayessae.data.census.agreement import mean_shifts
from bayessae.data.census.population import Population, bind
from bayessae.data.files.joined import joining
from bayessae.data.files.tables import Table, saved_table
from bayessae.data.formula.expressions import quoted
from bayessae.data.roles import Area
from bayessae.errors import InputError
from bayessae.models import NestedError, TwoFold
from bayessae.models.base import Model
from bayessae.scales.log import usual_shift
from comparisons.choice.columns import Candidate, candidates
from comparisons.choice.disclosure import UNLIKE, of_candidates, of_held, of_left_out
from comparisons.choice.psus import with_psus_modelled
from comparisons.choice.terms import Choice, Terms
from frequentist.goodness import criteria

_MATERIAL = 0.15  # A shift of a column's mean between the tables, in standard deviations.


class Step(NamedTuple):
    """A row of a chosen model's `path`."""

    step: str
    tried: str
    kept: bool
    reason: str


class Builder:
    """Makes models of one response, and chooses among them by their likelihoods."""

    def __init__(
        self,
        response: str,
        table: Table,
        census: Population,
        area: Area,
        cluster: str | None,
        design: Mapping[str, Any],
    ) -> None:
        self._name, self._table = quoted(response), table
        given = {"area": area, **({"cluster": cluster} if cluster else {}), **design}
        self._arguments = with_psus_modelled(given, census, self._without_covariates)
        self._plain = self._without_covariates(self._arguments)
        self._as_it_is = f"logit({self._name})" if self._plain.logistic else self._name

    def _without_covariates(self, arguments: Mapping[str, Any]) -> Model:
        """A yes or a no may be the same throughout each cluster, which a linear model refuses."""
        try:
            return _built(f"logit({self._name}) ~ 1", self._table, arguments)
        except InputError:
            if arguments.get("trials"):
                raise
            return _built(f"{self._name} ~ 1", self._table, arguments)

    def model(self, left: str, right: str, table: Table | None = None) -> Model:
        return _built(f"{left} ~ {right}", table or self._table, self._arguments)

    @property
    def scales(self) -> list[str]:
        """The left sides worth trying. The first is the log that suits a skewed response."""
        values, name = self._plain.survey.values[:, 0], self._name
        if self._plain.survey.is_share[0]:
            return [f"logit({name})"]
        if len(np.unique(values)) <= 2:
            return [name]
        shifted = f"log({name} + {usual_shift(values):.15g})"
        return [f"log({name})", name, shifted] if values.min() > 0 else [shifted, name]

    def by_likelihood(
        self, census: Population, exclude: Iterable[str]
    ) -> tuple[Model, list[Step], list[str]]:
        """The default scale with its best terms, and without context; and notes on its columns."""
        survey = self._plain.survey
        table = joining(census._table, survey.roles.area_columns)
        excluded = self._excluded(census, exclude)
        drops_rows, of_cells = census._missing == "drop", census._count is not None
        columns, left_out = candidates(
            survey, table, excluded, drops_rows=drops_rows, of_cells=of_cells
        )
        complete, of_complete = self._complete_rows(columns)
        terms = Terms(self.model(self._as_it_is, "1", complete), of_complete)
        fits = {left: self._best_terms(left, terms, complete) for left in self.scales[:2]}
        left = min(fits, key=lambda one: fits[one][1])
        choices, _ = fits[left]
        while unlike := _unlike(model := self.model(left, _right_side(choices)), census):
            left_out |= unlike
            terms = terms.without(unlike)
            choices, _ = self._best_terms(left, terms, complete)
        path = [Step("column", name, False, reason) for name, reason in left_out.items()]
        path += [_step_of(name, choice) for name, choice in choices.items()]
        for one, (_, aic) in fits.items():
            gap = aic - fits[left][1]
            reason = "It fits the units best." if one == left else f"Its AIC is {gap:,.0f} higher."
            path.append(Step("scale", one, one == left, reason))
        forms = {name: choice.form for name, choice in choices.items()}
        held = [quoted(name) for name, form in forms.items() if form and form.holds_far_values]
        notes = [
            *of_left_out({k: why for k, why in left_out.items() if k not in excluded}),
            *of_candidates(columns, forms, survey.area),
            *(of_held(self.model(left, " + ".join(held)), census) if held else ()),
        ]
        return model, path, notes

    def _excluded(self, census: Population, exclude: Iterable[str]) -> dict[str, str]:
        """A household's size may stay: it is part of the design, and also a strong covariate."""
        survey, find = self._plain.survey, self._table.find
        roles, count = survey.roles, census._count
        of_design = [*(roles.area_columns or [roles.area]), roles.cluster, roles.weights]
        of_design += [roles.strata, roles.psu, count if count and self._table.has(count) else None]
        of_design += [
            roles.trials,
            *(roles.replicate_weights.columns if roles.replicate_weights else ()),
        ]
        return (
            {find(name): "You excluded it." for name in exclude}
            | {find(name): "It belongs to the design." for name in of_design if name}
            | {find(survey.responses.names[0]): "It is the response."}
        )

    def _complete_rows(
        self, columns: Mapping[str, Candidate]
    ) -> tuple[Table, dict[str, Candidate]]:
        """Every formula is tried on the rows that have all the columns, numbered anew."""
        data = self._plain.data.assign(**{name: one.values for name, one in columns.items()})
        data = data.dropna(subset=list(columns)).reset_index(drop=True)
        return saved_table(data, {}), {
            k: one._replace(values=data[k]) for k, one in columns.items()
        }

    def _best_terms(self, left: str, terms: Terms, rows: Table) -> tuple[dict[str, Choice], float]:
        """With their AIC. The variances without covariates are too large, so it chooses twice."""
        choices: dict[str, Choice] = {}
        for _ in range(2):
            choices = terms.chosen(self.model(left, _right_side(choices), rows))
        best = self.model(left, _right_side(choices), rows)
        return choices, criteria(best, in_units=True)["aic"]


def _built(formula: str, table: Table, arguments: Mapping[str, Any]) -> Model:
    kind: Callable[..., Model] = TwoFold if "cluster" in arguments else NestedError
    return kind(formula, table, **arguments)


def _right_side(choices: Mapping[str, Choice]) -> str:
    return " + ".join(one.form.text for one in choices.values() if one.form) or "1"


def _step_of(name: str, choice: Choice) -> Step:
    if np.isnan(choice.gain) or np.isinf(choice.gain):
        return Step("column", name, False, "The others determine it, or the survey is too small.")
    gain = f"lowers the deviance by {choice.gain:,.1f}"
    if choice.form is None:
        return Step("column", name, False, f"It {gain}, which is too little.")
    return Step("column", name, True, f"It enters {choice.form.in_words}, and {gain}.")


def _unlike(model: Model, census: Population) -> dict[str, str]:
    """The column whose means differ most between the tables, if that is beyond chance."""
    survey, coding = model.survey, model.survey.design.codings[0]
    shifts = [one for one in mean_shifts(survey, bind(census, survey), _MATERIAL) if one.warning]
    if not shifts:
        return {}
    column, shift, _ = max(shifts, key=lambda one: abs(one.value))
    name = coding.variables[coding.names.index(column)][0]
    return {name: f"{UNLIKE}: the means differ by {abs(shift):.2g} standard deviations."}
