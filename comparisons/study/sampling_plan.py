"""How a study draws a sample like the user's from a population."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayessae.data.labels import factorize, match_labels
from bayessae.data.observations import UnitSurvey
from bayessae.errors import InputError, listing
from bayessae.numerics.arrays import Array


class Layer(NamedTuple):
    """The part of a stratum in one area. Without clusters, its units are a single cluster."""

    clusters: list[Array]  # The rows of each.
    drawn: int  # How many to draw.
    takes: Array  # Each drawn cluster gives one of these numbers of units.


@dataclass(frozen=True)
class SamplingPlan:
    """Clusters are drawn with equal chances, and their units in proportion to `chance`."""

    layers: list[Layer]
    chance: Array | None = None

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """The sampled rows, and their weights."""
        rows, weights = [], []
        for clusters, count, takes in self.layers:
            for j in rng.permutation(len(clusters))[:count]:
                units, take = rng.permutation(clusters[j]), takes[rng.integers(len(takes))]
                if self.chance is None or take >= len(units):
                    taken, chances = units[:take], np.array(min(take / len(units), 1))
                else:
                    taken, chances = _systematic(units, self.chance[units], take, rng)
                rows.append(taken)
                weights.append(np.broadcast_to(len(clusters) / count / chances, len(taken)))
        return np.concatenate(rows), np.concatenate(weights)


def _systematic(
    units: Array, chance: Array, take: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Exactly `take` of the shuffled units, and each one's exact probability of being taken."""
    probability = take * chance / chance.sum()
    while (probability > 1).any():
        certain = probability >= 1
        probability = np.where(certain, 1, (take - certain.sum()) * chance / chance[~certain].sum())
    chosen = np.searchsorted(np.cumsum(probability)[:-1], rng.random() + np.arange(take), "right")
    return units[chosen], probability[chosen]


def layers_like(
    survey: UnitSurvey, frame: pd.DataFrame, cluster: str | None, strata: str | None
) -> list[Layer]:
    """Each stratum of each area keeps its number of sampled units, or of clusters.

    A drawn cluster gives as many units as one of the layer's sampled clusters that had units to
    spare, or all it has if that is fewer.
    """
    area, areas = factorize(frame[survey.roles.area])
    sampled_area = match_labels(survey.areas, areas, what="area")[0][survey.area]
    stratum, own_stratum, strata_found = _codes(survey, frame, strata, "stratum")
    if (strata_found < 0).any():
        lost = survey.column(str(strata), label=True).iloc[: len(own_stratum)][
            strata_found[own_stratum] < 0
        ]
        raise InputError(f"The population lacks the survey's strata {listing(lost.unique())}.")
    layer = area * (stratum.max() + 1) + stratum
    sampled_layer = sampled_area * (stratum.max() + 1) + strata_found[own_stratum]
    unit_cluster, own, found = _codes(survey, frame, cluster, "cluster")

    rows = frame.groupby([layer, unit_cluster]).indices
    by_layer: dict[int, list[Array]] = {}
    for (one, _), units in sorted(rows.items()):
        by_layer.setdefault(one, []).append(units)
    takes = pd.Series(own).groupby([sampled_layer, own]).size()
    takes = takes[takes.index.get_level_values(0).isin(by_layer)]
    spare = takes[[n < len(rows.get((a, found[c]), range(n + 1))) for (a, c), n in takes.items()]]
    layers = []
    for one, taken in takes.groupby(level=0):
        sizes = spare[spare.index.get_level_values(0) == one] if cluster else taken
        sizes = sizes if len(sizes) else spare if len(spare) else pd.Series([len(frame)])
        layers.append(Layer(by_layer[one], min(len(taken), len(by_layer[one])), sizes.to_numpy()))
    return layers


def _codes(
    survey: UnitSurvey, frame: pd.DataFrame, column: str | None, what: str
) -> tuple[Array, Array, Array]:
    """A column's codes in the population and in the survey, and the survey's among the former."""
    n = len(survey.y)
    if column is None:
        return np.zeros(len(frame), dtype=int), np.zeros(n, dtype=int), np.zeros(1, dtype=int)
    codes, labels = factorize(frame[column])
    own, own_labels = factorize(survey.column(column, label=True).iloc[:n])
    if (own < 0).any():
        raise InputError(f"Column {column!r} of the survey has missing values.")
    return codes, own, match_labels(own_labels, labels, what=what)[0]
