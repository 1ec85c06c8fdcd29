"""From a fit and a target to a table of estimates, with the chosen MSE and interval."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from bayessae.errors import InputError, warn
from bayessae.indicators import Indicator, is_mean
from bayessae.models.adjustments import has_li_lahiri_maximum
from bayessae.models.base import Model
from bayessae.numerics.arrays import Array, diagonal, divide, outer
from bayessae.numerics.seeds import stream
from bayessae.prediction.summary import Summary
from bayessae.prediction.target import Target
from bayessae.results.estimates import Estimates, make_table
from frequentist import mse
from frequentist.bootstrapped import Bootstrapped, Resampled
from frequentist.intervals import WorkingScale, wald, working_scale
from frequentist.options import BOOTSTRAPS, Inference, Settings
from frequentist.other_indicators import OtherIndicators
from frequentist.parameters import Parameters, at_theta, estimate, is_near_zero
from frequentist.predictors import predictor_for
from frequentist.pseudo import Weighting


def _for_pseudo_eb(options: Inference, notes: list[str]) -> Inference:
    """It has no analytic MSE, so the bootstrap stands in for the defaults."""
    if (
        options.mse not in ("analytic", "bootstrap", "double-bootstrap")
        or options.interval == "kubokawa"
    ):
        raise InputError(
            "With weighted=True, mse must be 'bootstrap' or 'double-bootstrap', and interval "
            "'bootstrap' or 'wald'."
        )
    mse = "bootstrap" if options.mse == "analytic" else options.mse
    interval = "bootstrap" if options.interval == "corrected" else options.interval
    notes.append(
        f"These are pseudo-EB estimates, with the {mse} MSE, {interval} intervals and no bias "
        "correction."
    )
    return Inference.of(vars(options) | {"mse": mse, "interval": interval})


class Prediction:
    """The analytic pieces for one fit, shared by every choice of MSE and interval."""

    def __init__(
        self,
        model: Model,
        fitted: Parameters,
        method: str,
        target: Target,
        correction: str,
        weighting: Weighting | None = None,
    ) -> None:
        self._model, self._target = model, target
        self._summary = Summary(target, fitted.beta[0], model.structure.error_cov(fitted.phi)[0])
        # Pseudo-EB is published without a bias correction, and offices expect its numbers.
        y, correction = model.survey.y[None], correction if weighting is None else "none"
        self._predictor = predictor_for(
            target, self._summary.of_means, fitted, y, method, correction, weighting=weighting
        )
        self._terms = mse.terms(self._predictor)
        self._scale = working_scale(self._predictor, self._terms)
        self._bootstrap = Bootstrapped(self._predictor, self._summary, self._scale)

    def estimates(self, indicators: tuple[Indicator, ...], settings: Settings) -> Estimates:
        """The table, its terms and its notes."""
        values, covariance, notes = self.values(indicators, settings)
        index = self._target.index(indicators)
        several = self._model.vector_valued and any(map(is_mean, indicators))
        sensitivity = None
        if several and settings.inference.interval in ("corrected", "kubokawa"):
            sensitivity = (outer(self._predictor.mean_slope)[..., None] * self._terms.slope)[0]
        return Estimates(
            make_table(index, *values),
            settings.level,
            "frequentist",
            tuple(notes),
            terms=self._terms_table(index, indicators),
            covariance=covariance if several else None,
            _sensitivity=sensitivity,
        )

    def values(
        self, indicators: tuple[Indicator, ...], settings: Settings
    ) -> tuple[Array, Array, list[str]]:
        """Estimate, MSE, lower and upper (4, R, r, indicators); the means' MSE matrices; notes."""
        predictor, target, notes = self._predictor, self._target, list[str]()
        if predictor.weighting is not None:
            settings = settings._replace(inference=_for_pseudo_eb(settings.inference, notes))
        options = settings.inference
        not_means = tuple(one for one in indicators if not is_mean(one))
        resampled, for_intervals = self._resample(not_means, settings, notes)
        notes += predictor.doubts()

        if predictor.responses.are_fitted and any(map(is_mean, indicators)):
            notes.append(
                "Each bootstrap replicate fits the transformation's parameter anew."
                if options.mse in BOOTSTRAPS
                else "The MSE of means takes the fitted transformation as known. With "
                "mse='bootstrap', each replicate fits it anew."
            )
        if options.mse == "analytic":
            covariance = mse.analytic(predictor, self._terms)[0]
            notes += mse.floor_notes(self._terms)
        elif options.mse == "naive":
            covariance = np.add(*self._orders)[0]
        else:
            assert resampled is not None
            covariance = resampled.replicates.mse(options.mse, predictor)
        fully_sampled = target.nonsampled == 0
        covariance[fully_sampled] = 0
        error = diagonal(covariance)
        lower, upper = self._scale.in_range(*self._interval(error, settings, for_intervals))
        means = np.array([predictor.means[0], error, lower[0], upper[0]])

        values = np.empty((*means.shape, len(indicators)))
        for j, one in enumerate(indicators):
            values[..., j] = means * target.scale(one) ** np.array([1, 2, 1, 1])[:, None, None]
        if not_means:
            assert resampled and resampled.others is not None
            assert for_intervals and for_intervals.others is not None
            found = np.concatenate([resampled.others[:2], for_intervals.others[2:]])
            found[1, fully_sampled], found[2:, fully_sampled] = 0, found[0, fully_sampled]
            values[..., [not is_mean(one) for one in indicators]] = found
        if not np.isfinite(values).all():
            notes.append(
                warn(
                    "Some results are infinite or undefined. An indicator may be undefined for "
                    "some areas, or the variances too poorly known for this interval."
                )
            )
        return values, covariance, notes

    def points(self, indicators: tuple[Indicator, ...], settings: Settings) -> Array:
        """The estimates alone, (R, r, indicators)."""
        target, means = self._target, self._predictor.means[0]
        values = np.stack([means * target.scale(one) for one in indicators], axis=-1)
        if not_means := tuple(one for one in indicators if not is_mean(one)):
            others = OtherIndicators(
                target, self._summary, not_means, settings.inference.simulations
            )
            found = others.estimate(self._predictor, stream(settings.seed, 2))[0]
            values[..., [not is_mean(one) for one in indicators]] = found
        return values

    def _resample(
        self, others: tuple[Indicator, ...], settings: Settings, notes: list[str]
    ) -> tuple[Resampled | None, Resampled | None]:
        """The bootstrap for the MSEs and the one for the intervals. Mostly they are the same."""
        options = settings.inference
        for_mse = for_intervals = None
        if (others or options.interval == "bootstrap") and self._adjusted is not None:
            for_intervals = self._adjusted._bootstrap.run(others, settings, "bootstrap")
            notes.append(
                "The area variance is near zero, where a bootstrap from this fit covers too "
                "seldom. So the bootstrap's intervals come from an adjusted REML fit."
            )
        if (
            others
            or options.mse in BOOTSTRAPS
            or (options.interval == "bootstrap" and not for_intervals)
        ):
            for_mse = self._bootstrap.run(others, settings, options.mse)
            if self._model.variances.boundary(self._predictor.fitted.theta[0]):
                what = "MSEs" if for_intervals else "MSEs and intervals"
                notes.append(
                    warn(
                        f"The bootstrap simulates from a fit on the boundary, so its {what} are "
                        "probably too small. Prefer method='adjusted-reml' or the posterior."
                    )
                )
        notes += dict.fromkeys(one.note for one in (for_mse, for_intervals) if one)
        if others:
            notes.append(
                "Indicators other than means and totals have the plain bootstrap MSE and a "
                "bootstrap interval."
            )
        return for_mse, for_intervals or for_mse

    @cached_property
    def _adjusted(self) -> Prediction | None:
        """The prediction from Li and Lahiri's fit, if this fit's area variance is near zero."""
        old, model, method = self._predictor, self._model, "adjusted-reml"
        if old.method == method or not is_near_zero(model, old.fitted, old.uncertainty):
            return None
        if (
            not has_li_lahiri_maximum(model)
            or not (fitted := estimate(model, old.y, method)).converged[0]
        ):
            return None
        if old.weighting is not None:
            fitted = old.weighting.refit(fitted, old.y)
        return Prediction(model, fitted, method, self._target, old.correction, old.weighting)

    def _interval(
        self, error: Array, settings: Settings, resampled: Resampled | None
    ) -> tuple[Array, Array]:
        scale, options, level = self._scale, settings.inference, settings.level
        if options.interval == "wald":
            return wald(self._predictor.means, error, level)
        if options.interval == "bootstrap":
            assert resampled is not None and resampled.ends is not None
            return resampled.ends
        variance = scale.variance_for(error)
        if options.interval == "corrected":
            return scale.corrected(variance, level, kubokawa=False)
        floored = self._floored_scale()
        return floored.corrected(
            floored.variance * divide(variance, scale.variance), level, kubokawa=True
        )

    def _floored_scale(self) -> WorkingScale:
        """The working scale with the area variance kept away from zero, where h would explode."""
        old, model = self._predictor, self._model
        theta = model.variances.with_area_floor(old.fitted.theta, len(model.survey.y) ** (-2 / 3))
        if np.array_equal(theta, old.fitted.theta):
            return self._scale
        statistics = model.likelihood.statistics(old.y)
        fitted = at_theta(model, statistics, theta, old.method, old.fitted.converged)
        return Prediction(model, fitted, old.method, self._target, old.correction)._scale

    @cached_property
    def _orders(self) -> tuple[Array, Array]:
        return mse.first_order(self._predictor), mse.second_order(self._predictor)

    def _terms_table(self, index: pd.DataFrame, indicators: tuple[Indicator, ...]) -> pd.DataFrame:
        """g terms in the estimate's units; if transformed on the model's scale, with M1 and M2."""
        target = self._target
        transformed = np.array([not one.is_linear for one in self._predictor.responses.transforms])
        square = np.stack(
            [target.scale(i) ** 2 * (1 if is_mean(i) else np.nan) for i in indicators], -1
        )
        units = np.where(
            transformed[:, None],
            1 + 0 * square,
            self._predictor.mean_slope[0, ..., None] ** 2 * square,
        )
        columns = {
            name: diagonal(getattr(self._terms, name))[0, ..., None] * units
            for name in ("g1", "g2", "g3", "g11", "g12")
        }
        if transformed.any():
            columns["g4"] = diagonal(self._terms.offset)[0, ..., None] * units
            for name, matrix in zip(("m1", "m2"), self._orders, strict=True):
                columns[name] = diagonal(matrix)[0, ..., None] * square
        found = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
        return pd.concat([index.drop(columns=["n", "N"]), found], axis=1)
