"""The arguments that both `predict` methods share, checked before any long work."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

from bayessae.data.census.population import Population, bind
from bayessae.data.files.tables import Source
from bayessae.direct.lines import line_notes, with_lines
from bayessae.errors import counted, listing
from bayessae.indicators import Indicator
from bayessae.models.base import Model
from bayessae.prediction.benchmark import Benchmark, Benchmarking, listed
from bayessae.prediction.counts import Counts
from bayessae.prediction.levels import agreeing_with, join_levels, levels_of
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
        asked, by = model.resolve(question.indicators), question.by
        # A user's function may keep state of its own, so it gets threads only on request.
        own = any(one.family == "custom" for one in asked)
        self._jobs = 1 if keep is not None else question.jobs or (1 if own else None)
        with using(question.jobs):
            census = bind(population, model.survey, keep)
        self.areas, self._several = Target.of(model, census), isinstance(by, list | tuple)
        levels = levels_of(by, model.survey.roles) if isinstance(by, list | tuple) else {"": by}
        self.targets = {
            name: self.areas if one is None else Target.of(model, census, one)
            for name, one in levels.items()
        }
        self.areas.check(asked)
        self.asked, self.indicators = asked, with_lines(asked, model.survey, census)
        self._counts = Counts(self.indicators)
        self._benchmarks = [
            Benchmarking(one, self.areas, self._counts.predicted)
            for one in listed(question.benchmark)
        ]

    def benchmarks_of(self, indicator: Indicator) -> list[Benchmark]:
        """Those that move it, fit to be given when it is asked for alone."""
        moving = (one for one in self._benchmarks if one.moves(indicator))
        return [replace(one.published, indicator=None) for one in moving]

    def at_each_level(self, work: Callable[[Target], Estimates]) -> Estimates:
        results = {name: work(target) for name, target in self.targets.items()}
        return join_levels(results) if self._several else results[""]

    def answer(self, run: Runner) -> Estimates:
        """Run a predictor on the targets, and add what the population and the benchmark bring."""
        wanted, areas = self._counts.predicted, None

        def at_level(target: Target) -> Estimates:
            result = run(target, wanted, point_only=False) if target.of_regions else areas
            assert result is not None
            if target.of_regions and areas is not None:
                result = agreeing_with(result, target, areas, wanted)
            doubts = warn_of_impossible(target.model, result.table, wanted)
            result = replace(result, notes=(*self._notes(target), *result.notes, *doubts))
            for benchmark in self._benchmarks:
                of_areas = areas or run(self.areas, (benchmark.indicator,), point_only=True)
                result = benchmark.apply(result, target, of_areas)
            return self._counts.as_asked(result, target)

        with using(self._jobs):
            if self._several or not self.targets[""].of_regions:
                areas = run(self.areas, wanted, point_only=False)
            return self.at_each_level(at_level)

    def _notes(self, target: Target) -> list[str]:
        notes = [*target.census.notes, *line_notes(self.indicators)]
        left = [one.name for one in self.indicators if not self.benchmarks_of(one)]
        if self._benchmarks and left:
            notes.append(
                f"Benchmarking leaves {listing(left)} unchanged, so the indicators may no longer "
                "agree with each other."
            )
        if not target.of_regions and (unsampled := int((target.sampled == 0).sum())):
            noun = "area" if target.model.survey.roles.time is None else "row"
            notes.append(
                f"There is no sample for {counted(unsampled, noun)} (n = 0): the model alone "
                "gives those estimates."
            )
        return notes
