"""Making direct, empirical best and posterior estimates of the same areas."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import frequentist
from bayessae.data.census.population import Population, as_population
from bayessae.data.files.tables import Source
from bayessae.errors import InputError, check_choice, each_once
from bayessae.models.base import Model, check_model
from bayessae.numerics import seeds
from bayessae.numerics.arrays import Array
from bayessae.posterior.fitting import start_fit
from bayessae.posterior.options import Sampling
from bayessae.prediction.direct_estimates import direct_for
from bayessae.prediction.options import Question
from bayessae.prediction.request import Request
from bayessae.results.display import METHOD_NAMES
from bayessae.results.estimates import Estimates
from bayessae.runtime.options import declared, takes
from comparisons.comparison import Comparison, Run
from frequentist.options import Estimator, Inference

_OPTIONS = (Question, Estimator, Inference, Sampling)


@takes(*_OPTIONS)
def compare(
    model: Model,
    population: Population | Source | None = None,
    *,
    weights: str | None = None,
    methods: Sequence[str] = tuple(METHOD_NAMES),
    **options: Any,
) -> Comparison:
    """Fit the model both ways, and set the direct estimates beside the results.

    >>> comparisons.compare(model, census, seed=1).to_html("report.html")

    weights: For a model that was given no weights, a column of them that serves the direct
        estimates and the diagnostics alone.
    methods: Some of "direct", "frequentist" and "bayes".
    """
    check_model(model)
    methods = [methods] if isinstance(methods, str) else list(methods)
    for name in methods:
        check_choice("Each of methods", name, METHOD_NAMES)
    if not {"frequentist", "bayes"} & set(methods):
        raise InputError("methods must include 'frequentist' or 'bayes'.")
    options["seed"], population = seeds.resolve(options.get("seed")), as_population(population)
    call = _call(weights, methods, options)
    question, inference = Question.of(options), Inference.of(options)
    if options.get("weighted") and "frequentist" not in methods:
        raise InputError(
            "weighted=True is a frequentist fit, so methods must include 'frequentist'."
        )
    with each_once(said := set[str]()):
        sampling = "bayes" in methods and start_fit(model, options["seed"], Sampling.of(options))
        request = Request(model, population, question)
        asked = Question.among(options) | {"indicators": request.asked}
        results, fit, posterior = {}, None, None
        w = model.survey.weights(weights)
        if "direct" in methods:
            results["direct"] = _direct(model, request, w, question.level)
        if "frequentist" in methods:
            fit = frequentist.fit(model, **Estimator.among(options))
            results["frequentist"] = fit.predict(population, **asked, **Inference.among(options))
        if sampling:
            posterior = sampling()
            results["bayes"] = posterior.predict(population, **asked)
    run = Run(population, weights, question, inference, call, request, said)
    return Comparison(model, results, fit, posterior, options["seed"], run)


def _direct(model: Model, request: Request, weights: Array | None, level: float) -> Estimates:
    """Of the rows that have a sample."""
    found = request.at_each_level(
        lambda rows: direct_for(rows, model, request.indicators, weights, level)
    )
    return replace(found, table=found.table.dropna(subset="estimate").reset_index(drop=True))


def _call(weights: str | None, methods: list[str], options: Mapping[str, Any]) -> list[str]:
    """The arguments that differ from the defaults, as they would be typed."""
    defaults = {name: one.default for name, one in declared(*_OPTIONS).items()}
    defaults = {"weights": None, "methods": tuple(METHOD_NAMES), **defaults}
    given = {**defaults, "weights": weights, "methods": tuple(methods), **options}
    return [
        f"{k}={given[k]!r}" for k, default in defaults.items() if repr(given[k]) != repr(default)
    ]
