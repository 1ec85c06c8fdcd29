"""The likelihood of a sample that splits into small independent vectors of contrasts."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.linalg import qr

from bayessae.models import kernels
from bayessae.models.likelihood import Evaluation, Likelihood, Statistics
from bayessae.models.structure import Stratum, Structure
from bayessae.models.wide import WideLikelihood
from bayessae.numerics.arrays import Array, chunks, inverse_covariance, matrix_root

_DESIGN_NUMBERS = 2_000_000  # Of the design's contrasts, held at one time.
_WIDE, _NARROW = 3_000_000, 40  # Values × columns², and columns.


class StrataLikelihood(Likelihood):
    """Rows that share a covariance are rotated onto the few directions that their covariates span,
    and the rest is kept as a cross-product. The cost of an evaluation is then free of n.
    """

    def __init__(self, structure: Structure, beta_prior: tuple[Array, Array] | None) -> None:
        super().__init__(structure.survey, beta_prior)
        self._structure, strata = structure, list(structure.strata)
        count = structure.contrasts(structure.survey.y[None]).shape[1]
        if len(self._prior_values):
            components = strata[0].basis.shape[1]
            strata.append(_unit_variance_rows(count, len(self._prior_values), components))
        self._pack(strata, count)
        self._wide: dict[int | None, WideLikelihood] = {}

    def _pack(self, strata: list[Stratum], count: int) -> None:
        self.columns += sum(map(len, self._structure.shrunken_columns()))
        p = self.columns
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
        x_kept, spans = [], [_Span(index) for index, _, _ in pooled]
        for design in self._columns(count):
            x_kept.append(design[:, self._kept].T)
            for span in spans:
                span.add(design)
        self._rotations = [(span.index, span.rotation) for span in spans]
        x = [np.hstack(x_kept)]
        for span, (index, freedom, entries) in zip(spans, pooled, strict=True):
            k = index.shape[1]
            x += [span.coordinates(), np.zeros((k * k, p))]
            layout.append(np.array([[k, len(span.rotation) + k]]))
            df.append(freedom)
            basis.append(entries)
        self.arrays = (
            np.ascontiguousarray(np.concatenate(layout), dtype=np.int64),
            np.concatenate(df).astype(float),
            np.ascontiguousarray(np.concatenate(basis)),
            np.ascontiguousarray(np.concatenate(x)),
        )

        self._value_count = len(self.arrays[-1])

    def _columns(self, count: int) -> Iterator[Array]:
        """The design in parts, (columns, contrasts). Those of β come last."""
        for design in self._structure.shrunken_columns():
            yield np.pad(design, ((0, 0), (0, len(self._prior_rows))))
        p = len(self._back)
        # Rounding piles up from one part to the next, so a single response is taken whole.
        for part in chunks(p, count, _DESIGN_NUMBERS if len(self._bases) > 1 else p * count):
            columns = np.eye(p)[part]
            design = self._structure.contrasts(self._fitted(columns))
            yield np.hstack([design, columns @ self._prior_rows.T])

    def statistics(self, y: Array) -> Statistics:
        offset = self._project(y)
        raw = self._structure.contrasts(y - self._fitted(offset))
        if len(self._prior_values):
            raw = np.hstack([raw, self._prior_values - offset @ self._prior_rows.T])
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

    def evaluate(
        self, phi: Array, statistics: Statistics, *, restricted: bool, score: bool = False
    ) -> Evaluation:
        p = len(self._back)
        loglik, gradient, beta, root = self._run(phi, statistics.values, restricted, score)
        with np.errstate(invalid="ignore", over="ignore"):
            return Evaluation(
                np.where(np.isnan(loglik), -np.inf, loglik) + self.constant(restricted),
                (beta[:, -p:] + statistics.offset) @ self._back.T,
                # The root is triangular, so its last block is β's with the others integrated out.
                self._back @ root[:, -p:, -p:].mT,
                gradient,
            )

    @property
    def is_wide(self) -> bool:
        """Whether the design is too large for the compiled kernel to be the faster way."""
        return len(self.arrays[-1]) * self.columns**2 > _WIDE and self.columns > _NARROW

    def _run(
        self, phi: Array, y: Array, restricted: bool, score: bool, columns: int | None = None
    ) -> tuple[Array, Array, Array, Array]:
        """The log likelihood, gradient, coefficients and root, for the design's first `columns`."""
        x = self.arrays[-1][:, :columns]
        if self.is_wide:
            if columns not in self._wide:
                self._wide[columns] = WideLikelihood(*self.arrays[:-1], np.ascontiguousarray(x))
            evaluate = partial(self._wide[columns].evaluate, restricted=restricted, score=score)
            found = map(evaluate, phi, np.broadcast_to(y, (len(phi), y.shape[1])))
            loglik, gradient, beta, root = map(np.array, zip(*found, strict=True))
            return loglik, gradient, beta, root
        size, p, x = len(phi), x.shape[1], np.ascontiguousarray(x)
        beta, root, loglik = np.empty((size, p)), np.empty((size, p * p)), np.empty(size)
        gradient = np.empty((size, phi.shape[1] if score else 0))
        arrays = (*self.arrays[:-1], x, y)
        kernels.evaluate(_owned(phi), *arrays, restricted, beta, root, gradient, loglik)
        return loglik, gradient, beta, root.reshape(size, p, p)

    def with_coefficients_held(self, phi: Array, statistics: Statistics) -> tuple[Array, ...]:
        """The kernel's arrays for a likelihood with no columns, which touches this one at φ.

        Its rows are the residuals and the design over its root, which carries β's uncertainty.
        """
        (layout, df, basis, x), y = self.arrays, statistics.values
        beta, root = (one[0] for one in self._run(phi, y, restricted=True, score=False)[2:])
        columns, values = np.column_stack([y[0] - x @ beta, x @ root.T]), []
        patterns = np.split(columns, np.cumsum(layout.prod(axis=1))[:-1])
        for (k, rows), own in zip(layout, patterns, strict=True):
            own = own.reshape(rows, k, -1)
            values.append(matrix_root((own @ own.mT).sum(axis=0)).T.ravel())
        held = np.concatenate(values)
        return np.repeat(layout[:, :1], 2, axis=1), df, basis, np.empty((len(held), 0)), held

    def information(self, phi: Array, directions: Array) -> Array:
        out = np.zeros((len(phi), directions.shape[1], directions.shape[1]))
        for stratum in self._structure.strata:
            patterns, _, k, _ = stratum.basis.shape
            for part in chunks(len(phi), patterns * k * k * directions.shape[1]):
                out[part] += _information(stratum, phi[part], directions[part])
        return out


def _information(stratum: Stratum, phi: Array, directions: Array) -> Array:
    patterns, f, k, _ = stratum.basis.shape
    basis = stratum.basis.swapaxes(0, 1).reshape(f, -1)
    covariance = (phi @ basis).reshape(-1, 1, patterns, k, k) + stratum.fixed
    slopes = (directions @ basis).reshape(*directions.shape[:2], patterns, k, k)
    relative = slopes / covariance if k == 1 else inverse_covariance(covariance) @ slopes
    flat = (*directions.shape[:2], -1)
    return (relative * stratum.df[:, None, None]).reshape(flat) @ relative.mT.reshape(flat).mT


class _Span:
    """The directions that the design spans among the rows `index` (rows, k) of one pattern."""

    def __init__(self, index: Array) -> None:
        self.index, self.rotation = index, np.zeros((0, len(index)))
        self._parts: list[Array] = []

    def add(self, design: Array) -> None:
        """Take in more columns of the design, (columns, contrasts)."""
        flat = design[:, self.index.T].reshape(-1, len(self.index))
        new = flat[flat.any(axis=1)]
        for _ in range(2):  # The second pass takes out what rounding left of the first.
            new -= new @ self.rotation.T @ self.rotation
        if len(new := new[np.linalg.norm(new, axis=1) > 1e-12]):
            basis, triangle = qr(new.T, mode="economic", overwrite_a=True)
            vectors, sizes, _ = np.linalg.svd(triangle, full_matrices=False)
            self.rotation = np.vstack([self.rotation, vectors[:, sizes > 1e-12].T @ basis.T])
        shape = (len(design), self.index.shape[1], len(self.rotation))
        self._parts.append((flat @ self.rotation.T).reshape(shape).T)

    def coordinates(self) -> Array:
        """The design along those directions, (directions × k, p)."""
        count = len(self.rotation)
        parts = [np.pad(one, ((0, count - len(one)), (0, 0), (0, 0))) for one in self._parts]
        joined = np.concatenate(parts, axis=-1)
        return joined.reshape(-1, joined.shape[-1])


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
