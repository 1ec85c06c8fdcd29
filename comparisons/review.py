"""The checks of a comparison's estimates. Each is made once, when needed, and gives no warning."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

import frequentist
from bayessae.data.census.population import Population
from bayessae.diagnostics import Diagnostics, Subject, diagnose
from bayessae.diagnostics.agreement import beside_direct
from bayessae.errors import InputError, Warned, muted
from bayessae.indicators import Indicator, resolve
from bayessae.posterior.checks import diagnose_posterior
from bayessae.posterior.reweighting import may_matter
from bayessae.posterior.sensitivity import NO_EFFECT, prior_of
from bayessae.posterior.traces import OWN_MODEL
from bayessae.request.options import Question
from bayessae.request.request import Request
from bayessae.results.estimates import Estimates
from comparisons.report.contents import Finding
from comparisons.report.measures import measures_of
from comparisons.report.publication import Verdict
from comparisons.validation.entrants import ONLY_MODEL, Entrant
from comparisons.validation.result import Validation
from comparisons.validation.running import FOLDS, TooSmallToValidate, validated
from comparisons.verdict import doubts_from, verdict_of
from frequentist.options import Estimation, Inference

if TYPE_CHECKING:
    from bayessae.posterior.result import Posterior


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


@dataclass(frozen=True)
class Review:
    run: Run
    published: Estimates
    fit: frequentist.Fit | None
    posterior: Posterior | None
    seed: int

    @cached_property
    def verdict(self) -> Verdict:
        return verdict_of([*self.published.notes, *self.diagnostics.warnings, *self.doubts])

    @cached_property
    def diagnostics(self) -> Diagnostics:
        with muted():
            if self.posterior is not None:
                return diagnose_posterior(self.posterior._draws, self.posterior.seed, self.subject)
            assert self.fit is not None
            return diagnose(self.fit._empirical_best().fitted, self.subject)

    @cached_property
    def subject(self) -> Subject:
        request, rows, published = self.run.request, self._finest, {}
        checked = {one.name: one for one in self._checked}
        with muted():
            for measure in measures_of(request.model, self._checked):
                one, own = checked[measure.indicator], rows[rows["indicator"] == measure.indicator]
                published[one] = beside_direct(request.levels[request.finest], one, own)
            means = self._means()
        uses_weights = request.robust or (self.fit is not None and self.fit.weighted)
        given = request.model, self.run.population, request.asked, None
        return Subject(*given, uses_weights, request.robust, means, published)

    @property
    def _checked(self) -> tuple[Indicator, ...]:
        """A total shares the checks of its average, and a user's function is not run again."""
        request = self.run.request
        return tuple(
            one
            for one, own in request.predicted.items()
            if not (one.may_keep_state or (one.is_total and own in request.asked))
        )

    @property
    def _finest(self) -> pd.DataFrame:
        """The published rows of the level that has the most."""
        request, table = self.run.request, self.published.table
        return table[table["level"] == request.finest] if request.lists_levels else table

    def _means(self) -> pd.DataFrame:
        """The areas' means by the method to publish: those already made, if there are such."""
        run, table = self.run, self.published.table
        is_mean = table["indicator"] == resolve(None, run.request.model.survey.origin)[0].name
        if run.question.by is None and run.question.benchmark is None and is_mean.any():
            return table[is_mean].reset_index(drop=True)
        source = self.posterior if run.published == "bayes" else self.fit
        assert source is not None
        return source.predict(run.population, seed=self.seed, robust=run.request.robust).table

    @cached_property
    def _validation(self) -> Validation | str:
        """Or why there is none."""
        request, fit = self.run.request, self.fit
        if self.posterior is not None and self.posterior.engine == OWN_MODEL:
            return (
                "A model of your own is not validated, since that would sample it ten more times."
            )
        if not self._checked:
            return "A function of your own is not validated here. comparisons.validate does that."
        request = replace(request, predicted={one: request.predicted[one] for one in self._checked})
        estimation = Estimation()
        if fit is not None and self.run.published == "frequentist":
            estimation = Estimation(method=fit.method, weighted=fit.weighted)
        try:
            with muted():
                entrant = Entrant(request, request.model.survey)
                return validated({ONLY_MODEL: entrant}, estimation, FOLDS, self.seed)
        except TooSmallToValidate as error:
            return f"The model could not be validated. {error}"

    @property
    def validation(self) -> Validation | None:
        return None if isinstance(self._validation, str) else self._validation

    @cached_property
    def doubts(self) -> tuple[str, ...]:
        of_prior = (one for one in self.of_prior.findings if isinstance(one, Warned))
        return *self._doubts_from_validation(), *of_prior

    @cached_property
    def of_prior(self) -> Finding:
        """Whether it decides the published estimates."""
        posterior = self.posterior
        if posterior is None or self.run.published != "bayes":
            return Finding([])
        try:
            prior = prior_of(posterior.model, posterior._draws)
        except InputError as reason:
            return Finding([f"The prior's effect on the estimates was not checked. {reason}"])
        if not may_matter(prior, posterior._draws):
            return Finding([NO_EFFECT])
        with muted():
            found = posterior._sensitivity(prior, self.run.request, self.published, self.seed)
        return Finding(found.findings, found.table[found.table["decides"]], found.plot)

    def _doubts_from_validation(self) -> tuple[str, ...]:
        """It is of the areas' estimates, with no benchmark."""
        request = self.run.request
        if (
            self.validation is None
            or request.benchmarks
            or request.levels[request.finest].of_regions
        ):
            return ()
        with muted():
            return tuple(doubts_from(self.validation, self._finest))

    def validated(self) -> Finding:
        """For the report."""
        if isinstance(found := self._validation, str):
            return Finding([found])
        table = found.table.drop(columns="model")
        return Finding([*found.findings, *found.notes], table, found.plot)
