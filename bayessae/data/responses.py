"""A model's responses, each with the scale on which it is modelled."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayessae.data import columns
from bayessae.data.formula.parsing import Formula
from bayessae.errors import InputError, check_flag, counted
from bayessae.numerics.arrays import Array
from bayessae.scales import Identity, Log, Transform

# Beyond this a logarithm is no logarithm of anything measured, and its moments overflow.
_LARGEST_LOG = 150


@dataclass(frozen=True)
class Response:
    """A variable y and its scale. The column `name` holds y, or T(y) if `pretransformed`."""

    name: str
    transform: Transform
    pretransformed: bool = False

    @classmethod
    def of(cls, formula: Formula, logged: bool) -> Response:
        check_flag("logged", logged)
        if logged and formula.transform != Identity():
            raise InputError(
                f"logged=True says that {formula.response!r} holds logarithms already, but "
                f"{formula.text!r} transforms it again. Use one or the other."
            )
        return cls(formula.response, Log() if logged else formula.transform, bool(logged))

    @property
    def label(self) -> str:
        """What the estimates are of."""
        return f"exp({self.name})" if self.pretransformed else self.name

    def values(self, frame: pd.DataFrame, table: str) -> Array:
        """y in its own units, from a table's column."""
        column = columns.numbers(frame[self.name], table)
        if not self.pretransformed:
            return column
        if (largest := np.nanmax(np.abs(column))) > _LARGEST_LOG:
            raise InputError(
                f"logged=True says that {self.name!r} holds logarithms, but its values reach "
                f"{largest:g}. Write log({self.name}) in the formula instead."
            )
        return self.transform.inverse(column)

    def modelled(self, frame: pd.DataFrame, table: str) -> Array:
        """T(y), from a table's column. Values that the scale cannot take are refused."""
        values = self.values(frame, table)
        if self.pretransformed:
            return columns.numbers(frame[self.name], table)
        if (wrong := self.transform.undefined_for(values)).any():
            count, where = counted(wrong.sum(), "value"), columns.row_numbers(frame, wrong)
            raise InputError(
                self.transform.explain_undefined(self.name, values, count, f"{where} of {table}")
            )
        return self.transform.forward(values)

    def column(self, modelled: Array) -> Array:
        """What the survey's column holds for these values of T(y)."""
        return modelled if self.pretransformed else self.transform.inverse(modelled)

    def variance_ratio(self, modelled: Array) -> Array:
        """The variance of T(y) over that of the column, to first order."""
        if self.pretransformed:
            return np.ones_like(modelled)
        return np.exp(2 * self.transform.log_jacobian(self.transform.inverse(modelled)))

    def on(self, transform: Transform) -> Response:
        return replace(self, transform=transform)


class Responses(tuple[Response, ...]):
    """The r responses of a model. Arrays have them along their last axis."""

    __slots__ = ()

    @property
    def names(self) -> list[str]:
        return [response.name for response in self]

    @property
    def transforms(self) -> list[Transform]:
        return [response.transform for response in self]

    @property
    def are_linear(self) -> bool:
        return all(transform.is_linear for transform in self.transforms)

    @property
    def have_closed_forms(self) -> bool:
        return all(transform.closed_form is not None for transform in self.transforms)

    @property
    def are_fitted(self) -> bool:
        return any(transform.is_fitted for transform in self.transforms)

    def to_units(self, modelled: Array) -> Array:
        """From the model's scale to the units in which estimates are reported."""
        return np.stack(
            [one.inverse(modelled[..., k]) for k, one in enumerate(self.transforms)], -1
        )
