"""The law of a user's `simulate` function."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data.responses import Responses
from bayessae.errors import InputError, blaming, listing
from bayessae.laws.law import Law, checked_moments
from bayessae.numerics.arrays import Array


class Simulated(Law):
    """`function(mu, draw, units, rng)` returns the units' values on the model's scale.

    `moments(mu, draw, units)` returns their mean and variance in the response's own units.
    """

    def __init__(
        self,
        parameters: Mapping[str, Array],
        responses: Responses,
        function: Callable[..., Any],
        columns: tuple[str, ...],
        moments: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__(parameters, responses)
        self._function, self.columns, self._moments = function, columns, moments

    @property
    def has_moments(self) -> bool:
        return self._moments is not None

    def moments_of(self, predictor: Array, records: pd.DataFrame | None) -> list[Array]:
        assert self._moments is not None and records is not None
        each = [
            checked_moments(self._asked(self._moments, "moments", mu, i, records), mu.shape)
            for i, mu in enumerate(predictor)
        ]
        return list(np.stack(each, axis=1))

    def draw(self, predictor: Array, rng: np.random.Generator) -> Array:
        return self.draw_jointly(predictor[:, None], rng, None)[:, 0]

    def draw_jointly(
        self, predictor: Array, rng: np.random.Generator, records: pd.DataFrame | None
    ) -> Array:
        units = pd.DataFrame(index=range(predictor.shape[-1])) if records is None else records
        modelled = predictor.mT.copy()
        for i, mu in enumerate(modelled if len(units) else ()):
            modelled[i] = self._simulated(mu, i, units, rng)
        return self.responses.to_units(modelled).mT

    def _asked(
        self,
        function: Callable[..., Any],
        name: str,
        mu: Array,
        position: int,
        units: pd.DataFrame,
        *rest: Any,
    ) -> Any:
        draw = {key: values[position] for key, values in self.parameters.items()}
        with blaming(name):
            try:
                # A shallow copy, so that a column that the function adds is not there next time.
                return function(mu.copy(), draw, units.copy(deep=False), *rest)
            except KeyError as error:
                raise InputError(
                    f"{name} asked for {error}. A draw has {listing(draw, 20)}, and the units have "
                    f"{listing(units.columns, 20)}. Name further columns of the population with "
                    "from_pymc(..., columns=[...])."
                ) from error

    def _simulated(
        self, mu: Array, position: int, units: pd.DataFrame, rng: np.random.Generator
    ) -> Array:
        given = mu[:, 0] if mu.shape[1] == 1 else mu
        returned = self._asked(self._function, "simulate", given, position, units, rng)
        with blaming("Reading numbers from what simulate returned"):
            values = np.asarray(returned, dtype=float)
        if values.shape != given.shape:
            raise InputError(
                f"simulate must return a value for each unit, in an array of shape {given.shape} "
                f"like mu, not {values.shape}."
            )
        if not np.isfinite(values).all():
            raise InputError("simulate returned values that are missing or infinite.")
        return values.reshape(mu.shape)
