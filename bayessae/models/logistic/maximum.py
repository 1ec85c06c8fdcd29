"""The maximum likelihood fit. A context's coefficients are integrated out by Laplace's method."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from bayessae.models.logistic.likelihood import LogisticLikelihood, Points
from bayessae.models.logistic.working import WorkingModel
from bayessae.models.variances import Variances
from bayessae.numerics.arrays import Array

_FIRST_SD, LARGEST_SD = 0.5, 6.0  # Of an effect, in log odds.
_STEP, _SETTLED = 1e-4, 1e-3
# A search works in the root of a variance plus the first, in which the likelihood is neither flat
# at zero nor far from a parabola. The second stands for zero, where the slope would be 0/0.
_OFFSET, _SMALLEST = 0.05, 1e-10
# For a search that stalls, without clusters and with them. Under wide effects a group that all
# answers alike is far from normal, and the usual points' slopes disagree with their values.
_FINE_POINTS, _RESTARTS = {1: (75, 1), 2: (31, 31)}, 3


class Maximum(NamedTuple):
    coefficients: Array
    theta: Array
    covariance: Array  # Of the coefficients and then θ.
    loglik: float
    converged: bool


def first_guess(likelihood: LogisticLikelihood, variances: Variances) -> tuple[Array, Array]:
    """The coefficients, and θ."""
    theta = variances.starts()[0].copy()
    theta[: likelihood.levels] = _FIRST_SD**2
    return np.r_[likelihood.regression.start, np.zeros(len(likelihood.block))], theta


def maximise(likelihood: LogisticLikelihood, variances: Variances) -> Maximum:
    search = _Search(likelihood, variances, *first_guess(likelihood, variances))
    point = search.climb()
    if len(likelihood.block):
        # The context's volume rests on the working model, so that is renewed.
        search = _Search(likelihood, variances, *search.parameters(point))
        point = search.climb()
    maximum, points = search.polished(point), _FINE_POINTS[likelihood.depth]
    for _ in range(_RESTARTS):
        if maximum.converged:
            break
        search = _Search(likelihood, variances, maximum.coefficients, maximum.theta, points)
        maximum = search.polished(search.climb(_SETTLED / 100))
        if is_at_limit(maximum.theta[: likelihood.levels]):
            break
    return maximum


def is_at_limit(variances: Array) -> bool:
    return bool(variances.max() >= (0.999 * LARGEST_SD) ** 2)


class _Search:
    """A point holds the coefficients, the effects' variances and the logs of any τ², each in about
    standard errors.
    """

    def __init__(
        self,
        likelihood: LogisticLikelihood,
        variances: Variances,
        start: Array,
        theta: Array,
        points: Points | None = None,
    ) -> None:
        self._likelihood, self._variances, self._start = likelihood, variances, start
        self._working = WorkingModel(likelihood, start, theta, likelihood.prior_of_fit)
        self._root = self._working.conditional(theta[None]).root[0]
        self._size, self._levels = likelihood.size, likelihood.levels
        self._scale = np.ones(len(theta))
        self._scale[: self._levels] = 1 / np.sqrt(len(likelihood.survey.areas))
        self._first = np.r_[0 * start, self._free(theta)]
        self._points = points
        smallest = np.where(np.arange(len(theta)) < self._levels, 0, _SMALLEST)
        ends = np.column_stack([self._free(smallest), self._free(0 * theta + LARGEST_SD**2)])
        self._bounds = np.vstack([np.tile([-np.inf, np.inf], (self._size, 1)), ends])
        self._volumes: dict[bytes, tuple[float, Array]] = {}

    def _free(self, theta: Array) -> Array:
        own, of_context = np.split(theta, [self._levels])
        return np.r_[np.sqrt(own + _OFFSET), np.log(of_context)] / self._scale

    def _theta(self, free: Array) -> Array:
        own, of_context = np.split(free * self._scale, [self._levels], axis=-1)
        return np.concatenate([np.maximum(own**2 - _OFFSET, _SMALLEST), np.exp(of_context)], -1)

    def _slopes(self, theta: Array) -> Array:
        """Of θ, by its part of a point."""
        own, of_context = np.split(theta, [self._levels])
        return np.r_[2 * np.sqrt(own + _OFFSET), of_context] * self._scale

    def parameters(self, point: Array) -> tuple[Array, Array]:
        return self._start + self._root @ point[: self._size], self._theta(point[self._size :])

    def _of_context(self, free: Array) -> tuple[float, Array]:
        """The context's volume and the prior of its variances, with the gradient by differences."""
        if (key := free.tobytes()) not in self._volumes:
            steps = _STEP * np.eye(len(free))
            theta = self._theta(free + np.vstack([0 * free, steps, -steps]))
            penalty = self._variances.penalty(theta)
            assert penalty is not None
            values = self._working.context_volume(theta) + penalty.value
            self._volumes[key] = values[0], np.subtract(*np.split(values[1:], 2)) / (2 * _STEP)
        return self._volumes[key]

    def _loss(self, point: Array) -> tuple[float, Array]:
        """Minus what is maximised, with its gradient."""
        likelihood, (coefficients, theta) = self._likelihood, self.parameters(point)
        free, prior, levels = point[self._size :], likelihood.prior_of_fit, self._levels
        at = likelihood.expand(coefficients, likelihood.sds(theta), self._points)
        own, context = np.split(coefficients, [likelihood.fixed])
        pull = context / likelihood.context_variances(theta)
        value = at.loglik + prior.log_density(own) - context @ pull / 2
        score = at.score + np.r_[prior.slope(own), -pull]
        by_variances = at.by_sd[:levels] / (2 * np.sqrt(theta[:levels]))
        by_blocks = np.bincount(likelihood.block, pull**2) / 2
        by_theta = np.r_[by_variances, by_blocks] * self._slopes(theta)
        if len(context):
            volume, slope = self._of_context(free)
            value, by_theta = value + volume, by_theta + slope
        return -float(value), -np.r_[score @ self._root, by_theta]

    def climb(self, tolerance: float = _SETTLED) -> Array:
        options, bounds = {"maxcor": 30, "ftol": 1e-13, "gtol": tolerance}, self._bounds
        found = minimize(
            self._loss, self._first, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return np.asarray(found.x)

    def polished(self, point: Array) -> Maximum:
        """Newton steps with the curvature, which the covariance needs anyway."""
        likelihood, levels, gradient = self._likelihood, self._levels, self._loss(point)[1]
        is_free = np.ones(len(point), dtype=bool)
        is_free[self._size :][:levels] = self.parameters(point)[1][:levels] > _SMALLEST
        steps = _STEP * np.eye(len(point))[is_free]
        hessian = np.array([self._loss(point + one)[1] - gradient for one in steps])[:, is_free]
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / (2 * _STEP))
        inverse = np.zeros((len(point), len(point)))
        inverse[np.ix_(is_free, is_free)] = axes / np.maximum(curvatures, 1e-6) @ axes.T
        for _ in range(3):
            moved = (point - inverse @ gradient).clip(*self._bounds.T)
            nearer = self._loss(moved)[1]
            if np.abs(nearer[is_free]).max() < np.abs(gradient[is_free]).max():
                point, gradient = moved, nearer
        coefficients, theta = self.parameters(point)
        jacobian = block_diag(self._root, np.diag(self._slopes(theta)))
        theta[:levels] *= theta[:levels] > _SMALLEST
        loglik = likelihood.loglik(coefficients[None], likelihood.sds(theta[None]), self._points)[0]
        if len(context := coefficients[likelihood.fixed :]):
            loglik += self._working.context_volume(theta[None])[0]
            loglik -= context @ (context / likelihood.context_variances(theta)) / 2
        # A variance of zero is a maximum only if the likelihood falls from there.
        is_top = gradient @ inverse @ gradient < 1e-3 and (gradient[~is_free] > -0.03).all()
        converged = bool(is_top) and not is_at_limit(theta[:levels])
        return Maximum(coefficients, theta, jacobian @ inverse @ jacobian.T, loglik, converged)
