"""Units in clusters in areas, with one effect at each level: no matrix is ever inverted."""

from __future__ import annotations

from collections import defaultdict
from functools import partial

import numpy as np

from bayessae.data.groups import Groups
from bayessae.data.observations import Survey
from bayessae.models.structure import (
    Conditional,
    Coupling,
    Effect,
    Pairs,
    Sensitivity,
    Stratum,
    Structure,
)
from bayessae.numerics.arrays import Array, sum_by


class NestedStructure(Structure):
    """φ is (σv², σu², σe²), less σu² if that is 0 or σv², and less σe² under `logit(y)`."""

    def __init__(self, survey: Survey) -> None:
        clustered = survey.roles.cluster is not None
        # φ @ levels is (σv², σu², σe²) in every case.
        levels = [[1, 1, 0]] if survey.has_lone_psus else [[1, 0, 0], [0, 1, 0]][: 1 + clustered]
        self.levels = np.array(levels if survey.is_logistic else [*levels, [0, 0, 1]], dtype=float)
        area, cluster, error = self.levels.T[:, :, None, None]
        effects = [Effect("area_effect", area)]
        if clustered:
            effects.append(Effect("cluster_effect", cluster, by_cluster=True))
        super().__init__(survey, tuple(effects), error)

        # The clusters of one area and size are exchangeable. Only their mean is correlated with
        # the rest of the area; their deviations from it are independent of everything else.
        self._set, set_area, self._set_size = _kinds(survey.group_area, survey.group_size)
        self._set_count = np.bincount(self._set)
        units, groups = len(survey.group), len(survey.group_size)
        self.strata = self._between_areas(set_area, units + groups)
        if units > groups:
            within = np.zeros(units, dtype=int)
            self.strata.append(self._scalars([0], [units - groups], np.arange(units), within))
        if len(repeated := np.flatnonzero(self._set_count[self._set] > 1)):
            sizes, pattern = np.unique(survey.group_size[repeated], return_inverse=True)
            df = np.bincount(pattern, 1 - 1 / self._set_count[self._set[repeated]]).round()
            self.strata.append(self._scalars(list(sizes), list(df), units + repeated, pattern))

    def _scalars(self, sizes: list[int], df: list[int], index: Array, pattern: Array) -> Stratum:
        """Single contrasts of variance n σu² + σe²."""
        basis = np.array([self.levels @ [0, size, 1] for size in sizes])[:, :, None, None]
        return Stratum(basis, np.zeros((len(df), 1, 1)), np.array(df), index[:, None], pattern)

    def _between_areas(self, set_area: Array, first: int) -> list[Stratum]:
        widths = np.bincount(set_area)
        starts = np.cumsum(widths) - widths
        strata = []
        for k in np.unique(widths):
            index = starts[widths == k, None] + np.arange(k)
            shapes, pattern = np.unique(
                np.hstack([self._set_size[index], self._set_count[index]]),
                axis=0,
                return_inverse=True,
            )
            size, root = shapes[:, :k], np.sqrt(shapes[:, :k] * shapes[:, k:])
            parts = np.broadcast_arrays(
                root[:, :, None] * root[:, None, :], size[:, :, None] * np.eye(k), np.eye(k)
            )
            basis = np.einsum("fl,lpij->pfij", self.levels, np.array(parts))
            fixed, pattern = np.zeros((len(shapes), k, k)), pattern.ravel()
            strata.append(Stratum(basis, fixed, np.bincount(pattern), first + index, pattern))
        return strata

    def contrasts(self, values: Array) -> Array:
        survey, units = self.survey, values[..., 0]
        groups = survey.group_means(units)
        sets = sum_by(groups, self._set, len(self._set_count)) / self._set_count
        return np.hstack(
            [
                units - groups[:, survey.group],
                (groups - sets[:, self._set]) * np.sqrt(survey.group_size),
                sets * np.sqrt(self._set_size * self._set_count),
            ]
        )

    def couple(self, groups: Groups) -> Coupling:
        size = np.where(groups.sampled < 0, 0, self.survey.group_size[groups.sampled])
        kind, kind_area, kind_size = _kinds(groups.area, size)
        clusters = None if groups.common is None else 1 + (groups.common < 1)
        members, by_area = np.bincount(kind, clusters), defaultdict(list)
        for one, area in enumerate(kind_area.tolist()):
            by_area[area].append(one)
        apart = [
            (left, right)
            for kinds in by_area.values()
            for left in kinds
            for right in kinds
            if left != right or members[left] > 1
        ]
        left, right = np.array(apart, dtype=int).reshape(-1, 2).T
        pairs = Pairs(kind, left, right, groups.common)
        conditional = partial(_NestedConditional, self, groups, pairs, kind_area, kind_size)
        return Coupling(pairs, conditional, len(pairs.left) + len(self.survey.group_size))


def _kinds(area: Array, size: Array) -> tuple[Array, Array, Array]:
    """Number the distinct (area, size) pairs in order, and give the area and size of each."""
    base = size.max() + 1
    distinct, kind = np.unique(area * base + size, return_inverse=True)
    return kind, distinct // base, distinct % base


class _NestedConditional(Conditional):
    """With w_j = 1/(σu² + σe²/n_j), γ_j = σu² w_j and c = σv²/(1 + σv² Σ w_j):

    μ_j = (1 − γ_j) c Σ w_l r̄_l + γ_j r̄_j,   C_jq = (1 − γ_j)(1 − γ_q) c + [j = q] σu² (1 − γ_j)
    """

    def __init__(
        self,
        structure: NestedStructure,
        groups: Groups,
        pairs: Pairs,
        kind_area: Array,
        kind_size: Array,
        phi: Array,
    ) -> None:
        self._survey, self._levels = structure.survey, structure.levels
        self._groups, self._pairs = groups, pairs
        self._kind_area, self._kind_size = kind_area, kind_size
        self._areas = 1 + max(self._survey.group_area.max(), groups.area.max())
        self._v, self._u, self._e = (phi @ self._levels).T[:, :, None]
        self._sample_w = self._weights(self._survey.group_size)
        self._total_w = self._by_area(self._sample_w)
        self._c = self._v / (1 + self._v * self._total_w)
        self._w = self._weights(kind_size)
        self._gamma = self._u * self._w

    def _weights(self, size: Array) -> Array:
        return size / (size * self._u + self._e)

    def _by_area(self, values: Array) -> Array:
        return sum_by(values, self._survey.group_area, self._areas)

    def shrink(self, means: Array) -> Array:
        values = means[:, :, 0]
        area = self._c[..., None] * self._by_area(self._sample_w[..., None] * values)
        shrunk = ((1 - self._gamma)[..., None] * area[:, self._kind_area])[:, self._pairs.kind]
        if self._levels[:, 1].any():
            sampled = np.flatnonzero(self._groups.sampled >= 0)
            gamma = self._gamma[:, self._pairs.kind[sampled], None]
            shrunk[:, sampled] += gamma * values[:, self._groups.sampled[sampled]]
        return shrunk[:, :, None]

    def covariances(self) -> tuple[Array, Array]:
        pairs, keep = self._pairs, 1 - self._gamma
        own = pairs.same * self._u
        c = self._c[:, self._kind_area[pairs.left]]
        after = keep[:, pairs.left] * (keep[:, pairs.right] * c + own)
        return (self._v + own)[..., None, None], after[..., None, None]

    def sensitivity(self, directions: Array) -> Sensitivity:
        """With h = c w, the weights are s_j = (1 − γ_j) h + γ_j e_j, and V h = σv² 1."""
        pairs, group_area = self._pairs, self._survey.group_area
        dv, du, de = np.moveaxis(directions @ self._levels, -1, 0)[:, :, None]
        v, u, c, total_w, sample_w, w, gamma = (
            values[..., None]
            for values in (
                self._v,
                self._u,
                self._c,
                self._total_w,
                self._sample_w,
                self._w,
                self._gamma,
            )
        )
        sample_dlog_w = -sample_w * (du + de / self._survey.group_size[:, None])
        total_dw = self._by_area(sample_w * sample_dlog_w)
        dc = dv / (1 + v * total_w) ** 2 - c**2 * total_dw
        total_dh = dc * total_w + c * total_dw
        sample_k = dc[:, group_area] + c[:, group_area] * sample_dlog_w
        dh_v_dh = self._by_area(sample_w * sample_k**2) + v * total_dh**2

        dlog_w = -w * (du + de / np.maximum(self._kind_size, 1)[:, None])
        dgamma = w * (du + u * dlog_w)
        k = dc[:, self._kind_area] + c[:, self._kind_area] * dlog_w  # dh_j / w_j

        j, q, same = pairs.left, pairs.right, pairs.same[:, None]
        c, dc, total_w, total_dh, dh_v_dh = (
            values[:, self._kind_area[j]] for values in (c, dc, total_w, total_dh, dh_v_dh)
        )
        keep_j, keep_q, dg_j, dg_q = 1 - gamma[:, j], 1 - gamma[:, q], dgamma[:, j], dgamma[:, q]
        slope = keep_j * keep_q * dc - (dg_j * keep_q + keep_j * dg_q) * c
        slope += same * (du * keep_j - u * dg_j)
        drift = keep_j * (keep_q * dh_v_dh + k[:, q] * dg_q) + dg_j * (keep_q * k[:, j] - dg_q * c)
        drift += same * dg_j * (du + u * dlog_w[:, j])
        cross = v * (keep_j * total_dh + dg_j * (1 - c * total_w))
        cross += u * (w[:, q] * (keep_j * k[:, q] - dg_j * c) + same * dg_j)
        return Sensitivity(*(values[:, :, None, None] for values in (slope, drift, cross)))
