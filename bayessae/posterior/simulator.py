"""A user's own distribution of a unit's value, applied to every unit of a population."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bayessae.data.census.store import Cells
from bayessae.errors import InputError, listing
from bayessae.indicators import Indicator
from bayessae.numerics.arrays import Array
from bayessae.prediction.state import State
from bayessae.prediction.target import Target

_BATCH_NUMBERS = 1 << 22


class Simulator(NamedTuple):
    """`function(mu, draw, units, rng)` returns the units' values on the model's scale."""

    function: Callable[..., Any]
    columns: tuple[str, ...]  # What it reads of the population, beside the model's columns.
    unused: tuple[str, ...]  # The model's error parameters that the trace does without.


class SimulatedUnits:
    """The population's non-sampled units, in memory and sorted by the row of the result."""

    def __init__(
        self, target: Target, simulator: Simulator, indicators: tuple[Indicator, ...]
    ) -> None:
        census = target.census
        if census.records is None:
            raise InputError(
                "simulate= draws single units, so it needs a population of records or cells."
            )
        self._target, self._function, self._indicators = target, simulator.function, indicators
        cells = Cells.joined(census.store)
        order = np.argsort(target.group_row[cells.group], kind="stable")
        order = order.repeat(cells.units[order].astype(np.int64))
        self._cells = cells.take(order)._replace(units=np.ones(len(order)))
        self._units = census.records.iloc[order].reset_index(drop=True)
        self._ends = np.searchsorted(
            target.group_row[self._cells.group], np.arange(len(target.size) + 1)
        )
        self.batch_size = max(_BATCH_NUMBERS // (len(order) + target.width), 1)

    def draw(self, state: State, variables: Mapping[str, Array], rng: np.random.Generator) -> Array:
        """(batch, R, r, indicators)."""
        target, cells = self._target, self._cells
        slopes = target.model.survey.design.slopes(state.beta)
        modelled = cells.x @ slopes + state.effects[:, cells.group]
        for b, mu in enumerate(modelled if len(cells.group) else ()):
            modelled[b] = self._call(mu, {name: one[b] for name, one in variables.items()}, rng)
        drawn = state.responses.to_units(modelled)
        observed = target.observed_values(state.y, state.responses).repeat(len(drawn), axis=0)
        results = np.empty((len(drawn), len(target.size), drawn.shape[2], len(self._indicators)))
        for row, sampled in enumerate(target.counted_by_row):
            own = slice(self._ends[row], self._ends[row + 1])
            values = np.concatenate([drawn[:, own], observed[:, sampled]], axis=1).mT
            weights = target.weights_of_row(row, cells.take(own))
            for j, indicator in enumerate(self._indicators):
                here = target.for_row(indicator, cells.take(own), sampled)
                results[:, row, :, j] = here.compute(values, weights)
        return results

    def _call(self, mu: Array, draw: Mapping[str, Any], rng: np.random.Generator) -> Array:
        given = mu[:, 0] if mu.shape[1] == 1 else mu
        try:
            # A shallow copy, so that a column that the function adds is not there next time.
            values = self._function(given.copy(), draw, self._units.copy(deep=False), rng)
        except KeyError as error:
            raise InputError(
                f"simulate asked for {error}. A draw has {listing(draw, 20)}, and the units have "
                f"{listing(self._units.columns, 20)}. Name further columns of the population with "
                "from_pymc(..., columns=[...])."
            ) from error
        values = np.asarray(values, dtype=float)
        if values.shape != given.shape:
            raise InputError(
                f"simulate must return a value for each unit, in an array of shape {given.shape} "
                f"like mu, not {values.shape}."
            )
        if not np.isfinite(values).all():
            raise InputError("simulate returned values that are missing or infinite.")
        return values.reshape(mu.shape)
