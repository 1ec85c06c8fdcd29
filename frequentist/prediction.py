"""From a fit and a target to a table of estimates, with the chosen MSE and interval."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayessae.errors import InputError, warn
from bayessae.indicators import Indicator, is_mean
from bayessae.models.base import Model
from bayessae.numerics.arrays import Array, diagonal, divide, outer
from bayessae.numerics.seeds import stream
from bayessae.prediction.summary import Summary
from bayessae.prediction.target import Target
from bayessae.results.estimates import Estimates, check_draw_limit, make_table, tail_quantiles
from frequentist import mse
from frequentist.bootstrap import Bootstrap, Replicates, likely_betas
from frequentist.intervals import WorkingScale, wald
from frequentist.options import BOOTSTRAPS, Inference
from frequentist.other_indicators import OtherIndicators
from frequentist.parameters import Parameters, at_theta
from frequentist.predictors import predictor_for
from frequentist.pseudo import Weighting


class Settings(NamedTuple):
    """All that a prediction needs beside its fit and its target."""

    inference: Inference
    level: float
    seed: int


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
    return Inference(**Inference.among(vars(options)) | {"mse": mse, "interval": interval})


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
        self._scale = WorkingScale(self._predictor, self._terms)
        self._replicates: dict[tuple[object, ...], tuple[Replicates, Array | None]] = {}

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
        others, replicates = None, None
        if not_means or options.interval == "bootstrap" or options.mse in BOOTSTRAPS:
            replicates, others = self._bootstrap(not_means, settings, notes)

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
            assert replicates is not None
            covariance = replicates.mse(options.mse, predictor)
        fully_sampled = target.nonsampled == 0
        covariance[fully_sampled] = 0
        error = diagonal(covariance)
        lower, upper = self._interval(error, settings, replicates)
        means = np.array([predictor.means[0], error, lower[0], upper[0]])

        values = np.empty((*means.shape, len(indicators)))
        for j, one in enumerate(indicators):
            values[..., j] = means * target.scale(one) ** np.array([1, 2, 1, 1])[:, None, None]
        if others is not None:
            found = others.copy()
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

    def _bootstrap(
        self, others: tuple[Indicator, ...], settings: Settings, notes: list[str]
    ) -> tuple[Replicates, Array | None]:
        """The replicates, and the four values of the indicators other than means."""
        options, seed = settings.inference, settings.seed
        pivots, count = options.interval == "bootstrap", options.replicates
        if options.mse.endswith("-corrected") and not self._predictor.responses.have_closed_forms:
            raise InputError(
                f"mse={options.mse!r} needs the closed forms of a linear or log response. Use "
                "'analytic', 'bootstrap' or 'double-bootstrap'."
            )
        if pivots or others:
            check_draw_limit(
                count,
                self._predictor.means.size * (2 + len(others) if others else 1),
                "replicates",
            )
            if count < (least := round(2 / (1 - settings.level)) - 1):
                raise InputError(
                    f"A bootstrap interval at this level needs at least {least} replicates."
                )
        # Choices that differ only in the interval for means share their replicates.
        names = [one.name for one in others]
        key = (
            options.mse,
            pivots or bool(others),
            count,
            options.simulations,
            seed,
            settings.level,
            *names,
        )
        if key not in self._replicates:
            summary = self._summary.checked(likely_betas(self._predictor.fitted, options.mse, seed))
            simulated = (
                OtherIndicators(self._target, summary, others, options.simulations)
                if others
                else None
            )
            bootstrap = Bootstrap(
                self._predictor, summary, simulated, options.mse, pivots=pivots, seed=seed
            )
            made = bootstrap.run(count)
            found = (
                None if simulated is None else self._others(simulated, made, settings.level, seed)
            )
            self._replicates[key] = made, found
        replicates, values = self._replicates[key]
        said = f"Bootstrap with {count:,} replicates and seed {seed}: "
        said += f"{replicates.failed:,} of {replicates.fits:,} refits failed"
        notes.append(warn(f"{said} and are left out.") if replicates.failed else f"{said}.")
        if self._model.variances.boundary(self._predictor.fitted.theta[0]):
            notes.append(
                warn(
                    "The bootstrap simulates from a fit on the boundary, so its MSEs and intervals "
                    "are probably too small. Prefer the analytic MSE or the posterior."
                )
            )
        if others:
            notes.append(
                "Indicators other than means and totals have the plain bootstrap MSE and a "
                "bootstrap interval."
            )
        return replicates, values

    def _others(
        self, others: OtherIndicators, replicates: Replicates, level: float, seed: int
    ) -> Array:
        estimate = others.estimate(self._predictor, stream(seed, 2))[0]
        centre, unit = (
            others.link.to_line(estimate),
            others.error_scale(self._scale.relative_variance[0]),
        )
        ends = tail_quantiles(replicates.pivots["pivots of others"], level)
        lower, upper = (others.link.from_line(centre + end * unit) for end in ends)
        return np.array([estimate, replicates.averages["other squares"], lower, upper])

    def _interval(
        self, error: Array, settings: Settings, replicates: Replicates | None
    ) -> tuple[Array, Array]:
        scale, options, level = self._scale, settings.inference, settings.level
        if options.interval == "wald":
            return wald(self._predictor.means, error, level)
        if options.interval == "bootstrap":
            assert replicates is not None
            lower, upper = tail_quantiles(replicates.pivots["pivots"], level)
            sd = np.sqrt(scale.variance)
            return scale.to_means(lower * sd), scale.to_means(upper * sd)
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
