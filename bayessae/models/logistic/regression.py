"""The coefficients without effects: their coordinates, their weak prior, and separation."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.special import expit, log_expit, logit

from bayessae.models.logistic.kernels import SAFE_STEP
from bayessae.numerics.arrays import Array

# Of the log odds of a category, about those of the whole survey. It leaves shares 400 times as
# high or as low within two standard deviations.
WEAK_SD = 3
_MOST_STEPS = 60
_LARGEST_LOSS = 5  # In one unit's log likelihood, at one step.


class NormalPrior(NamedTuple):
    """Its log density is pull'b − b'(precision)b/2, up to a constant. Zeros make it flat."""

    precision: Array
    pull: Array

    def log_density(self, b: Array) -> Array:
        return np.vecdot(b, self.pull - b @ self.precision / 2)

    def slope(self, b: Array) -> Array:
        return self.pull - b @ self.precision


class Regression:
    """It works in coefficients b of an orthogonal `basis`, and β is `back` @ b.

    Covariates of any size and centre then cost no digits.
    """

    def __init__(self, x: Array, y: Array, weights: Array) -> None:
        basis, triangle = qr(x, mode="economic")
        # QR leaves signs open, and seeded draws would follow them.
        scale = np.sign(np.diag(triangle)) * np.sqrt(len(x))
        self.basis, self.forward = np.ascontiguousarray(basis * scale), triangle / scale[:, None]
        self.back = solve_triangular(self.forward, np.eye(len(scale)))
        self._y, self._weights = y, weights
        self.flat = NormalPrior(np.zeros(triangle.shape), np.zeros(len(scale)))
        # Each unit's log odds get a share of the prior in proportion to its leverage. So it does
        # not depend on the covariates' units or baselines, and a rare category gets as much as any.
        weighted = self.basis.T * np.vecdot(basis, basis) / WEAK_SD**2
        overall = logit(np.average(y, weights=weights))
        self.weak = NormalPrior(weighted @ self.basis, weighted.sum(axis=1) * overall)
        self.start = self._fitted(self.weak, self.basis.mean(axis=0) * overall)[0]

    @property
    def residuals(self) -> Array:
        return self._y - expit(self.basis @ self.start)

    def unbounded(self) -> Array:
        """Which of β run off to infinity, because the covariates separate cases from the others."""
        sizes = np.abs(self.back @ self._fitted(self.flat, self.start)[1])
        sizes *= np.linalg.norm(self.forward, axis=0)
        return sizes > max(1e-3 * sizes.max(), 1e-5)

    def _fitted(self, prior: NormalPrior, b: Array) -> tuple[Array, Array]:
        """Newton's method. Its last step is next to nothing, or points where β runs off."""
        step = np.zeros(len(b))
        for _ in range(_MOST_STEPS):
            chance = expit(self.basis @ b)
            information = self.basis.T * (self._weights * chance * (1 - chance)) @ self.basis
            score = self._weights * (self._y - chance) @ self.basis + prior.slope(b)
            if np.linalg.eigvalsh(information + prior.precision)[0] < 1e-9:
                break
            step = np.linalg.solve(information + prior.precision, score)
            b = b + self._share_to_take(prior, b, step) * step
            if np.abs(step).max() < 1e-7:
                break
        return b, step

    def _share_to_take(self, prior: NormalPrior, b: Array, step: Array) -> float:
        """A whole step can throw a small group so far past its rate that it never returns.

        So it is halved until no unit is left much worse fitted. Far into a covariate's tail the
        chances are 0 or 1, and a long step is harmless.
        """
        sign = 2 * self._y - 1
        margins, moves, share = sign * (self.basis @ b), sign * (self.basis @ step), 1.0
        longest = np.abs(moves).max()
        if longest <= SAFE_STEP:
            return share
        before = log_expit(margins)
        while share * longest > SAFE_STEP:
            gains = log_expit(margins + share * moves) - before
            of_prior = prior.log_density(b + share * step) - prior.log_density(b)
            if self._weights @ gains + of_prior > 0 and gains.min() > -_LARGEST_LOSS:
                break
            share /= 2
        return share
