"""A column of numbers as its distinct values and their counts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayessae.numerics.arrays import Array


class Tally(NamedTuple):
    """A column's distinct values in ascending order, and in how many rows and areas each occurs.

    A measure of places repeats in all the rows of one area, and a code turns up in many areas.
    """

    values: Array
    rows: Array
    areas: Array

    @classmethod
    def of(cls, values: Array, area: Array) -> Tally:
        """`area` holds whole numbers. Missing values are passed over."""
        known = ~np.isnan(values)
        distinct, position, rows = np.unique(values[known], return_inverse=True, return_counts=True)
        pairs = pd.unique((area[known] + 1) * len(distinct) + position)
        return cls(distinct, rows, np.bincount(pairs % max(len(distinct), 1), minlength=len(rows)))

    def take(self, chosen: Array | slice) -> Tally:
        return Tally(self.values[chosen], self.rows[chosen], self.areas[chosen])

    def without(self, values: list[float]) -> Tally:
        return self.take(~np.isin(self.values, values)) if values else self

    def mirrored(self) -> Tally:
        """With the opposite signs, so that what serves the upper end serves the lower."""
        return Tally(-self.values[::-1], self.rows[::-1], self.areas[::-1])

    def moments(self) -> tuple[float, float]:
        """The mean and the variance."""
        mean = np.average(self.values, weights=self.rows)
        return float(mean), float(np.average((self.values - mean) ** 2, weights=self.rows))

    def compressed(self, values: Array) -> Array:
        """On a scale that is linear up to the typical size, and beyond it logarithmic."""
        return np.arcsinh(values / self.typical_size)

    @property
    def typical_size(self) -> float:
        some = self.values[:: 1 + len(self.values) // 200]
        return float(np.median(np.abs(some[some != 0])))
