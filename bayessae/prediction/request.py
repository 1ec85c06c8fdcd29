"""The arguments that both `predict` methods share, checked before any long work."""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

from bayessae import indicators as measures
from bayessae.data.census.population import Population, bind
from bayessae.data.files.tables import Source
from bayessae.errors import counted
from bayessae.indicators import MEAN, Indicator
from bayessae.models.base import Model
from bayessae.prediction.benchmark import Benchmarking
from bayessae.prediction.options import Question
from bayessae.prediction.plausibility import warn_of_impossible
from bayessae.prediction.target import Target
from bayessae.results.estimates import Estimates
from bayessae.runtime.threads import using


class Runner(Protocol):
    def __call__(
        self, target: Target, wanted: tuple[Indicator, ...], *, point_only: bool
    ) -> Estimates:
        """Predict. With `point_only`, the uncertainty will not be used."""


class Request:
    """Which indicators, for which rows, scaled to what."""

    def __init__(
        self,
        model: Model,
        population: Population | Source | None,
        question: Question,
        keep: tuple[str, ...] | None = None,
    ) -> None:
        self.indicators = measures.resolve(question.indicators)
        # A user's function may keep state of its own, so it gets threads only on request.
        own = any(one.family == "custom" for one in self.indicators)
        self._jobs = 1 if keep is not None else question.jobs or (1 if own else None)
        with using(question.jobs):
            self.target = Target.of(model, bind(population, model.survey, keep), question.by)
        self.target.check(self.indicators)
        self._benchmarking = None
        if question.benchmark is not None:
            self._benchmarking = Benchmarking(question.benchmark, self.target, self.indicators)

    def answer(self, run: Runner) -> Estimates:
        """Run a predictor on the target, and add what the population and the benchmark bring."""
        with using(self._jobs):
            return self._answer(run)

    def _answer(self, run: Runner) -> Estimates:
        target = self.target
        result = run(target, self.indicators, point_only=False)
        notes = list(target.census.notes)
        if not target.of_regions and (unsampled := int((target.sampled == 0).sum())):
            noun = "area" if target.model.survey.roles.time is None else "row"
            notes.append(
                f"There is no sample for {counted(unsampled, noun)} (n = 0): the model alone "
                "gives those estimates."
            )
        doubts = warn_of_impossible(target.model, result.table, self.indicators)
        result = replace(result, notes=(*notes, *result.notes, *doubts))
        if self._benchmarking is None:
            return result
        if target.of_regions:
            means = run(target.areas, (MEAN,), point_only=True).table["estimate"].to_numpy()
        else:
            first = result.table["estimate"].to_numpy()[:: len(self.indicators)]
            means = first.reshape(len(target.size), -1) / target.scale(self.indicators[0])
        return self._benchmarking.apply(result, means.reshape(len(target.areas.size), -1))
