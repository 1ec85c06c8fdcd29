"""Adding context to the default model, and validating it against other scales."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayessae.data.census.population import Population, bind
from bayessae.data.context_sources.census_means import census_means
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
