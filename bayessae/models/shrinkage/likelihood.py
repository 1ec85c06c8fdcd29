"""The likelihood with the shrunken coefficients integrated out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayessae.models.likelihood import Evaluation, Statistics
from bayessae.models.strata_likelihood import StrataLikelihood
from bayessae.numerics.arrays import Array, diagonal, divide

_STEP = 1e-5  # In standard errors.


class ShrunkenLikelihood(StrataLikelihood):
    """The restricted likelihood integrates over every column, so it needs nothing new.

    With responses of zero, it is minus half the log determinant of what it integrates over. That
    gives log|V| from the shrunken columns alone, and from it the full likelihood and information.
    """

    def evaluate(
        self, phi: Array, statistics: Statistics, *, restricted: bool, score: bool = False
    ) -> Evaluation:
        found = super().evaluate(phi, statistics, restricted=True, score=score)
        if restricted:
            return found
        with_beta = self._determinant(phi, None, score)
        without = self._determinant(phi, self._shrunken, score)
        loglik = found.loglik - self.constant(True) + self.constant(False)
        with np.errstate(invalid="ignore"):
            loglik = np.nan_to_num(loglik + without[0] - with_beta[0], nan=-np.inf, neginf=-np.inf)
        return replace(found, loglik=loglik, score=found.score + without[1] - with_beta[1])

    @property
    def _shrunken(self) -> int:
        """The number of their columns, which come before those of β."""
        return self.columns - len(self._back)

    def _determinant(self, phi: Array, columns: int | None, score: bool) -> tuple[Array, Array]:
        return self._run(phi, np.zeros((1, self._value_count)), True, score, columns)[:2]

    def information(self, phi: Array, directions: Array) -> Array:
        """The derivative of tr(V⁻¹V_a) along b is −tr(V⁻¹V_a V⁻¹V_b)."""
        # The information for known coefficients is larger, so it gives a step that is safe.
        known = diagonal(super().information(phi, directions))
        steps = divide(np.asarray(_STEP), np.sqrt(known))[..., None]
        points = np.concatenate([phi[:, None], phi[:, None] + steps * directions], axis=1)
        score = self._determinant(points.reshape(-1, phi.shape[1]), self._shrunken, True)[1]
        score = score.reshape(points.shape)
        found = divide(score[:, 1:] - score[:, :1], steps) @ directions.mT
        return found + found.mT
