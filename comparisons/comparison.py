"""The result of `compare`: its tables, and what it hands to the report and the workbook."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

import frequentist
from bayessae.data.boundaries import Boundaries, MapSource
from bayessae.data.census.population import Population
from bayessae.data.census.regions import EVERYTHING
from bayessae.diagnostics import Diagnostics, Subject, compare_covariates, diagnose, with_neighbours
from bayessae.errors import Warned, each_once, listing, ranked
from bayessae.indicators import is_total
from bayessae.models.base import Model
from bayessae.prediction.misfit import is_robust
from bayessae.prediction.options import Question
from bayessae.prediction.request import Request
from bayessae.prediction.target import adds_up
from bayessae.results.display import Printable, Shown
from bayessae.results.estimates import KEYS, Estimates, index_of, tail_quantiles
from bayessae.runtime.storage import Location
from comparisons.descriptions import in_python, in_words
from comparisons.report.contents import EstimatesReport
from comparisons.report.measures import counted_in, measures_of
from comparisons.report.publication import Publication, Section, rows_of, sections_of
from comparisons.report.spreadsheet import write_workbook
from comparisons.report.workbook import TO_PUBLISH, reader_sheets
from frequentist.options import Inference

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayessae.posterior.result import Posterior


class Run(NamedTuple):
    """What a comparison was asked for."""

    population: Population | None
    weights: str | None
    question: Question
    inference: Inference
    call: list[str]
    request: Request
    said: set[str]  # The topics that have been warned of.


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Printable):
    """`estimates` maps "direct", "frequentist" and "bayes" to each one's full result."""

    model: Model
    estimates: Mapping[str, Estimates]
    fit: frequentist.Fit | None
    posterior: Posterior | None
    seed: int
    _run: Run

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
        """Those of all methods, each once. The warnings come first, ranked."""
        notes = dict.fromkeys(note for one in self.estimates.values() for note in one.notes)
        return (*ranked(notes), *(note for note in notes if not isinstance(note, Warned)))

    def wide(self) -> pd.DataFrame:
        """One row an estimate, with columns such as `bayes_lower` for each method.

        >>> comparison.wide()[["area", "direct_estimate", "bayes_estimate"]]
        """
        return self._wide.copy()

    @cached_property
    def _wide(self) -> pd.DataFrame:
        keys = [name for name in KEYS if name in self.table]
        wide = index_of(list(self.estimates.values())[-1].table)
        for name, one in self.estimates.items():
            values = one.table.set_index(keys)[["estimate", "se", "cv", "lower", "upper"]]
            values = values.reindex(pd.MultiIndex.from_frame(wide[keys])).set_axis(wide.index)
            wide = pd.concat([wide, values.add_prefix(f"{name}_")], axis=1)
        return wide

    def diagnostics(self) -> Diagnostics:
        """The checks of the posterior if there is one, and otherwise of the frequentist fit.

        >>> comparison.diagnostics().table
        """
        return self._diagnostics

    @cached_property
    def _diagnostics(self) -> Diagnostics:
        run = self._run
        subject = Subject(run.population, run.weights, run.request.asked, self._area_means)
        with each_once(run.said):
            if self.posterior is not None:
                return self.posterior._diagnose(subject)
            assert self.fit is not None
            return diagnose(self.fit._answers().fitted, subject)

    def _area_means(self, population: Population | None) -> Estimates:
        """Those already made, if there are such."""
        question, result = self._run.question, self._published
        mean = result.table["indicator"] == self.model.resolve(None)[0].name
        if question.by is None and question.benchmark is None and mean.any():
            return replace(result, table=result.table[mean].reset_index(drop=True))
        return self._predict(robust=question.robust)

    @property
    def _published(self) -> Estimates:
        return self.estimates["bayes" if self.posterior is not None else "frequentist"]

    def _predict(self, **options: Any) -> Estimates:
        """By the method to publish."""
        source = self.posterior or self.fit
        assert source is not None
        return source.predict(self._run.population, seed=self.seed, **options)

    @cached_property
    def _publication(self) -> Publication:
        model, by = self.model, self._run.question.by
        level = model.survey.roles.area if by is None else by if isinstance(by, str) else "region"
        sections = sections_of(
            self._published, measures_of(model, self._run.request.indicators), level
        )
        sizes = model.survey.sampled_units is not None
        return Publication(
            self._published, sections, counted_in(model), sizes, self._national(sections)
        )

    def _national(self, sections: list[Section]) -> pd.Series | None:
        """The leading measure for the whole population, in agreement with its areas."""
        first, (_, _, question, inference, _, request, said) = sections[0], self._run
        for one in sections:
            if one.measure == first.measure and one.level == EVERYTHING:
                return one.latest.iloc[0]
        if not request.areas.census.sized or not adds_up(self.model):
            return None
        at = [one.name for one in request.asked].index(first.measure.indicator)
        wanted, benchmarks = request.asked[at], request.benchmarks_of(request.indicators[at])
        parts, adds = first.latest, wanted.counts or is_total(wanted)
        weights = np.ones(len(parts)) if adds else parts["N"].to_numpy() / parts["N"].sum()
        draws, estimate = self._published.draws, parts["estimate"] @ weights
        # The correction for misfit, or a benchmark, gives a region a doubt beside its areas'.
        own_doubt = is_robust(self.model, question.robust) or benchmarks
        if wanted.per_unit and draws is not None and not own_doubt:
            lower, upper = tail_quantiles(draws[:, parts.index] @ weights, question.level)
            return pd.Series({"estimate": estimate, "lower": lower, "upper": upper})
        options = {} if self.posterior is not None else Inference.among(vars(inference))
        options |= {
            "by": dict.fromkeys(request.areas.census.places.areas, EVERYTHING),
            "jobs": question.jobs,
            "benchmark": benchmarks or None,
        }
        with each_once(said):
            whole = self._predict(
                indicators=wanted, level=question.level, robust=question.robust, **options
            )
        row = first._replace(rows=rows_of(whole.table, first.measure)).latest.iloc[0]
        row = row[["estimate", "lower", "upper"]]
        return row * (estimate / (row["estimate"] or 1)) if wanted.per_unit else row

    def plot(self) -> Figure:
        """Every method's estimates and intervals, area by area.

        >>> comparison.plot().savefig("estimates.png")
        """
        from bayessae.results.plots import plot_estimates

        measures = measures_of(self.model, self._run.request.indicators)
        amounts = {one.indicator for one in measures if not one.is_share}
        shares = {one.indicator for one in measures} - amounts
        return plot_estimates(self.table, self._run.question.level, shares=shares)

    def to_html(
        self, path: Location, *, map: MapSource | None = None, map_key: str | None = None
    ) -> None:
        """Write a report as one page that needs no other file.

        map: The areas' shapes, as GeoJSON, a shapefile, a GeoPackage or a GeoDataFrame. It adds
            maps, and Moran's I to the checks.
        map_key: The property of its shapes that names the areas, if their labels do not tell.

        >>> comparison.to_html("report.html", map="districts.geojson")
        """
        from comparisons.report.estimates_page import write_estimates_page

        boundaries = None if map is None else Boundaries(map, map_key)
        with each_once(self._run.said):
            write_estimates_page(self._report(boundaries), path, boundaries)

    def _report(self, boundaries: Boundaries | None = None) -> EstimatesReport:
        """Everything that the page shows, as plain data."""
        model, run, parameters, checks = self.model, self._run, {}, self.diagnostics()
        if self.fit is not None:
            parameters["Frequentist fit"] = self.fit.summary()
        if self.posterior is not None:
            parameters["Posterior"] = self.posterior.summary()
            parameters["Priors"] = pd.DataFrame({"prior": self.posterior.priors})
        if (
            boundaries is not None
            and self._publication.sections[0].rows["area"].isin(model.survey.areas).any()
        ):
            checks = with_neighbours(checks, model, boundaries)
        return EstimatesReport(
            publication=self._publication,
            estimates=self.estimates,
            wide=self.wide(),
            notes=self.notes,
            checks=checks,
            covariates=run.population and compare_covariates(model, run.population),
            misfit=self._misfit(),
            plot=self.plot(),
            model=in_words(model, self.estimates, self.fit, run.inference),
            parameters=parameters,
            reproduce=in_python(model, run.population, run.call),
        )

    def _misfit(self) -> pd.DataFrame | None:
        tables = {k: one.misfit for k, one in self.estimates.items() if one.misfit is not None}
        return pd.concat(tables, names=["method"]).reset_index(level=0) if tables else None

    def to_excel(self, path: Location) -> None:
        """Write a workbook. It opens on the estimates to publish, and has every method's too.

        >>> comparison.to_excel("estimates.xlsx")
        """
        write_workbook(path, self._sheets(), TO_PUBLISH)

    def _sheets(self) -> dict[str, pd.DataFrame]:
        table, wide = self.table.copy(), self.wide()
        if self.posterior is not None:
            unstable = self._publication.long_tailed
            wide.loc[unstable, "bayes_cv"] = np.nan
            table.loc[table.index[table["method"] == "bayes"][unstable], "cv"] = np.nan
        # Programs read the first sheet, so the whole table stays there.
        sheets = {
            "Estimates": table,
            **reader_sheets(self._publication, self.notes),
            "Side by side": wide,
        }
        if self.fit is not None:
            sheets["Frequentist fit"] = self.fit.summary().reset_index(names="parameter")
        if self.posterior is not None:
            sheets["Posterior"] = self.posterior.summary().reset_index(names="parameter")
        if (misfit := self._misfit()) is not None:
            sheets["Misfit"] = misfit
        return {**sheets, "Notes": pd.DataFrame({"note": self.notes})}

    def _shown(self) -> Shown:
        wide = self.wide()
        constant = ["indicator"] * (wide["indicator"].nunique() == 1)
        hidden = [
            c for c in wide if c.endswith(("_se", "_cv")) or c in ("direct_lower", "direct_upper")
        ]
        measures = measures_of(self.model, self._run.request.indicators)
        hidden += ["n"] * (self.model.survey.sampled_units is None) + ["N"] * bool(
            wide["N"].isna().all()
        )
        places = [(rows_of(wide, one).index, one) for one in measures]
        wide = wide.drop(columns=[*constant, *hidden])
        if any(one.is_share for one in measures):
            numbers = [c for c in wide if c.endswith(("_estimate", "_lower", "_upper"))]
            wide[numbers] = pd.concat(
                wide.loc[rows, numbers].map(one.written) for rows, one in places
            )
        short = {
            "direct_estimate": "direct",
            "frequentist_estimate": "EB",
            "bayes_estimate": "Bayes",
        }
        wide.columns = [
            short.get(c, c.removeprefix("frequentist_").removeprefix("bayes_")) for c in wide
        ]
        level = 100 * self._run.question.level
        what = listing(dict.fromkeys(one.name for one in measures))
        title = f"{self.model!r}\nEstimates of the {what}, with {level:g}% intervals"
        return Shown(title, [wide], self.notes)
