"""Scales on which an indicator's errors depend little on its level, and that keep it in range."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from bayessae.numerics.arrays import Array
from bayessae.scales import Transform


class Link(ABC):
    """An increasing function from an indicator's range onto the whole line."""

    @abstractmethod
    def to_line(self, values: Array) -> Array: ...

    @abstractmethod
    def from_line(self, values: Array) -> Array: ...

    @abstractmethod
    def slope(self, values: Array) -> Array:
        """The derivative of `from_line` at these points of the line."""

    def curvature(self, values: Array, step: float) -> Array | float:
        """The derivative of the slope's log, from points a `step` to either side."""
        above, below = (np.maximum(self.slope(values + h), 1e-300) for h in (step, -step))
        return np.log(above / below) / (2 * step)


@dataclass(frozen=True)
class RangeLink(Link):
    """The probit between two limits, the log above one, and otherwise the values themselves.

    The range is widened by the share `margin`, so that a rate of exactly 0 has a place on the line.
    """

    lowest: Array
    highest: Array
    margin: Array

    def _frame(self) -> tuple[Array, Array, Array, Array]:
        """Whether there is a floor, and a ceiling; and the widened range's origin and length."""
        floor, ceiling = np.isfinite(self.lowest), np.isfinite(self.highest)
        both = floor & ceiling
        length = np.where(both, self.highest, 1) - np.where(both, self.lowest, 0)
        margin = self.margin * length
        return floor, ceiling, np.where(floor, self.lowest, 0) - margin, length + 2 * margin

    def to_line(self, values: Array) -> Array:
        floor, ceiling, origin, length = self._frame()
        share = np.maximum((values - origin) / length, 1e-300)
        bounded = ndtri(np.minimum(share, 1 - 1e-16))
        if np.all(floor & ceiling):
            return bounded
        bounded = np.where(ceiling, bounded, np.log(share))
        return np.where(floor, bounded, values)

    def from_line(self, values: Array) -> Array:
        floor, ceiling, origin, length = self._frame()
        if np.all(floor & ceiling):
            return np.clip(origin + length * ndtr(values), self.lowest, self.highest)
        share = np.where(ceiling, ndtr(values), np.exp(np.minimum(values, 700)))
        return np.clip(np.where(floor, origin + length * share, values), self.lowest, self.highest)

    def slope(self, values: Array) -> Array:
        floor, ceiling, _, length = self._frame()
        logs = np.where(ceiling, -(values**2 + np.log(2 * np.pi)) / 2, np.minimum(values, 700))
        return np.where(floor, length * np.exp(logs), 1)


@dataclass(frozen=True)
class ScaleLink(Link):
    """The model's own scale, for indicators in the response's units."""

    scale: Transform

    def to_line(self, values: Array) -> Array:
        floor = self.scale.limits[0]
        if np.isfinite(floor):
            values = np.maximum(values, floor + max(1e-12 * abs(floor), 1e-100))
        return self.scale.forward(values)

    def from_line(self, values: Array) -> Array:
        return self.scale.inverse(values)

    def slope(self, values: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.exp(-self.scale.log_jacobian(self.scale.inverse(values)))

    def curvature(self, values: Array, step: float) -> Array | float:
        known = self.scale.closed_form
        return super().curvature(values, step) if known is None else known[0]
