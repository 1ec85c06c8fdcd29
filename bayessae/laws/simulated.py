"""The law of a user's `simulate` function."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data.responses import Responses
from bayessae.errors import InputError, listing
from bayessae.laws.law import Law
from bayessae.numerics.arrays import Array


class Simulated(Law):
    """`function(mu, draw, units, rng)` returns the units' values on the model's scale."""

    def __init__(
        self,
        parameters: Mapping[str, Array],
        responses: Responses,
        function: Callable[..., Any],
        columns: tuple[str, ...],
    ) -> None:
        super().__init__(parameters, responses)
        self._function, self.columns = function, columns

    def draw(self, predictor: Array, rng: np.random.Generator) -> Array:
        return self.draw_jointly(predictor[:, None], rng, None)[:, 0]

    def draw_jointly(
        self, predictor: Array, rng: np.random.Generator, records: pd.DataFrame | None
    ) -> Array:
        units = pd.DataFrame(index=range(predictor.shape[-1])) if records is None else records
        modelled = predictor.mT.copy()
        for i, mu in enumerate(modelled if len(units) else ()):
            draw = {name: values[i] for name, values in self.parameters.items()}
            modelled[i] = self._call(mu, draw, units, rng)
        return self.responses.to_units(modelled).mT

    def _call(
        self, mu: Array, draw: Mapping[str, Any], units: pd.DataFrame, rng: np.random.Generator
    ) -> Array:
        given = mu[:, 0] if mu.shape[1] == 1 else mu
        try:
            # A shallow copy, so that a column that the function adds is not there next time.
            values = self._function(given.copy(), draw, units.copy(deep=False), rng)
        except KeyError as error:
            raise InputError(
                f"simulate asked for {error}. A draw has {listing(draw, 20)}, and the units have "
                f"{listing(units.columns, 20)}. Name further columns of the population with "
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
