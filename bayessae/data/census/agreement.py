"""Whether a population's covariates look like the survey's, gathered while it is read."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayessae.data.census import kernels
from bayessae.data.census.places import Agreement, Census
from bayessae.data.observations import Survey
from bayessae.errors import Rank, counted, listing, warn
from bayessae.numerics.arrays import Array, sum_by

_FAR, FAR_SHARE, _VERY_FAR = 1, 0.01, 10  # Standard deviations beyond the survey's range.
_SHIFTED = 0.5
_ROWS_SHOWN = 5


def warn_of(found: tuple[Agreement, ...], rank: Rank = Rank.WRONG) -> list[str]:
    return [warn(one.warning, rank, size=abs(one.value)) for one in found if one.warning]


class Comparer:
    """Give `add` each batch of the population, and then ask for the `result`."""

    def __init__(self, survey: Survey) -> None:
        self._survey, x = survey, survey.x
        self._varies = np.ptp(x, axis=0) > 0
        self._sd = np.where(self._varies, x.std(axis=0), np.inf)
        self._low, self._high = x.min(axis=0) - _FAR * self._sd, x.max(axis=0) + _FAR * self._sd
        self._units, (self._far, self._most) = 0.0, np.zeros((2, x.shape[1]))
        self._worst: dict[int, list[tuple[float, int]]] = {}

    def add(self, units: Array, x: Array, index: pd.Index) -> None:
        self.add_beyond(units.sum(), *self.beyond(units, x, index))

    def beyond(self, units: Array, x: Array, index: pd.Index) -> tuple[Array, Array, pd.Index]:
        """The occupied rows that lie far outside the survey's range in some column."""
        outside = np.empty(len(x), dtype=bool)
        kernels.mark_beyond(x, self._low, self._high, outside)
        rows = np.flatnonzero(outside)
        rows = rows[units[rows] > 0]
        return units[rows], x[rows], index[rows]

    def add_beyond(self, all_units: float, units: Array, x: Array, index: pd.Index) -> None:
        """Count a batch of `all_units`, given its rows that are `beyond`."""
        self._units += all_units
        distance = np.maximum(self._low - x, x - self._high)
        self._far += units @ (distance > 0)
        most = distance.max(axis=0, initial=0)
        self._most = np.maximum(self._most, most)
        for c in np.flatnonzero(most).tolist():
            rows = np.flatnonzero(distance[:, c] > most[c] / 2)[:_ROWS_SHOWN]
            found = zip(distance[rows, c], index[rows] + 1, strict=True)
            self._worst.setdefault(c, []).extend(found)

    def result(self) -> tuple[Agreement, ...]:
        found = []
        for c in np.flatnonzero(self._varies).tolist() if self._units else ():
            name, share = self._survey.design.columns[c], self._far[c] / self._units
            furthest, warning = _FAR + self._most[c] / self._sd[c], ""
            if furthest > _VERY_FAR or (share > FAR_SHARE and share > self._by_chance(c)):
                rows = [row for far, row in self._worst[c] if far > self._most[c] / 2]
                warning = (
                    f"For {counted(self._far[c], 'population unit')}, {name!r} lies far outside "
                    f"the survey's range, by up to {furthest:.0f} standard deviations (see rows "
                    f"{listing(rows[:_ROWS_SHOWN])}). Their predictions are extrapolations: check "
                    "its coding, or take its log, or hold it in range with clip() in the formula."
                )
            found.append(Agreement(name, share, warning))
        return tuple(found)

    def _by_chance(self, c: int) -> float:
        """The share of the population that may lie beyond column c's range by chance alone.

        Past the range of n values lies about 1/n. A column with a few codes has no such tail.
        """
        survey, x = self._survey, self._survey.x[:, c]
        values, counts = np.unique(x, return_counts=True)
        is_of_areas = not np.diff(x)[np.diff(survey.area) == 0].any()
        share = 5 / (len(x) if counts.min() >= 10 else len(values))
        return max(share, 5 / len(survey.areas) * is_of_areas)


def mean_shifts(survey: Survey, census: Census, least: float = _SHIFTED) -> tuple[Agreement, ...]:
    """For the columns of `census.beyond`, its mean less the survey's, in standard deviations.

    A shift has a warning if it is beyond chance, and over `least`.
    Each sampled area is compared with itself, so that the allocation of the sample plays no part.
    """
    places, areas = census.places, len(census.places.areas)
    chosen = [survey.design.columns.index(one.column) for one in census.beyond]
    totals = sum_by((census.nonsampled[:, None] * census.mean)[None], places.group_area, areas)[0]
    size = np.bincount(places.group_area, census.nonsampled, areas)
    inside = np.flatnonzero((places.unit_area >= 0) & (size[places.unit_area] > 0))
    area, given = places.unit_area[inside], survey.person_weights
    weights = np.ones(len(inside)) if given is None else given[inside]
    weights = weights * np.bincount(area)[area] / np.bincount(area, weights)[area]
    gaps = (totals[area] / size[area, None] - survey.x[inside])[:, chosen]
    gaps *= weights[:, None] / survey.x.std(axis=0)[chosen]
    count = max(len(inside), 1)
    shifts = gaps.sum(axis=0) / count
    errors = np.linalg.norm(sum_by((gaps - shifts)[None], area, areas)[0], axis=0) / count
    found = []
    for one, shift, error in zip(census.beyond, shifts, errors, strict=True):
        warning = ""
        if abs(shift) > max(least, 4 * error, 4 / np.sqrt(len(survey.x))):
            warning = (
                f"The population's mean of {one.column!r} differs from the survey's by "
                f"{abs(shift):.1f} standard deviations. That moves every estimate. Check that both "
                "measure it alike, and recode it or leave it out."
            )
        found.append(Agreement(one.column, shift, warning))
    return tuple(found)
