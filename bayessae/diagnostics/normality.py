"""Residuals and effects against the normal, and residuals against the survey weights."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayessae.data.groups import Groups
from bayessae.diagnostics.check import SIGNIFICANCE, Check, shape_of, simulated_p
from bayessae.diagnostics.shift import symmetrising_shift
from bayessae.models.base import Model
from bayessae.numerics.arrays import Array, chunks
from bayessae.numerics.seeds import stream
from bayessae.prediction.residuals import Precision
from bayessae.scales import Log

_SIMULATIONS = 999
_FEWEST_VALUES = 8
_HEAP = 0.2
# In a large survey any departure is significant. Smaller ones than these do no harm.
_SKEWNESS, _KURTOSIS = 0.25, 1.0


class Residuals:
    """The sample's residuals from generalised least squares at one φ."""

    def __init__(self, model: Model, phi: Array) -> None:
        self._model, self._phi, self._precision = model, phi, Precision(model, phi)
        statistics = model.likelihood.statistics(model.survey.y[None])
        root = model.likelihood.evaluate(phi, statistics, restricted=True).beta_root[0]
        # A design that is orthonormal under V⁻¹, and V⁻¹ times it.
        self._design = model.fixed_part(root.T)
        self._solved = self._precision.solve(self._design)
        self._residuals = self._without_fit(model.survey.y[None])
        self.levels = self._precision.standardised(self._residuals)

    def _without_fit(self, values: Array) -> Array:
        return values - np.tensordot(
            np.tensordot(values, self._solved, ((1, 2), (1, 2))), self._design, 1
        )

    def table(self) -> pd.DataFrame:
        """A row for each standardised residual or effect."""
        survey, parts = self._model.survey, []
        areas = np.array(survey.areas, dtype=object)
        for level, values in self.levels.items():
            area = {"unit": survey.area, "area": np.arange(len(areas))}.get(
                level, survey.group_area
            )
            row = survey.rows + 1 if level == "unit" else None
            for name, column in zip(self._model.response_names, values[0].T, strict=True):
                found = {"level": level, "response": name, "area": areas[area], "row": row}
                parts.append(pd.DataFrame({**found, "value": column}).astype({"row": "Int64"}))
        return pd.concat(parts, ignore_index=True)

    def normality(self) -> Iterator[Check]:
        """The residuals are not independent, so simulation from the model sets what is usual."""
        model, rng, simulated = self._model, stream(0), []
        for part in chunks(
            _SIMULATIONS, model.survey.y.size * model.structure.error_basis.shape[-1]
        ):
            size = part.stop - part.start
            beta, phi = np.zeros((size, model.coefficient_count)), self._phi.repeat(size, axis=0)
            y = model.simulate(beta, phi, Groups.of_survey(model.survey), rng)[0]
            levels = self._precision.standardised(self._without_fit(y))
            simulated.append({level: shape_of(values) for level, values in levels.items()})
        for level, values in self.levels.items():
            if values.shape[1] < _FEWEST_VALUES:
                continue
            shapes = shape_of(values)[0]
            p_values = simulated_p(shapes, np.concatenate([one[level] for one in simulated]))
            for k, ((skewness, kurtosis), p) in enumerate(zip(shapes, p_values, strict=True)):
                what = "unit residuals" if level == "unit" else f"{level} effects"
                what += f" of {model.response_names[k]!r}" * model.vector_valued
                skewed = heavy = ""
                if p[0] < SIGNIFICANCE and abs(skewness) > _SKEWNESS:
                    side = "right" if skewness > 0 else "left"
                    skewed = f"The {what} are skewed to the {side} (skewness {skewness:.2f})."
                    if level == next(iter(self.levels)):
                        skewed += self._advice(k, skewness)
                if p[1] < SIGNIFICANCE and kurtosis > _KURTOSIS:
                    heavy = (
                        f"The {what} have heavier tails than the normal (excess kurtosis "
                        f"{kurtosis:.1f}). Look for outliers; intervals may cover too seldom."
                    )
                yield Check("skewness", what, skewness, p[0], skewed)
                yield Check("kurtosis", what, kurtosis, p[1], heavy)

    def _advice(self, k: int, skewness: float) -> str:
        survey = self._model.survey
        response = survey.responses[k]
        scale, name = response.transform, response.label
        values = survey.values[:, k]
        if len(np.unique(values)) <= 2:
            return " A response with two values needs a logistic model: see bayessae.from_pymc."
        if (values == values.min()).mean() > _HEAP and survey.needs_population:
            return " No scale removes the heap of values at the minimum. Use robust=True."
        if skewness < 0 and scale.is_linear:
            return " A log would make this worse."
        if scale.is_fitted:
            return ""
        x = survey.x[:, survey.design.placement[k].any(axis=1)]
        shift = symmetrising_shift(values, x, survey.residual_group)
        if shift is None:
            return "" if scale.is_linear else f" {name} without a log would fit better."
        if scale == Log(shift):
            return ""
        return f" log({name}{f' + {shift:.12g}' * (shift > 0)}) would fit better."

    def weights(self, weights: Array) -> Iterator[Check]:
        """The score test of adding the log weight as a covariate of each response."""
        centred = np.log(weights) - np.log(weights).mean()
        for k, name in enumerate(self._model.response_names):
            added = np.zeros_like(self._residuals)
            added[0, :, k] = centred
            new = self._without_fit(added)
            solved = self._precision.solve(new)
            # Weights that the covariates explain can tell nothing more.
            informative = (new**2).sum() > 1e-12 * max((added**2).sum(), 1)
            z = (
                (solved * self._residuals).sum() / np.sqrt((solved * new).sum())
                if informative
                else 0
            )
            p, warning = 2 * ndtr(-abs(z)), ""
            # A model that has the weights corrects its estimates for this.
            if p < SIGNIFICANCE and self._model.survey.roles.weights is None:
                warning = (
                    f"The survey weights are related to the residuals of {name!r} (z = {z:.1f}). "
                    "The fit is unweighted, so the estimates may be biased. Add the variables "
                    "that drive the weights, such as strata or sizes, as covariates, or give the "
                    "model weights= (--robust)."
                )
            yield Check("weights", name, float(z), p, warning)
