"""The result of `compare`: its tables, and what it hands to the report and the workbook."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

import frequentist
from bayessae.data.boundaries import Boundaries, MapSource
from bayessae.data.census.population import Population
from bayessae.data.census.regions import EVERYTHING
from bayessae.diagnostics import Diagnostics, Subject, compare_covariates, diagnose, with_neighbours
from bayessae.errors import Warned, each_once, listing, ranked
from bayessae.indicators import resolve
from bayessae.models.base import Model
from bayessae.posterior.checks import diagnose_posterior
from bayessae.request.options import Question
from bayessae.request.request import Request
from bayessae.results.display import Printable, Shown
from bayessae.results.estimates import BEYOND, KEYS, Estimates, index_of
from bayessae.runtime.storage import Location
from comparisons.descriptions import in_python, methods_in_words, model_in_words
from comparisons.report.contents import EstimatesReport
from comparisons.report.measures import counted_in, measures_of
from comparisons.report.publication import Publication, Section, long_tails, rows_of, sections_of
from comparisons.report.spreadsheet import write_workbook
from comparisons.report.workbook import TO_PUBLISH, reader_sheets
from frequentist.options import Inference

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayessae.posterior.result import Posterior

_MOST_TERMS = 15  # Of a context, in the report.


class Run(NamedTuple):
    """What a comparison was asked for."""

    population: Population | None
    question: Question
    inference: Inference
    call: list[str]
    request: Request
    published: str  # The method whose estimates are the ones to publish.
    said: set[str]  # The topics that have been warned of.
    from_map: list[str]  # The warnings of the checks that a report's map has added.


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
        table = pd.concat(tables, ignore_index=True)
        # A direct estimate has a sample, and so lies within the sampled areas' context.
        return table.assign(**{BEYOND: table[BEYOND].eq(True)}) if BEYOND in table else table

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
        run, fit = self._run, self.fit
        robust = run.request.robust
        uses_weights = robust or (fit is not None and fit.weighted)
        with each_once(run.said):
            subject = Subject(
                self.model,
                run.population,
                run.request.asked,
                None,
                uses_weights,
                robust,
                self._means(),
            )
            if self.posterior is not None:
                return diagnose_posterior(self.posterior._draws, self.posterior.seed, subject)
            assert fit is not None
            return diagnose(fit._empirical_best().fitted, subject)

    def _means(self) -> pd.DataFrame:
        """The areas' means by the method to publish: those already made, if there are such."""
        question, table = self._run.question, self._published.table
        name = resolve(None, self.model.survey.origin)[0].name
        is_mean = table["indicator"] == name
        if question.by is None and question.benchmark is None and is_mean.any():
            return table[is_mean].reset_index(drop=True)
        source = self.posterior if self._run.published == "bayes" else self.fit
        assert source is not None
        robust = self._run.request.robust
        return source.predict(self._run.population, seed=self.seed, robust=robust).table

    @property
    def _published(self) -> Estimates:
        return self.estimates[self._run.published]

    @cached_property
    def _publication(self) -> Publication:
        model, by = self.model, self._run.question.by
        level = model.survey.roles.area if by is None else by if isinstance(by, str) else "region"
        sections = sections_of(self._published, measures_of(model, self._run.request.asked), level)
        sizes = model.survey.sampled_units is not None
        how = "weighted" if self.fit is not None and self.fit.weighted else self._run.published
        national = self._national(sections)
        return Publication(self._published, how, sections, counted_in(model), sizes, national)

    def _national(self, sections: list[Section]) -> pd.Series | None:
        """The leading measure in the whole population."""
        first, table = sections[0], self._published._whole
        if table is None:
            table = self._published.table
            table = table[table["area"].eq(EVERYTHING)]
        rows = rows_of(table, first.measure)
        return None if rows.empty else first._replace(rows=rows).latest.iloc[0]

    def plot(self) -> Figure:
        """Every method's estimates and intervals, area by area.

        >>> comparison.plot().savefig("estimates.png")
        """
        from bayessae.results.plots import plot_estimates

        measures = measures_of(self.model, self._run.request.asked)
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

        boundaries = None if map is None else Boundaries(map, map_key, self.model.survey.roles.area)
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
        if (terms := self._context) is not None:
            parameters["Context"] = terms.head(_MOST_TERMS).set_index("term")
        if (
            boundaries is not None
            and self._publication.sections[0].rows["area"].isin(model.survey.areas).any()
        ):
            checks = with_neighbours(checks, model, boundaries)
            run.from_map[:] = checks.warnings[len(self.diagnostics().warnings) :]
        return EstimatesReport(
            publication=self._publication,
            estimates=self.estimates,
            wide=self.wide(),
            notes=self.notes,
            checks=checks,
            covariates=run.population and compare_covariates(model, run.population),
            misfit=self._misfit(),
            plot=self.plot(),
            model=self._in_words(),
            parameters=parameters,
            reproduce=in_python(model, self.posterior, run.population, run.call),
        )

    @property
    def _context(self) -> pd.DataFrame | None:
        source = self.fit or self.posterior
        return None if source is None else source.context

    def _in_words(self) -> list[str]:
        run = self._run
        methods = methods_in_words(
            self.model, self.estimates, self.fit, run.inference, robust=run.request.robust
        )
        return [*model_in_words(self.model, self.fit, self.posterior), *methods]

    def _misfit(self) -> pd.DataFrame | None:
        tables = {k: one.misfit for k, one in self.estimates.items() if one.misfit is not None}
        return pd.concat(tables, names=["method"]).reset_index(level=0) if tables else None

    def to_excel(self, path: Location) -> None:
        """Write a workbook. It opens on the estimates to publish, and has every method's too.

        It has every warning of the checks, with those of a map that `to_html` was given before.

        >>> comparison.to_excel("estimates.xlsx")
        """
        write_workbook(path, self._sheets(), TO_PUBLISH)

    def _sheets(self) -> dict[str, pd.DataFrame]:
        table, wide = self.table.copy(), self.wide()
        notes = list(
            dict.fromkeys([*self.notes, *self.diagnostics().warnings, *self._run.from_map])
        )
        if self.posterior is not None:
            unstable = long_tails(self.estimates["bayes"])
            wide.loc[unstable, "bayes_cv"] = np.nan
            table.loc[table.index[table["method"] == "bayes"][unstable], "cv"] = np.nan
        # Programs read the first sheet, so the whole table stays there.
        sheets = {
            "Estimates": table,
            **reader_sheets(self._publication, self._in_words(), notes),
            "Side by side": wide,
        }
        if self.fit is not None:
            sheets["Frequentist fit"] = self.fit.summary().reset_index(names="parameter")
        if self.posterior is not None:
            sheets["Posterior"] = self.posterior.summary().reset_index(names="parameter")
        if (terms := self._context) is not None:
            sheets["Context"] = terms
        if (misfit := self._misfit()) is not None:
            sheets["Misfit"] = misfit
        return {**sheets, "Notes": pd.DataFrame({"note": notes})}

    def _shown(self) -> Shown:
        wide = self.wide()
        measures = measures_of(self.model, self._run.request.asked)
        hidden = [
            c for c in wide if c.endswith(("_se", "_cv")) or c in ("direct_lower", "direct_upper")
        ]
        says_nothing = {
            "indicator": wide["indicator"].nunique() == 1,
            "n": self.model.survey.sampled_units is None,
            "N": wide["N"].isna().all(),
        }
        hidden += [name for name, idle in says_nothing.items() if idle]
        places = [(rows_of(wide, one).index, one) for one in measures]
        wide = wide.drop(columns=hidden)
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
