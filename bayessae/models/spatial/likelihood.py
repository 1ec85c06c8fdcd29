"""The spatial model's likelihood, from one band factorisation for each θ and one for each ρ."""

from __future__ import annotations

import numpy as np

from bayessae.models.likelihood import Evaluation, Likelihood, Statistics
from bayessae.models.spatial.autoregression import along_derivatives
from bayessae.models.spatial.structure import COLUMN_NUMBERS, SpatialStructure
from bayessae.numerics.arrays import Array, chunks, diagonal
from bayessae.numerics.banded import Banded
from bayessae.numerics.seeds import stream

_STEP = 1e-4
# Beyond so many areas, traces come from random signs, to about a tenth of a percent.
_EXACT_TRACES, _PROBES = 1000, 256


class SpatialLikelihood(Likelihood):
    is_costly = True

    def __init__(self, structure: SpatialStructure, beta_prior: tuple[Array, Array] | None) -> None:
        super().__init__(structure.survey, beta_prior)
        self._structure, self._matrices = structure, structure.matrices
        self._design = structure.spread(self._fitted(np.eye(len(self._back))).T)  # (1, K, p)
        self._value_count = len(structure.sampled) + len(self._prior_values)
        self._last: tuple[bytes, Array] = b"", np.zeros(0)

    def statistics(self, y: Array) -> Statistics:
        offset = self._project(y)
        prior = self._prior_values - offset @ self._prior_rows.T
        return Statistics(np.hstack([(y - self._fitted(offset))[..., 0], prior]), offset)

    def _columns(self, values: Array) -> Array:
        """(X, y) over all areas."""
        y = self._structure.spread(values[:, : len(self._structure.sampled), None])
        return np.concatenate(
            [np.broadcast_to(self._design, (len(y), *self._design.shape[1:])), y], 2
        )

    def _products(self, phi: Array, values: Array) -> tuple[Array, Array]:
        """(X, y)'V⁻¹(X, y) with the prior's rows, and log|M|."""
        structure, precision = self._structure, self._structure.precision
        values = np.broadcast_to(values, (len(phi), values.shape[1]))

        def of_part(part: slice) -> tuple[Array, Array]:
            joint, columns = structure.joint(phi[part]), self._columns(values[part])
            variance, solved = phi[part, :1, None], joint.solve(precision * columns)
            # As two sums of squares it keeps its digits, however large σ² or ρ is.
            errors = columns - variance * solved
            innovations = self._matrices.filtered(phi[part, 1], solved)
            products = errors.mT @ (precision * errors) + variance * (innovations.mT @ innovations)
            return products, joint.logdet

        parts = zip(*map(of_part, self._matrices.parts(len(phi))), strict=True)
        products, logdet = map(np.concatenate, parts)
        rows = np.broadcast_to(self._prior_rows, (len(phi), *self._prior_rows.shape))
        prior = np.concatenate([rows, values[:, len(structure.sampled) :, None]], axis=2)
        return products + prior.mT @ prior, logdet

    def _solve(self, phi: Array, statistics: Statistics) -> tuple[Array, Array, Array, Array]:
        """β and its root, the full likelihood without log|A|, and what REML adds to that."""
        products, logdet = self._products(phi, statistics.values)
        root = np.linalg.inv(np.linalg.cholesky(products[:, :-1, :-1])).mT
        whitened = root.mT @ products[:, :-1, -1:]
        squares = products[:, -1, -1] - (whitened**2).sum(axis=(1, 2))
        logdet += np.log(self._structure.survey.sampling_variance).sum()
        beta = ((root @ whitened)[..., 0] + statistics.offset) @ self._back.T
        return beta, self._back @ root, -(logdet + squares) / 2, np.log(diagonal(root)).sum(axis=1)

    def coefficients(self, phi: Array, statistics: Statistics) -> tuple[Array, Array]:
        distinct, which = np.unique(phi, axis=0, return_inverse=True)
        beta, root = self._solve(distinct, statistics)[:2]
        return beta[which.ravel()], root[which.ravel()]

    def evaluate(
        self, phi: Array, statistics: Statistics, *, restricted: bool, score: bool = False
    ) -> Evaluation:
        """The score comes from central differences, which cost what the exact one would."""
        size, points = len(phi), phi[None]
        if score:
            room = 1 - np.abs(phi[:, 1])
            least = 0.1 * room**2 / self._structure.precision.max()
            steps = _STEP * np.array([phi[:, 0] + least, room])
            moves = steps[:, :, None] * np.eye(4)[:2, None]
            points = np.concatenate([points, phi + moves, phi - moves])
            statistics = statistics.take(np.tile(np.arange(size), len(points)))
        flat = points.reshape(-1, phi.shape[1])
        beta, root, loglik, extra = self._solve(flat, statistics)
        loglik = (loglik + restricted * extra + self._matrices.logdet(flat[:, 1]) / 2).reshape(
            -1, size
        )
        gradient = np.zeros((size, phi.shape[1] * score))
        if score:
            gradient[:, :2] = ((loglik[1:3] - loglik[3:]) / (2 * steps)).T
            gradient[phi[:, 0] == 0, 1] = 0
        return Evaluation(loglik[0] + self.constant(restricted), beta[:size], root[:size], gradient)

    def curvature(self, phi: Array, directions: Array, statistics: Statistics) -> Array:
        """The average information, ½ (V_a z)'V⁻¹(V_b z) with z = V⁻¹r, which needs no trace."""
        structure, multiples = self._structure, along_derivatives(phi, directions)[..., :2]
        values = np.broadcast_to(statistics.values, (len(phi), statistics.values.shape[1]))
        found = np.empty((len(phi), 2, 2))
        for part in self._matrices.parts(len(phi)):
            at, columns = phi[part], self._columns(values[part])
            joint = structure.joint(at)
            products = columns.mT @ self._inverse_times(at, joint, columns)
            beta = np.linalg.solve(products[:, :-1, :-1], products[:, :-1, -1:])
            first = joint.solve(
                structure.precision * (columns[..., -1:] - columns[..., :-1] @ beta)
            )
            second = -self._matrices.factor(at[:, 1]).solve(self._matrices.slope(at[:, 1], first))
            moves = np.concatenate([first, second], axis=2)
            solved = self._inverse_times(at, joint, moves)
            # What the covariates could absorb is no evidence about θ.
            absorbed = columns[..., :-1].mT @ solved
            found[part] = moves.mT @ solved - absorbed.mT @ np.linalg.solve(
                products[:, :-1, :-1], absorbed
            )
        return 0.5 * multiples @ found @ multiples.mT

    def _inverse_times(self, phi: Array, joint: Banded, values: Array) -> Array:
        precision = self._structure.precision
        return precision * (values - phi[:, :1, None] * joint.solve(precision * values))

    def information(self, phi: Array, directions: Array) -> Array:
        key, traces = self._last
        if key != phi.tobytes():
            parts = chunks(len(phi), self._matrices.size**2, COLUMN_NUMBERS // 8)
            traces = np.concatenate([self._traces_of_pairs(phi[part]) for part in parts])
            self._last = phi.tobytes(), traces
        multiples = along_derivatives(phi, directions)
        return multiples @ traces @ multiples.mT

    def _traces_of_pairs(self, phi: Array) -> Array:
        """tr(V⁻¹G V⁻¹H) for G and H among Γ, Γ' and Γ''."""
        structure, matrices, rho = self._structure, self._matrices, phi[:, 1]
        joint, prior, n = structure.joint(phi), matrices.factor(rho), len(structure.sampled)
        probes = (
            np.eye(n)
            if n <= _EXACT_TRACES
            else stream(0).choice([-1, 1], (n, _PROBES)) / _PROBES**0.5
        )
        # Scaled by the precisions on one side and the variances on the other, both sides are alike.
        root = np.sqrt(structure.precision)

        def derivatives(first: Array) -> list[Array]:
            """Γ, Γ' and Γ'' times a vector, given Γ times it."""
            second = -prior.solve(matrices.slope(rho, first))
            return [
                first,
                second,
                -prior.solve(2 * matrices.slope(rho, second) + matrices.bend(first)),
            ]

        total = np.zeros((len(phi), 3, 3))
        for part in chunks(probes.shape[1], matrices.size, COLUMN_NUMBERS):
            vectors = root * structure.spread(probes[None, :, part])
            unscaled = np.divide(vectors, root**2, out=np.zeros(vectors.shape), where=root > 0)
            left = derivatives(joint.solve(structure.precision * unscaled))
            right = [
                self._inverse_times(phi, joint, one) for one in derivatives(prior.solve(vectors))
            ]
            flat = (np.stack(side, axis=1).reshape(len(phi), 3, -1) for side in (left, right))
            total += next(flat) @ next(flat).mT
        return (total + total.mT) / 2
