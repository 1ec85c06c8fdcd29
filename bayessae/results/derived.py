"""A user's function of an area's means: calling it on arrays, and the delta method."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from difflib import SequenceMatcher
from inspect import Parameter, signature
from typing import Any

import numpy as np
import pandas as pd

from bayessae.errors import InputError, blaming, listing, suggestion
from bayessae.numerics.arrays import Array, diagonal, divide
from bayessae.numerics.values import Values, normal_quantile


class _Means(tuple[Any, ...]):
    """The responses' means, by position or by name."""

    names: Sequence[str]

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            if key not in self.names:
                raise InputError(
                    f"There is no response {key!r}, only {listing(self.names)}."
                    f"{suggestion(key, self.names)}"
                )
            key = self.names.index(key)
        return super().__getitem__(key)


def vectorised(function: Callable[..., Any], names: Sequence[str]) -> Callable[[Array], Array]:
    """The function as one from (..., r) to (...)."""
    try:
        parameters = signature(function).parameters.values()
    except ValueError:
        parameters = {}.values()
    variadic = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    wanted = [p.name for p in parameters if p.default is p.empty and p.kind not in variadic]

    if len(wanted) == len(names) > 1 and not set(wanted) <= set(names):
        _check_order(wanted, names)

    def call(values: Any) -> Any:
        means = _Means(values)
        means.names = names
        if wanted and set(wanted) <= set(names):
            return function(*(means[name] for name in wanted))
        if len(wanted) == len(names) > 1:
            return function(*means)
        if len(wanted) > 1:
            raise InputError(
                f"The function takes {listing(wanted)}, but the responses are {listing(names)}."
            )
        return function(means)

    def apply(values: Array) -> Array:
        with np.errstate(all="ignore"), blaming("The function to derive"):
            flat = values.reshape(-1, len(names))
            first = call(flat[0])
            if np.size(first) != 1:
                raise InputError("The function must return one number for an area.")
            try:
                result = np.asarray(call(flat.T), dtype=float).ravel()
                # A function written for single numbers may run on arrays and mean something else.
                if len(result) == len(flat) and np.allclose(result[0], first, 1e-9, 0):
                    return result.reshape(values.shape[:-1])
            except (TypeError, ValueError):
                pass
            return np.array([call(row) for row in flat], dtype=float).reshape(values.shape[:-1])

    return apply


def _check_order(parameters: Sequence[str], names: Sequence[str]) -> None:
    """Arguments go by position only if no name suggests another order."""
    folded = [name.casefold() for name in names]
    for position, parameter in enumerate(map(str.casefold, parameters)):
        likeness = [_likeness(parameter, name) for name in folded]
        if max(likeness) >= 0.6 and max(likeness) > likeness[position]:
            raise InputError(
                f"The function takes {listing(parameters)}, but the responses are "
                f"{listing(names)}, in that order. Name its arguments as the responses, or write "
                f"lambda m: m[{names[0]!r}] and so on."
            )


def _likeness(one: str, other: str) -> float:
    starts = one.startswith(other) or other.startswith(one)
    inside = min(len(one), len(other)) > 2 and (one in other or other in one)
    return max(SequenceMatcher(None, one, other).ratio(), 0.7 * (starts or inside))


def delta_method(
    apply: Callable[[Array], Array],
    means: Array,
    covariance: Array,
    sensitivity: Array | None,
    level: float,
) -> Values:
    """The estimate, its MSE and its interval, from means (areas, r) and their MSE matrices."""
    step = 1e-4 * np.sqrt(diagonal(covariance))
    moves = step[:, :, None] * np.eye(means.shape[1])
    gradient = divide(apply(means[:, None] + moves) - apply(means[:, None] - moves), 2 * step)
    mse = np.maximum(np.einsum("ak,akl,al->a", gradient, covariance, gradient), 0)
    z: Array | float = normal_quantile(level)
    if sensitivity is not None:
        slope = np.einsum("ak,akld,al->ad", gradient, sensitivity, gradient)
        z = corrected_quantile(level, (slope**2).sum(axis=-1), mse)
    return Values.symmetric(apply(means), mse, z)


def corrected_quantile(level: float, variance_of_g1: Array, reference: Array) -> Array:
    """z(1 + h), with Kubokawa's h = (z² + 1) Var(ĝ1) / (8 reference²)."""
    z = normal_quantile(level)
    return z * (1 + (z**2 + 1) / 8 * divide(variance_of_g1, reference**2))


def check_finite(finite: Array, index: pd.DataFrame) -> None:
    if not finite.all():
        raise InputError(
            f"The function is infinite or undefined for {listing(index['area'][~finite].unique())}."
        )
