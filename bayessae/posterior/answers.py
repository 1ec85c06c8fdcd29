"""Posterior draws of a target's indicators, corrected for misfit if that was asked for."""

from __future__ import annotations

from functools import partial

from bayessae.errors import InputError, warn
from bayessae.indicators import Indicator
from bayessae.models.base import Model
from bayessae.numerics.arrays import Array
from bayessae.posterior.draws import Draws
from bayessae.posterior.predictive import draw_indicators
from bayessae.prediction.misfit import Correction, Fitted, is_robust
from bayessae.prediction.target import Target


def at_posterior_means(model: Model, draws: Draws) -> Fitted:
    phi = model.variances.space.components(draws.theta)
    return Fitted(model, draws.beta.mean(axis=0)[None], phi.mean(axis=0)[None])


def will_correct(model: Model, draws: Draws, robust: bool | None) -> tuple[bool, list[str]]:
    """The correction simulates normal errors, so it cannot serve a model with errors of its own."""
    if draws.simulator is None or not is_robust(model, robust):
        return is_robust(model, robust), []
    if robust:
        raise InputError("robust=True corrects normal errors, and cannot be used with simulate=.")
    said = warn(
        "With simulate= the estimates are not corrected for misfit, so the survey's weights play "
        "no part in them. Give robust=False to accept that."
    )
    return False, [said]


def draw_answers(
    model: Model,
    draws: Draws,
    target: Target,
    indicators: tuple[Indicator, ...],
    seed: int,
    *,
    robust: bool,
) -> tuple[Array, Correction | None]:
    """(draws, R, r, indicators), and the correction that they have had."""
    uncorrected = partial(draw_indicators, model, draws, seed=seed)
    if not robust:
        return uncorrected(target, indicators), None
    correction = Correction(at_posterior_means(model, draws), target, indicators)
    return correction.draws(uncorrected, seed), correction
