"""The sample in the terms of a result's rows: which units, with what shares, in which PSUs."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from bayessae.data.observations import UnitSurvey
from bayessae.numerics.arrays import Array, divide
from bayessae.prediction.target import Target


class Sampled:
    """The survey's `units` that lie in a row, sorted by `row`, and their `shares` of it."""

    def __init__(self, target: Target, survey: UnitSurvey) -> None:
        inside = np.flatnonzero(target.unit_row >= 0)
        self.units = inside[np.argsort(target.unit_row[inside], kind="stable")]
        self.row, self.count = target.unit_row[self.units], target.sampled
        weights = self._weights(target, survey)
        self.shares = weights / np.bincount(self.row, weights)[self.row]
        # A PSU that lies in two rows counts as one in each.
        psu = survey.sample.psu[self.units]
        pieces, piece = np.unique(self.row * (psu.max() + 1) + psu, return_inverse=True)
        self.psu_row, rows = pieces // (psu.max() + 1), len(self.count)
        self.psus = np.bincount(self.psu_row, minlength=rows)
        self._to_psus, self._to_rows = _adder(piece, len(pieces)), _adder(self.row, rows)
        self._psus_to_rows = _adder(self.psu_row, rows)

    def _weights(self, target: Target, survey: UnitSurvey) -> Array:
        """What each unit stands for among those to be predicted.

        Weights may come on any scale, so in each area they are first made to add up to its units.
        Where observed values count, a unit then stands for w − 1 others.
        """
        given, areas, observed = survey.sample.weights, target.areas, target.census.observed
        weights = np.ones(len(self.units)) if given is None else given[self.units]
        area, units = areas.unit_row[self.units], areas.nonsampled_units + observed * areas.sampled
        weights = weights * divide(units, np.bincount(area, weights, len(units)))[area]
        weights = np.maximum(weights - 1, 0.01) if observed else np.maximum(weights, 1e-9)
        sizes = survey.household_size
        return weights if sizes is None else weights * sizes[self.units]

    def members(self) -> list[tuple[int, slice]]:
        """Each row that has a sample, and its units."""
        ends = np.r_[0, np.cumsum(self.count)]
        return [(int(i), slice(ends[i], ends[i + 1])) for i in np.flatnonzero(self.count)]

    def mean(self, values: Array) -> Array:
        """Weighted means, from (..., units) to (..., rows)."""
        return (values * self.shares) @ self._to_rows

    def by_psu(self, values: Array) -> Array:
        return values @ self._to_psus

    def over_psus(self, values: Array) -> Array:
        """Totals, from (..., PSUs) to (..., rows)."""
        return values @ self._psus_to_rows


def _adder(index: Array, size: int) -> csr_array:
    return csr_array((np.ones(len(index)), (np.arange(len(index)), index)), (len(index), size))
