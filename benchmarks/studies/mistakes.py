"""A catalogue of ordinary mistakes. Each is a small function that spoils a sound `Run`.

To add one, write such a function under `@mistake`. It returns None where it does not apply.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import bayessae
import comparisons
from bayessae.models.base import Model

Rng = np.random.Generator


@dataclass(frozen=True)
class Run:
    """What a user has and asks for. Without a `formula`, the model is chosen."""

    survey: pd.DataFrame
    census: pd.DataFrame
    formula: str | None
    design: Mapping[str, Any]
    indicator: Any
    sampling: str  # The design that drew the survey.
    covariate: str  # The amount that says most of the response.
    count: str | None = None
    sample: str = "auto"
    by: str | None = None
    context: pd.DataFrame | None = None
    is_area_level: bool = False

    @property
    def is_share(self) -> bool:
        return self.survey["y"].nunique() == 2

    @property
    def population(self) -> bayessae.Population | None:
        if self.is_area_level:
            return None
        return bayessae.Population(self.census, count=self.count, sample=self.sample)

    def model(self, population: bayessae.Population | None) -> Model:
        if self.is_area_level:
            means = self.census.groupby("area", as_index=False)[self.covariate].mean()
            formula, indicator = f"y ~ {self.covariate}", self.indicator
            return bayessae.FayHerriot.from_survey(
                formula, self.survey, means, indicator=indicator, **self.design
            )
        if self.formula is None:
            options = {"indicators": self.indicator, "covariates": self.context, "seed": 0}
            return comparisons.choose("y", self.survey, population, **self.design, **options)
        kind = bayessae.TwoFold if "cluster" in self.design else bayessae.NestedError
        model = kind(self.formula, self.survey, **self.design)
        return model if self.context is None else model.with_context(covariates=self.context)

    def with_survey(self, **columns: Any) -> Run:
        return replace(self, survey=self.survey.assign(**columns))

    def with_census(self, **columns: Any) -> Run:
        return replace(self, census=self.census.assign(**columns))


class Mistake(NamedTuple):
    name: str
    spoil: Callable[[Run, Rng], Run | None]
    cause: str | None  # A pattern that a reason must hold to name it. None if no check can see it.
    sampling: str | None  # The design that it needs.
    of_shares: bool  # Whether it can befall a response of 0 and 1.


MISTAKES: list[Mistake] = []


def mistake(cause: str | None, sampling: str | None = None, *, of_shares: bool = True) -> Any:
    """The function's docstring names the mistake in the table."""

    def add(spoil: Callable[[Run, Rng], Run | None]) -> Callable[[Run, Rng], Run | None]:
        MISTAKES.append(Mistake(str(spoil.__doc__).rstrip("."), spoil, cause, sampling, of_shares))
        return spoil

    return add


def _coded(values: pd.Series, share: float, rng: Rng, code: float | None = None) -> pd.Series:
    """By default the code is the first run of nines above the values."""
    nines = 10 ** max(np.ceil(np.log10(values.max() + 2)), 2) - 1
    return values.mask(rng.random(len(values)) < share, nines if code is None else code)


def _rounded(amount: float) -> float:
    return float(f"{amount:.2g}")


_WITHOUT_CLUSTERS = {"area": "area", "weights": "weight"}
_CLUSTERING, _CODE = r"PSU", r"looks like a code|(top|bottom) code"
_TWICE = r"look like totals|weights .* add up to|has a duplicate|that many times"


@mistake(_CLUSTERING, "Two-stage")
def psus_not_modelled(run: Run, rng: Rng) -> Run:
    """PSUs named, and not modelled."""
    return replace(run, design=_WITHOUT_CLUSTERS | {"psu": "cluster"})


@mistake(_CLUSTERING, "Two-stage")
def one_psu_an_area(run: Run, rng: Rng) -> Run:
    """The same, with one PSU in each area."""
    by_area = run.survey.groupby("area")["cluster"]
    survey = run.survey.assign(weight=run.survey["weight"] * by_area.transform("nunique"))
    kept = by_area.transform(lambda codes: rng.choice(codes.unique()))
    return psus_not_modelled(replace(run, survey=survey[survey["cluster"] == kept]), rng)


@mistake(_CLUSTERING, "Two-stage")
def one_psu_an_area_for_choose(run: Run, rng: Rng) -> Run:
    """The same given to `choose`, with no PSUs in the census."""
    census = run.census.drop(columns="cluster")
    return replace(one_psu_an_area(run, rng), formula=None, census=census)


@mistake("share an effect", "Two-stage")
def clusters_as_areas(run: Run, rng: Rng) -> Run:
    """Clusters as the areas, and areas as their regions."""
    return replace(run, design={"area": ["area", "cluster"], "weights": "weight"}, by="area")


@mistake(_CODE, of_shares=False)
def nines_in_response(run: Run, rng: Rng) -> Run:
    """A run of nines in 1 to 15% of the responses."""
    return run.with_survey(y=_coded(run.survey["y"], rng.uniform(0.01, 0.15), rng))


@mistake(_CODE)
def refusals_in_response(run: Run, rng: Rng) -> Run:
    """−1, or in a 0/1 response 8, in 15% of the responses given to `choose`."""
    coded = _coded(run.survey["y"], 0.15, rng, 8 if run.is_share else -1)
    return replace(run.with_survey(y=coded), formula=None)


@mistake(_CODE, of_shares=False)
def ones_in_response(run: Run, rng: Rng) -> Run | None:
    """1 in 3% of the responses, so that their log can be taken."""
    y = run.survey["y"]
    return run.with_survey(y=_coded(y, 0.03, rng, 1)) if y.min() > 0 else None


@mistake("codes of answers")
def third_answer(run: Run, rng: Rng) -> Run | None:
    """2 in 5% of a 0/1 response given to `choose`."""
    spoiled = replace(run.with_survey(y=_coded(run.survey["y"], 0.05, rng, 2)), formula=None)
    return spoiled if run.is_share else None


@mistake(_CODE, of_shares=False)
def top_coded(run: Run, rng: Rng) -> Run:
    """The highest 3 to 25% of the positive responses top-coded."""
    y = run.survey["y"]
    cap = _rounded(y[y > 0].quantile(rng.uniform(0.75, 0.97)))
    return run.with_survey(y=y.clip(upper=cap))


@mistake(_CODE, of_shares=False)
def bottom_coded(run: Run, rng: Rng) -> Run:
    """The lowest 15 to 40% bottom-coded."""
    y = run.survey["y"]
    floor = _rounded(y[y > 0].quantile(rng.uniform(0.15, 0.4)))
    return run.with_survey(y=y.clip(lower=floor))


@mistake("filled in|repeat another", of_shares=False)
def filled_with_mean(run: Run, rng: Rng) -> Run:
    """30% of the responses filled in with the mean of all others, or of their area's."""
    y = _coded(run.survey["y"], 0.3, rng, np.nan)
    means = y.groupby(run.survey["area"]).transform("mean") if rng.random() < 0.5 else y.mean()
    return run.with_survey(y=y.fillna(means).fillna(y.mean()))


@mistake(_CODE)
def nines_in_survey_covariate(run: Run, rng: Rng) -> Run:
    """A run of nines in 10% of a covariate of the survey."""
    return run.with_survey(**{run.covariate: _coded(run.survey[run.covariate], 0.1, rng)})


@mistake(_CODE)
def nines_in_census_covariate(run: Run, rng: Rng) -> Run:
    """The same in the census."""
    return run.with_census(**{run.covariate: _coded(run.census[run.covariate], 0.1, rng)})


@mistake(_CODE + "|far outside")
def nines_in_census_for_choose(run: Run, rng: Rng) -> Run:
    """The same in 2% of the census given to `choose`."""
    coded = _coded(run.census[run.covariate], 0.02, rng)
    return replace(run.with_census(**{run.covariate: coded}), formula=None)


@mistake(_CODE)
def covariate_capped_in_census(run: Run, rng: Rng) -> Run:
    """The highest 30% of a covariate top-coded in the census alone."""
    values = run.census[run.covariate]
    return run.with_census(**{run.covariate: values.clip(upper=_rounded(values.quantile(0.7)))})


@mistake(_CODE)
def covariate_capped_in_survey(run: Run, rng: Rng) -> Run:
    """The same in the survey alone."""
    cap = _rounded(run.census[run.covariate].quantile(0.7))
    return run.with_survey(**{run.covariate: run.survey[run.covariate].clip(upper=cap)})


@mistake(_CODE)
def nodata_in_area_covariate(run: Run, rng: Rng) -> Run:
    """−666666666 in one area's covariate."""
    means = run.census.groupby("area")[run.covariate].mean().rename("level")
    means[rng.choice(run.survey["area"].unique())] = -666666666
    return replace(run, context=means.reset_index())


def _as_cells(run: Run) -> Run:
    """Of totals, from a census whose rows are cells with a further split."""
    kind = np.where(np.arange(len(run.census)) % 3, "rural", "urban")
    return replace(run.with_census(kind=kind, units=1), count="units", indicator="total")


@mistake(_TWICE)
def total_category(run: Run, rng: Rng) -> Run:
    """Cells for "Total" beside a column's categories."""
    cells = _as_cells(run)
    return replace(cells, census=pd.concat([cells.census, cells.census.assign(kind="Total")]))


@mistake(_TWICE)
def total_area(run: Run, rng: Rng) -> Run:
    """Cells for the country, under an area code of its own."""
    cells = _as_cells(run)
    code = "0" if isinstance(run.census["area"].iloc[0], str) else -1
    census = pd.concat([cells.census, cells.census.assign(area=code)])
    return replace(cells, census=census, by="all")


@mistake(_TWICE)
def census_twice(run: Run, rng: Rng) -> Run:
    """A census appended to itself, for totals."""
    return replace(run, census=pd.concat([run.census, run.census]), indicator="total")


@mistake(_TWICE)
def two_years(run: Run, rng: Rng) -> Run:
    """Cells of two years, for totals."""
    cells = _as_cells(run)
    years = [cells.census.assign(year=year) for year in (2010, 2020)]
    return replace(cells, census=pd.concat(years))


@mistake("stacked|repeat another")
def stacked_imputations(run: Run, rng: Rng) -> Run:
    """Five imputations of 30% of the responses, stacked."""
    y, is_imputed = run.survey["y"], rng.random(len(run.survey)) < 0.3
    survey = run.survey.assign(weight=run.survey["weight"] / 5)
    donors = (y.groupby(survey["area"]).transform(rng.permutation) for _ in range(5))
    copies = [survey.assign(y=y.mask(is_imputed, drawn)) for drawn in donors]
    return replace(run, survey=pd.concat(copies, ignore_index=True), sample="unlinked")


@mistake("repeat another|stacked")
def persons_as_rows(run: Run, rng: Rng) -> Run:
    """A row for each of a household's one to eight persons, under its `hhid`."""
    persons = rng.integers(1, 9, len(run.survey))
    survey = run.survey.assign(weight=run.survey["weight"] / persons, hhid=range(len(persons)))
    survey = survey.reset_index(drop=True)
    return replace(run, survey=survey.loc[survey.index.repeat(persons)], sample="unlinked")


@mistake("eplicate", "Simple")
def wrong_replicate_method(run: Run, rng: Rng) -> Run:
    """A jackknife declared as another method, for a Fay-Herriot model."""
    group, weight = rng.integers(0, 40, len(run.survey)), run.survey["weight"]
    columns = {f"replicate{k}": weight * (group != k) * 40 / 39 for k in range(40)}
    declared = bayessae.ReplicateWeights("replicate*", str(rng.choice(["brr", "bootstrap", "sdr"])))
    design = {**run.design, "replicate_weights": declared}
    return replace(run.with_survey(**columns), design=design, indicator="mean", is_area_level=True)


@mistake(None, "Two-stage")
def psus_not_named(run: Run, rng: Rng) -> Run:
    """PSUs not named at all."""
    return replace(run, design=_WITHOUT_CLUSTERS)


@mistake(None, "Informative")
def weights_not_given(run: Run, rng: Rng) -> Run:
    """Weights that matter not given."""
    return replace(run, design={"area": "area"})


@mistake(None)
def filled_with_zero(run: Run, rng: Rng) -> Run:
    """20% of the responses filled in with zero, given to `choose`."""
    return replace(run.with_survey(y=_coded(run.survey["y"], 0.2, rng, 0)), formula=None)
