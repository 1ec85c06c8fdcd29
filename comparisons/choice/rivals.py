"""Adding context to the default model, and validating it against other scales."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayessae.data.census.places import Census
from bayessae.data.census.population import Population, bind
from bayessae.data.context import Block
from bayessae.data.context_sources.census_means import census_means, has_most_areas
from bayessae.errors import listing
from bayessae.indicators import Indicators
from bayessae.models.base import Model
from bayessae.models.variants import on_scale
from bayessae.numerics.arrays import Array
from comparisons.choice.default import Builder, Step
from comparisons.validation.result import Validation
from comparisons.validation.running import TooSmallToValidate, validate

_DEFAULT = "the default"
_WORTH_LEAVING = 0.9  # A rival's RMSE over the default's.


def by_validation(
    builder: Builder,
    plain: Model,
    census: Population,
    context: Mapping[str, Any],
    indicators: Indicators,
    seed: int,
) -> tuple[Model, list[Step]]:
    """Add context, and keep that model unless a rival is surely better."""
    default, reason = _with_context(plain, census, context)
    has_context = default.survey.context is not None
    path = [Step("context", "what is known of all areas", has_context, reason)]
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
    is_given, bound = any(one is not None for one in context.values()), bind(census, model.survey)
    has_means = has_most_areas(model.survey, bound)
    if not has_means:
        note = (
            f"The model has no context from {bound.table.name}, which lacks most of the sampled "
            "areas. Chosen with the whole census, it may give more precise estimates."
        )
        model = model.with_survey(replace(model.survey, notes=(*model.survey.notes, note)))
        if not is_given:
            return model, note
    elif not is_given and not _means_differ(model, bound):
        return model, "No covariate varies both within and between areas, so there is none to add."
    model = model.with_context(census if has_means else None, **context)
    assert model.survey.context is not None
    blocks = listing(block.measures.in_words for block in model.survey.context.blocks)
    return model, f"It has {blocks}, which are shrunk as far as the survey calls for."


def _means_differ(model: Model, census: Census) -> bool:
    means = census_means(model.survey, census, [])
    return any(Block(measures, model.survey.group_labels).names for measures in means)


def _rmse_ratios(found: Validation, name: str) -> Array:
    rmse = found.table.set_index(["model", "indicator"])["rmse"]
    return (rmse[name] / rmse[_DEFAULT]).fillna(1).to_numpy()


def _is_surely_better(found: Validation, name: str, ratios: Array) -> bool:
    """By enough to matter for one indicator, and no worse for any."""
    is_sure = found.difference(name, _DEFAULT)["sure"].to_numpy()
    return bool((is_sure & (ratios < _WORTH_LEAVING)).any() and (ratios <= 1).all())
