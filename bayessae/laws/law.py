"""What prediction needs to know of a unit, once its covariates and effects are known."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bayessae.data.responses import Responses
from bayessae.errors import InputError, blaming, listing
from bayessae.numerics.arrays import Array, diagonal, divide, matrix_root, skewed_like

# Three points with the first five moments of a standard normal, and their weights.
THREE_POINTS = ((-(3**0.5), 1 / 6), (0.0, 2 / 3), (3**0.5, 1 / 6))


class UnitMoments(NamedTuple):
    """Of a unit's value, in the response's units."""

    mean: Array
    variance: Array
    third: Array  # the third central moment


class TotalMoments(NamedTuple):
    """Of the total of each row's units to predict, in the response's units."""

    mean: Array  # (batch, R, r)
    covariance: Array  # (batch, R, r, r)
    skewness: Array  # (batch, R, r)


class Law(ABC):
    """The distribution of a unit's value, given its linear predictor: x'β plus the effects.

    One object holds a batch of laws, such as one for each posterior draw. `self["name"]` gives a
    parameter of the trace as a column, to go with predictors of shape (batch, units).

    A subclass needs only `draw`, and then every unit of the census is simulated. With `moments`,
    means cost the same for a cell however many units it counts. With `below` and a `resolution`
    too, means and poverty rates come from a summary, at a cost that does not grow with the census.

    >>> import pymc as pm
    >>> class Poisson(bayessae.laws.Law):
    ...     def draw(self, predictor, rng):
    ...         return rng.poisson(np.exp(predictor))
    >>> rooms = bayessae.NestedError("rooms ~ urban", survey, area="district")
    >>> with bayessae.pymc_model(rooms, marginalize=False, likelihood=False) as mine:
    ...     pm.Poisson("y", pm.math.exp(mine["mu"]), observed=mine["y_observed"])
    ...     trace = pm.sample(300, tune=300, chains=2, random_seed=1)
    >>> bayessae.from_pymc(rooms, trace, law=Poisson).predict(census)
    """

    # A change of the predictor over which the law changes smoothly, such as the standard deviation
    # of additive errors. Units whose predictors differ by under half of it are treated together.
    resolution: float | None = None
    # Columns of the census to keep beside the model's, if `draw_jointly` reads its records.
    columns: tuple[str, ...] | None = None
    # Whether `draw_totals` also suits a few units and a skewed total, so that none is simulated.
    draws_any_total = False

    def __init__(self, parameters: Mapping[str, Array], responses: Responses) -> None:
        self.parameters, self.responses = parameters, responses

    def __getitem__(self, name: str) -> Array:
        if name not in self.parameters:
            raise InputError(
                f"The law {type(self).__name__} asks for {name!r}, and the trace has "
                f"{listing(self.parameters, 20)}."
            )
        values = self.parameters[name]
        return values.reshape(len(values), -1)

    @abstractmethod
    def draw(self, predictor: Array, rng: np.random.Generator) -> Array:
        """A value in the response's own units for each predictor, (batch, units)."""

    def moments(self, predictor: Array) -> tuple[Array, ...]:
        """The value's mean and variance; and its third central moment, which `resolution` needs."""
        raise NotImplementedError

    @property
    def has_moments(self) -> bool:
        return type(self).moments is not Law.moments

    def moments_of(self, predictor: Array, records: pd.DataFrame | None) -> list[Array]:
        """`moments` of some rows of a census, checked, each in the predictor's shape."""
        with blaming(f"{type(self).__name__}.moments"):
            return checked_moments(self.moments(predictor), predictor.shape)

    def below(self, line: float | Array, predictor: Array) -> Array:
        """The distribution function: the chance that the value is strictly below `line`."""
        raise NotImplementedError

    def take(self, positions: Array | slice) -> Self:
        """Some laws of the batch."""
        return self._with(lambda values: values[positions])

    def typical(self) -> Self:
        """A batch of one, at the mean parameters."""
        return self._with(lambda values: values.mean(axis=0)[None])

    def _with(self, change: Callable[[Array], Array]) -> Self:
        other = copy.copy(self)
        other.parameters = {name: change(values) for name, values in self.parameters.items()}
        return other

    def resolutions(self) -> Array | None:
        """`resolution` for each response, in the first law of the batch."""
        return None if self.resolution is None else np.array([self.resolution])

    def draw_jointly(
        self, predictor: Array, rng: np.random.Generator, records: pd.DataFrame | None
    ) -> Array:
        """`draw` for all the responses, (batch, r, units)."""
        with blaming(f"{type(self).__name__}.draw"):
            values = np.asarray(self.draw(predictor[:, 0], rng), dtype=float)
        if values.shape != predictor[:, 0].shape or not np.isfinite(values).all():
            raise InputError(
                f"{type(self).__name__}.draw returned values that are missing or infinite, or not "
                "one for each predictor."
            )
        return values[:, None]

    def given(self, k: int, predictor: Array, spread: Array | float) -> Distribution:
        """Of response k in units whose predictors are normal, with the variance `spread`."""
        return _Averaged(self, predictor, spread)

    def draw_totals(
        self, moments: TotalMoments, size: Array, squares: Array, rng: np.random.Generator
    ) -> Array:
        """Totals with these moments, of rows whose units' sizes have this sum and sum of squares.

        They come from the shifted lognormal, which matches all three.
        """
        mean, covariance, skewness = moments
        sd, normal = np.sqrt(diagonal(covariance)), rng.standard_normal(mean.shape)
        if mean.shape[-1] > 1:
            normal = divide((matrix_root(covariance) @ normal[..., None])[..., 0], sd)
        return mean + sd * skewed_like(normal, skewness)


def checked_moments(returned: Any, shape: tuple[int, ...]) -> list[Array]:
    try:
        moments = [np.broadcast_to(np.asarray(one, dtype=float), shape) for one in returned]
    except (TypeError, ValueError):
        moments = []
    is_sound = len(moments) in (2, 3) and all(np.isfinite(one).all() for one in moments)
    if not is_sound or (moments[1] < 0).any():
        raise InputError(
            "moments must return a mean and a variance, and may add a third central moment: each "
            "finite, and a single number or one for each unit. No variance can be negative."
        )
    return moments


class Distribution(ABC):
    """Of the values of some units, element by element."""

    @abstractmethod
    def chance_moments(self) -> UnitMoments:
        """The mean; and the variation about it that is chance, and not the predictors' spread."""

    @abstractmethod
    def shortfall(self, line: float | Array, power: int) -> Array:
        """E[(1 − y/line)^power; y < line]: a poverty rate, gap or severity."""


class _Averaged(Distribution):
    """By three-point quadrature, which suits a spread that is small beside the resolution."""

    def __init__(self, law: Law, predictor: Array, spread: Array | float) -> None:
        self._law, self._predictor, self._sd = law, predictor, np.sqrt(spread)

    def _average(self, function: Callable[[Array], Array]) -> Array:
        parts = (weight * function(self._predictor + z * self._sd) for z, weight in THREE_POINTS)
        return np.asarray(sum(parts))

    def chance_moments(self) -> UnitMoments:
        def stacked(predictor: Array) -> Array:
            if len(moments := self._law.moments_of(predictor, None)) < 3:
                raise InputError(
                    "A law that sets a resolution must give three moments: its method moments "
                    "must also return the third central one."
                )
            return np.array(moments)

        return UnitMoments(*self._average(stacked))

    def shortfall(self, line: float | Array, power: int) -> Array:
        if power:
            raise NotImplementedError("Of the poverty indicators, `below` gives the rate alone.")
        with blaming(f"{type(self._law).__name__}.below"):
            return self._average(lambda predictor: self._law.below(line, predictor))
