"""Indicators from the values of single units: simulated, or in expectation."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from bayessae.data.census.store import Cells
from bayessae.indicators import Indicator, is_total
from bayessae.models.structure import Noise, normal_noise
from bayessae.numerics.arrays import Array, chunks, matrix_root
from bayessae.prediction.state import State
from bayessae.prediction.target import Target
from bayessae.runtime.threads import in_order

_BUNDLE_CELLS = 2_000_000
_IN_CACHE = 1 << 16


class Units:
    """The units of some rows of a target, fetched a bundle of rows at a time."""

    def __init__(self, target: Target, rows: Array | None = None) -> None:
        self._target = target
        self.rows = np.arange(len(target.size)) if rows is None else rows
        census = target.census
        units = target.nonsampled_units
        cells = units[self.rows] * min(1, census.store.rows / max(units.sum(), 1))
        self._bundle = np.cumsum(cells) // _BUNDLE_CELLS

    def _fetch(self, rows: Array) -> list[Cells]:
        target = self._target
        cells = target.census.store.select(np.isin(target.group_row, rows))
        row = target.group_row[cells.group]
        if (np.diff(row) < 0).any():
            cells, row = cells.take(np.argsort(row, kind="stable")), np.sort(row)
        ends = zip(np.searchsorted(row, rows), np.searchsorted(row, rows, "right"), strict=True)
        return [cells.take(slice(*one)) for one in ends]

    @cached_property
    def _only_bundle(self) -> list[Cells]:
        return self._fetch(self.rows)

    def __iter__(self) -> Iterator[tuple[Cells, Array]]:
        """Each row's cells, and the positions of its sampled units among the counted ones."""
        bundles = np.unique(self._bundle)
        for bundle in bundles:
            rows = self.rows[self._bundle == bundle]
            fetched = self._only_bundle if len(bundles) == 1 else self._fetch(rows)
            for row, cells in zip(rows, fetched, strict=True):
                yield cells, self._target.counted_by_row[row]

    def simulate(
        self,
        state: State,
        indicators: tuple[Indicator, ...],
        rng: np.random.Generator,
        noise: Noise = normal_noise,
    ) -> Array:
        """Draw every unit's errors and compute the indicators: (batch, rows, r, indicators)."""
        design = self._target.model.survey.design
        size, r = len(state.beta), len(state.responses)
        slopes = np.ascontiguousarray(design.slopes(state.beta).mT)
        roots = matrix_root(state.error_cov)
        observed = self._target.observed_values(state.y, state.responses)
        observed, sample = observed.mT, np.arange(size) * len(observed) // size
        effects = state.effects.mT
        results = np.empty((size, len(self.rows), r, len(indicators)))
        for i, (cells, sampled) in enumerate(self):
            repeats, units = cells.units.astype(np.int64), int(cells.units.sum())
            weights = self._target.weights_of_row(self.rows[i], cells)
            here = [self._target.for_row(one, cells, sampled) for one in indicators]
            for part in chunks(size, units * r, _IN_CACHE):
                centre = _centres(slopes[part], effects[part], cells)
                if units > len(repeats):
                    centre = np.repeat(centre, repeats, axis=-1)
                values = np.empty((len(centre), r, units + len(sampled)))
                drawn, errors = values[..., :units], noise(rng, centre.shape)
                np.add(centre, errors * roots[part] if r == 1 else roots[part] @ errors, out=drawn)
                for k, scale in enumerate(state.responses.transforms):
                    drawn[:, k] = scale.inverse(drawn[:, k])
                values[..., units:] = observed[..., sampled][sample[part]]
                for j, indicator in enumerate(here):
                    results[part, i, :, j] = indicator.compute(values, weights)
        return results

    def expected(self, state: State, variance: Array, indicator: Indicator) -> Array:
        """The indicator's mean, (batch, rows, r), for effects of this `variance` (batch, G, r)."""
        target, design = self._target, self._target.model.survey.design
        slopes = np.ascontiguousarray(design.slopes(state.beta).mT)
        sd = np.sqrt(variance + np.einsum("bkk->bk", state.error_cov)[:, None]).mT
        totals = np.zeros((len(slopes), len(self.rows), len(state.responses)))
        for i, (cells, _) in enumerate(self):
            expected = indicator.in_groups(cells.group).expected
            assert expected is not None
            for part in chunks(len(slopes), len(cells.group), _IN_CACHE):
                centre = _centres(slopes[part], state.effects[part].mT, cells)
                unit_sd = _of_cells(sd[part], cells)
                for k, scale in enumerate(state.responses.transforms):
                    values = expected(scale, centre[:, k], unit_sd[:, k])
                    totals[part, i, k] = values @ cells.persons
        seen = target.observed_totals(indicator, state.y, state.responses)
        return (totals + seen[:, self.rows]) / target.size[self.rows, None]


def _of_cells(values: Array, cells: Cells) -> Array:
    """From (batch, r, G) to the cells, or to one column if they are all of one group."""
    single = len(cells.group) and cells.group[0] == cells.group[-1]
    return values[..., cells.group[:1] if single else cells.group]


def _centres(slopes: Array, effects: Array, cells: Cells) -> Array:
    """x'β plus the effects, (batch, r, cells)."""
    centre = (slopes.reshape(-1, slopes.shape[-1]) @ cells.x.T).reshape(*slopes.shape[:2], -1)
    centre += _of_cells(effects, cells)
    return centre


class RegionUnits:
    """`Units` for rows that are regions.

    Means of single values are worked out area by area and then added, so that memory follows the
    largest area. Only a quantile or the like needs a whole region at once.
    """

    def __init__(self, target: Target, rows: Array | None) -> None:
        self._target, self._whole = target, Units(target, rows)
        self.rows = self._whole.rows
        self._parts = Units(
            target.areas, np.flatnonzero(np.isin(target.rows_of(target.areas), self.rows))
        )

    def _combine(self, values: Array, indicator: Indicator) -> Array:
        areas = self._target.areas
        every = np.zeros((len(values), len(areas.size), values.shape[2]))
        every[:, self._parts.rows] = values
        return self._target.combine(areas, every, total=is_total(indicator))[:, self.rows]

    def simulate(
        self,
        state: State,
        indicators: tuple[Indicator, ...],
        rng: np.random.Generator,
        noise: Noise = normal_noise,
    ) -> Array:
        if any(indicator.per_unit is None for indicator in indicators):
            return self._whole.simulate(state, indicators, rng, noise)
        values = self._parts.simulate(state, indicators, rng, noise)
        return np.stack(
            [self._combine(values[..., j], one) for j, one in enumerate(indicators)], -1
        )

    def expected(self, state: State, variance: Array, indicator: Indicator) -> Array:
        return self._combine(self._parts.expected(state, variance, indicator), indicator)


def units_of(target: Target, rows: Array | None = None) -> Units | RegionUnits:
    """The units of these rows of a target, or of all."""
    return Units(target, rows) if target.areas is target else RegionUnits(target, rows)


def expected_in_one_pass(
    target: Target, state: State, variance: Array, indicators: Sequence[Indicator]
) -> Array:
    """`Units.expected` of every row for one world, with no sorting: (1, R, r, indicators)."""
    slopes = target.model.survey.design.slopes(state.beta[0])
    sd = np.sqrt(variance[0] + np.diag(state.error_cov[0]))

    def of_batch(cells: Cells) -> Array:
        totals = np.empty((len(target.size), len(state.responses), len(indicators)))
        row = target.group_row[cells.group]
        for k, scale in enumerate(state.responses.transforms):
            centre = cells.x @ slopes[:, k] + state.effects[0, :, k][cells.group]
            for j, one in enumerate(own.in_groups(cells.group) for own in indicators):
                assert one.expected is not None
                values = one.expected(scale, centre, sd[:, k][cells.group])
                totals[:, k, j] = np.bincount(row, values * cells.persons, len(totals))
        return totals

    totals = np.asarray(sum(in_order(of_batch, target.census.store)))
    seen = [target.observed_totals(one, state.y, state.responses) for one in indicators]
    return (totals + np.stack(seen, axis=-1)) / target.size[:, None, None]
