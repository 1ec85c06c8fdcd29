"""Sums of exp(x'β) over each group's units, for any β, from one pass at a central β."""

from __future__ import annotations

import copy
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from bayessae.arrays import Array, chunks, divide, sum_by
from bayessae.data import kernels
from bayessae.data.census import Census
from bayessae.data.design import Design
from bayessae.data.store import Cells, Store
from bayessae.errors import InputError

# The expansion may miss an area's total by this share at the most extreme draws.
TOLERANCE = 1e-3
_ALWAYS_EXACT = 2_000_000  # cells × draws
_MOST_NUMBERS = 200_000_000
_PROBES = 12


class Totals(NamedTuple):
    """With t = exp(x'β) for a log response and t = 1 for a linear one, in each group:"""

    total: Array  # (batch, G, r) Σ t
    square: Array  # (batch, G, r) Σ t²


class Sums:
    """log Σ exp(x'β) and log Σ exp(2x'β), expanded to second order about `beta`.

    The second only scales the units' own errors, and borrows its curvature from the first.

    `checked` replaces the expansion by exact sums wherever it is not accurate.
    """

    def __init__(self, census: Census, design: Design, beta: Array) -> None:
        self._census, self._design, self._centre = census, design, design.slopes(beta)
        self.beta = beta
        self._logs: list[int] = np.flatnonzero(design.log).tolist()
        (size, q), r = census.mean.shape, len(design.log)
        if size * q * q * len(self._logs) > _MOST_NUMBERS:
            raise InputError(
                f"{size:,} areas or clusters with {q:,} covariate columns are too many for a log "
                f"response: groups × columns² may reach {_MOST_NUMBERS:,}. Use fewer columns."
            )
        self._powers = np.tile(census.rest[:, None], (r, 1, 3))
        self._powers[self._logs] = 0
        self._first = np.zeros((r, size, 2, q))
        self._spread: dict[int, Array] = {k: np.zeros((size, q, q)) for k in self._logs}
        products = np.zeros((size, r, r))
        with np.errstate(over="ignore", invalid="ignore"):
            for cells in census.store if self._logs else ():
                self._add(cells, products)
        if not np.isfinite(self._powers).all():
            raise InputError(
                "Some population units have predictions too large to compute: their covariates lie "
                "far outside the survey's. Check that both tables use the same units and codes."
            )
        self._first = divide(self._first, self._powers[:, :, :2, None])
        for k, second in self._spread.items():
            second = divide(second + np.tril(second, -1).mT, self._powers[k, :, :1, None])
            self._spread[k] = second - self._first[k, :, 0, :, None] * self._first[k, :, 0, None, :]
        # (r, 2, G, q) the means of x under the weights t and t².
        self._means = np.ascontiguousarray(census.mean + self._first.swapaxes(1, 2))
        # Σ t_k t_l over the root of Σ t_k² Σ t_l². It changes little with β, so it is held fixed.
        roots = np.sqrt(self._powers[:, :, 1].T)
        self.overlap = divide(products + products.mT, roots[:, :, None] * roots[:, None, :])
        self.overlap[:, np.arange(r), np.arange(r)] = 1
        self.overlap[:, np.outer(~design.log, ~design.log)] = 1
        # Σ t³ over (Σ t²)^1.5, which sets the skewness of a total.
        self.peak = divide(self._powers[:, :, 2].T, roots**3)
        self._exact: tuple[Array, Store] | None = None

    def _add(self, cells: Cells, products: Array) -> None:
        tilts = np.exp((self._centre * self._design.log).T @ cells.x.T)
        for k, second in self._spread.items():
            kernels.add_tilted(
                *cells, tilts[k], self._census.mean, self._powers[k], self._first[k], second
            )
        for m, k in combinations(range(len(tilts)), 2):
            weights = cells.units * tilts[k] * tilts[m]
            products[:, k, m] += np.bincount(cells.group, weights, len(products))

    def at(self, beta: Array) -> Totals:
        """The totals at each row of `beta`."""
        slopes = self._design.slopes(beta)
        shape = (len(beta), *self.peak.shape)
        total, square = (np.broadcast_to(self._powers[:, :, i].T, shape).copy() for i in (0, 1))
        for k, spread in self._spread.items():
            step = slopes[:, :, k] - self._centre[:, k]
            if not step.any():
                continue
            if self._exact is None or not self._exact[0].all():
                outer = (step[:, :, None] * step[:, None, :]).reshape(len(step), -1)
                curve = 0.5 * outer @ spread.reshape(len(spread), -1).T
                total[:, :, k] *= np.exp(step @ self._means[k, 0].T + curve)
                square[:, :, k] *= np.exp(2 * step @ self._means[k, 1].T + 4 * curve)
            if self._exact is not None:
                wanted, store = self._exact
                exact = _exact_sums(store, slopes[:, :, k], len(wanted))
                total[:, wanted, k], square[:, wanted, k] = exact[:, :, wanted]
        return Totals(total, square)

    def linear_part(self, beta: Array) -> Array:
        """x̄'β in each group, (batch, G, r)."""
        return np.moveaxis(np.tensordot(self._design.slopes(beta), self._census.mean, (1, 1)), 1, 2)

    def tilted_mean(self, beta: Array) -> Array:
        """x̃, the mean design row under the weights t: (batch, G, r, p)."""
        step = self._design.slopes(beta) - self._centre
        rows = []
        for k, place in enumerate(self._design.spread):
            mean = np.broadcast_to(self._means[k, 0], (len(beta), *self._census.mean.shape))
            if k in self._spread and step.any():
                mean = mean + np.tensordot(step[:, :, k], self._spread[k], (1, 1))
            rows.append(mean if len(self._design.spread) == 1 else mean @ place)
        return np.stack(rows, axis=2)

    def spread_trace(self, beta_root: Array) -> Array:
        """tr(QK) for Q = RR' and K the covariance of x under the weights t: (batch, G, r)."""
        traces = np.zeros((len(beta_root), *self.peak.shape))
        for k, spread in self._spread.items():
            root = self._design.spread[k] @ beta_root
            traces[:, :, k] = np.tensordot(root @ root.mT, spread, ((1, 2), (1, 2)))
        return traces

    def checked(self, betas: Array) -> Sums:
        """These sums, made exact for each area where the most extreme of `betas` need it."""
        census, other = self._census, copy.copy(self)
        if not self._logs:
            return self
        wanted = np.ones(len(census.rest), dtype=bool)
        if census.store.rows * len(betas) > _ALWAYS_EXACT:
            wanted = self._failing(betas)
        if wanted.all():
            other._exact = (wanted, census.store)
        elif wanted.any():
            other._exact = (wanted, Store(c.take(wanted[c.group]) for c in census.store))
        return other

    def _failing(self, betas: Array) -> Array:
        area = self._census.places.group_area
        errors = np.zeros(area.max() + 1)
        for k in self._logs:
            probes = betas[self._extremes(self._design.slopes(betas)[:, :, k], k)]
            exact = _exact_sums(self._census.store, self._design.slopes(probes)[:, :, k], len(area))
            miss = np.abs(self.at(probes).total[:, :, k] - exact[0])
            miss = divide(*(sum_by(values, area, len(errors)) for values in (miss, exact[0])))
            errors = np.maximum(errors, np.nan_to_num(miss, nan=np.inf).max(axis=0))
        return (errors > TOLERANCE)[area]

    def _extremes(self, slopes: Array, k: int) -> Array:
        """The draws that move units' predictions apart most, overall and by one coefficient."""
        step = slopes - self._centre[:, k]
        weights = divide(self._powers[k, :, 0], self._powers[k, :, 0].sum())
        overall = np.einsum("bi,ij,bj->b", step, np.tensordot(weights, self._spread[k], 1), step)
        # The widest group shows a rare category or a long tail that the average hides.
        widest = np.einsum("gii->gi", self._spread[k]).max(axis=0)
        risky = np.argsort(-step.var(axis=0) * widest)[: _PROBES // 3]
        ends = [step[:, risky].argmin(axis=0), step[:, risky].argmax(axis=0)]
        return np.unique(np.concatenate([np.argsort(overall)[-_PROBES // 3 :], *ends]))

    @property
    def exact_groups(self) -> int:
        """How many groups are summed exactly."""
        return 0 if self._exact is None else int(self._exact[0].sum())


def _exact_sums(store: Store, slopes: Array, size: int) -> Array:
    """Σ exp(x'β) and Σ exp(2x'β) in each group, (2, batch, G)."""
    sums = np.zeros((2, size, len(slopes)))
    for batch in store:
        for rows in chunks(len(batch.group), len(slopes), 1 << 18):
            group, count, x = batch.take(rows)
            present, local = _present(group, size)
            adder = csr_array(
                (count, local, np.arange(len(group) + 1)), (len(group), len(present))
            ).T
            tilts = x @ slopes.T
            np.exp(tilts, out=tilts)
            sums[0, present] += adder @ tilts
            sums[1, present] += adder @ np.square(tilts, out=tilts)
    return sums.mT


def _present(group: Array, size: int) -> tuple[Array, Array]:
    """The groups that occur, and each row's position among them, without sorting."""
    occurs = np.zeros(size, dtype=bool)
    occurs[group] = True
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[group]
