"""The frequentist fit of a model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayessae.data.census.population import Population
from bayessae.data.files.tables import Source
from bayessae.data.neighbours import Neighbours
from bayessae.diagnostics import Diagnostics, Subject, diagnose
from bayessae.diagnostics.context import gain_from_context
from bayessae.errors import InputError, Rank, check_choice, listing, warn
from bayessae.indicators import Indicators
from bayessae.misfit.check import check_indicators
from bayessae.models.adjustments import has_li_lahiri_maximum
from bayessae.models.base import Model, check_model
from bayessae.models.logistic.maximum import is_at_limit
from bayessae.numerics import seeds
from bayessae.numerics.arrays import Array
from bayessae.request.options import Question
from bayessae.request.request import Request
from bayessae.request.steps import finished
from bayessae.request.tabulating import as_estimates
from bayessae.results.display import Printable, Shown
from bayessae.results.estimates import Estimates
from bayessae.runtime.options import takes
from bayessae.runtime.threads import using
from frequentist.empirical_best import EmpiricalBest
from frequentist.goodness import criteria, explained, in_words
from frequentist.options import Estimation, Inference, Settings
from frequentist.parameters import LIKELIHOODS, Parameters, estimate, predicted_effects, uncertainty
from frequentist.pseudo import Weighting, weighting_for

_DECISIVE = 1e-3


@takes(Estimation)
@using(None)
def fit(model: Model, **options: Any) -> Fit:
    """Estimate a model's coefficients and variances, for empirical best prediction.

    >>> fit = frequentist.fit(model)
    >>> fit.predict(census).table
    """
    check_model(model)
    estimation = Estimation.of(options)
    check_method(model, estimation.method)
    method = "ml" if model.logistic else estimation.method
    weighting = weighting_for(model, estimation.weighted)
    fitted = estimate(model, model.survey.y[None], method)
    doubts = [warn(doubt) for doubt in (*model.doubts(), *_doubts(model, fitted, method))]
    if not fitted.converged[0]:
        advice = "Use fewer covariates or a simpler model, or use the posterior."
        if model.logistic and is_at_limit(fitted.theta[0, : model.logistic.levels]):
            advice = (
                "The variance of its effects grows without limit, as when the units of nearly "
                "every area or cluster all give one answer. The posterior's prior holds it back."
            )
        doubts.append(
            warn(
                f"The fit did not converge, so no result from it should be trusted. {advice}",
                Rank.UNUSABLE,
            )
        )
    if weighting is not None:
        fitted = weighting.refit(fitted, model.survey.y[None])
    notes = (*model.notes, *gain_from_context(model).notes, *doubts)
    return Fit(model, method, notes, fitted, weighting)


def check_method(model: Model, method: str) -> None:
    if model.logistic is not None and method not in ("reml", "ml"):
        raise InputError(f"A logistic model is fitted by maximum likelihood, and not {method!r}.")
    if model.survey.context is not None:
        check_choice("For a model with context, method", method, LIKELIHOODS)
    check_choice(f"For {type(model).__name__}, method", method, (*LIKELIHOODS, *model.estimators()))
    if method == "adjusted-reml" and not has_li_lahiri_maximum(model):
        raise InputError(
            "method='adjusted-reml' needs at least three more areas than area-level coefficients. "
            "Use 'adjusted-reml-yl'."
        )


def _doubts(model: Model, fitted: Parameters, method: str) -> list[str]:
    doubts = []
    if (edges := model.variances.boundary(fitted.theta[0])) and model.logistic is not None:
        doubts.append(
            f"The fit is on the boundary: {'; '.join(edges)}. This is common with few cases. The "
            "estimates then lean fully on the covariates at that level. The default MSEs and "
            "intervals allow for a larger variance, and the posterior's estimates do too."
        )
    elif edges:
        doubts.append(
            f"The fit is on the boundary: {'; '.join(edges)}. This is common with few or similar "
            "areas. With a variance of zero, an area's own sample counts for nothing at that "
            "level, and the standard errors are less reliable. Use the posterior, or "
            "method='adjusted-reml', which keep the variances above zero."
        )
    elif (
        method in LIKELIHOODS
        and (vague := uncertainty(model, fitted, method).treated_as_known[0]).any()
    ):
        doubts.append(
            f"The data say almost nothing about {listing(np.array(model.variances.names)[vague])}, "
            "so the MSE treats it as known and may be too small. The posterior allows for it."
        )
    if (rival := model.rival()) is not None:
        wider = estimate(rival, rival.survey.y[None], method)
        ratio = 2 * (wider.loglik[0] - fitted.loglik[0])
        df = wider.theta.shape[1] - fitted.theta.shape[1]
        if chdtrc(df, max(ratio, 0)) < _DECISIVE:
            doubts.append(
                "The data reject the shared covariance, so some responses' intervals are too "
                f"short: its likelihood ratio statistic is {ratio:,.1f} on {df} degrees of "
                "freedom. Use covariance='unstructured'."
            )
    return doubts


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Printable):
    """A fitted model. Parameters are on the model's scale, so on the log scale for `log(y)`.

    beta, beta_cov: The coefficients, and their covariance.
    variances: The variance parameters, by name.
    area_effects, cluster_effects: The predicted effects of the sampled areas and clusters.
    loglik: The log likelihood, restricted under REML.
    converged, boundary: Whether the fit converged, and whether a parameter is at its limit.
    model, method, weighted: What was fitted, and how.
    notes: Whatever the reader must know.

    >>> fit.beta, fit.variances["var_area"], fit.area_effects
    """

    model: Model
    method: str
    notes: tuple[str, ...]
    _fitted: Parameters
    _weighting: Weighting | None = None

    @property
    def weighted(self) -> bool:
        """Whether this is the pseudo-EB fit."""
        return self._weighting is not None

    @property
    def beta(self) -> pd.Series:
        return pd.Series(self._fitted.beta[0], list(self.model.survey.design.names), copy=True)

    @property
    def beta_cov(self) -> pd.DataFrame:
        root, names = self._fitted.beta_root[0], list(self.model.survey.design.names)
        return pd.DataFrame(root @ root.T, names, names)

    @property
    def loglik(self) -> float:
        """The restricted log likelihood under REML, adjusted or not, and otherwise the full one."""
        return float(self._fitted.loglik[0])

    @property
    def converged(self) -> bool:
        return bool(self._fitted.converged[0])

    @property
    def boundary(self) -> bool:
        """Whether a variance is zero, or another parameter is at the edge of its range."""
        return bool(self.model.variances.boundary(self._fitted.theta[0]))

    @property
    def variances(self) -> Mapping[str, Any]:
        """Numbers, and for `area_cov` and `error_cov` tables with the responses' names."""
        names = self.model.response_names
        named = self.model.variances.named(self._fitted.theta[0])
        return MappingProxyType(
            {k: pd.DataFrame(v, names, names) if v.ndim else float(v) for k, v in named.items()}
        )

    @cached_property
    def _effects(self) -> dict[str, Array]:
        residuals = self.model.survey.y - self.model.fixed.of_units(self._fitted.beta)
        if self._weighting is not None:
            gamma = self._weighting.gamma(self._fitted.phi)[..., None]
            return {"area_effect": gamma * self._weighting.means(residuals)}
        return predicted_effects(self.model, self._fitted)

    @property
    def area_effects(self) -> pd.Series | pd.DataFrame:
        """The predicted effect of each sampled area, with a column a response if they differ.

        Under `logit(y)` it is the likeliest one, in log odds.
        """
        values = self._effects["area_effect"][0].copy()
        index = pd.Index(self.model.survey.areas, name="area")
        if values.shape[1] == 1:
            return pd.Series(values[:, 0], index)
        return pd.DataFrame(values, index, self.model.response_names)

    @property
    def cluster_effects(self) -> pd.Series | None:
        """The predicted effect of each sampled cluster, if the model has clusters."""
        if "cluster_effect" not in self._effects:
            return None
        survey = self.model.survey
        labels = [[survey.areas[i] for i in survey.group_area]]
        labels.append([survey.clusters[i] for i in survey.group_cluster])
        index = pd.MultiIndex.from_arrays(labels, names=["area", "cluster"])
        return pd.Series(self._effects["cluster_effect"][0, :, 0], index, copy=True)

    @cached_property
    def statistics(self) -> Mapping[str, float]:
        """`r2`, the share of the variance that the covariates explain; for a unit-level model
        `r2_with_effects`; and `aic` and `bic`, which are lower for a better formula.

        They compare only formulas with the same left side. For others, see `criteria_in_units`.

        >>> fit.statistics["bic"]
        """
        return MappingProxyType(explained(self.model, self._fitted) | criteria(self.model))

    @cached_property
    def criteria_in_units(self) -> Mapping[str, float]:
        """`aic` and `bic` of the response in its own units, which compare across scales.

        They judge how single units are predicted. For areas, use `comparisons.validate`.

        >>> fit.criteria_in_units["aic"] < frequentist.fit(linear).criteria_in_units["aic"]
        """
        return MappingProxyType(criteria(self.model, in_units=True))

    @cached_property
    def context(self) -> pd.DataFrame | None:
        """The terms of the model's context, if it has any, the largest first.

        `effect` is what one standard deviation of a term adds on the model's scale, by REML.

        >>> frequentist.fit(model.with_context(census)).context.head()
        """
        return gain_from_context(self.model).terms

    def summary(self) -> pd.DataFrame:
        """Each parameter's estimate and its large-sample standard error.

        >>> fit.summary().loc["var_area"]
        """
        theta = self._fitted.theta
        flatten = partial(self.model.variances.table, responses=self.model.response_names)
        covariance = uncertainty(self.model, self._fitted, self.method).covariance[0]
        steps = 1e-5 * np.diag(np.sqrt(np.diag(covariance)))
        slopes = (flatten(theta + steps) - flatten(theta - steps)).to_numpy()
        slopes = slopes / np.where(np.diag(steps) > 0, 2 * np.diag(steps), np.inf)[:, None]
        variances = np.r_[
            np.diag(self.beta_cov), np.einsum("si,st,ti->i", slopes, covariance, slopes)
        ]
        estimates = pd.concat([self.beta, flatten(theta).iloc[0]])
        se = np.sqrt(np.where(variances > 0, variances, np.nan))
        return pd.DataFrame({"estimate": estimates.to_numpy(), "se": se}, estimates.index)

    @takes(Question, Inference)
    def predict(self, population: Population | Source | None = None, **options: Any) -> Estimates:
        """Empirical best estimates for each area of the population, or each region of `by`.

        `population` is a census or a `Population`. An area-level model takes none.

        >>> fit.predict(census, indicators=["mean", "median"], replicates=99, seed=1).table
        """
        question, inference = Question.of(options), Inference.of(options)
        settings = Settings(inference, question.level, seeds.resolve(question.seed))
        return self._answer(Request.read(self.model, population, question), settings)

    def _answer(self, request: Request, settings: Settings) -> Estimates:
        best = self._empirical_best()
        with using(request.jobs):
            # The check comes first, so that its memory is free again for the prediction.
            findings = check_indicators(best.fitted, request.indicators)
            answers = best.predicted(request, settings, with_terms=True)
            answers = finished(request, answers, best.fitted, settings.seed)
        return as_estimates(request, answers, findings, "frequentist", self.notes)

    def _empirical_best(self) -> EmpiricalBest:
        return EmpiricalBest(self.model, self._fitted, self.method, self._weighting)

    def diagnostics(
        self,
        population: Population | Source | None = None,
        *,
        weights: str | None = None,
        indicators: Indicators = None,
        neighbours: Neighbours | None = None,
    ) -> Diagnostics:
        """Check the model's assumptions.

        population: Adds the checks that need estimates, and those of the census's covariates.
        weights: A column of survey weights, for a model that was not given any.
        indicators: Adds, for each, the model's value for the sample over the survey's own.
        neighbours: As for `SpatialFayHerriot`. Adds Moran's I of the areas' residuals.

        >>> fit.diagnostics(census, indicators=["mean", "gini"]).table
        """
        subject = Subject.of(self.model, population, weights, indicators, neighbours)
        means = self.predict(subject.population).table if subject.has_areas else None
        subject = subject._replace(means=means, uses_weights=subject.uses_weights or self.weighted)
        return diagnose(self._empirical_best().fitted, subject)

    def _shown(self) -> Shown:
        how = self.method.upper() + (", with weighted coefficients" if self.weighted else "")
        title = f"{self.model!r}\nFitted by {how}; log likelihood {self.loglik:,.2f}"
        title += f"\n{in_words(self.statistics)}"
        if not self.model.survey.responses.are_linear:
            title += f"\nTo compare across scales: {in_words(self.criteria_in_units)}"
        return Shown(title, [self.summary()], self.notes)
