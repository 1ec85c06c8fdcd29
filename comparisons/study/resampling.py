"""Samples like the user's, drawn from a population whose values are known."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bayessae.data import columns
from bayessae.data.census.population import Population, bind
from bayessae.data.census.regions import By, regions_of
from bayessae.data.labels import factorize, match_labels
from bayessae.errors import InputError
from bayessae.indicators import Indicator
from bayessae.models.base import Model
from bayessae.numerics.arrays import Array
from bayessae.prediction.target import Target
from comparisons.study.identity import describe_model, digest
from comparisons.study.worlds import Replicate, Sampler


class PopulationWorld:
    """Each area keeps its number of sampled units, or with `cluster` its number of clusters.

    Both stages are simple random samples. A drawn cluster gives as many units as one of the area's
    sampled clusters that had units to spare, or all it has if that is fewer.
    """

    def __init__(self, model: Model, population: Population, cluster: str | None) -> None:
        survey = model.survey
        if not survey.needs_population or population._means or population._count:
            raise InputError(
                "from_population needs a unit-level model, and unit records that include the "
                "response. Scenario.from_fit serves other models and populations."
            )
        self.model, self._table = model, population._table
        self._cluster = cluster or survey.roles.cluster
        labels = list(
            dict.fromkeys(
                [*survey.roles.labels, *survey.design.categorical, *filter(None, [cluster])]
            )
        )
        wanted = list(dict.fromkeys([*model.response_names, *survey.design.covariates, *labels]))
        frame = self._table.read(wanted, labels=labels)
        absent, found = columns.missing_by_column(frame, wanted)
        if found:
            columns.report_missing(self._table.name, int(absent.sum()), found, population._missing)
        # One order whatever the file's, so that a seed picks the same units.
        frame = frame[~absent]
        ranks = [factorize(frame[name])[0] for name in wanted]
        self._frame = frame.iloc[np.lexsort(ranks)].reset_index(drop=True)
        # A method may read its population's rows, so they must not hold the truth.
        self._covariates = self._frame.drop(columns=model.response_names)
        self.population: Population | None = Population(self._covariates, sample="unlinked")
        self._area, self._areas = factorize(self._frame[survey.roles.area])
        self._plan = self._read_design()

    def _read_design(self) -> list[tuple[list[Array], int, Array]]:
        """For each sampled area: its clusters' rows, how many to draw, and the takes to copy."""
        survey = self.model.survey
        area = match_labels(survey.areas, self._areas, what="area")[0][survey.area]
        unit_cluster, own = np.zeros(len(self._area), dtype=int), np.zeros(len(area), dtype=int)
        known = np.zeros(1, dtype=int)
        if self._cluster is not None:
            unit_cluster, clusters = factorize(self._frame[self._cluster])
            given = survey.table.read([self._cluster], labels=[self._cluster])[self._cluster]
            own, labels = factorize(given.loc[survey.rows])
            if (own < 0).any():
                raise InputError(f"Column {self._cluster!r} of the survey has missing values.")
            known = match_labels(labels, clusters, what="cluster")[0]
        rows = self._frame.groupby([self._area, unit_cluster]).indices
        takes = pd.Series(area).groupby([area, own]).size()
        takes = takes[takes.index.get_level_values(0) >= 0]
        spare = takes[
            [n < len(rows.get((a, known[c]), range(n + 1))) for (a, c), n in takes.items()]
        ]
        by_area: dict[int, list[Array]] = {}
        for (a, _), units in sorted(rows.items()):
            by_area.setdefault(a, []).append(units)
        plan = []
        for a, taken in takes.groupby(level=0):
            sizes = spare[spare.index.get_level_values(0) == a] if self._cluster else taken
            sizes = sizes if len(sizes) else spare if len(spare) else pd.Series([len(self._area)])
            plan.append((by_area[a], min(len(taken), len(by_area[a])), sizes.to_numpy()))
        return plan

    def _draw_rows(self, rng: np.random.Generator) -> tuple[Array, Array]:
        rows, weights = [], []
        for clusters, count, sizes in self._plan:
            for j in rng.permutation(len(clusters))[:count]:
                taken = rng.permutation(clusters[j])[: sizes[rng.integers(len(sizes))]]
                rows.append(taken)
                weights.append(
                    np.full(len(taken), len(clusters) / count * len(clusters[j]) / len(taken))
                )
        return np.concatenate(rows), np.concatenate(weights)

    def sampler(self, target: Target, indicators: tuple[Indicator, ...], by: By | None) -> Sampler:
        survey, row, by = (
            self.model.survey,
            target.rows_of(target.areas)[self._area],
            self._regions(by),
        )
        values = np.column_stack(
            [one.values(self._frame, self._table.name) for one in survey.responses]
        )
        truth = np.array(
            [
                [one.compute(values[units].T, None) for one in indicators]
                for _, units in sorted(self._frame.groupby(row).indices.items())
            ]
        ).mT

        def draw(rng: np.random.Generator) -> Replicate:
            rows, weights = self._draw_rows(rng)
            model = Model.kinds[type(self.model).__name__](
                data=self._frame.iloc[rows], **self.model.arguments
            )
            population = Population(self._covariates, sample="included")
            drawn = Target.of(model, bind(population, model.survey), by)
            return Replicate(
                model,
                population,
                drawn,
                weights[model.survey.rows] if self._cluster else None,
                truth,
            )

        return draw

    def _regions(self, by: By | None) -> By | None:
        """`by` as a mapping, since the rows kept here lack the column that it may name."""
        if by is None:
            return None
        region, labels = regions_of(by, self._areas, self._table, self.model.survey.roles.area)
        return dict(zip(self._areas, (labels[i] for i in region), strict=True))

    def target(self, by: By | None) -> Target:
        return Target.of(self.model, bind(self.population, self.model.survey), self._regions(by))

    def identity(self) -> dict[str, Any]:
        return {
            "fitted model": describe_model(self.model),
            "population": digest(self._frame),
            "sampled by": self._cluster,
        }
