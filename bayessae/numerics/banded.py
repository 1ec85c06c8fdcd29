"""A batch of positive definite band matrices, factorised by LAPACK."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy.linalg import lapack

from bayessae.numerics.arrays import Array, diagonal
from bayessae.runtime.threads import cached

_MANY_COLUMNS = 24


class Banded:
    """`bands` (batch, K, width) holds each column from its diagonal down, and is overwritten.

    `ends` cuts the rows into blocks such that only adjacent blocks meet.
    """

    def __init__(self, bands: Array, ends: Array) -> None:
        # Laid end to end the batch is one band matrix, which saves a call for each.
        flat, failed = lapack.dpbtrf(bands.reshape(-1, bands.shape[2]).T, lower=1, overwrite_ab=1)
        if failed:
            raise np.linalg.LinAlgError("A band matrix is not positive definite.")
        self._flat, self._root = flat, flat.T.reshape(bands.shape)
        self._blocks = [slice(*pair) for pair in pairwise(ends.tolist())]

    @property
    def logdet(self) -> Array:
        return 2 * np.log(self._root[..., 0]).sum(axis=1)

    def solve(self, values: Array) -> Array:
        """The inverse times `values` (batch or 1, K, columns)."""
        values = np.broadcast_to(values, (len(self._root), *values.shape[1:]))
        if values.shape[2] < _MANY_COLUMNS:
            flat = lapack.dpbtrs(self._flat, values.reshape(-1, values.shape[2]), lower=1)[0]
            return np.ascontiguousarray(flat).reshape(values.shape)
        # LAPACK takes one column at a time. Products of dense blocks are ten times as fast.
        out, (inverses, gains) = values.copy(), self._dense
        for (block, after), gain in zip(pairwise(self._blocks), gains, strict=True):
            out[:, after] -= gain @ out[:, block]
        for k, block in reversed(list(enumerate(self._blocks))):
            out[:, block] = inverses[k] @ out[:, block]
            if k < len(gains):
                out[:, block] -= gains[k].mT @ out[:, self._blocks[k + 1]]
        return out

    def inverse_diagonal(self) -> Array:
        inverses, gains = self._dense
        parts = [diagonal(block := inverses[-1])]
        for inverse, gain in zip(inverses[-2::-1], gains[::-1], strict=True):
            parts.append(diagonal(block := inverse + gain.mT @ block @ gain).copy())
        return np.hstack(parts[::-1])

    @cached
    def _dense(self) -> tuple[list[Array], list[Array]]:
        """The matrix as G S G', with G block bidiagonal: S⁻¹, and G below its diagonal."""
        roots = [
            np.array([lapack.dtrtri(one, lower=1)[0] for one in self._part(block, block)])
            for block in self._blocks
        ]
        below = (self._part(after, block) for block, after in pairwise(self._blocks))
        return [one.mT @ one for one in roots], [a @ b for a, b in zip(below, roots, strict=False)]

    def _part(self, rows: slice, columns: slice) -> Array:
        column = np.arange(columns.start, columns.stop)
        depth, width = np.arange(rows.start, rows.stop)[:, None] - column, self._root.shape[2]
        return self._root[:, column, depth.clip(0, width - 1)] * ((depth >= 0) & (depth < width))
