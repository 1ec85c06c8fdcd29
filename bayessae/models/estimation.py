"""Maximising a model's likelihood over its variance parameters."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayessae.models.likelihood import Likelihood, Statistics
from bayessae.models.variances import Penalty, Variances
from bayessae.numerics.arrays import Array
from bayessae.numerics.scoring import Maximum, maximise

# Replicates need θ only to a small share of its standard error.
_REPLICATE_TOLERANCE = 1e-8
# With so many observations the likelihood is steep enough for the best start alone to be followed.
_MANY = 5000


class _Likelihoods:
    """A model's likelihoods for a batch of responses, in the coordinates made for searching."""

    def __init__(
        self,
        likelihood: Likelihood,
        variances: Variances,
        statistics: Statistics,
        restricted: bool,
        penalty: Callable[[Array], Penalty] | None,
    ) -> None:
        self._likelihood, self._space = likelihood, variances.search
        self._terms = [variances.penalty, *filter(None, [penalty])]
        self._statistics, self._restricted = statistics, restricted
        self.lower, self.upper = self._space.lower, self._space.upper

    def _score(self, point: Array, rows: Array, score: bool = True) -> tuple[Array, Array]:
        phi, statistics = self._space.components(point), self._statistics.take(rows)
        at = self._likelihood.evaluate(phi, statistics, restricted=self._restricted, score=score)
        loglik, gradient = at.loglik, at.score
        for value, slope, _ in self._penalties(phi):
            loglik, gradient = loglik + value, gradient + slope if score else gradient
        return loglik, gradient

    def _penalties(self, phi: Array) -> list[Penalty]:
        return [found for term in self._terms if (found := term(phi)) is not None]

    def values(self, point: Array) -> Array:
        """Those of the first response."""
        return self._score(point, np.zeros(len(point), dtype=int), score=False)[0]

    def evaluate(self, point: Array, rows: Array) -> tuple[Array, Array]:
        loglik, score = self._score(point, rows)
        return loglik, np.einsum("btf,bf->bt", self._space.derivatives(point)[0], score)

    def curvature(self, point: Array, rows: Array) -> Array:
        jacobian, hessian = self._space.derivatives(point)
        phi, statistics = self._space.components(point), self._statistics.take(rows)
        matrix = self._likelihood.curvature(phi, jacobian, statistics)
        for penalty in self._penalties(phi):
            matrix = matrix + jacobian @ penalty.curvature @ jacobian.mT
        if hessian is None:
            return matrix
        # The information vanishes where the coordinates fold over; their own curvature does not.
        return matrix - np.einsum("...stf,...f->...st", hessian, self._score(point, rows)[1])


def best_variances(
    likelihood: Likelihood,
    variances: Variances,
    statistics: Statistics,
    *,
    restricted: bool,
    near: Array | None = None,
    penalty: Callable[[Array], Penalty] | None = None,
) -> Maximum:
    """The best θ (batch, t), and the log likelihood there.

    Replicates start `near` (batch or 1, t) the values that made them. Otherwise there is one
    response, and the best of several starts is kept.
    """
    search, starts = variances.search, variances.starts()
    objective = _Likelihoods(likelihood, variances, statistics, restricted, penalty)
    if near is not None:
        # A start on the boundary could be a saddle that scoring never leaves.
        shape = (len(statistics.values), near.shape[1])
        starts = np.broadcast_to(0.98 * near + 0.02 * starts[0], shape)
        point, value, converged = maximise(
            objective, search.from_theta(starts), _REPLICATE_TOLERANCE
        )
        return Maximum(search.to_theta(point), value, converged)
    points = search.from_theta(starts)
    if likelihood.is_costly and likelihood.observations > _MANY:
        points = points[[objective.values(points).argmax()]]
    point, value, converged = maximise(objective, points)
    if len(others := _other_hills(objective, variances, point[value.argmax()])):
        further = maximise(objective, others)
        point, value, converged = map(
            np.concatenate, zip((point, value, converged), further, strict=True)
        )
    merit = value + 1e-6 * converged
    best = np.flatnonzero(merit >= merit.max() - 1e-8)[:1]
    return Maximum(search.to_theta(point[best]), value[best], converged[best])


def _other_hills(objective: _Likelihoods, variances: Variances, best: Array) -> Array:
    """Starts at the other peaks that a scan along each effect's variance shows.

    Very unequal sampling variances or sample sizes give a likelihood several of those.
    """
    hills = []
    for i, rungs in variances.scans():
        points = np.tile(best, (len(rungs) + 1, 1))
        points[:, i] = np.sort(np.r_[rungs, best[i]])
        value = np.r_[-np.inf, objective.values(points), -np.inf]
        peak = (value[1:-1] > value[:-2] + 1e-7) & (value[1:-1] > value[2:] + 1e-7)
        hills += list(points[peak & (points[:, i] != best[i])])
    return np.array(hills)
