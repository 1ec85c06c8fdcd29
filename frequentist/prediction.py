"""From a fit and a target to a table of estimates, with the chosen MSE and interval."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayessae.arrays import Array, divide
from bayessae.errors import InputError, check_choice, check_count, check_jobs, check_level, warn
from bayessae.estimates import Estimates, check_draw_limit, make_table, tail_quantiles
from bayessae.indicators import Indicator, is_mean
from bayessae.models.base import Model
from bayessae.prediction.sums import Sums
from bayessae.prediction.target import Target
from bayessae.seeds import stream
from frequentist import mse
from frequentist.bootstrap import BOOTSTRAPS, Bootstrap, Replicates
from frequentist.intervals import INTERVALS, WorkingScale, wald
from frequentist.other_indicators import OtherIndicators
from frequentist.parameters import Parameters, at_theta
from frequentist.predictor import BIAS_CORRECTIONS, Predictor

MSES = ("analytic", "naive", *BOOTSTRAPS)
REPLICATES = 500
SIMULATIONS = 100


@dataclass(frozen=True)
class Options:
    """The choices of `Fit.predict`, checked."""

    level: float = 0.95
    mse: str = "analytic"
    interval: str = "corrected"
    bias_correction: str = "full"
    replicates: int = REPLICATES
    simulations: int = SIMULATIONS
    jobs: int = 1

    def __post_init__(self) -> None:
        check_level(self.level)
        check_choice("mse", self.mse, MSES)
        check_choice("interval", self.interval, INTERVALS)
        check_choice("bias_correction", self.bias_correction, BIAS_CORRECTIONS)
        check_count("replicates", self.replicates, 2)
        check_count("simulations", self.simulations, 1)
        check_jobs(self.jobs)


class Prediction:
    """The analytic pieces for one fit, shared by every choice of MSE and interval."""

    def __init__(
        self, model: Model, fitted: Parameters, method: str, target: Target, correction: str
    ) -> None:
        self._model, self._target = model, target
        sums = Sums(target.census, model.survey.design, fitted.beta[0])
        self._predictor = Predictor(target, sums, fitted, model.survey.y[None], method, correction)
        self._terms = mse.terms(self._predictor)
        self._scale = WorkingScale(self._predictor, self._terms)
        self._replicates: dict[tuple[object, ...], Replicates] = {}

    def estimates(
        self, indicators: tuple[Indicator, ...], options: Options, seed: int
    ) -> Estimates:
        """The table, its terms and its notes."""
        values, covariance, notes = self.values(indicators, options, seed)
        index = self._target.index(indicators)
        several = self._model.vector_valued and any(map(is_mean, indicators))
        sensitivity = None
        if several and options.interval in ("corrected", "kubokawa"):
            sensitivity = (
                mse.outer(mse.mean_scale(self._predictor))[..., None] * self._terms.slope
            )[0]
        return Estimates(
            make_table(index, *values),
            options.level,
            "frequentist",
            tuple(notes),
            terms=self._terms_table(index, indicators),
            covariance=covariance if several else None,
            _sensitivity=sensitivity,
        )

    def values(
        self, indicators: tuple[Indicator, ...], options: Options, seed: int
    ) -> tuple[Array, Array, list[str]]:
        """Estimate, MSE, lower and upper (4, R, r, indicators); the means' MSE matrices; notes."""
        predictor, target, notes = self._predictor, self._target, list[str]()
        rest = tuple(one for one in indicators if not is_mean(one))
        others = OtherIndicators(target, rest, options.simulations) if rest else None
        replicates = self._bootstrap(others, options, seed, notes)

        if options.mse == "analytic":
            covariance = mse.analytic(predictor, self._terms)[0]
            notes += mse.floor_notes(self._terms)
        elif options.mse == "naive":
            covariance = np.add(*self._orders)[0]
        else:
            assert replicates is not None
            covariance = replicates.mse(options.mse, predictor)
        known = target.by_row(target.census.rest[None])[0] == 0
        covariance[known] = 0
        error = mse.diagonal(covariance)
        lower, upper = self._interval(error, options, replicates)
        means = np.array([predictor.means[0], error, lower[0], upper[0]])

        values = np.empty((*means.shape, len(indicators)))
        for j, one in enumerate(indicators):
            values[..., j] = means * target.scale(one) ** np.array([1, 2, 1, 1])[:, None, None]
        if others is not None and replicates is not None:
            found = self._others(others, replicates, options.level, seed)
            found[1, known], found[2:, known] = 0, found[0, known]
            values[..., [not is_mean(one) for one in indicators]] = found
        if not np.isfinite(values).all():
            notes.append(
                warn(
                    "Some results are infinite or undefined. An indicator may be undefined for "
                    "some areas, or the variances too poorly known for this interval."
                )
            )
        return values, covariance, notes

    def _bootstrap(
        self, others: OtherIndicators | None, options: Options, seed: int, notes: list[str]
    ) -> Replicates | None:
        pivots, count = options.interval == "bootstrap", options.replicates
        if not (pivots or others or options.mse in BOOTSTRAPS):
            return None
        if pivots or others:
            check_draw_limit(
                count,
                self._predictor.means.size * (2 + len(others.indicators) if others else 1),
                "replicates",
            )
            if count < (least := round(2 / (1 - options.level)) - 1):
                raise InputError(
                    f"A bootstrap interval at this level needs at least {least} replicates."
                )
        # Choices that differ only in the interval for means share their replicates.
        names = [one.name for one in others.indicators] if others else []
        key = (options.mse, pivots or bool(others), count, options.simulations, seed, *names)
        if key not in self._replicates:
            bootstrap = Bootstrap(self._predictor, others, options.mse, pivots=pivots, seed=seed)
            self._replicates[key] = bootstrap.run(count, options.jobs)
        replicates = self._replicates[key]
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
        return replicates

    def _others(
        self, others: OtherIndicators, replicates: Replicates, level: float, seed: int
    ) -> Array:
        estimate = others.estimate(self._predictor, stream(seed, 2))[0]
        centre, spread = others.to_line(estimate), others.spread(self._scale.variance[0])
        ends = tail_quantiles(replicates.pivots["pivots of others"], level)
        lower, upper = (others.from_line(centre + end * spread) for end in ends)
        return np.array([estimate, replicates.averages["other squares"], lower, upper])

    def _interval(
        self, error: Array, options: Options, replicates: Replicates | None
    ) -> tuple[Array, Array]:
        scale, level = self._scale, options.level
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
        raised = self._raised_scale()
        return raised.corrected(
            raised.variance * divide(variance, scale.variance), level, kubokawa=True
        )

    def _raised_scale(self) -> WorkingScale:
        """The working scale with the area variance kept away from zero, where h would explode."""
        old, model = self._predictor, self._model
        theta = model.variances.raised(old.fitted.theta, len(model.survey.y) ** (-2 / 3))
        if np.array_equal(theta, old.fitted.theta):
            return self._scale
        statistics = model.likelihood.statistics(old.y)
        fitted = at_theta(model, statistics, theta, old.method, old.fitted.converged)
        return Prediction(model, fitted, old.method, self._target, old.correction)._scale

    @cached_property
    def _orders(self) -> tuple[Array, Array]:
        return mse.first_order(self._predictor), mse.second_order(self._predictor)

    def _terms_table(self, index: pd.DataFrame, indicators: tuple[Indicator, ...]) -> pd.DataFrame:
        """g terms in the estimate's units; for a log response on the log scale, with M1 and M2."""
        target, log = self._target, self._predictor.log
        square = np.stack(
            [target.scale(i) ** 2 * (1 if is_mean(i) else np.nan) for i in indicators], -1
        )
        units = np.where(
            log[:, None],
            1 + 0 * square,
            mse.mean_scale(self._predictor)[0, ..., None] ** 2 * square,
        )
        columns = {
            name: mse.diagonal(getattr(self._terms, name))[0, ..., None] * units
            for name in ("g1", "g2", "g3", "g11", "g12")
        }
        if log.any():
            columns["g4"] = mse.diagonal(self._terms.offset)[0, ..., None] * units
            for name, matrix in zip(("m1", "m2"), self._orders, strict=True):
                columns[name] = mse.diagonal(matrix)[0, ..., None] * square
        found = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
        return pd.concat([index.drop(columns=["n", "N"]), found], axis=1)
