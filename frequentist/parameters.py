"""Estimates of β and θ for a batch of responses, and the covariance and bias of θ's."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from bayessae.arrays import Array, divide, matrix_root
from bayessae.models.base import Model
from bayessae.models.likelihood import Statistics
from frequentist.scoring import maximise

LIKELIHOODS = ("reml", "ml")
# Replicates need θ only to a small share of its standard error.
_REPLICATE_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Parameters:
    """A batch of fitted parameters. RR' is the covariance of β, with R = `beta_root`."""

    theta: Array
    phi: Array
    beta: Array
    beta_root: Array
    loglik: Array
    converged: Array

    def take(self, rows: Array | slice) -> Parameters:
        return Parameters(*(getattr(self, field.name)[rows] for field in fields(self)))


class _Likelihoods:
    """A model's likelihoods for a batch of responses, in the coordinates made for searching."""

    def __init__(self, model: Model, statistics: Statistics, restricted: bool) -> None:
        self._likelihood, self._space = model.likelihood, model.variances.search
        self._statistics, self._restricted = statistics, restricted
        self.lower, self.upper = self._space.lower, self._space.upper

    def _score(self, point: Array, rows: Array) -> tuple[Array, Array]:
        at = self._likelihood.evaluate(
            self._space.components(point),
            self._statistics.take(rows),
            restricted=self._restricted,
            score=True,
        )
        return at.loglik, at.score

    def evaluate(self, point: Array, rows: Array) -> tuple[Array, Array]:
        loglik, score = self._score(point, rows)
        return loglik, np.einsum("btf,bf->bt", self._space.derivatives(point)[0], score)

    def curvature(self, point: Array, rows: Array) -> Array:
        jacobian, hessian = self._space.derivatives(point)
        matrix = 0.5 * self._likelihood.information(self._space.components(point), jacobian)
        if hessian is None:
            return matrix
        # The information vanishes where the coordinates fold over; their own curvature does not.
        return matrix - np.einsum("...stf,...f->...st", hessian, self._score(point, rows)[1])


def estimate(model: Model, y: Array, method: str, near: Array | None = None) -> Parameters:
    """Fit each response of `y` (batch, n, r).

    Replicates start `near` (batch or 1, t) the values that made them. Otherwise there is one
    response, and the best of several starts is kept.
    """
    statistics, variances = model.likelihood.statistics(y), model.variances
    if method not in LIKELIHOODS:
        theta = model.estimators()[method].estimate(y)
        return at_theta(model, statistics, theta, method, np.ones(len(y), dtype=bool))
    search, starts = variances.search, variances.starts()
    if near is not None:
        # A start on the boundary could be a saddle that scoring never leaves.
        starts = np.broadcast_to(0.98 * near + 0.02 * starts[0], (len(y), near.shape[1]))
    objective = _Likelihoods(model, statistics, method == "reml")
    options = {} if near is None else {"tolerance": _REPLICATE_TOLERANCE}
    point, value, converged = maximise(objective, search.from_theta(starts), **options)
    if near is None:
        best = np.flatnonzero(value + 1e-6 * converged >= (value + 1e-6 * converged).max() - 1e-8)[
            :1
        ]
        point, converged = point[best], converged[best]
    return at_theta(model, statistics, search.to_theta(point), method, converged)


def at_theta(
    model: Model, statistics: Statistics, theta: Array, method: str, converged: Array
) -> Parameters:
    """Complete θ with the generalised least squares β."""
    phi = model.variances.space.components(theta)
    at = model.likelihood.evaluate(phi, statistics, restricted=method == "reml")
    return Parameters(
        theta, phi, at.beta, at.beta_root, at.loglik, converged & np.isfinite(at.loglik)
    )


class Uncertainty(NamedTuple):
    """The error of θ̂, and the directions in φ along which the MSE's terms are derivatives.

    The first t directions D have D'D = Cov(φ̂). The next is the bias of θ̂, and the last is
    ½ tr(C ∇²φ), the further bias of φ̂ where φ is not linear in θ.
    """

    covariance: Array  # (batch, t, t)
    directions: Array  # (batch, t + 2, f)
    held: Array  # (batch, t) parameters too poorly known for any expansion


def uncertainty(model: Model, fitted: Parameters, method: str) -> Uncertainty:
    """C = 2A⁻¹ and bias = −A⁻¹(t + leverage) for the likelihoods; the model's own otherwise."""
    space, likelihood, phi = model.variances.space, model.likelihood, fitted.phi
    jacobian, hessian = space.derivatives(fitted.theta)
    held = np.zeros(fitted.theta.shape, dtype=bool)
    curve = np.zeros_like(phi)
    if method in LIKELIHOODS:
        information = likelihood.information(phi, jacobian)
        inverse = invert(information)
        if hessian is not None:
            # A standard error wider than a correlation's range would make the corrections explode.
            spread = 2 * np.einsum("bii->bi", inverse)
            held = (spread > ((space.upper - space.lower) / 2) ** 2) | (spread == 0)
            inverse = invert(information * ~(held[:, :, None] | held[:, None, :]))
        pull = np.zeros_like(fitted.theta)
        if hessian is not None:
            curve = np.einsum("bst,bstf->bf", inverse, hessian)
            both = np.concatenate([jacobian, curve[:, None]], axis=1)
            pull += likelihood.information(phi, both)[:, -1, :-1]
        if method == "ml":
            full, restricted = (likelihood.traces(phi, restricted=flag) for flag in (False, True))
            pull += np.einsum("btf,bf->bt", jacobian, full - restricted)
        covariance, bias = 2 * inverse, -np.einsum("bst,bt->bs", inverse, pull)
    else:
        covariance, bias = model.estimators()[method].moments(fitted.theta)
    moves = np.concatenate([matrix_root(covariance).mT, bias[:, None]], axis=1) @ jacobian
    return Uncertainty(covariance, np.concatenate([moves, curve[:, None]], axis=1), held)


def invert(information: Array) -> Array:
    """The inverse, in whatever units. A parameter with no information gets zeros."""
    scale = divide(np.asarray(1.0), np.sqrt(np.einsum("...ii->...i", information)))[..., None]
    scale = scale * scale.mT
    values, vectors = np.linalg.eigh(information * scale)
    return vectors / np.maximum(values, 1e-14)[..., None, :] @ vectors.mT * scale
