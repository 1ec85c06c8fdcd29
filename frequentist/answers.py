"""Empirical best results for any target of one fit, corrected for misfit if that was asked for."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from bayessae.indicators import Indicator, is_mean
from bayessae.models.base import Model
from bayessae.numerics.arrays import Array, diagonal, divide, outer
from bayessae.prediction.misfit import Correction, Fitted, check_indicators, misfit_of
from bayessae.prediction.target import Target
from bayessae.results.estimates import Estimates, make_table
from frequentist.intervals import wald
from frequentist.options import Settings
from frequentist.parameters import Parameters
from frequentist.prediction import Prediction
from frequentist.pseudo import Weighting


class Answers:
    """Keeps each target's `Prediction`, so that settings that differ a little share the work."""

    def __init__(
        self, model: Model, parameters: Parameters, method: str, weighting: Weighting | None
    ) -> None:
        self._parameters, self._method, self._weighting = parameters, method, weighting
        weights = None if weighting is None else weighting.weights
        self.fitted = Fitted(model, parameters.beta, parameters.phi, weights)
        self._made: dict[Any, tuple[Target, Prediction]] = {}

    def _prediction(self, target: Target, settings: Settings) -> Prediction:
        key = id(target if target.of_regions else target.census), settings.inference.bias_correction
        if key not in self._made:
            model = self.fitted.model
            made = Prediction(
                model, self._parameters, self._method, target, key[1], self._weighting
            )
            self._made[key] = target, made
        return self._made[key][1]

    def values(
        self, target: Target, indicators: tuple[Indicator, ...], settings: Settings, *, robust: bool
    ) -> tuple[Array, list[str]]:
        """Estimate, MSE, lower and upper, (4, R, r, indicators); and notes."""
        values, _, notes = self._prediction(target, settings).values(indicators, settings)
        return (
            self._corrected(target, indicators, settings, values)[0] if robust else values
        ), notes

    def _corrected(
        self, target: Target, indicators: tuple[Indicator, ...], settings: Settings, values: Array
    ) -> tuple[Array, Correction]:
        def points(rows: Target, wanted: tuple[Indicator, ...]) -> Array:
            return self._prediction(rows, settings).points(wanted, settings)

        correction = Correction(self.fitted, target, indicators)
        values = correction.values(values, points, settings.level)
        if settings.inference.interval == "wald":
            means = [is_mean(one) for one in indicators]
            values[2:, ..., means] = wald(
                values[0][..., means], values[1][..., means], settings.level
            )
        return values, correction

    def points(
        self, target: Target, indicators: tuple[Indicator, ...], settings: Settings, *, robust: bool
    ) -> Estimates:
        """The estimates alone, as results whose errors are zero."""
        found = self._prediction(target, settings).points(indicators, settings)
        values = np.array([found, 0 * found, found, found])
        if robust:
            values = self._corrected(target, indicators, settings, values)[0]
        return Estimates(
            make_table(target.index(indicators), *values), settings.level, "frequentist"
        )

    def estimates(
        self, target: Target, indicators: tuple[Indicator, ...], settings: Settings, *, robust: bool
    ) -> Estimates:
        # The check comes first, so that its memory is free again for the prediction.
        findings, correction = check_indicators(self.fitted, indicators), None
        result = self._prediction(target, settings).estimates(indicators, settings)
        if robust:
            shape = (4, len(target.size), -1, len(indicators))
            before = result.table[["estimate", "mse", "lower", "upper"]].to_numpy().T.reshape(shape)
            after, correction = self._corrected(target, indicators, settings, before)
            result = replace(result, table=make_table(target.index(indicators), *after))
            if result.covariance is not None:
                j = next(j for j, one in enumerate(indicators) if is_mean(one))
                mse = after[1, ..., j] / target.scale(indicators[j]) ** 2
                result = replace(result, covariance=_with_variances(result.covariance, mse))
        said = misfit_of(self.fitted.model, findings, indicators, correction)
        return replace(result, misfit=said["misfit"], notes=(*result.notes, *said["notes"]))


def _with_variances(covariance: Array, variances: Array) -> Array:
    """Each response is corrected on its own, so a larger error adds to the diagonal alone."""
    kept = np.sqrt(np.minimum(divide(variances, diagonal(covariance)), 1))
    own = np.eye(variances.shape[-1], dtype=bool)
    return np.where(own, variances[..., None], covariance * outer(kept))
