"""The arguments that both `predict` methods share, checked before any long work."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from bayessae.data.census.agreement import mean_shifts, warn_of
from bayessae.data.census.places import Census, Subgroup
from bayessae.data.census.population import Population, as_population, bind, bind_subgroups
from bayessae.data.census.regions import EVERYTHING
from bayessae.data.census.size import warn_of_size
from bayessae.data.files.tables import Source
from bayessae.data.subgroups import subgroup_columns
from bayessae.direct.censoring import warn_of_censoring
from bayessae.direct.lines import line_notes, with_lines
from bayessae.errors import InputError, Rank
from bayessae.indicators import Indicator, resolve
from bayessae.models.base import Model
from bayessae.request.benchmark import Constraint, listed
from bayessae.request.levels import levels_of
from bayessae.request.options import Question
from bayessae.runtime.threads import using
from bayessae.targets.served import check_served
from bayessae.targets.target import Target

# The name of the level that a report's national figure comes from. No column can have it.
WHOLE = "\0whole"


class Task(NamedTuple):
    """Some indicators to predict in the rows of a target."""

    target: Target
    indicators: tuple[Indicator, ...]
    needs_errors: bool = True


@dataclass(frozen=True)
class Request:
    """Which indicators, for which rows, corrected and scaled how."""

    model: Model
    levels: Mapping[str, Target]  # Those to show. A single one that was not in a list is named "".
    # Each indicator that was asked for, and what is predicted for it: no total, and nothing twice.
    predicted: Mapping[Indicator, Indicator]
    level: float
    robust: bool
    benchmarks: tuple[Constraint, ...] = ()
    jobs: int | None = None
    notes: tuple[str, ...] = ()
    whole: Indicator | None = None  # One of those asked for, to give for the whole population too.
    needs_errors: bool = True  # If not, EB works out only the areas' estimates.
    checks_coverage: bool = False  # Whether to work out how often uncorrected intervals cover.
    checks_dependence: bool = True  # A user's own law or effects may well have it already.
    point: str = "mean"  # Or "median", of a posterior's draws.
    subgroups: tuple[Request, ...] = ()  # The same levels within each.

    @classmethod
    def read(
        cls,
        model: Model,
        population: Population | Source | None,
        question: Question,
        keep: tuple[str, ...] | None = None,
    ) -> Request:
        """`keep` names the columns of the census that a user's own law reads, if it reads any."""
        survey, robust = model.survey, is_robust(model, question.robust)
        asked = resolve(question.indicators, survey.origin)
        columns, population = (
            subgroup_columns(question.subgroups, survey),
            as_population(population),
        )
        with using(question.jobs):
            census = bind(population, survey, keep)
            parts = bind_subgroups(population, survey, columns, keep)
        areas = Target.of(survey, census)
        levels = {
            name: areas if by is None else areas.regions(by)
            for name, by in levels_of(question.by, survey.roles).items()
        }
        check_served(areas, asked)
        predicted = predicted_for(with_lines(asked, survey, census))
        benchmarks = tuple(Constraint(one, areas, predicted) for one in listed(question.benchmark))
        # A user's function may keep state of its own, so it gets threads only on request.
        by_default = 1 if any(one.may_keep_state for one in asked) else None
        jobs = 1 if keep is not None else question.jobs or by_default
        shifts = mean_shifts(survey, census) if survey.needs_population else ()
        notes = (*census.notes, *warn_of(shifts, Rank.UNUSABLE), *line_notes(predicted, survey))
        notes += (
            *warn_of_size(survey, census, has_totals=any(one.is_total for one in asked)),
            *warn_of_censoring(survey, predicted.values()),
        )
        request = cls(model, levels, predicted, question.level, robust, benchmarks, jobs, notes)
        return request.with_subgroups(parts)

    def with_subgroups(self, censuses: tuple[Census, ...]) -> Request:
        """The correction is what allows for a subgroup's departure, so each always has it."""

        def within(census: Census) -> Request:
            assert census.subgroup is not None
            levels = {name: one.in_subgroup(census) for name, one in self.levels.items()}
            own = {one: one.for_groups(census.subgroup.groups) for one in self.indicators}
            predicted = {asked: own[one] for asked, one in self.predicted.items()}
            return Request(self.model, levels, predicted, self.level, robust=True, jobs=self.jobs)

        return replace(self, subgroups=tuple(map(within, censuses)))

    @property
    def asked(self) -> tuple[Indicator, ...]:
        return tuple(self.predicted)

    @property
    def indicators(self) -> tuple[Indicator, ...]:
        """Those to predict."""
        return tuple(dict.fromkeys(self.predicted.values()))

    @property
    def areas(self) -> Target:
        return next(iter(self.levels.values())).areas

    @property
    def subgroup(self) -> Subgroup:
        """For one of another request's `subgroups`."""
        assert self.areas.census.subgroup is not None
        return self.areas.census.subgroup

    @property
    def finest(self) -> str:
        """The name of the level shown that has the most rows."""
        return max(self.levels, key=lambda name: len(self.levels[name].keys))

    @property
    def lists_levels(self) -> bool:
        return "" not in self.levels

    @property
    def shows_whole(self) -> bool:
        """Whether a level is the whole population."""
        return any(one.keys["area"].eq(EVERYTHING).all() for one in self.levels.values())

    def with_whole(self, indicator: Indicator) -> Request:
        return replace(self, whole=indicator)

    def of_areas_alone(
        self, model: Model, areas: Target, indicators: tuple[Indicator, ...]
    ) -> Request:
        """For another model's estimates, with the same correction and no benchmark."""
        predicted = {one: one for one in indicators}
        return Request(model, {"": areas}, predicted, self.level, self.robust, needs_errors=False)

    @cached_property
    def area_task(self) -> Task | None:
        """Areas that are not shown still give the averages that regions are made to agree with."""
        if not all(target.of_regions for target in self.levels.values()):
            return Task(self.areas, self.indicators, self.needs_errors)
        averages = tuple(one for one in self.indicators if one.adds_up)
        is_split = self.subgroups or self.areas.census.subgroup
        if averages and (self.robust or self.benchmarks or self.lists_levels or is_split):
            return Task(self.areas, averages, needs_errors=False)
        return None

    @cached_property
    def region_tasks(self) -> dict[str, Task]:
        levels = self.levels.items()
        tasks = {name: Task(one, self.indicators) for name, one in levels if one.of_regions}
        if self.whole is not None:
            everywhere = dict.fromkeys(self.areas.census.places.areas, EVERYTHING)
            tasks[WHOLE] = Task(self.areas.regions(everywhere), (self.predicted[self.whole],))
        return tasks


def predicted_for(asked: tuple[Indicator, ...]) -> dict[Indicator, Indicator]:
    """A total is its average times the population, and takes that from any that was asked for."""
    distinct: list[Indicator] = []
    found = {}
    for one in sorted(asked, key=lambda one: one.is_total):
        same = [other for other in distinct if one.predicted.same_as(other)]
        if not same:
            same = [one.predicted.changed(name=one.name) if one.is_total else one]
            distinct += same
        found[one] = same[0]
    return {one: found[one] for one in asked}


def is_robust(model: Model, robust: bool | None) -> bool:
    """The user's choice, or else whether the model has weights of its own or came from `choose`."""
    if robust and not model.survey.needs_population:
        raise InputError(
            "robust=True compares units with the model, so it needs a unit-level model. An "
            "area-level model's direct estimates already carry the design."
        )
    # A logistic fit also uses the weights of a call.
    weights = model.survey.weights_column if model.logistic else model.survey.roles.weights
    by_default = weights is not None or model.is_always_corrected
    return by_default if robust is None else robust
