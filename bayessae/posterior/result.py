"""A fitted posterior."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayessae.data.census.population import Population
from bayessae.data.files.tables import Source
from bayessae.data.neighbours import Neighbours
from bayessae.diagnostics import Diagnostics, Subject
from bayessae.diagnostics.context import gain_from_context
from bayessae.errors import InputError, warn
from bayessae.indicators import Indicators
from bayessae.laws.law import Law
from bayessae.misfit.check import check_indicators
from bayessae.models.base import Model
from bayessae.numerics import seeds
from bayessae.posterior import saving
from bayessae.posterior.draws import Draws, at_posterior_means, parameter_table
from bayessae.posterior.predictive import predicted, with_doubts
from bayessae.posterior.quadrature import MOST_ON_A_GRID
from bayessae.posterior.traces import OWN_MODEL
from bayessae.request.options import Question
from bayessae.request.request import Request, is_robust
from bayessae.request.steps import finished
from bayessae.request.tabulating import as_estimates
from bayessae.results.display import Printable, Shown
from bayessae.results.estimates import Estimates
from bayessae.runtime.options import takes
from bayessae.runtime.storage import Location
from bayessae.runtime.threads import using

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, repr=False, eq=False)
class Posterior(Printable):
    """Draws of a model's parameters. `priors` says in words what each prior was."""

    model: Model
    engine: str
    priors: Mapping[str, str]
    seed: int
    notes: tuple[str, ...]
    _draws: Draws
    _own_trace: xr.DataTree | None = None  # The trace of a user's own model.

    @cached_property
    def trace(self) -> xr.DataTree:
        """The draws in ArviZ's layout: `beta`, and the variance parameters by name."""
        import xarray as xr

        if self._own_trace is not None:
            return self._own_trace
        draws, names = self._draws, self.model.response_names
        count = len(draws.theta) // draws.chains
        coords: dict[str, Any] = {"chain": np.arange(draws.chains), "draw": np.arange(count)}
        groups = {}
        if draws.sampler:
            statistics = {name: (("chain", "draw"), v) for name, v in draws.sampler.items()}
            groups["sample_stats"] = xr.Dataset(statistics, coords)
        variables = {}
        for name, values in {"beta": draws.beta, **self.model.variances.named(draws.theta)}.items():
            dims = [(), ("coefficient",), ("response", "other_response")][values.ndim - 1]
            shaped = values.reshape(draws.chains, count, *values.shape[1:]).copy()
            variables[name] = (("chain", "draw", *dims), shaped)
            coords = coords | dict.fromkeys(dims, names)
        coords["coefficient"] = list(self.model.survey.design.names)
        return xr.DataTree.from_dict({"posterior": xr.Dataset(variables, coords), **groups})

    @cached_property
    def context(self) -> pd.DataFrame | None:
        """The terms of the model's context, if it has any, the largest first.

        `effect` is what one standard deviation of a term adds on the model's scale, by REML.

        >>> posterior.context.head()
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

    @takes(Question)
    def predict(self, population: Population | Source | None = None, **options: Any) -> Estimates:
        """Posterior means and equal-tailed intervals for each area, or each region of `by`.

        `population` is a census or a `Population`. An area-level model takes none. Without `seed`
        the fit's own is used, so one posterior always gives the same answer.

        >>> posterior.predict(census, indicators=["mean", "gini"]).table
        """
        question = Question.of(options)
        seed = self.seed if question.seed is None else seeds.resolve(question.seed)
        return self._answer(self._request(population, question), seed)

    def _request(self, population: Population | Source | None, question: Question) -> Request:
        """The correction simulates normal errors, so it cannot serve a law of the user's own."""
        law, notes = self._draws.law, []
        if law is None:
            return Request.read(self.model, population, question)
        if question.robust:
            raise InputError(
                "robust=True corrects normal errors, and cannot be used with simulate= or law=."
            )
        if is_robust(self.model, question.robust):
            notes.append(
                warn(
                    "With simulate= or law= the estimates are not corrected for misfit, so the "
                    "survey's weights play no part in them. Give robust=False to accept that."
                )
            )
        request = Request.read(self.model, population, replace(question, robust=False), law.columns)
        return replace(request, notes=(*request.notes, *notes))

    def _answer(self, request: Request, seed: int) -> Estimates:
        fitted = at_posterior_means(self.model, self._draws)
        with using(request.jobs):
            findings = {} if self._draws.law else check_indicators(fitted, request.indicators)
            answers = finished(request, predicted(request, self._draws, seed), fitted, seed)
        return as_estimates(request, answers.each_level(with_doubts), findings, "bayes", self.notes)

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
        if self.engine == "exact" and self._draws.theta.shape[1] > MOST_ON_A_GRID:
            how = "importance sampling"
        title = f"{self.model!r}\n{len(self._draws.theta):,} draws by {how}; seed {self.seed}"
        priors = pd.DataFrame({"prior": self.priors})
        return Shown(title, [self._moments(), priors], self.notes)


def load(
    path: Location, *, simulate: Callable[..., Any] | None = None, law: type[Law] | None = None
) -> Posterior:
    """Read a posterior that `Posterior.save` wrote.

    A file holds no code, so one made by `from_pymc` needs the same `simulate` or `law` again.

    >>> bayessae.load("results/posterior.nc").predict(census).table
    """
    return Posterior(*saving.read(path, simulate, law))
