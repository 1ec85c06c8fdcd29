"""The matrices of a simultaneous autoregression, ordered so that they are narrow bands."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array, eye_array, tril
from scipy.sparse.csgraph import reverse_cuthill_mckee

from bayessae.errors import InputError
from bayessae.numerics.arrays import Array, chunks
from bayessae.numerics.banded import Banded

_MOST_NUMBERS = 60_000_000
_SMALLEST_BLOCK = 32


class Autoregression:
    """Vectors are (batch, K, columns), with area i in row `position[i]`. `rho` is (batch,)."""

    def __init__(self, weights: csr_array) -> None:
        self.weights, self.size = weights, weights.shape[0]
        reach = eye_array(self.size) + weights
        order = reverse_cuthill_mckee(csr_array(reach.T @ reach), symmetric_mode=True)
        self.position = np.argsort(order)
        self._w = w = csr_array(weights[order][:, order])
        self._sum, self._square = csr_array(w + w.T), csr_array(w.T @ w)

        pattern = tril(eye_array(self.size) + self._sum + self._square).tocoo()
        rows, columns = pattern.row.astype(np.int64), pattern.col.astype(np.int64)
        self._width = int((rows - columns).max()) + 1
        self.numbers = self.size * self._width
        if self.numbers > _MOST_NUMBERS:
            raise InputError(
                f"These {self.size:,} areas are too many, or too widely connected, for the spatial "
                f"model: its band of {self._width:,} may hold {_MOST_NUMBERS:,} numbers. Look for "
                "areas with very many neighbours, or fit regions one by one."
            )
        self._slots = columns * self._width + rows - columns
        self._terms = np.array(
            [rows == columns, -self._sum[rows, columns], self._square[rows, columns]]
        )
        furthest, ends = np.zeros(self.size, dtype=int), [0, min(_SMALLEST_BLOCK, self.size)]
        np.maximum.at(furthest, columns, rows + 1)
        while ends[-1] < self.size:
            ends.append(min(max(furthest[: ends[-1]].max(), ends[-1] + _SMALLEST_BLOCK), self.size))
        self._ends = np.array(ends)

    def parts(self, count: int) -> Iterator[slice]:
        """Cut a batch into parts whose factors are small."""
        return chunks(count, self.numbers, 1 << 19)

    def factor(self, rho: Array, added: Array | float = 0) -> Banded:
        """A, with `added` (batch, K) on its diagonal."""
        bands = np.zeros((len(rho), self.size, self._width))
        bands.reshape(len(rho), -1)[:, self._slots] = rho[:, None] ** np.arange(3) @ self._terms
        bands[..., 0] += added
        return Banded(bands, self._ends)

    def logdet(self, rho: Array) -> Array:
        """log|A|."""
        distinct, place = np.unique(rho, return_inverse=True)
        found = [self.factor(distinct[part]).logdet for part in self.parts(len(distinct))]
        return np.concatenate(found)[place]

    def filtered(self, rho: Array, values: Array, *, transposed: bool = False) -> Array:
        """(I − ρW) values."""
        return values - rho[:, None, None] * _times(self._w.T if transposed else self._w, values)

    def slope(self, rho: Array, values: Array) -> Array:
        """A' values, where A' is the derivative in ρ."""
        return rho[:, None, None] * self.bend(values) - _times(self._sum, values)

    def bend(self, values: Array) -> Array:
        """A'' values."""
        return 2 * _times(self._square, values)


def _times(matrix: csr_array, values: Array) -> Array:
    batch, size, columns = values.shape
    product = matrix @ values.swapaxes(0, 1).reshape(size, -1)
    return product.reshape(size, batch, columns).swapaxes(0, 1)


def dots(left: Array, right: Array) -> Array:
    """Column by column, (batch, columns)."""
    return np.einsum("bkc,bkc->bc", *np.broadcast_arrays(left, right))


def along_derivatives(phi: Array, directions: Array) -> Array:
    """Directions (batch, d, 4) in φ as multiples (batch, d, 3) of Γ, Γ' and Γ''."""
    a, b, c, d = np.moveaxis(directions, -1, 0)
    return np.stack([a, phi[:, :1] * b + c, phi[:, :1] * d], axis=-1)
