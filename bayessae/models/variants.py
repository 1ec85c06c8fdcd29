"""The same model with other values, another scale, a known context or fewer estimates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from bayessae.data.context import Context, Measures
from bayessae.data.files.tables import saved_table
from bayessae.data.responses import Response, Responses
from bayessae.errors import InputError
from bayessae.models.base import Model
from bayessae.numerics.arrays import Array
from bayessae.scales import Transform

Kind = TypeVar("Kind", bound=Model)


def with_values(model: Kind, values: Array) -> Kind:
    """With other responses (n, r), in their own units."""
    survey, y, responses = model.survey, np.empty(values.shape), []
    for k, (formula, old) in enumerate(zip(survey.design.formulas, survey.responses, strict=True)):
        scale = Response.of(formula, old.pretransformed).transform.for_sample(values[:, k])
        if scale.undefined_for(values[:, k]).any():
            raise InputError(
                f"A value of {old.name!r} is beyond its scale, "
                "such as zero or negative under a log."
            )
        y[:, k] = scale.forward(values[:, k])
        responses.append(old.on(scale))
    other = model.with_survey(replace(survey, responses=Responses(responses), y=y)).with_response(y)
    # exp(log(y)) can fall a hair below y, and so below a poverty line that y equals.
    exact = np.where(survey.seen, values, np.nan)
    return other.with_survey(replace(other.survey, values=exact))


def without_estimates(model: Model, left_out: Array) -> Model:
    """An area-level model that predicts the rows of these observations, and does not see them."""
    survey, data = model.survey, model.data
    data[model.response_names] = data[model.response_names].mask(
        pd.Series(data.index.isin(survey.rows[left_out]), data.index), axis=0
    )
    other = Model.kinds[type(model).__name__](data=saved_table(data, {}), **model.arguments)
    other = other.with_survey(replace(other.survey, origin=survey.origin))
    return with_measures(other, survey.context.measures if survey.context else ())


def on_scale(model: Kind, scale: Transform) -> Kind:
    """With its single response on another scale. Its formula still names the old one."""
    return model.with_survey(model.survey.on_scale(scale))


def with_transformation(model: Kind, parameters: dict[str, float]) -> Kind:
    """On exactly the fitted scale of an earlier run."""
    survey = model.survey
    if not survey.responses.are_fitted:
        return model
    scale = survey.responses[0].transform.with_parameters(parameters, survey.values)
    return on_scale(model, scale)


def with_measures(model: Kind, measures: Sequence[Measures]) -> Kind:
    """With the context that an earlier model read, if it had any."""
    if not measures:
        return model
    survey = model.survey
    return model.rebuilt(replace(survey, context=Context(measures, survey.group_labels)))
