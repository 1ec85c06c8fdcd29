"""An area's many unsampled clusters as one group, so that a draw of its mean need not visit each.

Cluster j holds the share π_j of their total. Under a log, their effects u_j multiply that total by
Σ π_j exp(u_j), and one draw with the same three moments stands for that sum. For a linear response
they add Σ π_j u_j, which is exactly normal.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayessae.data.census.store import Cells
from bayessae.data.groups import Groups
from bayessae.indicators import Indicator
from bayessae.integration.sums import closed_forms
from bayessae.models.base import Model
from bayessae.numerics.arrays import Array, divide, skewed_like, sum_by
from bayessae.targets.target import Target

_FEWEST_IN_ALL, _FEWEST_IN_AREA = 2000, 20
_MOST_SKEWNESS = 1.0


class PooledClusters:
    """`target` has the same rows with fewer groups, for use at parameters like these draws."""

    def __init__(self, model: Model, target: Target, beta: Array, phi: Array) -> None:
        self._model, self.target = model, target
        self._is_log = bool(closed_forms(model.survey.responses)[0, 0])
        area, unsampled = target.census.places.group_area, target.groups.sampled < 0
        totals, squares = self._totals(beta.mean(axis=0)) * unsampled
        whole = np.bincount(area, totals)
        share = divide(totals, whole[area])
        # For each area: Σ π², Σ π³, and the sum of its single units' squared shares.
        self._powers = np.array(
            [np.bincount(area, share**2), np.bincount(area, share**3), np.bincount(area, squares)]
        )
        self._powers[2] = divide(self._powers[2], whole**2)
        skewness = self._moments(np.quantile(phi, 0.99, axis=0)[None])[1][0]
        suits = (np.bincount(area, share > 0) >= _FEWEST_IN_AREA) & (skewness <= _MOST_SKEWNESS)
        self._powers = self._powers[:, suits]
        self.target = _merged(target, unsampled & suits[area])

    @staticmethod
    def pay_for(target: Target, indicators: tuple[Indicator, ...]) -> bool:
        survey = target.survey
        clustered = survey.roles.cluster is not None and survey.responses.have_closed_forms
        many = np.count_nonzero(target.groups.sampled < 0) >= _FEWEST_IN_ALL
        alike = survey.context is None or not survey.context.differs_within_areas
        only_means = all(one.is_mean for one in indicators)
        return bool(clustered and many and alike and only_means and target.census.has_units)

    def _totals(self, beta: Array) -> Array:
        """Σ t and Σ t² in each group, with t as in `Sums`."""
        census = self.target.census

        def add(cells: Cells, sums: Array) -> None:
            tilts = np.exp(cells.x @ (beta * self._is_log))
            tilts = tilts if cells.size is None else tilts * cells.size
            for k, own in enumerate(sums, 1):
                own += np.bincount(cells.group, cells.units * tilts**k, len(own))

        return census.store.add_up(add, (2, len(census.nonsampled)))[0]

    def _moments(self, phi: Array) -> tuple[Array, Array, Array]:
        """The variance and skewness of Σ π u, or of Σ π exp(u) over its mean; and σu²."""
        cluster = self._model.structure.effects[-1].covariance(phi)[:, 0]
        squares, cubes, units = self._powers
        if not self._is_log:
            return cluster * squares, np.zeros((len(phi), len(squares))), cluster
        excess = np.expm1(cluster)
        skewness = (excess + 3) * np.sqrt(excess) * divide(cubes, squares**1.5)
        # The units' own errors are drawn about one common effect, which leaves out this much.
        with_errors = np.expm1(self._model.law(phi).variances) * units
        return excess * (squares + with_errors), skewness, cluster

    def add_effects(self, effects: Array, phi: Array, rng: np.random.Generator) -> None:
        """Add the clusters' joint effect to the pooled groups of `effects` (batch, G, 1)."""
        variance, skewness, cluster = self._moments(phi)
        drawn = np.sqrt(variance) * skewed_like(rng.standard_normal(variance.shape), skewness)
        if self._is_log:
            drawn = cluster / 2 + np.log1p(np.maximum(drawn, -1 + 1e-9))
        effects[:, self.target.groups.pooled, 0] += drawn


def _merged(target: Target, pooled: Array) -> Target:
    """The target with each area's `pooled` groups as one, its last."""
    census, places, groups = target.census, target.census.places, target.groups
    count = len(pooled)
    keys = places.group_area * (count + 1) + np.where(pooled, count, np.arange(count))
    _, member, number = np.unique(keys, return_index=True, return_inverse=True)

    def total(values: Array) -> Array:
        return sum_by(values[None], number, len(member))[0]

    nonsampled = total(census.nonsampled)
    places = replace(
        places,
        groups=Groups(
            groups.area[member], groups.sampled[member], groups.period[member], pooled[member]
        ),
        group_area=places.group_area[member],
        group_clusters=[places.group_clusters[i] for i in member.tolist()],
        unit_group=np.r_[number, -1][places.unit_group],
    )
    census = replace(
        census,
        places=places,
        store=census.store.merged(number),
        nonsampled=nonsampled,
        mean=divide(total(census.mean * census.nonsampled[:, None]), nonsampled[:, None]),
        size_powers=None if census.size_powers is None else total(census.size_powers.T).T.copy(),
    )
    areas = replace(target.areas, census=census, group_row=target.areas.group_row[member])
    if not target.of_regions:
        return areas
    return replace(target, census=census, group_row=target.group_row[member], _areas=areas)
