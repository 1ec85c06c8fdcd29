"""The methods that a study tests, and running them on one replicate."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayessae.data.census.regions import By
from bayessae.data.limits import MAX_DRAWS
from bayessae.data.observations import UnitSurvey
from bayessae.direct.estimates import in_target
from bayessae.errors import InputError, check_choice, check_count, listing, ranked
from bayessae.indicators import Indicator
from bayessae.misfit.twins import Fitted
from bayessae.models.base import Model
from bayessae.numerics.arrays import Array
from bayessae.posterior import exact
from bayessae.posterior.draws import at_posterior_means, start_drawing
from bayessae.posterior.options import ENGINES, Point, Sampling
from bayessae.posterior.predictive import predicted
from bayessae.posterior.prior_model import PriorModel
from bayessae.priors import Priors
from bayessae.request.options import Robustness
from bayessae.request.request import Request, is_robust
from bayessae.request.steps import finished
from bayessae.request.tabulating import as_asked
from bayessae.results.estimates import Estimates, check_draw_limit
from bayessae.targets.answers import Answers
from comparisons.study.worlds import Replicate
from frequentist.empirical_best import EmpiricalBest
from frequentist.fitting import check_method
from frequentist.logistic import check_inference
from frequentist.options import Estimation, Inference, Settings
from frequentist.parameters import estimate
from frequentist.pseudo import weighting_for

_COLUMNS = ["estimate", "mse", "lower", "upper"]


class Outcome(NamedTuple):
    values: Array  # (4, rows): estimate, MSE, lower and upper
    boundary: bool = False
    warned: bool = False


@dataclass(frozen=True)
class Trial:
    """One replicate and what is asked of it. Methods that share a fit find it in `cache`."""

    replicate: Replicate
    predicted: Mapping[Indicator, Indicator]  # As a `Request` has it.
    by: By | None
    level: float
    seed: int
    cache: dict[Any, Any] = field(default_factory=dict)

    @property
    def indicators(self) -> tuple[Indicator, ...]:
        return tuple(self.predicted)

    def request(self, robust: bool | None) -> Request:
        model, target = self.replicate.model, self.replicate.target
        request = Request(model, {"": target}, self.predicted, self.level, is_robust(model, robust))
        return request.with_subgroups(self.replicate.subgroups)

    def finish(self, request: Request, answers: Answers, fitted: Fitted) -> tuple[Array, bool]:
        """The values of an `Outcome`, by the steps that `predict` takes; and whether they warn."""
        answers = finished(request, answers, fitted, self.seed)
        pairs = list(zip(request.subgroups, answers.subgroups, strict=True)) or [(request, answers)]
        parts = (as_asked(own, one.at(""), own.asked) for own, one in pairs)
        found = [np.stack([one.estimate, one.mse, one.lower, one.upper], axis=1) for one in parts]
        values = self.replicate.rows.joined(found).swapaxes(0, 1).reshape(4, -1)
        levels = (answers, *answers.subgroups)
        return values, any(ranked([*part.notes, *part.at("").notes]) for part in levels)


_INTERVALS = {
    "wald": "the usual symmetric interval, 1.96 standard errors each way at 95%",
    "kubokawa": "Kubokawa's interval, widened for the uncertainty about the variances",
    "corrected": "an interval widened for the uncertainty about the variances, and skewed like the "
    "response",
    "bootstrap": "an interval from simulating the fitted model and fitting it again",
}


def _with_correction(model: Model, robust: bool | None) -> str:
    corrected = " It is corrected for the model's misfit to the survey."
    return corrected if is_robust(model, robust) else ""


class Method:
    def in_words(self, model: Model) -> str:
        return "Your own method."

    def check(self, model: Model, level: float) -> None:
        """Refuse, before the study starts, what could never run on this model."""

    def run(self, trial: Trial) -> Outcome:
        raise NotImplementedError


@dataclass(frozen=True)
class Direct(Method):
    def in_words(self, model: Model) -> str:
        return "Each area's own sample alone, with no model. An unsampled area gets no estimate."

    def run(self, trial: Trial) -> Outcome:
        model, _, target, weights = trial.replicate[:4]
        if weights is not None and isinstance(survey := model.survey, UnitSurvey):
            target = target.for_survey(
                replace(survey, sampling=replace(survey.sampling, weights=weights))
            )
        request = replace(trial.request(robust=False), levels={"": target})
        request, found = request.with_subgroups(trial.replicate.subgroups), []
        warned = False
        for own in request.subgroups or [request]:
            direct = in_target(own.levels[""], own.asked, own.level, model.response_column)
            found.append(direct.table[_COLUMNS].to_numpy().reshape(len(own.levels[""].size), -1, 4))
            warned |= bool(ranked(direct.notes))
        return Outcome(trial.replicate.rows.joined(found).reshape(-1, 4).T, warned=warned)


@dataclass(frozen=True, kw_only=True)
class Frequentist(Robustness, Inference, Estimation, Method):
    """Empirical best prediction, with the options of `frequentist.fit` and `Fit.predict`.

    >>> methods = {"ML": comparisons.Frequentist(method="ml")}
    >>> comparisons.coverage(scenario, methods=methods, replicates=20, jobs=1)
    """

    replicates: int = 199  # Fewer than for one prediction, since a study makes many.

    def in_words(self, model: Model) -> str:
        kind = "Survey-weighted empirical best" if self.weighted else "Empirical best (EB)"
        interval = _INTERVALS[
            "bootstrap" if self.weighted and self.interval != "wald" else self.interval
        ]
        return (
            f"{kind} prediction at the best-fitting parameters, with "
            f"{interval}.{_with_correction(model, self.robust)}"
        )

    def check(self, model: Model, level: float) -> None:
        check_method(model, self.method)
        is_robust(model, self.robust)
        weighting_for(model, self.weighted)
        if model.logistic is not None:
            check_inference(self)

    def run(self, trial: Trial) -> Outcome:
        model, key = trial.replicate.model, (self.method, self.weighted)
        if key not in trial.cache:
            y, weighting = model.survey.y[None], weighting_for(model, self.weighted)
            fitted = estimate(model, y, self.method)
            fitted = fitted if weighting is None else weighting.refit(fitted, y)
            trial.cache[key] = fitted, EmpiricalBest(model, fitted, self.method, weighting)
        fitted, best = trial.cache[key]
        if not fitted.converged[0]:
            raise ArithmeticError("The fit did not converge.")
        request, settings = trial.request(self.robust), Settings(self, trial.level, trial.seed)
        answers = best.predicted(request, settings, with_terms=False)
        values, warned = trial.finish(request, answers, best.fitted)
        return Outcome(values, bool(model.variances.boundary(fitted.theta[0])), warned)


@dataclass(frozen=True, kw_only=True)
class Bayes(Robustness, Point, Method):
    """The posterior, with `draws` in all. Without an `engine`, by quadrature where possible.

    `priors`, `robust` and `point` are as for `bayessae.fit` and `Posterior.predict`.

    >>> methods = {"short": comparisons.Bayes(draws=200)}
    >>> comparisons.coverage(scenario, methods=methods, replicates=20, jobs=1)
    """

    engine: str | None = None
    priors: Priors | Mapping[str, Any] | None = None
    draws: int = 1000

    def in_words(self, model: Model) -> str:
        median = " The estimate is their median." if self.point == "median" else ""
        return (
            "The posterior: predictions over all plausible parameters, with the interval that "
            f"holds the middle of them.{median}{_with_correction(model, self.robust)}"
        )

    def check(self, model: Model, level: float) -> None:
        if self.engine is not None:
            check_choice("engine", self.engine, ENGINES)
        check_count("draws", self.draws, 40, MAX_DRAWS)
        check_draw_limit(self.draws, len(model.survey.areas) + model.fixed.count, "draws")
        is_robust(model, self.robust)
        prior = PriorModel(model, self.priors)
        if self.engine == "exact":
            exact.require_suitable(prior)

    def run(self, trial: Trial) -> Outcome:
        model, request = trial.replicate.model, trial.request(self.robust)
        request = replace(request, point=self.point)
        key = (self.engine, id(self.priors), self.draws)
        if key not in trial.cache:
            prior = PriorModel(model, self.priors)
            engine = self.engine or ("exact" if exact.suits(prior) else "pymc")
            how = Sampling(engine=engine, draws=self.draws, chains=1)
            trial.cache[key] = *start_drawing(prior, how, trial.seed)()[:2], {}
        draws, doubts, drawn = trial.cache[key]
        # The same posterior with and without the correction is drawn once, if both draw the areas.
        if (of_areas := request.area_task is not None) not in drawn:
            drawn[of_areas] = predicted(request, draws, trial.seed)
        values, warned = trial.finish(request, drawn[of_areas], at_posterior_means(model, draws))
        diverged = np.any(draws.sampler.get("diverging"))
        return Outcome(values, warned=bool(warned or doubts or diverged))


@dataclass(frozen=True)
class Custom(Method):
    """A researcher's function of (model, population)."""

    function: Callable[..., Estimates | pd.DataFrame]

    def run(self, trial: Trial) -> Outcome:
        (model, population), rows = trial.replicate[:2], trial.replicate.rows
        offered = {name: getattr(trial, name) for name in ("level", "seed", "indicators", "by")}
        offered["subgroups"] = list(rows.columns) or None
        accepted = signature(self.function).parameters
        with warnings.catch_warnings(record=True, action="always") as given:
            result = self.function(
                model, population, **{k: v for k, v in offered.items() if k in accepted}
            )
        # A model that is read once warns once, but each of its results has the note.
        warned = isinstance(result, Estimates) and bool(ranked(result.notes))
        # News of a library's future says nothing of the estimates.
        warned |= any(issubclass(one.category, UserWarning | RuntimeWarning) for one in given)
        for one in {(one.filename, one.lineno): one for one in given}.values():
            warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
        table = result.table if isinstance(result, Estimates) else result
        wanted = rows.index(trial.indicators, model.response_column)
        index = wanted.table
        keys = [key for key in wanted._keys if key == "area" or index[key].nunique() > 1]
        needed = [*keys, "estimate", "lower", "upper"]
        if (
            not isinstance(table, pd.DataFrame)
            or not set(needed) <= set(table)
            or table.duplicated(keys).any()
        ):
            raise InputError(
                f"A method must return Estimates, or a table with the columns {listing(needed)} "
                "and at most one row for each estimate."
            )
        aligned = (
            index[keys]
            .astype(object)
            .merge(table.astype(dict.fromkeys(keys, object)), how="left", on=keys)
        )
        if aligned["estimate"].isna().all():
            raise InputError("The method returned no estimate for any of the scenario's areas.")
        return Outcome(aligned.reindex(columns=_COLUMNS).to_numpy(dtype=float).T, warned=warned)


NAMED: dict[str, Method] = {
    "direct": Direct(),
    "wald": Frequentist(interval="wald"),
    "kubokawa": Frequentist(interval="kubokawa"),
    "corrected": Frequentist(),
    "bootstrap": Frequentist(mse="bootstrap", interval="bootstrap"),
    "bayes": Bayes(),
    "bayes-pymc": Bayes(engine="pymc"),
    "bayes-median": Bayes(point="median"),
    "robust": Frequentist(robust=True),
    "bayes-robust": Bayes(robust=True),
    "pseudo": Frequentist(weighted=True, robust=False),
}
QUICK = ("direct", "wald", "kubokawa", "corrected", "bayes")
Methods = str | Iterable[Any] | Mapping[str, Any]


def quick_methods(model: Model) -> tuple[str, ...]:
    """Kubokawa's interval is a formula for normal errors."""
    return tuple(name for name in QUICK if name != "kubokawa" or model.logistic is None)


def resolve(methods: Methods) -> dict[str, Method]:
    """Names, `Frequentist` and `Bayes` settings and functions, in a list or named by a mapping."""
    if isinstance(methods, Mapping):
        pairs = [(str(name), item) for name, item in methods.items()]
    else:
        items = (
            list(methods) if np.iterable(methods) and not isinstance(methods, str) else [methods]
        )
        pairs = [(_label(item), item) for item in items]
    if not pairs or len(dict(pairs)) < len(pairs):
        raise InputError(
            "methods must be one or more, with different names. A dictionary names them."
        )
    return {name: _method(item) for name, item in pairs}


def _method(item: Any) -> Method:
    if isinstance(item, Method):
        return item
    if callable(item):
        return Custom(item)
    check_choice("A method's name", item, NAMED)
    return NAMED[item]


def _label(item: Any) -> str:
    if isinstance(item, Frequentist | Bayes):
        changed = [
            f"{f.name}={v}"
            for f in fields(item)
            if (v := getattr(item, f.name)) != f.default and f.name != "priors"
        ]
        if getattr(item, "priors", None) is not None:
            changed.append("own priors")
        return f"{type(item).__name__.lower()}({', '.join(changed)})"
    return item if isinstance(item, str) else str(getattr(item, "__name__", "custom")).strip("<>")
