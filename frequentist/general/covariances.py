"""The user's G(θ) and R(θ), and their derivatives by finite differences."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from bayessae.errors import InputError
from bayessae.numerics.arrays import Array


class MatrixFunction:
    """A covariance matrix as a function of θ, never evaluated outside θ's bounds."""

    def __init__(
        self, name: str, function: Callable[[Array], Any], size: int, lower: Array, upper: Array
    ) -> None:
        if not callable(function):
            raise InputError(f"{name} must be a function of θ that returns a matrix.")
        self._name, self._function, self._size = name, function, size
        self._lower, self._upper = lower, upper

    def __call__(self, theta: Array) -> Array:
        matrix = self._function(theta.copy())
        matrix = np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, dtype=float)
        if matrix.shape == (self._size,):
            return np.diag(matrix)
        if matrix.shape != (self._size, self._size):
            raise InputError(
                f"{self._name}(θ) must return a {self._size} × {self._size} matrix or its "
                f"diagonal, not shape {matrix.shape}."
            )
        return matrix

    def check(self, theta: Array) -> None:
        matrix = self(theta)
        slack = 1e-8 * np.abs(matrix).max()
        valid = np.isfinite(matrix).all() and np.abs(matrix - matrix.T).max() <= slack
        if not valid or np.linalg.eigvalsh(matrix)[0] < -slack:
            raise InputError(
                f"{self._name}(θ) is not a covariance matrix (finite, symmetric, with no negative "
                f"eigenvalue) at θ = {theta}. Set bounds= so that it always is."
            )

    def slopes(self, theta: Array, steps: Array) -> Array:
        """First derivatives (t, size, size), to second order also on a bound."""
        slopes = []
        for step, move in zip(steps, np.diag(steps), strict=True):
            if (theta - move >= self._lower).all() and (theta + move <= self._upper).all():
                slopes.append((self(theta + move) - self(theta - move)) / (2 * step))
            else:
                sign = 1 if (theta + 2 * move <= self._upper).all() else -1
                near, far = self(theta + sign * move), self(theta + 2 * sign * move)
                slopes.append(sign * (4 * near - far - 3 * self(theta)) / (2 * step))
        return np.array(slopes)

    def curvature(self, theta: Array, steps: Array, covariance: Array) -> Array:
        """½ Σ_ab C_ab ∂²/∂θ_a∂θ_b."""
        centre = np.clip(theta, self._lower + 2 * steps, self._upper - 2 * steps)
        moves = np.diag(steps)
        total = np.zeros((self._size, self._size))
        for a, b in zip(*np.tril_indices(len(theta)), strict=True):
            plus, minus = moves[a] + moves[b], moves[a] - moves[b]
            second = self(centre + plus) + self(centre - plus)
            second -= self(centre + minus) + self(centre - minus)
            total += covariance[a, b] * (1 + (a != b)) * second / (8 * steps[a] * steps[b])
        return total
