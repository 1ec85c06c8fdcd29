"""Indicators from the values of single units: simulated, or in expectation."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from bayessae.data.census.store import Cells
from bayessae.indicators import Indicator, is_total
from bayessae.models.structure import Noise, normal_noise
from bayessae.numerics.arrays import Array, chunks, matrix_root
from bayessae.prediction.state import State
from bayessae.prediction.target import Target

_BUNDLE_CELLS = 2_000_000
_IN_CACHE = 1 << 16


class Units:
    """The units of some rows of a target, fetched a bundle of rows at a time."""

    def __init__(self, target: Target, rows: Array | None = None) -> None:
        self._target = target
        self.rows = np.arange(len(target.size)) if rows is None else rows
        census = target.census
        cells = target.nonsampled[self.rows] * min(
            1, census.store.rows / max(census.nonsampled.sum(), 1)
        )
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
        observed = np.broadcast_to(observed, (size, *observed.shape[1:])).mT
        effects = state.effects.mT
        results = np.empty((size, len(self.rows), r, len(indicators)))
        for i, (cells, sampled) in enumerate(self):
            repeats, units = cells.units.astype(np.int64), int(cells.units.sum())
            for part in chunks(size, units * r, _IN_CACHE):
                centre = _centres(slopes[part], effects[part], cells)
                if units > len(repeats):
                    centre = np.repeat(centre, repeats, axis=-1)
                values = np.empty((len(centre), r, units + len(sampled)))
                drawn, errors = values[..., :units], noise(rng, centre.shape)
                np.add(centre, errors * roots[part] if r == 1 else roots[part] @ errors, out=drawn)
                for k, scale in enumerate(state.responses.transforms):
                    drawn[:, k] = scale.inverse(drawn[:, k])
                values[..., units:] = observed[part][..., sampled]
                for j, indicator in enumerate(indicators):
                    results[part, i, :, j] = indicator.compute(values, None)
        return results

    def expected(self, state: State, variance: Array, indicator: Indicator) -> Array:
        """The indicator's mean, (batch, rows, r), for effects of this `variance` (batch, G, r)."""
        assert indicator.expected is not None and indicator.per_unit is not None
        target, design = self._target, self._target.model.survey.design
        slopes = np.ascontiguousarray(design.slopes(state.beta).mT)
        sd = np.sqrt(variance + np.einsum("bkk->bk", state.error_cov)[:, None]).mT
        totals = np.zeros((len(slopes), len(self.rows), len(state.responses)))
        for i, (cells, _) in enumerate(self):
            for part in chunks(len(slopes), len(cells.group), _IN_CACHE):
                centre = _centres(slopes[part], state.effects[part].mT, cells)
                unit_sd = _of_cells(sd[part], cells)
                for k, scale in enumerate(state.responses.transforms):
                    values = indicator.expected(scale, centre[:, k], unit_sd[:, k])
                    totals[part, i, k] = values @ cells.units
        seen = target.units_by_row(
            indicator.per_unit(target.observed_values(state.y, state.responses))
        )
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

    def __init__(self, target: Target, areas: Target) -> None:
        self._target, self._areas = target, areas
        self._whole, self._parts = Units(target), Units(areas)

    def _combine(self, values: Array, indicator: Indicator) -> Array:
        return self._target.combine(self._areas, values, total=is_total(indicator))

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


def units_of(target: Target) -> Units | RegionUnits:
    """All the units of a target."""
    return Units(target) if target.areas is target else RegionUnits(target, target.areas)
