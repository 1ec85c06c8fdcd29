"""The diagnostic report, and the checks that both kinds of fit share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from bayessae.data.census.population import Population, as_population, bind
from bayessae.data.files.tables import Source
from bayessae.diagnostics.agreement import against_census, against_direct
from bayessae.diagnostics.check import Check
from bayessae.diagnostics.normality import Residuals
from bayessae.errors import warn
from bayessae.indicators import MEAN, Indicator, Indicators, resolve
from bayessae.prediction.direct import direct_for
from bayessae.prediction.misfit import Fitted, check_indicators
from bayessae.prediction.target import Target
from bayessae.results.display import Printable, Shown
from bayessae.results.estimates import Estimates, index_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics(Printable):
    """How well a model's assumptions hold.

    table       a row for each check: its value, its p-value if it has one, and whether it warns
    warnings    what is wrong and what to try, in words
    residuals   standardised residuals and effects at each level
    comparison  model and direct estimates with their CVs, given a population
    loo         for a posterior, each observation's PSIS-LOO log density and Pareto k
    """

    table: pd.DataFrame
    warnings: tuple[str, ...]
    residuals: pd.DataFrame
    comparison: pd.DataFrame | None = None
    loo: pd.DataFrame | None = None
    _posterior: Mapping[str, Any] = field(default_factory=dict)

    def plot(self) -> Figure:
        """Normal plots, model against direct estimates, and for a posterior its own checks."""
        from bayessae.diagnostics.plots import plot_diagnostics

        return plot_diagnostics(self.residuals, self.comparison, self.loo, self._posterior)

    def _shown(self) -> Shown:
        return Shown("Model checks", [self.table], self.warnings or ("No check found a fault.",))


class Subject(NamedTuple):
    """What is to be checked beside the fit itself. `predict` gives the areas' means."""

    population: Population | Source | None
    weights: str | None
    indicators: Indicators
    predict: Callable[[Population | None], Estimates]


def diagnose(fitted: Fitted, subject: Subject, more: Iterable[Check] = ()) -> Diagnostics:
    """Run the checks at the fitted parameters, and warn of each fault."""
    model, phi, (population, weights, indicators, predict) = fitted.model, fitted.phi, subject
    w, residuals = model.survey.weights(weights), Residuals(model, phi)
    checks, comparison = list(residuals.normality()), None
    if w is not None:
        checks += residuals.weights(w[: len(model.survey.y)])
    if indicators is not None and model.survey.needs_population:
        checks += _against_survey(fitted, resolve(indicators))
    if population is not None or not model.survey.needs_population:
        population = as_population(population)
        census, modelled = bind(population, model.survey), predict(population).table
        direct = direct_for(Target.of(model, census), model, (MEAN,), w, 0.95).table
        comparison = index_of(modelled).assign(
            direct=direct["estimate"],
            model=modelled["estimate"],
            direct_cv=direct["cv"],
            model_cv=modelled["cv"],
        )
        checks += [*against_direct(model, comparison), *against_census(model, census)]
    table = pd.DataFrame([*checks, *more], columns=Check._fields)
    warnings = tuple(warn(message) for message in table["warning"] if message)
    table = table.assign(warning=table["warning"] != "")
    return Diagnostics(table, warnings, residuals.table(), comparison)


def _against_survey(fitted: Fitted, indicators: tuple[Indicator, ...]) -> list[Check]:
    """The model's value of each indicator over the survey's. `predict` has warned of a miss."""
    findings = check_indicators(fitted, tuple(one for one in indicators if one.family != "custom"))
    return [
        Check(
            "model over survey",
            f"{one.indicator} of {one.response!r}",
            one.model / (one.survey or float("nan")),
            one.p_value,
        )
        for one in dict.fromkeys(findings)
    ]
