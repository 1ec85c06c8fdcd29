"""Building a model from a survey, a census and the sampling design."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayessae.data.census.agreement import mean_shifts
from bayessae.data.census.population import Population, as_population, bind
from bayessae.data.context_sources.census_means import census_means
from bayessae.data.files.joined import joining
from bayessae.data.files.tables import Source, Table, open_table, saved_table
from bayessae.data.neighbours import Neighbours
from bayessae.data.roles import DESIGN, Area
from bayessae.errors import InputError, Rank, check_choice, listing, muted, repeat_warnings, warn
from bayessae.indicators import Indicators
from bayessae.models import NestedError, TwoFold
from bayessae.models.base import Model
from bayessae.models.variants import on_scale
from bayessae.numerics import seeds
from bayessae.numerics.arrays import Array
from bayessae.scales.log import usual_shift
from comparisons.choice.columns import GAPS, Candidate, candidates
from comparisons.choice.forms import quoted
from comparisons.choice.terms import Choice, Terms
from comparisons.validation.result import Validation
from comparisons.validation.running import TooSmallToValidate, validate
from frequentist.goodness import criteria

_MATERIAL = 0.15  # A shift of a column's mean between the tables, in standard deviations.
_DEFAULT = "the default"
_WORTH_LEAVING = 0.9  # A rival's RMSE over the default's.

_CHOSEN = "The model was chosen from the data. Its intervals do not allow for that choice."
_UNLIKE = "The two tables do not measure it alike"
# Reasons to leave a column out that the user can remove, and what to say of them.
_WORTH_MENDING = {
    _UNLIKE: "which the survey and the population do not measure alike. Recoding them may make the "
    "estimates more precise: compare_covariates shows the difference.",
    GAPS: "which a few rows of the population lack. The estimates may be more precise if you fill "
    "those in, or leave them out with Population(..., missing='drop') (--missing drop).",
}


class Step(NamedTuple):
    """A row of a chosen model's `path`."""

    step: str
    tried: str
    kept: bool
    reason: str


def choose(
    response: str,
    survey: Source,
    population: Population | Source,
    *,
    area: Area,
    cluster: str | None = None,
    covariates: Source | None = None,
    neighbours: Neighbours | None = None,
    map_key: str | None = None,
    exclude: Sequence[str] = (),
    indicators: Indicators = None,
    seed: int | None = None,
    **design: str | None,
) -> Model:
    """A model of this column of the survey, ready to fit, with no formula to write.

    It takes the columns that both tables have and measure alike, chooses their forms and the
    response's scale, and adds context. It leaves that default only for a rival that `validate`
    finds surely better. Its `path` says what was tried, and why each thing was kept or left. Its
    predictions are corrected for misfit unless you give `robust=False`.

    area, cluster: As for `TwoFold`. Without `cluster` the model is a `NestedError`.
    covariates, neighbours, map_key: Further context, as for `with_context`.
    exclude: Columns that must not be covariates.
    indicators: What the model is for, as for `predict`. The rivals are judged on these.
    design: `weights`, `strata`, `psu` and `household_size`, as for `NestedError`.

    >>> model = comparisons.choose("income", survey, census, area="district", weights="weight")
    >>> model.formulas, model.path
    """
    for name in design:
        check_choice("An argument of the design", name, DESIGN)
    census, seed = as_population(population), seeds.resolve(seed)
    if census is None or census._means:
        raise InputError(
            "choose needs a census of records or cells. With the areas' covariates alone, use "
            "FayHerriot.from_survey, whose with_context takes any number of columns."
        )
    table = open_table(survey.copy() if isinstance(survey, pd.DataFrame) else survey, "survey")
    with muted():
        builder = _Builder(table.find(response), table, area, cluster, design)
        model, path = builder.by_likelihood(
            census, [exclude] if isinstance(exclude, str) else exclude
        )
        context = {"covariates": covariates, "neighbours": neighbours, "map_key": map_key}
        model, further = _by_validation(builder, model, census, context, indicators, seed)
    repeat_warnings(model.notes)
    notes = [_CHOSEN]
    for reason, doubt in _WORTH_MENDING.items():
        if columns := [repr(one.tried) for one in path if one.reason.startswith(reason)]:
            notes.append(warn(f"The model does without {listing(columns)}, {doubt}", Rank.MINOR))
    model = model.with_survey(replace(model.survey, notes=(*model.survey.notes, *notes)))
    vars(model).update(path=pd.DataFrame([*path, *further]), is_always_corrected=True)
    return model


class _Builder:
    """Makes models of one response, and chooses among them by their likelihoods."""

    def __init__(
        self,
        response: str,
        table: Table,
        area: Area,
        cluster: str | None,
        design: Mapping[str, Any],
    ) -> None:
        self._name, self._table = quoted(response), table
        self._kind: Callable[..., Model] = NestedError if cluster is None else TwoFold
        self._arguments = {"area": area, **({"cluster": cluster} if cluster else {}), **design}
        self._plain = self.model(self._name, "1")

    def model(self, left: str, right: str, table: Table | None = None) -> Model:
        return self._kind(f"{left} ~ {right}", table or self._table, **self._arguments)

    @property
    def scales(self) -> list[str]:
        """The left sides worth trying. The first is the log that suits a skewed response."""
        values, name = self._plain.survey.values[:, 0], self._name
        if len(np.unique(values)) <= 2:
            return [name]
        shifted = f"log({name} + {usual_shift(values):.15g})"
        return [f"log({name})", name, shifted] if values.min() > 0 else [shifted, name]

    def by_likelihood(self, census: Population, exclude: Iterable[str]) -> tuple[Model, list[Step]]:
        """The default scale with its best terms, and without context."""
        survey = self._plain.survey
        table = joining(census._table, survey.roles.area_columns)
        columns, left_out = candidates(
            survey, table, self._excluded(census, exclude), drops_rows=census._missing == "drop"
        )
        complete, columns = self._complete_rows(columns)
        terms = Terms(self.model(self._name, "1", complete), columns)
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
        return model, path

    def _excluded(self, census: Population, exclude: Iterable[str]) -> dict[str, str]:
        """A household's size may stay: it is part of the design, and also a strong covariate."""
        survey, find = self._plain.survey, self._table.find
        roles, count = survey.roles, census._count
        of_design = [*(roles.area_columns or [roles.area]), roles.cluster, roles.weights]
        of_design += [roles.strata, roles.psu, count if count and self._table.has(count) else None]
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
    return {name: f"{_UNLIKE}: the means differ by {abs(shift):.2g} standard deviations."}


def _by_validation(
    builder: _Builder,
    plain: Model,
    census: Population,
    context: Mapping[str, Any],
    indicators: Indicators,
    seed: int,
) -> tuple[Model, list[Step]]:
    """Add context, and keep that model unless a rival is surely better."""
    default, reason = _with_context(plain, census, context)
    path = [Step("context", "what is known of all areas", default is not plain, reason)]
    left, _, right = (part.strip() for part in plain.formulas[0].partition("~"))
    rivals = {
        scale: on_scale(default, builder.model(scale, "1").survey.responses[0].transform)
        for scale in builder.scales
        if scale != left
    }
    try:
        found = validate(
            {_DEFAULT: default, **rivals}, census, indicators=indicators, seed=seed, robust=True
        )
    except TooSmallToValidate as error:
        return default, [*path, Step("validation", left, True, str(error))]
    ratios = {name: _rmse_ratios(found, name) for name in rivals}
    better = [name for name in rivals if _is_surely_better(found, name, ratios[name])]
    best = min(better, key=lambda name: np.log(ratios[name]).mean(), default=_DEFAULT)
    kept = (
        "It is the default, and no rival is surely better."
        if best == _DEFAULT
        else f"{best} is surely better."
    )
    path.append(Step("validation", left, best == _DEFAULT, kept))
    for name in rivals:
        how = "surely better" if name in better else "not surely better"
        times = " and ".join(f"{one:.2f}" for one in ratios[name])
        reason = f"Its RMSE for areas is about {times} times the default's, and {how}."
        path.append(Step("validation", name, name == best, reason))
    if best == _DEFAULT:
        return default, path
    return _with_context(builder.model(best, right), census, context)[0], path


def _with_context(
    model: Model, census: Population, context: Mapping[str, Any]
) -> tuple[Model, str]:
    is_given = any(one is not None for one in context.values())
    if not is_given and not census_means(model.survey, bind(census, model.survey), []):
        return model, "No covariate varies within areas, so the census has none to give."
    model = model.with_context(census, **context)
    assert model.survey.context is not None
    blocks = listing(block.measures.in_words for block in model.survey.context.blocks)
    return model, f"It has {blocks}, which are shrunk as far as the survey calls for."


def _rmse_ratios(found: Validation, name: str) -> Array:
    rmse = found.table.set_index(["model", "indicator"])["rmse"]
    return (rmse[name] / rmse[_DEFAULT]).fillna(1).to_numpy()


def _is_surely_better(found: Validation, name: str, ratios: Array) -> bool:
    """By enough to matter for one indicator, and no worse for any."""
    is_sure = found.difference(name, _DEFAULT)["sure"].to_numpy()
    return bool((is_sure & (ratios < _WORTH_LEAVING)).any() and (ratios <= 1).all())
