"""Samples like the user's, drawn from a population whose values are known."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bayessae.data import columns
from bayessae.data.census.population import Population, bind
from bayessae.data.census.regions import By, regions_of
from bayessae.data.files.joined import joining
from bayessae.data.labels import factorize
from bayessae.data.observations import UnitSurvey
from bayessae.data.translation import translated
from bayessae.errors import InputError
from bayessae.indicators import Indicator
from bayessae.models.base import Model
from bayessae.models.variants import with_measures
from bayessae.numerics.arrays import Array
from bayessae.targets.target import Target
from comparisons.study.identity import describe_model, digest
from comparisons.study.sampling_plan import SamplingPlan, layers_like
from comparisons.study.worlds import Replicate, Sampler


class PopulationWorld:
    """Each replicate is a new sample of the same population, drawn by a `SamplingPlan`."""

    def __init__(
        self,
        model: Model,
        population: Population,
        cluster: str | None = None,
        strata: str | None = None,
        chance: str | None = None,
    ) -> None:
        survey, roles = model.survey, model.survey.roles
        if not isinstance(survey, UnitSurvey) or population._means or population._count:
            raise InputError(
                "from_population needs a unit-level model, and unit records that include the "
                "response. Scenario.from_fit serves other models and populations."
            )
        self.model, self._table = model, joining(population._table, roles.area_columns)
        self._cluster = cluster or roles.psu or roles.cluster
        self._strata, self._chance = strata or roles.strata, chance
        self._frame = self._read(population._missing)
        # A method may read its population's rows, so they must not hold the truth.
        self._covariates = self._frame.drop(columns=model.response_names)
        if chance is not None and chance not in (*survey.design.covariates, roles.household_size):
            self._covariates = self._covariates.drop(columns=chance, errors="ignore")
        self.population: Population | None = Population(self._covariates, sample="unlinked")
        self._area, self._areas = factorize(self._frame[roles.area])
        self._plan = SamplingPlan(
            layers_like(survey, self._frame, self._cluster, self._strata),
            self._positive(chance, "chances"),
        )

    def _read(self, missing: str) -> pd.DataFrame:
        roles, design = self.model.survey.roles, self.model.survey.design
        places = [self._cluster, self._strata, roles.strata, roles.psu, *roles.area_columns]
        labels = [*roles.labels, *design.categorical]
        labels += [name for name in places if name and name not in design.covariates]
        numbers = filter(None, (roles.household_size, self._chance))
        wanted = list(
            dict.fromkeys([*self.model.response_names, *design.covariates, *labels, *numbers])
        )
        frame = self._table.read(wanted, labels=list(dict.fromkeys(labels)), numbers=wanted)
        frame = translated(frame, self.model.survey.translations(self._table, labels))
        absent, found = columns.missing_by_column(frame, wanted)
        if found:
            columns.report_missing(self._table.name, int(absent.sum()), found, missing)
        # One order whatever the file's, so that a seed picks the same units.
        frame = frame[~absent]
        ranks = [factorize(frame[name])[0] for name in wanted]
        return frame.iloc[np.lexsort(ranks)].reset_index(drop=True)

    def _positive(self, column: str | None, what: str) -> Array | None:
        if column is None:
            return None
        return columns.positive(self._frame[column], self._table.name, what)

    def draw_rows(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """One sample's rows, and their weights."""
        return self._plan.draw(rng)

    def truth(self, target: Target, indicators: tuple[Indicator, ...]) -> Array:
        """(R, r, indicators)."""
        survey, row = self.model.survey, target.rows_of(target.areas)[self._area]
        values = np.array([one.values(self._frame, self._table.name) for one in survey.responses])
        sizes = self._positive(survey.roles.household_size, "household sizes")
        return np.array(
            [
                [
                    one.compute(values[:, units], None if sizes is None else sizes[units])
                    for one in indicators
                ]
                for _, units in sorted(self._frame.groupby(row).indices.items())
            ]
        ).mT

    def sampler(self, target: Target, indicators: tuple[Indicator, ...], by: By | None) -> Sampler:
        truth = self.truth(target, indicators)
        by = self._regions(by)
        measures = context.measures if (context := self.model.survey.context) else ()
        column = self.model.survey.roles.weights
        unequal = bool(self._cluster or self._strata or self._chance)

        def draw(rng: np.random.Generator) -> Replicate:
            rows, weights = self.draw_rows(rng)
            sample = self._frame.iloc[rows].assign(**({column: weights} if column else {}))
            model = Model.kinds[type(self.model).__name__](data=sample, **self.model.arguments)
            model = with_measures(model, measures)
            vars(model).update(is_always_corrected=self.model.is_always_corrected)
            population = Population(self._covariates, sample="included")
            drawn = Target.of(model.survey, bind(population, model.survey), by)
            own = weights[model.survey.rows] if unequal and not column else None
            return Replicate(model, population, drawn, own, truth)

        return draw

    def _regions(self, by: By | None) -> By | None:
        """`by` as a mapping, since the rows kept here lack the column that it may name."""
        if by is None:
            return None
        region, labels, _ = regions_of(by, self._areas, self._table, self.model.survey.roles)
        return dict(zip(self._areas, (labels[i] for i in region), strict=True))

    def target(self, by: By | None) -> Target:
        return Target.of(
            self.model.survey, bind(self.population, self.model.survey), self._regions(by)
        )

    def identity(self) -> dict[str, Any]:
        return {
            "fitted model": describe_model(self.model),
            "population": digest(self._table.as_stored(self._frame)),
            "sampled by": self._cluster,
            "strata": self._strata,
            "chance": self._chance,
        }
