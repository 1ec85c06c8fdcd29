"""The likelihood of `kernels.evaluate` for a design with many columns, as a context makes.

That kernel's loops cost rows × columns² each time. Here the rows of single values that share a
variance have their cross-product worked out once, and the other rows go to BLAS.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bayessae.numerics.arrays import Array, diagonal, sum_by

_FEWEST_SUMMED = 8  # Fewer rows cost less than reading their cross-product.


class _Part(NamedTuple):
    """The patterns whose rows have k values."""

    basis: Array  # (patterns, k, k, f + 1)
    df: Array  # (patterns,)
    pattern: Array  # (rows,)
    at: Array  # (rows, k) positions among the values
    x: Array  # (rows, k, p)
    products: Array | None  # (patterns, p²) if they are worked out once


class WideLikelihood:
    """The arrays are those of `kernels.evaluate`."""

    def __init__(self, layout: Array, df: Array, basis: Array, x: Array) -> None:
        sizes, rows = layout.T
        first, entry = (np.cumsum(one) - one for one in (sizes * rows, sizes**2))
        is_summed = (sizes == 1) & (rows >= _FEWEST_SUMMED)
        self._x, self._parts = x, []
        for k, summed in sorted(set(zip(sizes.tolist(), is_summed.tolist(), strict=True))):
            own = np.flatnonzero((sizes == k) & (is_summed == summed))
            spans = [np.arange(first[i], first[i] + k * rows[i]) for i in own]
            index, products = np.concatenate(spans).reshape(-1, k), None
            if summed:
                products = np.array([(x[span].T @ x[span]).ravel() for span in spans])
            bases = basis[entry[own, None] + np.arange(k * k)].reshape(len(own), k, k, -1)
            pattern = np.arange(len(own)).repeat(rows[own])
            self._parts.append(_Part(bases, df[own], pattern, index, x[index], products))

    def evaluate(
        self, phi: Array, y: Array, *, restricted: bool, score: bool
    ) -> tuple[float, Array, Array, Array]:
        """For one φ: the log likelihood, its gradient, the coefficients and their root."""
        try:
            return self._evaluate(phi, y, restricted, score)
        except np.linalg.LinAlgError:  # Outside the space.
            p = self._x.shape[1]
            shapes = (len(phi) * score, p, (p, p))
            gradient, beta, root = (np.full(shape, np.nan) for shape in shapes)
            return np.nan, gradient, beta, root

    def _evaluate(
        self, phi: Array, y: Array, restricted: bool, score: bool
    ) -> tuple[float, Array, Array, Array]:
        x, p, deviance = self._x, self._x.shape[1], 0.0
        information, inverses = np.zeros((p, p)), []
        solved: list[Array | None] = []
        for part in self._parts:
            covariance = part.basis @ np.append(phi, 1)
            deviance += 2 * part.df @ np.log(diagonal(np.linalg.cholesky(covariance))).sum(axis=1)
            inverses.append(inverse := np.linalg.inv(covariance))
            if part.products is None:
                solved.append(whole := inverse[part.pattern] @ part.x)
                information += part.x.reshape(-1, p).T @ whole.reshape(-1, p)
            else:
                solved.append(None)
                information += (inverse.ravel() @ part.products).reshape(p, p)
        root = lapack.dtrtri(np.linalg.cholesky(information), lower=1)[0]
        beta = root.T @ (root @ (self._solve(inverses, y) @ x))
        residuals = y - x @ beta
        weighted = self._solve(inverses, residuals)
        deviance += residuals @ weighted - 2 * restricted * np.log(diagonal(root)).sum()
        gradient = np.zeros(len(phi) * score)
        if score:
            covariance = root.T @ root * restricted
            for part, inverse, own in zip(self._parts, inverses, solved, strict=True):
                gradient += _score(part, inverse, own, weighted[part.at], covariance)
        return -deviance / 2, gradient, beta, root

    def _solve(self, inverses: list[Array], values: Array) -> Array:
        """V⁻¹ values."""
        solved = np.empty(len(values))
        for part, inverse in zip(self._parts, inverses, strict=True):
            solved[part.at] = np.vecdot(inverse[part.pattern], values[part.at][:, None])
        return solved


def _score(
    part: _Part, inverse: Array, solved: Array | None, weighted: Array, covariance: Array
) -> Array:
    """½ tr(B_a (V⁻¹(rr' + XQX')V⁻¹ − V⁻¹)), given V⁻¹X as `solved` and V⁻¹r as `weighted`."""
    of_rows = weighted[:, :, None] * weighted[:, None]
    middle = -part.df[:, None, None] * inverse
    if solved is None:
        middle += inverse**2 * (part.products @ covariance.ravel())[:, None, None]
    else:
        spread = solved.reshape(-1, len(covariance)) @ covariance
        of_rows += spread.reshape(solved.shape) @ solved.mT
    middle += sum_by(of_rows[None], part.pattern, len(middle))[0]
    return 0.5 * np.tensordot(middle, part.basis[..., :-1], 3)
