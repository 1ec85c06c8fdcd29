"""What a likelihood provides, and the orthonormal design that each works in."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from bayessae.data.observations import Survey
from bayessae.numerics.arrays import Array


class Statistics(NamedTuple):
    """All that the likelihood needs of a batch of responses."""

    values: Array  # (batch, values), less the least squares fit
    offset: Array  # (batch, p) that fit, on the orthonormal design

    def take(self, rows: Array) -> Statistics:
        return self if len(self.values) == 1 else Statistics(self.values[rows], self.offset[rows])


@dataclass(frozen=True)
class Evaluation:
    """The likelihood at a batch of φ, with the best β and R where RR' is its covariance."""

    loglik: Array  # (batch,)
    beta: Array  # (batch, p)
    beta_root: Array  # (batch, p, p)
    score: Array  # (batch, f)


class Likelihood(ABC):
    """The likelihood of one sample's design, for any responses and variances.

    With `beta_prior` = (means, standard deviations), each finite one is an extra observation.
    """

    is_costly = False  # Whether a sampler should be given a table of it.

    def __init__(self, survey: Survey, beta_prior: tuple[Array, Array] | None) -> None:
        # An orthonormal design keeps covariates of any size and centre from costing digits. It is
        # kept in two factors, since in full it would grow with the square of the responses.
        self._bases, triangles, made = [], [], dict[bytes, tuple[Array, Array]]()
        for place, seen in zip(survey.design.placement, survey.seen.T, strict=True):
            used = place.any(axis=1)
            # Responses with the same covariates and rows share one basis.
            if (same := used.tobytes() + seen.tobytes()) not in made:
                made[same] = qr(survey.x[:, used] * seen[:, None], mode="economic")
            basis, triangle = made[same]
            self._bases.append(basis)
            triangles.append(triangle @ place[used])
        mix, triangle = np.linalg.qr(np.vstack(triangles))
        # QR leaves signs open, and seeded draws of β would follow them.
        signs = np.sign(np.diag(triangle))
        self._mixes = np.vsplit(
            mix * signs, np.cumsum([len(one) for one in triangles[:-1]], dtype=int)
        )
        self._back = solve_triangular(triangle * signs[:, None], np.eye(len(signs)))
        self._log_scale = np.log(np.abs(np.diag(triangle))).sum()
        self.observations = int(survey.seen.sum())
        self.columns = len(signs)  # All that an evaluation solves for, which sets its cost.

        self._prior_rows, self._prior_values = np.zeros((0, len(signs))), np.zeros(0)
        if beta_prior is not None and (proper := np.isfinite(beta_prior[1])).any():
            means, sds = (values[proper] for values in beta_prior)
            self._prior_rows, self._prior_values = self._back[proper] / sds[:, None], means / sds

    def _project(self, y: Array) -> Array:
        """Responses (batch, n, r) to their coefficients on the orthonormal design, (batch, p)."""
        parts = zip(np.moveaxis(y, -1, 0), self._bases, self._mixes, strict=True)
        return np.asarray(sum(own @ basis @ mix for own, basis, mix in parts))

    def _fitted(self, coefficients: Array) -> Array:
        """From coefficients on the orthonormal design to values (batch, n, r)."""
        parts = zip(self._bases, self._mixes, strict=True)
        fitted = [coefficients @ mix.T @ basis.T for basis, mix in parts]
        return fitted[0][..., None] if len(fitted) == 1 else np.stack(fitted, axis=-1)

    def least_squares(self, y: Array) -> Array:
        """The ordinary least squares coefficients, (batch, p)."""
        return self._project(y) @ self._back.T

    def constant(self, restricted: bool) -> float:
        """What working in the orthonormal design, and without 2π, leaves out."""
        df = self.observations - restricted * len(self._back)
        return float(-0.5 * df * np.log(2 * np.pi) - restricted * self._log_scale)

    @abstractmethod
    def statistics(self, y: Array) -> Statistics:
        """Reduce responses (batch, n, r) to their sufficient statistics."""

    @abstractmethod
    def evaluate(
        self, phi: Array, statistics: Statistics, *, restricted: bool, score: bool = False
    ) -> Evaluation:
        """The log likelihood at each row of φ. It is −∞ where V is not positive definite."""

    @abstractmethod
    def information(self, phi: Array, directions: Array) -> Array:
        """A_ab = tr(V⁻¹V_a V⁻¹V_b), twice the Fisher information, along (batch, d, f)."""

    def curvature(self, phi: Array, directions: Array, statistics: Statistics) -> Array:
        """An approximation to minus the Hessian that is good enough to steer a search."""
        return 0.5 * self.information(phi, directions)

    def coefficients(self, phi: Array, statistics: Statistics) -> tuple[Array, Array]:
        """The `beta` and `beta_root` of `evaluate`, for one response."""
        found = self.evaluate(phi, statistics, restricted=True)
        return found.beta, found.beta_root

    def traces(self, phi: Array, *, restricted: bool) -> Array:
        """tr(V⁻¹B_a), or if restricted tr(PB_a) with P = V⁻¹ − V⁻¹XQX'V⁻¹: (batch, f)."""
        nothing = Statistics(np.zeros((1, self._value_count)), np.zeros((1, len(self._back))))
        return -2 * self.evaluate(phi, nothing, restricted=restricted, score=True).score

    _value_count: int  # The width of `Statistics.values`.
