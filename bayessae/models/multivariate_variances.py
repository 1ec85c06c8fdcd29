"""The two forms of the multivariate model's covariance matrices. Both are linear in θ."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import eigh

from bayessae.models.variances import SMALLEST_ERROR_SHARE, Component, Space, Variances
from bayessae.numerics.arrays import Array, chunks, diagonal

_SINGULAR = 1e-8


class SharedVariances(Variances):
    """θ holds σv² and the eigenvalues of Σ: σe²(1 + (r − 1)ϱ) once and σe²(1 − ϱ) for the rest.

    In these, the limits on ϱ are simple bounds. One response has only the first eigenvalue.
    """

    def __init__(self, residual: Array) -> None:
        self._r = len(residual)
        super().__init__(("var_area", *["var_error"] * min(self._r, 2)), residual)

    @staticmethod
    def bases(r: int) -> tuple[Array, Array]:
        """The bases of the area effect's variance and of Σ."""
        size, mean = 3 if r > 1 else 2, np.full((r, r), 1 / r)
        return np.eye(size)[0][:, None, None], np.array([0 * mean, mean, np.eye(r) - mean][:size])

    def starts(self) -> Array:
        shares = np.array([[0.3, 0.7, 0.7], [0.02, 1, 1], [0.9, 0.1, 0.1]])
        return shares[:, : len(self.names)] * self.residual.mean()

    def noise(self, theta: Array) -> Array:
        return (theta[..., 1] + (self._r - 1) * theta[..., -1]) / self._r

    def named(self, theta: Array) -> dict[str, Array]:
        named = {"var_area": theta[..., 0], "var_error": self.noise(theta)}
        if self._r > 1:
            named["error_correlation"] = 1 - theta[..., 2] / named["var_error"]
        named["area_cov"] = theta[..., 0, None, None] * np.ones((self._r, self._r))
        named["error_cov"] = np.tensordot(theta, self.bases(self._r)[1], 1)
        return named

    def from_named(self, values: Mapping[str, Any]) -> Array:
        return self.compose(values)

    def priors(self) -> tuple[Component, ...]:
        scale = self.residual.mean()
        variances = tuple(Component(name, name, scale) for name in ("var_area", "var_error"))
        if self._r == 1:
            return variances
        name = "error_correlation"
        return (*variances, Component(name, name, lowest=-1 / (self._r - 1)))

    def compose(self, values: Mapping[str, Any], xp: Any = np) -> Any:
        area, error = values["var_area"], values["var_error"]
        if self._r == 1:
            return xp.stack([area, error], axis=-1)
        rho = values["error_correlation"]
        return xp.stack([area, error * (1 + (self._r - 1) * rho), error * (1 - rho)], axis=-1)


def _symmetric_basis(r: int) -> Array:
    """One symmetric 0/1 matrix for each entry of the lower triangle."""
    rows, columns = np.tril_indices(r)
    basis = np.zeros((len(rows), r, r))
    basis[np.arange(len(rows)), rows, columns] = basis[np.arange(len(rows)), columns, rows] = 1
    return basis


class _Roots(Space):
    """Symmetric roots of `count` covariance matrices, in residual standard deviations.

    Every point is valid, and a singular G is an ordinary maximum that Newton steps reach quickly.
    """

    def __init__(self, residual: Array, count: int) -> None:
        self._basis, self._lower = _symmetric_basis(len(residual)), np.tril_indices(len(residual))
        size = len(self._basis)
        super().__init__(np.full(count * size, -np.inf))
        self._units = np.tile(np.sqrt(np.outer(residual, residual))[self._lower], count)
        products = (self._basis[:, None] @ self._basis[None])[..., self._lower[0], self._lower[1]]
        self._hessian = np.zeros((count * size,) * 3)
        for half in chunks(count * size, 1, size):
            self._hessian[half, half, half] = products + products.swapaxes(0, 1)
        self._hessian *= self._units

    def components(self, point: Any, xp: Any = np) -> Any:
        return 0.5 * np.einsum("bt,btf->bf", point, self.derivatives(point)[0])

    def derivatives(self, point: Array) -> tuple[Array, Array]:
        return np.tensordot(point, self._hessian, 1), self._hessian[None]

    def from_theta(self, theta: Array) -> Array:
        scaled = (theta / self._units).reshape(len(theta), -1, len(self._basis))
        values, vectors = np.linalg.eigh(np.tensordot(scaled, self._basis, 1))
        roots = vectors * np.sqrt(np.maximum(values, 0))[..., None, :] @ vectors.mT
        return roots[..., self._lower[0], self._lower[1]].reshape(theta.shape)

    def to_theta(self, point: Array) -> Array:
        return self.components(point)


class UnstructuredVariances(Variances):
    """θ holds the lower triangles of G and of Σ."""

    levels: tuple[str, ...] = ("area", "error")

    def __init__(self, residual: Array) -> None:
        self._r, self._lower = len(residual), np.tril_indices(len(residual))
        self._size = len(self._lower[0])
        super().__init__(tuple(np.repeat(self._matrices, self._size).tolist()), residual)
        self.space = Space(np.full(len(self.names), -np.inf))
        self.search = _Roots(residual, len(self.levels))

    @property
    def _matrices(self) -> list[str]:
        return [f"{level}_cov" for level in self.levels]

    @classmethod
    def bases(cls, r: int) -> tuple[Array, Array]:
        """The bases of G and of Σ."""
        area, error = (
            np.kron(own[:, None, None], _symmetric_basis(r)) for own in np.eye(2, len(cls.levels))
        )
        return area, error

    def starts(self) -> Array:
        whole = np.diag(self.residual)[self._lower]
        starts = np.array([np.r_[share * whole, (1 - share) * whole] for share in (0.3, 0.05)])
        return starts[:, : len(self.names)]

    def named(self, theta: Array) -> dict[str, Array]:
        pairs = zip(self._matrices, self.bases(self._r), strict=False)
        return {name: np.tensordot(theta, basis, 1) for name, basis in pairs}

    def from_named(self, values: Mapping[str, Any]) -> Array:
        matrices = (np.asarray(values[name], dtype=float) for name in self._matrices)
        return np.concatenate([matrix[self._lower] for matrix in matrices])

    def noise(self, theta: Array) -> Array:
        """The matrix that a small G is measured against."""
        return self.named(theta)["error_cov"]

    def boundary(self, theta: Array) -> list[str]:
        area, error = self.named(theta)["area_cov"], self.noise(theta)
        shares = eigh(area, area + error, eigvals_only=True)
        edges = []
        if shares[0] < _SINGULAR:
            edges.append(
                f"area_cov has rank {(shares >= _SINGULAR).sum()} of {self._r}, so an area "
                "variance is zero or the area effects are perfectly correlated"
            )
        if shares[-1] > 1 - SMALLEST_ERROR_SHARE:
            edges.append("error_cov is singular")
        return edges

    def with_area_floor(self, theta: Array, share: float) -> Array:
        own = np.flatnonzero(self._lower[0] == self._lower[1])
        floored = theta.copy()
        floored[..., own] = np.maximum(theta[..., own], share * diagonal(self.noise(theta)))
        return floored

    def priors(self) -> tuple[Component, ...]:
        depth = 1 + (self._r - 2 - np.tril_indices(self._r, -1)[1]) / 2
        components = []
        for level in self.levels:
            components.append(Component(f"{level}_variances", f"var_{level}", self.residual))
            if self._r > 1:
                components.append(
                    Component(f"{level}_partial", f"{level}_correlation", depth=depth)
                )
        return tuple(components)

    def compose(self, values: Mapping[str, Any], xp: Any = np) -> Any:
        halves = []
        for level in self.levels:
            variances = values[f"{level}_variances"]
            if self._r == 1:
                halves.append(variances)
                continue
            root = self._correlation_root(values[f"{level}_partial"], xp)
            root = xp.sqrt(variances)[..., None] * root
            rows, columns = self._lower
            halves.append((root[..., rows, :] * root[..., columns, :]).sum(axis=-1))
        return xp.concatenate(halves, axis=-1)

    def _correlation_root(self, partial: Any, xp: Any) -> Any:
        """The Cholesky factor that has these partial correlations along a C-vine."""
        rows, columns = np.tril_indices(self._r, -1)
        place = np.zeros((len(rows), self._r, self._r))
        place[np.arange(len(rows)), rows, columns] = 1
        later = place.cumsum(axis=-1) - place
        placed = (partial[..., None, None] * place).sum(axis=-3) + np.eye(self._r)
        remaining = (xp.log1p(-(partial**2))[..., None, None] * later).sum(axis=-3)
        return placed * xp.exp(0.5 * remaining)


class AreaCovariance(UnstructuredVariances):
    """G alone, where the errors have known covariances. `sampling` (r,) is their mean variance."""

    levels = ("area",)

    def __init__(self, residual: Array, sampling: Array) -> None:
        self._sampling = sampling
        super().__init__(np.maximum(residual, sampling))

    def noise(self, theta: Array) -> Array:
        return np.diag(self._sampling)

    def boundary(self, theta: Array) -> list[str]:
        return [edge for edge in super().boundary(theta) if "area_cov" in edge]
