"""Least squares with an intercept for each group."""

from __future__ import annotations

import numpy as np
from scipy.linalg import qr

from bayessae.numerics.arrays import Array, sum_by


class Within:
    """The variation of covariates `x` (n, q) inside groups, where no group's effect plays a part.

    `df` is the number of observations less the groups and the rank of that variation.
    """

    def __init__(self, x: Array, group: Array) -> None:
        self._group, self._sizes = group, np.bincount(group)
        # An orthonormal design makes the rank free of the covariates' units and origins.
        orthonormal = qr(x, mode="economic", check_finite=False)[0]
        basis, triangle = qr(self._centred(orthonormal.T).T, mode="economic", check_finite=False)
        vectors, lengths, _ = np.linalg.svd(triangle, full_matrices=False)
        self._basis = basis @ vectors[:, lengths > 1e-9]
        self.df = len(x) - len(self._sizes) - self._basis.shape[1]

    def _centred(self, values: Array) -> Array:
        return (
            values - (sum_by(values, self._group, len(self._sizes)) / self._sizes)[:, self._group]
        )

    def residuals(self, values: Array) -> Array:
        """What the groups and the covariates leave of `values` (batch, n)."""
        centred = self._centred(values)
        return centred - centred @ self._basis @ self._basis.T
