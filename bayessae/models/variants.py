"""A model of the same design, with other values, on another scale or with a known context."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from bayessae.data.context import Context, Measures
from bayessae.data.responses import Response, Responses
from bayessae.errors import InputError
from bayessae.models.base import Model
from bayessae.numerics.arrays import Array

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
    return model.with_survey(replace(survey, responses=Responses(responses), y=y)).with_response(y)


def with_transformation(model: Kind, parameters: dict[str, float]) -> Kind:
    """On exactly the fitted scale of an earlier run."""
    survey = model.survey
    if not survey.responses.are_fitted:
        return model
    scale = survey.responses[0].transform.with_parameters(parameters, survey.values)
    return model.with_survey(survey.on_scale(scale))


def with_measures(model: Kind, measures: Sequence[Measures]) -> Kind:
    """With the context that an earlier model read, if it had any."""
    if not measures:
        return model
    survey = model.survey
    return model.rebuilt(replace(survey, context=Context(measures, survey.group_labels)))
