"""A fitted posterior."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayessae.data.census.population import Population
from bayessae.data.files.tables import Source
from bayessae.data.neighbours import Neighbours
from bayessae.diagnostics import Diagnostics, Subject
from bayessae.diagnostics.context import gain_from_context
from bayessae.errors import InputError, muted, warn
from bayessae.indicators import Indicators
from bayessae.laws.law import Law
from bayessae.misfit.check import check_indicators
from bayessae.models.base import Model
from bayessae.numerics import seeds
from bayessae.posterior import saving
from bayessae.posterior.draws import Draws, at_posterior_means, parameter_table
from bayessae.posterior.options import Point
from bayessae.posterior.own_code import OwnCode
from bayessae.posterior.predictive import predicted, with_doubts
from bayessae.posterior.prior_model import PriorModel
from bayessae.posterior.quadrature import MOST_ON_A_GRID
from bayessae.posterior.sensitivity import Sensitivity, prior_of, sensitivity_of
from bayessae.posterior.traces import OWN_MODEL
from bayessae.request.medians import advice_on_medians
from bayessae.request.options import Question
from bayessae.request.request import Request, is_robust
from bayessae.request.steps import finished
from bayessae.request.tabulating import as_estimates
from bayessae.results.display import Printable, Shown, as_html
from bayessae.results.estimates import Estimates
from bayessae.runtime.options import takes
from bayessae.runtime.storage import Location
from bayessae.runtime.threads import using

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, repr=False, eq=False)
class Posterior(Printable):
    """Draws of a model's parameters.

    trace: A DataTree of `beta` and the variances. For ArviZ, use `to_arviz`.
    priors: Each prior in words.
    model, engine, seed: What was fitted, and how.
    notes: Whatever the reader must know.

    >>> posterior.priors, posterior.predict(census).table
    """

    model: Model
    engine: str
    priors: Mapping[str, str]
    seed: int
    notes: tuple[str, ...]
    _draws: Draws
    _own_trace: xr.DataTree | None = None  # The trace of a user's own model.

    @cached_property
    def trace(self) -> xr.DataTree:
        """A DataTree of `beta` and the variance parameters. For ArviZ, use `to_arviz`."""
        from bayessae.posterior.export import trace_of

        return trace_of(self.model, self._draws) if self._own_trace is None else self._own_trace

    def to_arviz(
        self,
        population: Population | Source | None = None,
        *,
        indicators: Indicators = None,
        seed: int | None = None,
    ) -> Any:
        """The posterior as the installed ArviZ takes it: an InferenceData, or a DataTree.

        Its `posterior` has the effects too. `log_likelihood`, `posterior_predictive` and
        `observed_data` are in the response's own units, so models on different scales compare.
        `predictions` has the draws of `predict`, given a population or for an area-level model.

        >>> import arviz as az
        >>> az.summary(posterior.to_arviz(census), var_names=["beta", "var_area"])
        """
        from bayessae.posterior.arviz_bridge import container
        from bayessae.posterior.export import arviz_groups

        seed, estimates = self.seed if seed is None else seeds.resolve(seed), None
        if population is not None or indicators or not self.model.survey.needs_population:
            estimates = self.predict(population, indicators=indicators, seed=seed)
        with using(None):
            return container(arviz_groups(self.model, self._draws, self.trace, estimates, seed))

    @cached_property
    def context(self) -> pd.DataFrame | None:
        """The terms of the model's context, if it has any, the largest first.

        `effect` is what one standard deviation of a term adds on the model's scale, by REML.

        >>> bayessae.fit(model.with_context(census), engine="exact", draws=100).context.head()
        """
        return gain_from_context(self.model).terms

    def summary(self) -> pd.DataFrame:
        """Each parameter's mean, standard deviation, 95% interval, R-hat and effective draws.

        >>> posterior.summary().loc["var_area"]
        """
        return self._summary.copy()

    @cached_property
    def _summary(self) -> pd.DataFrame:
        from bayessae.posterior.arviz_bridge import convergence

        table = parameter_table(self.model, self._draws)
        return pd.concat([self._moments(), convergence(table, self._draws.chains)], axis=1)

    def _moments(self) -> pd.DataFrame:
        table = parameter_table(self.model, self._draws)
        ends = {"lower": table.quantile(0.025), "upper": table.quantile(0.975)}
        return pd.DataFrame({"mean": table.mean(), "sd": table.std(), **ends})

    @takes(Question, Point)
    def predict(self, population: Population | Source | None = None, **options: Any) -> Estimates:
        """Posterior means and equal-tailed intervals for each area, or each region of `by`.

        `population` is a census or a `Population`. An area-level model takes none. Without `seed`
        the fit's own is used, so one posterior always gives the same answer.

        >>> posterior.predict(census, indicators=["mean", "gini"]).table
        """
        return self._answer(*self._asked(population, options))

    @takes(Question, Point)
    def sensitivity(
        self, population: Population | Source | None = None, **options: Any
    ) -> Sensitivity:
        """How far the estimates and intervals of `predict` move when the prior changes a little.

        It warns where the prior decides a figure.

        >>> posterior.sensitivity(census).table
        """
        prior, (request, seed) = prior_of(self.model, self._draws), self._asked(population, options)
        with muted():
            estimates = self._answer(request, seed)
        return self._sensitivity(prior, request, estimates, seed)

    def _sensitivity(
        self, prior: PriorModel, request: Request, estimates: Estimates, seed: int
    ) -> Sensitivity:
        def predict(draws: Draws) -> Estimates:
            return replace(self, _draws=draws)._answer(request, seed)

        with using(request.jobs):
            return sensitivity_of(prior, self._draws, estimates, predict, seed)

    def _asked(
        self, population: Population | Source | None, options: Mapping[str, Any]
    ) -> tuple[Request, int]:
        question, point = Question.of(options), Point.of(options).point
        seed = self.seed if question.seed is None else seeds.resolve(question.seed)
        return replace(self._request(population, question), point=point), seed

    def _request(self, population: Population | Source | None, question: Question) -> Request:
        """The correction simulates normal errors and effects, so it cannot serve others."""
        law, notes = self._draws.law, []
        if self._draws.follow_model:
            return Request.read(self.model, population, question)
        own = "new_effects=" if law is None else "simulate= or law="
        if question.robust:
            raise InputError(
                f"robust=True corrects normal errors and effects, and cannot be used with {own}."
            )
        if is_robust(self.model, question.robust):
            notes.append(
                warn(
                    f"With {own} the estimates are not corrected for misfit, so the survey's "
                    "weights play no part in them. They are biased if the chance of being "
                    "sampled depends on the response. If it does not, give robust=False to "
                    "silence this warning."
                )
            )
        # A user's function may keep state of its own, so it gets threads only on request.
        jobs = question.jobs or (1 if self._draws.new_effects else None)
        question = replace(question, robust=False, jobs=jobs)
        keep = None if law is None else law.columns
        request = Request.read(self.model, population, question, keep)
        subgroups = tuple(replace(one, robust=False) for one in request.subgroups)
        request = replace(request, subgroups=subgroups, checks_dependence=False)
        return replace(request, notes=(*request.notes, *notes))

    def _answer(self, request: Request, seed: int) -> Estimates:
        draws, fitted = self._draws, at_posterior_means(self.model, self._draws)
        with using(request.jobs):
            findings = check_indicators(fitted, request.indicators) if draws.follow_model else {}
            answers = finished(request, predicted(request, draws, seed), fitted, seed)
        answers = answers.each_level(with_doubts)
        if request.point == "mean" and not request.benchmarks:
            answers = answers.noting(*advice_on_medians(answers.at(request.finest)))
        return as_estimates(request, answers, findings, "bayes", self.notes)

    def diagnostics(
        self,
        population: Population | Source | None = None,
        *,
        weights: str | None = None,
        indicators: Indicators = None,
        neighbours: Neighbours | None = None,
    ) -> Diagnostics:
        """Check the model's assumptions, its predictions of the sample, and the sampler.

        The arguments are as for `Fit.diagnostics`.

        >>> posterior.diagnostics(census).table
        """
        from bayessae.posterior.checks import diagnose_posterior

        subject = Subject.of(self.model, population, weights, indicators, neighbours)
        means = self.predict(subject.population).table if subject.has_areas else None
        return diagnose_posterior(self._draws, self.seed, subject._replace(means=means))

    def save(self, path: Location, *, columns: Sequence[str] = ()) -> None:
        """Write a netCDF file for `bayessae.load`. It holds the survey's microdata.

        columns: Further ones to keep, such as poverty lines or an area-level model's regions.

        >>> posterior.save("posterior.nc")
        """
        parts = (self.model, self.engine, self.priors, self.seed, self.notes, self._draws)
        further = [columns] if isinstance(columns, str) else list(columns)
        saving.write(saving.Contents(*parts, self.trace), path, further)

    def _shown(self) -> Shown:
        how = {"pymc": "NUTS in PyMC", "exact": "quadrature", OWN_MODEL: "your model"}[self.engine]
        is_on_grid = self.model.logistic is None and self._draws.theta.shape[1] <= MOST_ON_A_GRID
        if self.engine == "exact" and not is_on_grid:
            how = "importance sampling"
        title = f"{self.model!r}\n{len(self._draws.theta):,} draws by {how}; seed {self.seed}"
        priors = pd.DataFrame({"prior": self.priors})
        # Independent draws have no chains to judge, and ArviZ takes seconds to load.
        table = self._moments() if self.engine == "exact" else self._summary
        return Shown(title, [table, priors], self.notes)

    def _repr_html_(self) -> str:
        shown = self._shown()
        return as_html(shown._replace(tables=[self._summary, *shown.tables[1:]]))


def load(
    path: Location,
    *,
    simulate: Callable[..., Any] | None = None,
    law: type[Law] | None = None,
    moments: Callable[..., Any] | None = None,
    new_effects: Callable[..., Any] | None = None,
) -> Posterior:
    """Read a posterior that `Posterior.save` wrote.

    A file holds no code, so one made by `from_pymc` needs the same functions or `law` again.

    >>> posterior.save("posterior.nc")
    >>> bayessae.load("posterior.nc").predict(census).table
    """
    return Posterior(*saving.read(path, OwnCode(law, simulate, moments, new_effects)))
