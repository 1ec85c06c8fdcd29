"""What a prediction is of: the rows of the result, and the groups and units in each."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data.census.places import Census
from bayessae.data.census.regions import By, regions_of
from bayessae.data.census.store import Cells
from bayessae.data.files.tables import Table
from bayessae.data.groups import Groups
from bayessae.data.responses import Responses
from bayessae.errors import InputError, listing
from bayessae.indicators import Indicator, is_mean, is_total
from bayessae.models.base import Model
from bayessae.models.structure import Link
from bayessae.numerics.arrays import Array, sum_by
from bayessae.results.estimates import RESERVED
from bayessae.scales import Proportion


@dataclass(frozen=True)
class Target:
    """R rows, each an area or a region, in one period. Arrays of values are (batch, R, r, ...).

    It depends on the model's design and scale, and never on its responses, so replicates can share
    it.
    """

    model: Model
    census: Census
    keys: pd.DataFrame  # area, and time if the model has it
    group_row: Array  # (G,)
    unit_row: Array  # (n,) or −1 for a sampled unit outside the population
    sampled: Array  # (R,) units
    size: Array  # (R,) units, or persons where the model has household sizes
    of_regions: bool

    @classmethod
    def of(cls, model: Model, census: Census, by: By | None = None) -> Target:
        survey, places = model.survey, census.places
        region, labels = np.arange(len(places.areas)), places.areas
        if by is not None:
            require_adding_up(model)
            require_sizes(census, "Estimates for regions")
            region, labels = regions_of(by, places.areas, census.table, survey.roles.area)
        periods = len(survey.periods)
        rows, group_row = np.unique(
            region[places.group_area] * periods + places.groups.period, return_inverse=True
        )
        keys = {"area": _labels(labels, rows // periods)}
        if survey.roles.time is not None:
            keys["time"] = _labels(survey.periods, rows % periods)
        unit_key = region[places.unit_area] * periods + survey.group_period[survey.group]
        unit_row = np.where(places.unit_area < 0, -1, np.searchsorted(rows, unit_key))
        sampled = np.bincount(unit_row[unit_row >= 0], minlength=len(rows))
        inside, sizes = unit_row >= 0, survey.household_size
        seen = sampled if sizes is None else np.bincount(unit_row[inside], sizes[inside], len(rows))
        size = np.bincount(group_row, census.nonsampled) + census.observed * seen
        if (size == 0).any():
            raise InputError(
                f"The population counts no unit in {listing(keys['area'][size == 0])}. Remove "
                "those rows."
            )
        return cls(
            model, census, pd.DataFrame(keys), group_row, unit_row, sampled, size, by is not None
        )

    @property
    def groups(self) -> Groups:
        return self.census.places.groups

    @cached_property
    def areas(self) -> Target:
        """The same population, area by area."""
        return Target.of(self.model, self.census) if self.of_regions else self

    def for_model(self, model: Model) -> Target:
        """The target of a model with the same design, which may have fitted another scale."""
        same = model.survey.responses == self.model.survey.responses
        return self if same else replace(self, model=model)

    def rows_of(self, areas: Target) -> Array:
        """The row here that each row of `areas` lies in."""
        rows = np.empty(len(areas.size), dtype=int)
        rows[areas.group_row] = self.group_row
        return rows

    def combine(self, areas: Target, values: Array, *, total: bool = False) -> Array:
        """Means, or totals, of these rows from those of the areas: (batch, areas, r)."""
        rows, count = self.rows_of(areas), len(self.size)
        if total:
            return sum_by(values, rows, count)
        return sum_by(values * areas.size[:, None], rows, count) / self.size[:, None]

    @cached_property
    def link(self) -> Link:
        return self.model.structure.link(self.groups)

    @property
    def width(self) -> int:
        """About how many numbers one draw or replicate takes, for sizing batches."""
        r = len(self.model.survey.responses)
        return self.link.width + (len(self.group_row) * r + len(self.model.group_x)) * r

    @cached_property
    def counted_units(self) -> Array:
        """The sampled units whose observed values are part of a row."""
        return np.flatnonzero((self.unit_row >= 0) & self.census.observed)

    @cached_property
    def counted_by_row(self) -> list[Array]:
        """For each row, the positions of its sampled units among the counted ones."""
        row = self.unit_row[self.counted_units]
        order = np.argsort(row, kind="stable")
        return np.split(order, np.searchsorted(row[order], np.arange(1, len(self.size))))

    def by_row(self, values: Array) -> Array:
        """Add groups (batch, G, ...) into rows."""
        return sum_by(values, self.group_row, len(self.size))

    def pairs_by_row(self, values: Array) -> Array:
        """Add pairs of groups (batch, pairs, ...) into rows."""
        pairs = self.link.pairs
        return sum_by(values, self.group_row[pairs.member[pairs.left]], len(self.size))

    def observed_values(self, y: Array, responses: Responses) -> Array:
        """The counted units' values in their own units: (batch, n, r) to (batch, counted, r)."""
        survey, counted = self.model.survey, self.counted_units
        values = responses.to_units(y[:, counted])
        # exp(log(y)) can fall a hair below y, and so below a poverty line that y equals.
        return np.where(y[:, counted] == survey.y[counted], survey.values[counted], values)

    @cached_property
    def counted_sizes(self) -> Array | None:
        """The counted units' household sizes, where persons are counted."""
        sizes = self.model.survey.household_size
        return None if sizes is None else sizes[self.counted_units]

    def weights_of_row(self, row: int, cells: Cells) -> Array | None:
        """The persons in each unit of these cells of a row, and then in its counted units."""
        if cells.size is None or self.counted_sizes is None:
            return None
        own = cells.size.repeat(cells.units.astype(np.int64))
        return np.r_[own, self.counted_sizes[self.counted_by_row[row]]]

    def for_row(self, indicator: Indicator, cells: Cells, sampled: Array) -> Indicator:
        """For the values of a row's units, and then of its sampled ones."""
        if indicator.group_lines is None or indicator.sample_lines is None:
            return indicator
        own = indicator.group_lines[cells.group].repeat(cells.units.astype(np.int64))
        return indicator.at_line(np.r_[own, indicator.sample_lines[self.counted_units[sampled]]])

    def units_by_row(self, values: Array) -> Array:
        """Add counted units (batch, counted, r) into rows, each for all its persons."""
        if self.counted_sizes is not None:
            values = values * self.counted_sizes[:, None]
        return sum_by(values, self.unit_row[self.counted_units], len(self.size))

    def observed_totals(self, indicator: Indicator, y: Array, responses: Responses) -> Array:
        """The counted units' part in a mean of single values, before dividing: (batch, R, r)."""
        per_unit = indicator.in_sample(self.counted_units[:, None]).per_unit
        assert per_unit is not None
        return self.units_by_row(per_unit(self.observed_values(y, responses)))

    def means(self, observed: Array, nonsampled_total: Array) -> Array:
        """Row means from `observed_values` and the totals (batch, R, r) of the other units."""
        return (self.units_by_row(observed) + nonsampled_total) / self.size[:, None]

    @cached_property
    def nonsampled(self) -> Array:
        """How many of each row's units, or persons, there are to predict, (R,)."""
        return self.by_row(self.census.nonsampled[None])[0]

    @cached_property
    def nonsampled_units(self) -> Array:
        """The same in units, whatever their sizes."""
        return self.by_row(self.census.size_power(0)[None])[0]

    def scale(self, indicator: Indicator) -> Array:
        """What turns a row's mean into the mean or the total, (R, 1)."""
        return self.size[:, None] if is_total(indicator) else np.ones((len(self.size), 1))

    def check(self, indicators: tuple[Indicator, ...]) -> None:
        """Refuse indicators that this population cannot give."""
        for indicator in indicators:
            if is_total(indicator):
                require_adding_up(self.model)
                require_sizes(self.census, "Totals")
            elif not is_mean(indicator) and not self.census.has_units:
                raise InputError(
                    f"{indicator.name!r} needs the values of single units, so a unit-level model "
                    "and a population of records or cells. With area-level data, model its direct "
                    "estimate as the response."
                )

    def index(self, indicators: tuple[Indicator, ...]) -> pd.DataFrame:
        """The leading columns of a result table, for values flattened from (R, r, indicators)."""
        sizes = self.size if self.census.sized else np.full(len(self.size), np.nan)
        keys = self.keys if self.of_regions else with_parts(self.keys, self.census.table)
        survey, inside = self.model.survey, self.unit_row >= 0
        units = survey.seen * (1 if survey.sampled_units is None else survey.sampled_units[:, None])
        n = sum_by(units[None, inside], self.unit_row[inside], len(sizes))[0].astype(int)
        return result_index(self.model, keys, indicators, n, sizes)


def with_parts(keys: pd.DataFrame, table: Table) -> pd.DataFrame:
    """Where several columns name an area, put them after `area`."""
    keys = keys.copy()
    for i, (name, values) in enumerate(table.parts_of(keys["area"].tolist()).items(), 1):
        keys.insert(i, f"{name}_label" if name in RESERVED else name, values)
    return keys


def result_index(
    model: Model, keys: pd.DataFrame, indicators: tuple[Indicator, ...], n: Array, size: Array
) -> pd.DataFrame:
    """One row for each row of `keys`, response and indicator. `n` is (rows,) or (rows, r)."""
    responses = model.response_names
    row, response, indicator = np.indices((len(keys), len(responses), len(indicators))).reshape(
        3, -1
    )
    columns = {name: keys[name].array.take(row) for name in keys}
    if model.vector_valued:
        columns["response"] = np.array(responses)[response]
    columns["indicator"] = np.array([one.name for one in indicators])[indicator]
    whole = bool((size == np.round(size)).all())
    return pd.DataFrame(
        {
            **columns,
            "n": n[row] if n.ndim == 1 else n[row, response],
            "N": (size.astype(int) if whole else size)[row],
        }
    )


def limits_of(model: Model, indicator: Indicator) -> Array:
    """The indicator's lowest and highest value for each response, (2, r)."""
    ends = []
    for scale in model.survey.responses.transforms:
        bounded = indicator.family == "mean" and isinstance(scale, Proportion)
        own = (0, np.inf) if indicator.counts else indicator.limits(scale.limits[0])
        ends.append(scale.limits if bounded else own)
    return np.array(ends, dtype=float).T


def adds_up(model: Model) -> bool:
    """Whether a region's value is the mean of its areas', as it is not for medians or Gini."""
    return model.origin is None or model.origin.family in ("mean", "poverty")


def require_adding_up(model: Model) -> None:
    if model.origin is not None and not adds_up(model):
        raise InputError(
            f"The model is of the areas' {model.origin.name}, and a region's is not the mean of "
            "its areas'. So it gives no regions, totals or benchmarks. Use direct estimates for "
            "regions, or a unit-level model with a census."
        )


def require_sizes(census: Census, what: str) -> None:
    if not census.sized:
        raise InputError(
            f"{what} need each area's population size. Name its column with size=, in the "
            "area-level model or in Population.from_means (--size on the command line)."
        )


def _labels(labels: list[Any], positions: Array) -> pd.Series:
    return pd.Series(labels).iloc[positions].reset_index(drop=True)
