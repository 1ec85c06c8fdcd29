"""The closed forms of linear and log responses: sums of exp(x'β) over groups, for any β."""

from __future__ import annotations

import copy
from itertools import combinations
from typing import NamedTuple

import numpy as np

from bayessae.data.census import kernels
from bayessae.data.census.places import Census
from bayessae.data.census.store import Cells, Store
from bayessae.data.observations import Survey
from bayessae.data.responses import Responses
from bayessae.errors import InputError
from bayessae.integration.probes import extreme_draws
from bayessae.integration.scatter import QuadraticForms, check_room, covariance_within, usual_values
from bayessae.integration.state import State
from bayessae.laws.law import TotalMoments
from bayessae.laws.normal import NormalErrors
from bayessae.numerics.arrays import Array, chunks, diagonal, divide, expm1_over, outer, sum_by
from bayessae.targets.target import Target

# The expansion may miss an area's total by this share at the most extreme draws.
TOLERANCE = 1e-3
_ALWAYS_EXACT = 2_000_000  # cells × draws
# With more numbers than this, an area's clusters share one covariance of x. Their differences
# cancel in its total.
_MOST_BY_CLUSTER = 1_000_000
# What may be left of the clusters' errors that cancel, once each has an effect of its own.
_UNCANCELLED = 0.5


def closed_forms(responses: Responses) -> Array:
    """(2, r): 1 for a log response and 0 for a linear one, and each one's shift."""
    return np.array([one.closed_form for one in responses.transforms], dtype=float).T


class Totals(NamedTuple):
    """With t = exp(x'β) for a log response and t = 1 for a linear one, times any household size:"""

    total: Array  # (batch, G, r) Σ t
    square: Array  # (batch, G, r) Σ t²


class Sums:
    """log Σ exp(x'β) and log Σ exp(2x'β), expanded to second order about `beta`.

    The second only scales the units' own errors, and borrows its curvature from the first.
    `checked` replaces the expansion by exact sums wherever it is not accurate.
    """

    def __init__(self, census: Census, survey: Survey, beta: Array) -> None:
        design, self.beta = survey.design, beta
        self._census, self._design, self._centre = census, design, design.slopes(beta)
        self.is_log = closed_forms(survey.responses)[0] == 1
        self._logs: list[int] = np.flatnonzero(self.is_log).tolist()
        (size, q), r = census.mean.shape, len(self.is_log)
        self._pool = (
            np.arange(size) if size * q * q <= _MOST_BY_CLUSTER else census.places.group_area
        )
        check_room((self._pool[-1] + 1) * len(self._logs), q)
        self._usual = usual_values(survey)
        powers, first, second, products = self._one_pass()
        if not np.isfinite(powers).all():
            raise InputError(
                "Some population units have predictions too large to compute: their covariates lie "
                "far outside the survey's. Check that both tables use the same units and codes."
            )
        self._total, self._square, cubes = powers.T  # Each (G, r): Σ t, Σ t² and Σ t³.
        first *= divide(np.ones(1), powers[:, :, :2, None])  # In place, since it can be large.
        first = first.swapaxes(1, 2)
        # (pools, q, q) the covariance of x under the weights t, for each log response.
        self._x_covariance = {
            k: covariance_within(lower, self._pool, self._total[:, k], first[k, 0])
            for k, lower in second.items()
        }
        self._forms = {k: QuadraticForms(one) for k, one in self._x_covariance.items()}
        # (r, 2, G, q) the means of x under the weights t and t².
        self._x_means = np.add(first, self._usual, order="C")
        self._x_means[~self.is_log] = census.mean
        # Σ t_k t_l over the root of Σ t_k² Σ t_l². It changes little with β, so it is held fixed.
        roots = np.sqrt(self._square)
        self.overlap = divide(products + products.mT, outer(roots))
        self.overlap[:, np.arange(r), np.arange(r)] = 1
        self.overlap[:, outer(~self.is_log)] = 1
        # Σ t³ over (Σ t²)^1.5: near 1 where one unit dominates a total, and skews it.
        self._dominance = divide(cubes, roots**3)
        self._exact: tuple[Array, Store] | None = None

    def _one_pass(self) -> tuple[Array, Array, dict[int, Array], Array]:
        """The sums that `kernels.add_tilted` describes, for each response, and Σ t_k t_l."""
        census, r = self._census, len(self.is_log)
        size, q = census.mean.shape
        logs, slopes = self._logs, (self._centre * self.is_log).T

        def add(cells: Cells, powers: Array, first: Array, second: Array, products: Array) -> None:
            tilts = slopes @ cells.x.T
            np.exp(tilts, out=tilts)
            if cells.size is not None:
                tilts *= cells.size
            for k, lower in zip(logs, second, strict=True):
                sums = powers[k], first[k], lower
                kernels.add_tilted(*cells[:3], tilts[k], self._usual, self._pool, *sums)
            for m, k in combinations(range(r), 2):
                weights = cells.units * tilts[k] * tilts[m]
                products[:, k, m] += np.bincount(cells.group, weights, size)

        shapes = (r, size, 3), (r, size, 2, q), (len(logs), self._pool[-1] + 1, q, q), (size, r, r)
        store = census.store if logs else Store()
        with np.errstate(over="ignore", invalid="ignore"):
            powers, first, second, products = store.add_up(add, *shapes)
        powers[~self.is_log] = np.column_stack([census.size_power(k) for k in (1, 2, 3)])
        return powers, first, dict(zip(logs, second, strict=True)), products

    def total_moments(self, target: Target, state: State) -> TotalMoments:
        """A unit's mean is t exp(effect + σe²/2) under a log, and x'β + effect if not."""
        log, law = self.is_log, state.law
        assert isinstance(law, NormalErrors)
        total, square = self.at(state.beta)
        spread = 0 if state.spread is None else state.spread[..., None]
        level = np.exp(log * (state.effects + 0.5 * (law.variances[:, None] + spread)))
        mean = total * level
        if not log.all():
            mean *= np.where(log, 1, self.linear_part(state.beta) + state.effects)
        mean = target.by_row(mean) - target.nonsampled[:, None] * closed_forms(state.responses)[1]

        square *= level * level * np.exp(log * spread)
        roots = np.sqrt(square)
        excess = expm1_over(law.covariance, outer(1.0 * log))[:, None]
        covariance = (
            target.by_row(self.overlap * roots[..., :, None] * roots[..., None, :]) * excess
        )
        cubes, squares = target.by_row(self._dominance * square * roots), target.by_row(square)
        own = log * diagonal(excess)
        skewness = (own + 3) * np.sqrt(own) * divide(cubes, squares * np.sqrt(squares))
        return TotalMoments(mean, covariance, skewness)

    def at(self, beta: Array) -> Totals:
        """The totals at each row of `beta`."""
        slopes = self._design.slopes(beta)
        shape = (len(beta), *self._total.shape)
        total, square = (np.broadcast_to(one, shape).copy() for one in (self._total, self._square))
        for k, forms in self._forms.items():
            step = slopes[:, :, k] - self._centre[:, k]
            if not step.any():
                continue
            if self._exact is None or not self._exact[0].all():
                curve = 0.5 * forms.of(step[..., None]).take(self._pool, axis=1)
                total[:, :, k] *= np.exp(step @ self._x_means[k, 0].T + curve)
                square[:, :, k] *= np.exp(2 * step @ self._x_means[k, 1].T + 4 * curve)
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
        for k, place in enumerate(self._design.placement):
            mean = np.broadcast_to(self._x_means[k, 0], (len(beta), *self._census.mean.shape))
            if k in self._x_covariance and step.any():
                moves = self._x_covariance[k].reshape(-1, mean.shape[-1]) @ step[:, :, k].T
                moves = moves.T.reshape(len(beta), -1, mean.shape[-1])
                mean = mean + moves.take(self._pool, axis=1)
            rows.append(mean if len(self._design.placement) == 1 else mean @ place)
        return np.stack(rows, axis=2)

    def covariance_trace(self, beta: Array, beta_root: Array) -> Array:
        """tr(QK) for Q = RR' and K the covariance of x under the weights t: (batch, G, r)."""
        traces = np.zeros((len(beta_root), *self._total.shape))
        # The estimates themselves are exact, whereas replicates and pooled clusters need not be.
        is_shared = self._pool[-1] + 1 < len(self._pool)
        is_main = self._census.places.groups.common is None and np.array_equal(beta, [self.beta])
        for k, forms in self._forms.items():
            root = self._design.placement[k] @ beta_root
            if is_shared and is_main:
                traces[0, :, k] = self._own_traces(root[0], k)
            else:
                traces[:, :, k] = forms.of(root).take(self._pool, axis=1)
        return traces

    def _own_traces(self, root: Array, k: int) -> Array:
        def add(cells: Cells, sums: Array) -> None:
            rotated = cells.x @ root - self._usual @ root
            weights = cells.persons * np.exp(cells.x @ self._centre[:, k])
            sums += np.bincount(cells.group, weights * np.vecdot(rotated, rotated), len(sums))

        (squares,) = self._census.store.add_up(add, (len(self._total),))
        means = self._x_means[k, 0] @ root
        means -= self._usual @ root
        return divide(squares, self._total[:, k]) - np.vecdot(means, means) * (squares > 0)

    def checked(self, betas: Array) -> Sums:
        """These sums, made exact for each area where the most extreme of `betas` need it."""
        census, other = self._census, copy.copy(self)
        if not self._logs:
            return self
        wanted = np.ones(len(census.nonsampled), dtype=bool)
        if census.store.rows * len(betas) > _ALWAYS_EXACT:
            wanted = self._failing(betas)
        if wanted.all():
            other._exact = (wanted, census.store)
        elif wanted.any():
            other._exact = (wanted, Store(c.take(wanted[c.group]) for c in census.store))
        return other

    def for_any_beta(self) -> Sums:
        """These sums, exact in every group."""
        other = copy.copy(self)
        other._exact = (np.ones(len(self._total), dtype=bool), self._census.store)
        return other

    def _failing(self, betas: Array) -> Array:
        area = self._census.places.group_area
        errors = np.zeros(area.max() + 1)
        for k in self._logs:
            steps = self._design.slopes(betas)[:, :, k] - self._centre[:, k]
            weights = np.bincount(self._pool, divide(self._total[:, k], self._total[:, k].sum()))
            probes = betas[extreme_draws(steps, self._x_covariance[k], weights)]
            exact = _exact_sums(self._census.store, self._design.slopes(probes)[:, :, k], len(area))
            miss = self.at(probes).total[:, :, k] - exact[0]
            if len(weights) < len(area):
                net, squares = (sum_by(one, area, len(errors)) for one in (miss, miss**2))
                miss = np.abs(net) + _UNCANCELLED * np.sqrt(squares)
            else:
                miss = sum_by(np.abs(miss), area, len(errors))
            miss = divide(miss, sum_by(exact[0], area, len(errors)))
            errors = np.maximum(errors, np.nan_to_num(miss, nan=np.inf).max(axis=0))
        return (errors > TOLERANCE)[area]

    @property
    def exact_groups(self) -> int:
        """How many groups are summed exactly."""
        return 0 if self._exact is None else int(self._exact[0].sum())


def _exact_sums(store: Store, slopes: Array, size: int) -> Array:
    """Σ exp(x'β) and Σ exp(2x'β) in each group, (2, batch, G)."""

    def add(cells: Cells, sums: Array) -> None:
        for rows in chunks(len(cells.group), len(slopes), 1 << 16):
            group, count, x, household_size = cells.take(rows)
            tilts = x @ slopes.T
            np.exp(tilts, out=tilts)
            if household_size is not None:
                tilts *= household_size[:, None]
            kernels.add_with_squares(group, count, tilts, sums[0], sums[1])

    return store.add_up(add, (2, size, len(slopes)))[0].mT
