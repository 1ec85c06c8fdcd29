"""The diagnostic report, and the checks that both kinds of fit share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from bayessae.data.census.population import Population, as_population, bind
from bayessae.data.files.tables import Source
from bayessae.data.neighbours import Neighbours
from bayessae.diagnostics.agreement import against_census, against_direct
from bayessae.diagnostics.check import Check
from bayessae.diagnostics.normality import Residuals
from bayessae.diagnostics.spatial import MORAN, against_neighbours
from bayessae.direct.lines import with_lines
from bayessae.errors import Rank, warn
from bayessae.indicators import MEAN, Indicator, Indicators, resolve
from bayessae.models.base import Model
from bayessae.prediction.direct_estimates import direct_for
from bayessae.prediction.misfit import Fitted, check_indicators
from bayessae.prediction.target import Target
from bayessae.results.display import Printable, Shown
from bayessae.results.estimates import Estimates, index_of
from bayessae.runtime.threads import using

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics(Printable):
    """How well a model's assumptions hold.

    table       a row for each check: its value, its p-value if it has one, and whether it warns
    warnings    what is wrong and what to try, in words
    residuals   standardised residuals and effects at each level, the lowest with its fitted x'β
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
        """The residuals, model against direct estimates, and a posterior's own checks.

        >>> fit.diagnostics(census).plot().savefig("checks.png")
        """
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
    neighbours: Neighbours | None = None


@using(None)
def diagnose(fitted: Fitted, subject: Subject, more: Iterable[Check] = ()) -> Diagnostics:
    """Run the checks at the fitted parameters, and warn of each fault."""
    model, phi = fitted.model, fitted.phi
    population, weights, indicators, predict, neighbours = subject
    w, residuals = model.survey.weights(weights), Residuals(model, phi)
    checks, comparison = [*residuals.normality()], None
    if w is not None:
        checks += residuals.weights(w[: len(model.survey.y)])
    if indicators is not None and model.survey.needs_population:
        checks += _against_survey(fitted, with_lines(resolve(indicators), model.survey))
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
    # Newer checks come last, so that the older ones keep their rows.
    checks += [*more, *residuals.equal_variances(), *residuals.of_neighbours()]
    found = Diagnostics(*_reported(checks), residuals.table(), comparison)
    return found if neighbours is None else with_neighbours(found, model, neighbours)


def with_neighbours(found: Diagnostics, model: Model, neighbours: Neighbours) -> Diagnostics:
    """Add Moran's I, which a spatial model has already."""
    if (found.table["check"] == MORAN).any():
        return found
    survey = model.survey
    areas = (
        survey.frame[survey.roles.area].tolist()
        if found.comparison is None
        else found.comparison["area"].tolist()
    )
    checks = against_neighbours(
        found.residuals, list(dict.fromkeys([*survey.areas, *areas])), neighbours
    )
    table, warnings = _reported(list(checks))
    return replace(
        found,
        table=pd.concat([found.table, table], ignore_index=True),
        warnings=found.warnings + warnings,
    )


def _reported(checks: list[Check]) -> tuple[pd.DataFrame, tuple[str, ...]]:
    warnings = tuple(
        warn(one.warning, Rank.MINOR if one.topic else Rank.DOUBTFUL, one.topic)
        for one in checks
        if one.warning
    )
    table = pd.DataFrame(checks, columns=Check._fields).drop(columns="topic")
    return table.assign(warning=table["warning"] != ""), warnings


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
