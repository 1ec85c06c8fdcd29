"""Generalised least squares with a full covariance matrix, and the moments of θ̂."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from bayessae.errors import InputError
from bayessae.numerics.arrays import Array
from frequentist.general.covariances import MatrixFunction
from frequentist.parameters import invert


def numeric(name: str, values: Any, shape: tuple[int | None, ...]) -> Array:
    """A finite array of this shape, where None is any length."""
    try:
        array = np.array(values.toarray() if hasattr(values, "toarray") else values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers.") from None
    fits = array.ndim == len(shape) and all(
        wanted in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
    )
    if not fits or not array.size:
        wanted = ", ".join("any" if length is None else str(length) for length in shape)
        raise InputError(f"{name} must have shape ({wanted}), not {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds missing or infinite values.")
    return array


class Solution:
    """Generalised least squares at one V."""

    def __init__(self, y: Array, x: Array, covariance: Array) -> None:
        if not np.isfinite(covariance).all():
            raise np.linalg.LinAlgError
        root = np.linalg.cholesky(covariance)
        self.precision = cho_solve((root, True), np.eye(len(y)))
        basis, triangle = np.linalg.qr(solve_triangular(root, x, lower=True))
        self.beta_root = solve_triangular(triangle, np.eye(x.shape[1]))
        self.beta_cov = self.beta_root @ self.beta_root.T
        self._leverage = solve_triangular(root.T, basis)
        self.beta = self.beta_root @ (self._leverage.T @ y)
        self.residuals = y - x @ self.beta
        self.solved = self.precision @ self.residuals
        self._logdets = [2 * np.log(np.abs(np.diag(m))).sum() for m in (root, triangle)]

    def loglik(self, *, restricted: bool) -> float:
        df = len(self.solved) - restricted * len(self.beta)
        logdet = self._logdets[0] + restricted * self._logdets[1]
        return float(-0.5 * (df * np.log(2 * np.pi) + logdet + self.residuals @ self.solved))

    def projection(self, *, restricted: bool) -> Array:
        """V⁻¹, or V⁻¹ − V⁻¹XQX'V⁻¹."""
        return self.precision - restricted * self._leverage @ self._leverage.T


@dataclass(frozen=True)
class Dense:
    """The data and the two covariance functions."""

    y: Array
    x: Array
    z: Array
    effects: MatrixFunction
    errors: MatrixFunction
    start: Array
    lower: Array
    upper: Array

    def combine(self, effects: Array, errors: Array) -> Array:
        """ZGZ' + R, or its derivative."""
        return self.z @ effects @ self.z.T + errors

    def at(self, theta: Array) -> Solution:
        return Solution(self.y, self.x, self.combine(self.effects(theta), self.errors(theta)))

    def check(self, theta: Array) -> None:
        self.effects.check(theta)
        self.errors.check(theta)
        try:
            self.at(theta)
        except np.linalg.LinAlgError:
            raise InputError(f"ZG(θ)Z' + R(θ) is singular at θ = {theta}.") from None

    def steps(self, theta: Array, covariance: Array | None = None) -> Array:
        """Difference steps. Where it is known, the standard error gives one free of units."""
        size = np.maximum(np.abs(theta), 0.01 * np.abs(self.start))
        steps = 1e-5 * np.where(size > 1e-3 * (self.start == 0), size, 1)
        if covariance is not None:
            steps = np.clip(3e-4 * np.sqrt(np.diag(covariance)), steps, 1e4 * steps)
        return np.minimum(steps, 1e-4 * (self.upper - self.lower))

    def slopes(self, theta: Array) -> Array:
        steps = self.steps(theta)
        return self.combine(self.effects.slopes(theta, steps), self.errors.slopes(theta, steps))

    def curvatures(self, theta: Array, covariance: Array) -> tuple[Array, Array]:
        """½ tr(C∇²) of G and of R."""
        arguments = (theta, self.steps(theta, covariance), covariance)
        return self.effects.curvature(*arguments), self.errors.curvature(*arguments)

    def information(self, theta: Array) -> Array:
        """A_ab = tr(V⁻¹V_a V⁻¹V_b)."""
        relative = self.at(theta).precision @ self.slopes(theta)
        return np.tensordot(relative, relative.mT, ((1, 2), (1, 2)))

    def moments(self, theta: Array, *, restricted: bool) -> tuple[Array, Array]:
        """The covariance and the bias of the ML or REML estimator."""
        information = self.information(theta)
        inverse = invert(information)
        edge = ((theta <= self.lower) | (theta >= self.upper)).any()
        inflation = np.diag(inverse) * np.diag(information)
        if inflation.max() > 1e9 or (inflation.min() == 0 and not edge):
            raise InputError(
                f"The data cannot identify θ at {theta}: some change of it leaves V as it is."
            )
        at = self.at(theta)
        weights = at.precision @ self.combine(*self.curvatures(theta, 2 * inverse)) @ at.precision
        if not restricted:
            weights += at.precision - at.projection(restricted=True)
        return 2 * inverse, -inverse @ np.tensordot(self.slopes(theta), weights)
