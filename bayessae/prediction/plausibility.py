"""Results that the response could not have."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayessae.errors import Rank, listing, warn
from bayessae.indicators import Indicator, is_mean, is_total
from bayessae.models.base import Model
from bayessae.numerics.arrays import Array

_SLACK = 1e-9


def warn_of_impossible(
    model: Model, table: pd.DataFrame, indicators: tuple[Indicator, ...]
) -> list[str]:
    """A response whose sampled values are all shares, or none negative, is taken to be so."""
    said, names = [], model.response_names
    values = table[["estimate", "lower", "upper"]].to_numpy()
    values = values.reshape(-1, len(names), len(indicators), 3)
    areas = table["area"].to_numpy()[:: len(names) * len(indicators)]
    for k, j in np.ndindex(values.shape[1:3]):
        one = indicators[j]
        if is_mean(one) or one.family == "quantile":
            wrong, fault = _fault(
                model, model.survey.values[model.survey.seen[:, k], k], one, *values[:, k, j].T
            )
            if wrong.any():
                where = listing(dict.fromkeys(areas[wrong]), 5)
                said.append(
                    warn(
                        f"For {where}, the {one.name} of {names[k]!r} {fault}",
                        Rank.WRONG,
                        f"range of {names[k]}",
                    )
                )
    return said


def _fault(
    model: Model, y: Array, indicator: Indicator, estimate: Array, lower: Array, upper: Array
) -> tuple[Array, str]:
    of_units, slack = model.survey.needs_population, _SLACK * np.abs(y).max()
    shares = np.isin(y, (0, 1)).all() if of_units else 0 <= y.min() <= y.max() <= 1
    above = (upper > 1 + slack) & (not is_total(indicator))
    if shares and (wrong := (lower < -slack) | above).any():
        return wrong, "has an estimate or an interval outside 0 to 1. " + (
            "For a 0/1 response, use FayHerriot.from_survey with arcsine() or logit(), or a "
            "logistic mixed model through bayessae.from_pymc. If it marks the poor, model the "
            "income and ask for poverty_rate."
            if of_units
            else "If it is a proportion, put it in arcsine() or logit()."
        )
    if y.min() >= 0 and (wrong := estimate < -slack).any():
        return wrong, (
            "is estimated below zero, though no sampled value is. Check the covariates there, or "
            "model a log of the response."
        )
    gap = slack + 0.1 * (upper - lower)
    return (estimate < lower - gap) | (estimate > upper + gap), (
        "is estimated outside its own interval, so a few extreme predictions decide it. Check the "
        "population's covariates there."
    )
