"""Sufficient statistics, and the likelihood as a function of them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from bayessae.models import kernels
from bayessae.models.structure import Stratum, Structure
from bayessae.numerics.arrays import Array, matrix_root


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


class Likelihood:
    """The likelihood of one sample's design, for any responses and variances.

    Rows that share a covariance are rotated onto the few directions that their covariates span,
    and the rest is kept as a cross-product. The cost of an evaluation is then free of n.
    With `beta_prior` = (means, standard deviations), each finite one is an extra observation.
    """

    def __init__(
        self, structure: Structure, x: Array, beta_prior: tuple[Array, Array] | None = None
    ) -> None:
        self._structure = structure
        p = x.shape[-1]
        raw = structure.contrasts(np.moveaxis(x, -1, 0)).T
        # An orthonormal design keeps covariates of any size and centre from costing digits.
        design, triangle = np.linalg.qr(raw)
        # QR leaves signs open, and seeded draws of β would follow them.
        signs = np.sign(np.diag(triangle))
        self._design, triangle = design * signs, triangle * signs[:, None]
        self._back = solve_triangular(triangle, np.eye(p))
        self._log_scale = np.log(np.diag(triangle)).sum()
        self.observations = x.shape[0] * x.shape[1]

        strata = list(structure.strata)
        self._prior_rows, self._prior_values = np.zeros((0, p)), np.zeros(0)
        if beta_prior is not None and (proper := np.isfinite(beta_prior[1])).any():
            means, sds = (values[proper] for values in beta_prior)
            self._prior_rows, self._prior_values = self._back[proper] / sds[:, None], means / sds
            strata.append(_unit_variance_rows(len(raw), len(means), strata[0].basis.shape[1]))
        self._pack(strata, np.vstack([self._design, self._prior_rows]))

    def _pack(self, strata: list[Stratum], design: Array) -> None:
        p = design.shape[1]
        kept, pooled, layout, df, basis = [], [], [], [], []
        for stratum in strata:
            k = stratum.index.shape[1]
            rows = np.bincount(stratum.pattern, minlength=len(stratum.df))
            entries = np.concatenate([stratum.basis, stratum.fixed[:, None]], axis=1)
            entries = entries.reshape(len(rows), -1, k * k).mT
            few = rows <= 2 * (p + k)
            order = np.argsort(stratum.pattern, kind="stable")
            kept.append(stratum.index[order[few[stratum.pattern[order]]]].ravel())
            layout.append(np.column_stack([np.full(few.sum(), k), rows[few]]))
            df.append(stratum.df[few])
            basis.append(entries[few].reshape(-1, entries.shape[-1]))
            pooled += [
                (stratum.index[stratum.pattern == i], stratum.df[i : i + 1], entries[i])
                for i in np.flatnonzero(~few)
            ]
        self._kept = np.concatenate(kept)
        self._rotations: list[tuple[Array, Array]] = []
        x = [design[self._kept]]
        for index, freedom, entries in pooled:
            k = index.shape[1]
            flat = design[index].reshape(len(index), -1)
            vectors, sizes, _ = np.linalg.svd(flat, full_matrices=False)
            rotation = np.ascontiguousarray(vectors[:, sizes > 1e-12].T)
            self._rotations.append((index, rotation))
            x += [(rotation @ flat).reshape(-1, p), np.zeros((k * k, p))]
            layout.append(np.array([[k, len(rotation) + k]]))
            df.append(freedom)
            basis.append(entries)
        self.arrays = (
            np.ascontiguousarray(np.concatenate(layout), dtype=np.int64),
            np.concatenate(df).astype(float),
            np.ascontiguousarray(np.concatenate(basis)),
            np.ascontiguousarray(np.concatenate(x)),
        )

    def statistics(self, y: Array) -> Statistics:
        """Reduce responses (batch, n, r) to their sufficient statistics."""
        raw = self._structure.contrasts(y)
        offset = raw @ self._design
        raw = np.hstack(
            [raw - offset @ self._design.T, self._prior_values - offset @ self._prior_rows.T]
        )
        parts = [raw[:, self._kept]]
        for index, rotation in self._rotations:
            rows = raw[:, index]
            spanned = rotation @ rows
            remainder = rows - rotation.T @ spanned
            parts += [
                spanned.reshape(len(y), -1),
                matrix_root(remainder.mT @ remainder).mT.reshape(len(y), -1),
            ]
        return Statistics(np.ascontiguousarray(np.hstack(parts)), offset)

    def least_squares(self, y: Array) -> Array:
        """The ordinary least squares coefficients, (batch, p)."""
        return self._structure.contrasts(y) @ self._design @ self._back.T

    def constant(self, restricted: bool) -> float:
        """What the kernel leaves out of the log likelihood."""
        df = self.observations - restricted * len(self._back)
        return float(-0.5 * df * np.log(2 * np.pi) - restricted * self._log_scale)

    def evaluate(
        self, phi: Array, statistics: Statistics, *, restricted: bool, score: bool = False
    ) -> Evaluation:
        """The log likelihood at each row of φ. It is −∞ where V is not positive definite."""
        size, p = len(phi), len(self._back)
        beta, root, loglik = np.empty((size, p)), np.empty((size, p * p)), np.empty(size)
        gradient = np.empty((size, phi.shape[1] if score else 0))
        kernels.evaluate_many(
            _owned(phi), *self.arrays, statistics.values, restricted, beta, root, gradient, loglik
        )
        with np.errstate(invalid="ignore", over="ignore"):
            return Evaluation(
                np.where(np.isnan(loglik), -np.inf, loglik) + self.constant(restricted),
                (beta + statistics.offset) @ self._back.T,
                self._back @ root.reshape(size, p, p).mT,
                gradient,
            )

    def information(self, phi: Array, directions: Array) -> Array:
        """A_ab = tr(V⁻¹V_a V⁻¹V_b), twice the Fisher information, along (batch, d, f)."""
        out = np.zeros((len(phi), directions.shape[1], directions.shape[1]))
        kernels.information(_owned(phi), _owned(directions), *self.arrays[:3], out)
        return out

    def traces(self, phi: Array, *, restricted: bool) -> Array:
        """tr(V⁻¹B_a), or if restricted tr(PB_a) with P = V⁻¹ − V⁻¹XQX'V⁻¹: (batch, f)."""
        x = self.arrays[-1]
        nothing = Statistics(np.zeros((1, len(x))), np.zeros((1, x.shape[1])))
        return -2 * self.evaluate(phi, nothing, restricted=restricted, score=True).score


def _owned(values: Array) -> Array:
    """A writable C array of floats: any other kind would compile the kernels again."""
    return np.array(values, dtype=float, order="C")


def _unit_variance_rows(first: int, count: int, components: int) -> Stratum:
    return Stratum(
        basis=np.zeros((1, components, 1, 1)),
        fixed=np.ones((1, 1, 1)),
        df=np.array([count]),
        index=np.arange(first, first + count)[:, None],
        pattern=np.zeros(count, dtype=int),
    )
