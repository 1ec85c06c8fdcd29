"""Direct, empirical best and posterior estimates of the same areas."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

import bayessae
import frequentist
from bayessae import seeds
from bayessae.data.population import Population, as_population
from bayessae.data.regions import By
from bayessae.data.tables import Source
from bayessae.display import Printable, Shown
from bayessae.errors import InputError, check_choice
from bayessae.estimates import KEYS, METHOD_NAMES, Estimates
from bayessae.indicators import MEAN, Indicators
from bayessae.models.base import Model, check_model
from bayessae.prediction.benchmark import Published
from bayessae.prediction.direct import direct_for, direct_notes, weights_of
from bayessae.prediction.request import Request
from bayessae.priors import Priors
from bayessae.storage import Location
from frequentist.prediction import REPLICATES, Options

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayessae.diagnostics import Diagnostics
    from bayessae.posterior.result import Posterior


def compare(
    model: Model,
    population: Population | Source | None = None,
    *,
    weights: str | None = None,
    engine: str = "pymc",
    seed: int | None = None,
    methods: Sequence[str] = ("direct", "frequentist", "bayes"),
    level: float = 0.95,
    indicators: Indicators = None,
    by: By | None = None,
    benchmark: Published | None = None,
    method: str = "reml",
    mse: str = "analytic",
    interval: str = "corrected",
    bias_correction: str = "full",
    replicates: int = REPLICATES,
    jobs: int = 1,
    priors: Priors | Mapping[str, Any] | None = None,
    draws: int = 1000,
    chains: int = 4,
) -> Comparison:
    """Fit the model both ways, and set the direct estimates beside the results.

    `weights` serves the direct estimates and the diagnostics; the model fits are unweighted. The
    arguments from `level` on go to the `fit` and `predict` that have them.
    """
    given = dict(locals())
    check_model(model)
    methods = [methods] if isinstance(methods, str) else list(methods)
    for name in methods:
        check_choice("Each of methods", name, METHOD_NAMES)
    if not {"frequentist", "bayes"} & set(methods):
        raise InputError("methods must include 'frequentist' or 'bayes'.")
    options = Options(level, mse, interval, bias_correction, replicates, jobs=jobs)
    seed, population = seeds.resolve(seed), as_population(population)
    w = weights_of(model, weights)
    request = Request(model, population, indicators, by, benchmark)
    wanted, target = request.indicators, request.target
    shared: dict[str, Any] = {"indicators": wanted, "by": by, "benchmark": benchmark, "seed": seed}

    results, fit, posterior = {}, None, None
    if "direct" in methods:
        table = direct_for(target, model.survey.y, wanted, w, level).dropna(subset="estimate")
        notes = tuple(direct_notes(model, table))
        results["direct"] = Estimates(table.reset_index(drop=True), level, "direct", notes)
    if "frequentist" in methods:
        fit = frequentist.fit(model, method=method)
        results["frequentist"] = fit.predict(population, **vars(options), **shared)
    if "bayes" in methods:
        posterior = bayessae.fit(
            model, engine=engine, priors=priors, draws=draws, chains=chains, seed=seed
        )
        results["bayes"] = posterior.predict(population, level=level, **shared)
    plain = wanted == (MEAN,) and by is None and benchmark is None
    return Comparison(
        model,
        results,
        fit,
        posterior,
        seed,
        population,
        weights,
        options,
        plain,
        _call(given | {"seed": seed}),
    )


def _call(given: Mapping[str, Any]) -> tuple[str, ...]:
    """The arguments that differ from the defaults, as they would be typed."""
    defaults = compare.__kwdefaults__ or {}
    return tuple(f"{k}={given[k]!r}" for k, v in defaults.items() if repr(given[k]) != repr(v))


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Printable):
    """`estimates` maps "direct", "frequentist" and "bayes" to each one's full result."""

    model: Model
    estimates: Mapping[str, Estimates]
    fit: frequentist.Fit | None
    posterior: Posterior | None
    seed: int
    _population: Population | None
    _weights: str | None
    _options: Options
    _is_area_means: bool
    _call: tuple[str, ...]

    @cached_property
    def table(self) -> pd.DataFrame:
        """Every method's table, one after another, with a `method` column."""
        tables = [one.table.assign(method=name) for name, one in self.estimates.items()]
        return pd.concat(tables, ignore_index=True)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(note for one in self.estimates.values() for note in one.notes))

    def wide(self) -> pd.DataFrame:
        """One row an estimate, with columns such as `bayes_lower` for each method."""
        keys = [name for name in KEYS if name in self.table]
        wide = list(self.estimates.values())[-1].table[[*keys, "n", "N"]]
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
        if self.posterior is None:
            assert self.fit is not None
            return self.fit.diagnostics(self._population, weights=self._weights)
        from bayessae.posterior.checks import diagnose_posterior

        known = self.estimates["bayes"]
        predict = (lambda population: known) if self._is_area_means else self.posterior.predict
        return diagnose_posterior(self.posterior, self._population, self._weights, predict)

    def plot(self) -> Figure:
        """Every method's estimates and intervals, area by area."""
        from bayessae.plots import plot_estimates

        return plot_estimates(self.table, self._options.level)

    def to_html(
        self, path: Location, *, map: Location | None = None, map_key: str | None = None
    ) -> None:
        """Write a self-contained report. `map` is a GeoJSON file; `map_key` names its areas."""
        from comparisons.report.estimates_page import write_estimates_page
        from comparisons.report.maps import Shapes

        write_estimates_page(self, path, None if map is None else Shapes(map, map_key))

    def to_excel(self, path: Location) -> None:
        """Write a workbook of the estimates, the parameters and the notes."""
        from comparisons.report.spreadsheet import write_workbook

        sheets = {"Estimates": self.table, "Side by side": self.wide()}
        if self.fit is not None:
            sheets["Frequentist fit"] = self.fit.summary().reset_index(names="parameter")
        if self.posterior is not None:
            sheets["Posterior"] = self.posterior.summary().reset_index(names="parameter")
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
        level = 100 * self._options.level
        title = f"{self.model!r}\nEstimates of the {what}, with {level:g}% intervals"
        return Shown(title, [wide], self.notes)
