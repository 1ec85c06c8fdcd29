"""How much a fit explains, and the criteria by which formulas are compared."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bayessae.models.base import Model
from bayessae.models.precision import own_coupling
from bayessae.models.structure import CONTEXT
from bayessae.numerics.arrays import diagonal
from frequentist.parameters import Parameters, estimate, predicted_effects


def criteria(
    model: Model, fitted: Parameters | None = None, *, in_units: bool = False
) -> dict[str, float]:
    """From the ML fit, since restricted likelihoods of different formulas cannot be compared."""
    fitted = fitted or estimate(model, model.survey.y[None], "ml")
    count = fitted.beta.shape[1] + fitted.theta.shape[1] + model.survey.responses.are_fitted
    deviance, survey = -2 * float(fitted.loglik[0]), model.survey
    # Where each formula chooses a scale of its own, only the response's own density compares.
    if in_units or survey.responses.are_fitted:
        scales = zip(survey.responses.transforms, survey.values.T, survey.seen.T, strict=True)
        jacobian = sum(one.log_jacobian(values[seen]).sum() for one, values, seen in scales)
        # Under an arcsine or a logit, a rate of exactly 0 or 1 has no density.
        deviance -= 2 * float(jacobian) if np.isfinite(jacobian) else np.nan
    return {
        "aic": deviance + 2 * count,
        "bic": deviance + count * float(np.log(survey.seen.sum())),
    }


def explained(model: Model, fitted: Parameters) -> dict[str, float]:
    """Nakagawa and Schielzeth's R²: of the covariates, and for units also with the effects.

    Sampling errors are no part of what an area-level model should explain. Under `logit(y)` it is
    of the log odds, with π²/3 for the units' own variance.
    """
    survey = model.survey
    if model.logistic is not None:
        effects, errors = (model.logistic.sds(fitted.theta[0]) ** 2).sum(), model.variances.residual
    else:
        coupling, errors = own_coupling(model), model.normal_law(fitted.phi).variances[0]
        before = coupling.conditional(fitted.phi).covariances()[0]
        effects = diagonal(before[0, coupling.pairs.kind]).mean(axis=0)
    predicted = model.fixed.of_units(fitted.beta)
    if survey.context is not None:  # Its terms are covariates too.
        coefficients = predicted_effects(model, fitted)[CONTEXT]
        predicted = predicted + (survey.context.sampled.within @ coefficients)[:, survey.group]
    fixed = predicted[0].var(axis=0, ddof=1)
    total = np.maximum(fixed + effects + errors, 1e-300)
    shares = {"r2": fixed / total} | (
        {"r2_with_effects": (fixed + effects) / total} if survey.needs_population else {}
    )
    suffixes = [f"[{name}]" if model.vector_valued else "" for name in model.response_names]
    return {
        name + suffix: float(one)
        for name, values in shares.items()
        for suffix, one in zip(suffixes, values, strict=True)
    }


def in_words(statistics: Mapping[str, float]) -> str:
    names = {"r2": "R²", "r2_with_effects": "R² with the effects", "aic": "AIC", "bic": "BIC"}
    parts = ((*name.partition("["), value) for name, value in statistics.items())
    return "; ".join(
        f"{names[name]}{bracket}{response} {value:,.{3 if name.startswith('r2') else 1}f}"
        for name, bracket, response, value in parts
    )
