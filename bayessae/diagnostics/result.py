"""The diagnostic report, and the checks that both kinds of fit share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayessae.data.census.population import Population, as_population, bind
from bayessae.data.files.tables import Source
from bayessae.diagnostics.agreement import against_census, against_direct
from bayessae.diagnostics.check import Check
from bayessae.diagnostics.normality import Residuals
from bayessae.errors import warn
from bayessae.indicators import MEAN
from bayessae.models.base import Model
from bayessae.numerics.arrays import Array
from bayessae.prediction.direct import direct_for, weights_of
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


def diagnose(
    model: Model,
    phi: Array,
    population: Population | Source | None,
    weights: str | None,
    predict: Callable[[Population | None], Estimates],
    more: Iterable[Check] = (),
) -> Diagnostics:
    """Run the checks at the variances φ (1, f), and warn of each fault."""
    w, residuals = weights_of(model, weights), Residuals(model, phi)
    checks, comparison = list(residuals.normality()), None
    if w is not None:
        checks += residuals.weights(w)
    if population is not None or not model.survey.needs_population:
        population = as_population(population)
        census, modelled = bind(population, model.survey), predict(population).table
        direct = direct_for(Target.of(model, census), model.survey.y, (MEAN,), w, 0.95)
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
