"""Direct, empirical best and posterior estimates of the same areas."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

import bayessae
import frequentist
from bayessae.data.census.population import Population, as_population
from bayessae.data.files.tables import Source
from bayessae.diagnostics import Diagnostics, Subject, diagnose
from bayessae.errors import InputError, check_choice
from bayessae.indicators import MEAN
from bayessae.models.base import Model, check_model
from bayessae.numerics import seeds
from bayessae.posterior.options import Sampling
from bayessae.prediction.direct import direct_for
from bayessae.prediction.options import Question
from bayessae.prediction.request import Request
from bayessae.results.display import METHOD_NAMES, Printable, Shown
from bayessae.results.estimates import KEYS, Estimates, index_of
from bayessae.runtime.options import declared, takes
from bayessae.runtime.storage import Location
from comparisons.descriptions import in_python, in_words
from comparisons.report.contents import EstimatesReport
from frequentist.options import Estimator, Inference

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayessae.posterior.result import Posterior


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
    w, request = model.survey.weights(weights), Request(model, population, question)
    asked = Question.among(options) | {"indicators": request.indicators}

    results, fit, posterior = {}, None, None
    if "direct" in methods:
        found = direct_for(request.target, model, request.indicators, w, question.level)
        table = found.table.dropna(subset="estimate").reset_index(drop=True)
        results["direct"] = replace(found, table=table)
    if "frequentist" in methods:
        fit = frequentist.fit(model, **Estimator.among(options))
        results["frequentist"] = fit.predict(population, **asked, **Inference.among(options))
    if "bayes" in methods:
        posterior = bayessae.fit(model, seed=options["seed"], **Sampling.among(options))
        results["bayes"] = posterior.predict(population, **asked)
    question = replace(question, indicators=request.indicators)
    run = _Run(population, weights, question, inference, call)
    return Comparison(model, results, fit, posterior, options["seed"], run)


def _call(weights: str | None, methods: list[str], options: Mapping[str, Any]) -> list[str]:
    """The arguments that differ from the defaults, as they would be typed."""
    defaults = {name: one.default for name, one in declared(*_OPTIONS).items()}
    defaults = {"weights": None, "methods": tuple(METHOD_NAMES), **defaults}
    given = {**defaults, "weights": weights, "methods": tuple(methods), **options}
    return [
        f"{k}={given[k]!r}" for k, default in defaults.items() if repr(given[k]) != repr(default)
    ]


class _Run(NamedTuple):
    """What a comparison was asked for."""

    population: Population | None
    weights: str | None
    question: Question
    inference: Inference
    call: list[str]


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Printable):
    """`estimates` maps "direct", "frequentist" and "bayes" to each one's full result."""

    model: Model
    estimates: Mapping[str, Estimates]
    fit: frequentist.Fit | None
    posterior: Posterior | None
    seed: int
    _run: _Run

    @cached_property
    def table(self) -> pd.DataFrame:
        """Every method's table, one after another, with a `method` column."""
        tables = [
            one.table.drop(columns="df", errors="ignore").assign(method=name)
            for name, one in self.estimates.items()
        ]
        return pd.concat(tables, ignore_index=True)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(note for one in self.estimates.values() for note in one.notes))

    def wide(self) -> pd.DataFrame:
        """One row an estimate, with columns such as `bayes_lower` for each method."""
        keys = [name for name in KEYS if name in self.table]
        wide = index_of(list(self.estimates.values())[-1].table)
        for name, one in self.estimates.items():
            values = one.table.set_index(keys)[["estimate", "se", "cv", "lower", "upper"]]
            values = values.reindex(pd.MultiIndex.from_frame(wide[keys])).set_axis(wide.index)
            wide = pd.concat([wide, values.add_prefix(f"{name}_")], axis=1)
        return wide

    def diagnostics(self) -> Diagnostics:
        """The checks of the posterior if there is one, and otherwise of the frequentist fit."""
        return self._diagnostics

    @cached_property
    def _diagnostics(self) -> Diagnostics:
        population, weights, question = self._run[:3]
        if self.posterior is None:
            assert self.fit is not None
            predict = partial(self.fit.predict, robust=question.robust)
            return diagnose(
                self.fit._answers().fitted,
                Subject(population, weights, question.indicators, predict),
            )
        subject = Subject(
            population,
            weights,
            question.indicators,
            partial(self.posterior.predict, robust=question.robust),
        )
        if question.indicators == (MEAN,) and question.by is None and question.benchmark is None:
            subject = subject._replace(predict=lambda _: self.estimates["bayes"])
        return self.posterior._diagnose(subject)

    def plot(self) -> Figure:
        """Every method's estimates and intervals, area by area."""
        from bayessae.results.plots import plot_estimates

        return plot_estimates(self.table, self._run.question.level)

    def to_html(
        self, path: Location, *, map: Location | None = None, map_key: str | None = None
    ) -> None:
        """Write a self-contained report. `map` is a GeoJSON file; `map_key` names its areas."""
        from comparisons.report.estimates_page import write_estimates_page
        from comparisons.report.maps import Shapes

        write_estimates_page(self._report(), path, None if map is None else Shapes(map, map_key))

    def _report(self) -> EstimatesReport:
        """Everything that the page shows, as plain data."""
        parameters = {}
        if self.fit is not None:
            parameters["Frequentist fit"] = self.fit.summary()
        if self.posterior is not None:
            parameters["Posterior"] = self.posterior.summary()
            parameters["Priors"] = pd.DataFrame({"prior": self.posterior.priors})
        return EstimatesReport(
            variables=[response.label for response in self.model.survey.responses],
            level=self._run.question.level,
            estimates=self.estimates,
            wide=self.wide(),
            notes=self.notes,
            checks=self.diagnostics(),
            misfit=self._misfit(),
            plot=self.plot(),
            model=in_words(self.model, self.estimates, self.fit, self._run.inference),
            parameters=parameters,
            reproduce=in_python(self.model, self._run.population, self._run.call),
        )

    def _misfit(self) -> pd.DataFrame | None:
        tables = {k: one.misfit for k, one in self.estimates.items() if one.misfit is not None}
        return pd.concat(tables, names=["method"]).reset_index(level=0) if tables else None

    def to_excel(self, path: Location) -> None:
        """Write a workbook of the estimates, the parameters and the notes."""
        from comparisons.report.spreadsheet import write_workbook

        sheets = {"Estimates": self.table, "Side by side": self.wide()}
        if self.fit is not None:
            sheets["Frequentist fit"] = self.fit.summary().reset_index(names="parameter")
        if self.posterior is not None:
            sheets["Posterior"] = self.posterior.summary().reset_index(names="parameter")
        if (misfit := self._misfit()) is not None:
            sheets["Misfit"] = misfit
        write_workbook(path, {**sheets, "Notes": pd.DataFrame({"note": self.notes})})

    def _shown(self) -> Shown:
        wide = self.wide()
        constant = ["indicator"] * (wide["indicator"].nunique() == 1)
        hidden = [
            c for c in wide if c.endswith(("_se", "_cv")) or c in ("direct_lower", "direct_upper")
        ]
        wide = wide.drop(columns=[*constant, *hidden])
        short = {
            "direct_estimate": "direct",
            "frequentist_estimate": "EB",
            "bayes_estimate": "Bayes",
        }
        wide.columns = [
            short.get(c, c.removeprefix("frequentist_").removeprefix("bayes_")) for c in wide
        ]
        what = self.table["indicator"].iloc[0] if constant else "indicators"
        level = 100 * self._run.question.level
        title = f"{self.model!r}\nEstimates of the {what}, with {level:g}% intervals"
        return Shown(title, [wide], self.notes)
