"""A fitted posterior."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayessae.data.census.population import Population
from bayessae.data.files.tables import Source
from bayessae.data.neighbours import Neighbours
from bayessae.diagnostics import Diagnostics, Subject
from bayessae.errors import listing, warn
from bayessae.indicators import Indicator, Indicators, is_mean
from bayessae.models.base import Model
from bayessae.numerics import seeds
from bayessae.posterior import saving
from bayessae.posterior.answers import at_posterior_means, draw_answers, will_correct
from bayessae.posterior.draws import Draws, parameter_table
from bayessae.posterior.traces import OWN_MODEL
from bayessae.prediction.misfit import check_indicators, misfit_of
from bayessae.prediction.options import Question
from bayessae.prediction.request import Request
from bayessae.prediction.target import Target
from bayessae.results.display import Printable, Shown
from bayessae.results.estimates import Estimates, from_draws
from bayessae.runtime.options import takes
from bayessae.runtime.storage import Location

if TYPE_CHECKING:
    import xarray as xr


# One draw should not make up this share of a posterior variance.
_DOMINANT_DRAW = 0.5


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
        question, simulator = Question.of(options), self._draws.simulator
        level = question.level
        chosen = self.seed if question.seed is None else seeds.resolve(question.seed)
        robust, said = will_correct(self.model, self._draws, question.robust)
        request = Request(self.model, population, question, simulator and simulator.columns)

        def run(target: Target, wanted: tuple[Indicator, ...], *, point_only: bool) -> Estimates:
            values, correction = draw_answers(
                self.model, self._draws, target, wanted, chosen, robust=robust
            )
            covariance = None
            means = [j for j, one in enumerate(wanted) if is_mean(one)]
            if self.model.vector_valued and means:
                deviations = values[..., means[0]] / target.scale(wanted[means[0]])
                deviations = deviations - deviations.mean(axis=0)
                covariance = np.einsum("bak,bal->akl", deviations, deviations) / (
                    len(deviations) - 1
                )
            flat = values.reshape(len(values), -1)
            result = from_draws(target.index(wanted), flat, level, (), covariance=covariance)
            if point_only:
                return result
            if simulator is None:
                fitted = at_posterior_means(self.model, self._draws)
                findings = check_indicators(fitted, wanted)
                result = replace(result, **misfit_of(self.model, findings, wanted, correction))
            return replace(result, notes=(*said, *result.notes, *_draw_doubts(result)))

        result = request.answer(run)
        return replace(result, notes=(*self.notes, *result.notes))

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
        return self._diagnose(Subject(population, weights, indicators, self.predict, neighbours))

    def _diagnose(self, subject: Subject) -> Diagnostics:
        from bayessae.posterior.checks import diagnose_posterior

        return diagnose_posterior(self.model, self._draws, self.seed, subject)

    def save(self, path: Location) -> None:
        """Write a netCDF file for `bayessae.load`. It holds the survey rows that the model uses.

        >>> posterior.save("posterior.nc")
        """
        parts = (self.model, self.engine, self.priors, self.seed, self.notes, self._draws)
        saving.write(saving.Contents(*parts, self.trace), path)

    def _shown(self) -> Shown:
        how = {"pymc": "NUTS in PyMC", "exact": "quadrature", OWN_MODEL: "your model"}[self.engine]
        title = f"{self.model!r}\n{len(self._draws.theta):,} draws by {how}; seed {self.seed}"
        priors = pd.DataFrame({"prior": self.priors})
        return Shown(title, [self._moments(), priors], self.notes)


def load(path: Location, *, simulate: Callable[..., Any] | None = None) -> Posterior:
    """Read a posterior that `Posterior.save` wrote.

    A file holds no code, so one made by `from_pymc(..., simulate=...)` needs that function again.

    >>> bayessae.load("results/posterior.nc").predict(census).table
    """
    return Posterior(*saving.read(path, simulate))


def _draw_doubts(result: Estimates) -> tuple[str, ...]:
    table, draws = result.table, result.draws
    assert draws is not None
    if (undefined := ~np.isfinite(table["mse"])).any():
        return (
            warn(
                "Some draws are infinite or undefined in "
                f"{listing(table['area'][undefined].unique())}. Check that the indicator is "
                "defined there, and the population's covariates."
            ),
        )
    furthest = np.maximum(
        draws.max(axis=0) - table["estimate"], table["estimate"] - draws.min(axis=0)
    )
    wild = (furthest**2 > _DOMINANT_DRAW * len(draws) * table["mse"]) & (table["cv"] > 1)
    if len(draws) < 400 or not wild.any():
        return ()
    return (
        warn(
            "A single draw dominates the posterior variance of "
            f"{listing(table['area'][wild].unique())}. "
            "The tail is so long that the mean and MSE are unstable; trust the interval."
        ),
    )
