"""Building a model from a survey, a census and the sampling design."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from bayessae.data.census.population import Population, as_population
from bayessae.data.files.tables import Source, open_table
from bayessae.data.neighbours import Neighbours
from bayessae.data.roles import DESIGN, Area
from bayessae.errors import InputError, check_choice, muted, repeat_warnings
from bayessae.indicators import Indicators
from bayessae.models.base import Model
from bayessae.numerics import seeds
from comparisons.choice.default import Builder, Step
from comparisons.choice.rivals import by_validation

_CHOSEN = "The model was chosen from the data. Its intervals do not allow for that choice."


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
    **design: Any,
) -> Model:
    """A model of this column of the survey, ready to fit, with no formula to write.

    It takes the columns that both tables have and measure alike, chooses their forms and the
    response's scale, and adds context. A response of 0 and 1 gets a logistic model. It leaves
    that default only for a rival that `validate` finds surely better.

    Its `path` says what was tried, and why each thing was kept or left. Its
    predictions are corrected for misfit unless you give `robust=False`.

    area, cluster: As for `TwoFold`. Without `cluster`, any `psu` serves as that.
    covariates, neighbours, map_key: Further context, as for `with_context`.
    exclude: Columns that must not be covariates.
    indicators: What the model is for, as for `predict`. The rivals are judged on these.
    design: `weights`, `strata`, `psu` and the other arguments of `NestedError` for the survey.

    >>> model = comparisons.choose("income", survey, census, area="district", weights="weight")
    >>> model.formulas, model.path
    """
    for name in design:
        check_choice("An argument of the design", name, (*DESIGN, "replicate_weights", "trials"))
    census, seed = as_population(population), seeds.resolve(seed)
    if census is None or census._means:
        raise InputError(
            "choose needs a census of records or cells. With the areas' covariates alone, use "
            "FayHerriot.from_survey, whose with_context takes any number of columns."
        )
    table = open_table(survey.copy() if isinstance(survey, pd.DataFrame) else survey, "survey")
    with muted():
        builder = Builder(table.find(response), table, census, area, cluster, design)
        model, path, notes = builder.by_likelihood(
            census, [exclude] if isinstance(exclude, str) else exclude
        )
        context = {"covariates": covariates, "neighbours": neighbours, "map_key": map_key}
        model, further = by_validation(builder, model, census, context, indicators, seed)
    if cluster is None and (psu := model.survey.roles.cluster):
        path.insert(0, Step("design", psu, True, "The PSUs are the clusters of a two-fold model."))
    model = model.with_survey(replace(model.survey, notes=(*model.survey.notes, _CHOSEN, *notes)))
    repeat_warnings(model.notes)
    vars(model).update(path=pd.DataFrame([*path, *further]), is_always_corrected=True)
    return model
