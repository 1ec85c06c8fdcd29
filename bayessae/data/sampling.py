"""The sampling design: every row that has a response, with its weight, stratum and PSU."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data import columns
from bayessae.data.labels import factorize
from bayessae.data.responses import Responses
from bayessae.data.roles import Roles
from bayessae.errors import InputError, Rank, counted, warn
from bayessae.numerics.arrays import Array


@dataclass(frozen=True)
class Sample:
    """The model's n observations in the model's order, and then the rows that lack a covariate.

    Direct estimates use them all. A PSU is what the first stage of sampling drew.
    """

    frame: pd.DataFrame  # These rows as they were read.
    rows: Array  # Their index in `frame`.
    further_values: Array  # (rows − n, r) the responses of the later rows, NaN where missing
    area: Array  # positions in `areas`
    areas: list[Any]
    stratum: Array
    psu: Array
    weights: Array | None
    household_size: Array | None

    @classmethod
    def of(
        cls, frame: pd.DataFrame, modelled: Array, roles: Roles, responses: Responses, table: str
    ) -> Sample:
        """`modelled` holds the index in `frame` of the model's observations."""
        further = frame.drop(index=modelled) if len(modelled) < len(frame) else frame[:0]
        values = np.zeros((len(further), len(responses)))
        if len(further):
            values = np.column_stack([one.values(further, table) for one in responses])
        order = np.lexsort(values.T)
        rows = np.r_[modelled, further.index[order]]
        ordered = frame.loc[rows]
        area, areas = factorize(ordered[roles.area])
        stratum = (
            np.zeros_like(area) if roles.strata is None else factorize(ordered[roles.strata])[0]
        )
        psu = np.arange(len(rows))
        if (name := roles.psu or roles.cluster) is not None:
            # Codes may start again in each stratum, and the model's clusters in each area.
            keys = [stratum, area * (name == roles.cluster), factorize(ordered[name])[0]]
            psu = np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
        weights, sizes = (
            None if column is None else columns.positive(ordered[column], table, what)
            for column, what in (
                (roles.weights, "weights"),
                (roles.household_size, "household sizes"),
            )
        )
        return cls(frame, rows, values[order], area, areas, stratum, psu, weights, sizes)

    @property
    def person_weights(self) -> Array | None:
        """What each row counts for in an indicator."""
        if self.household_size is None:
            return self.weights
        return self.household_size * (1 if self.weights is None else self.weights)

    def first(self, n: int) -> Sample:
        """The model's observations alone."""
        if n == len(self.rows):
            return self
        names = ("rows", "area", "stratum", "psu", "weights", "household_size")
        cut = {name: values[:n] for name in names if (values := getattr(self, name)) is not None}
        return replace(self, further_values=self.further_values[:0], **cut)


def without_zero_weights(
    frame: pd.DataFrame, roles: Roles, table: str
) -> tuple[pd.DataFrame, list[str]]:
    """Offices mark a row that is out of scope by a weight of zero."""
    if roles.weights is None:
        return frame, []
    zero = columns.numbers(frame[roles.weights], table) == 0
    if zero.all():
        raise InputError(f"Every weight in column {roles.weights!r} of {table} is zero.")
    note = f"Left out {counted(zero.sum(), 'row')} of {table} whose weight is zero."
    return frame[~zero], [note] * bool(zero.any())


def responding_rows(
    frame: pd.DataFrame, roles: Roles, names: list[str], table: str
) -> pd.DataFrame:
    """The rows with a place and some response. Each must have its whole design."""
    responds = np.any([frame[name].notna() for name in names], axis=0)
    responds &= ~columns.missing_by_column(frame, roles.labels)[0]
    frame = frame if responds.all() else frame[responds]
    for role, column in roles.design.items():
        if (absent := frame[column].isna().to_numpy()).any():
            raise InputError(
                f"Column {column!r} of {table}, given as {role}, is missing in "
                f"{columns.row_numbers(frame, absent)}. Every row with a response needs it. A "
                "weight of zero leaves a row out."
            )
    return frame


def design_doubts(sample: Sample, roles: Roles) -> list[str]:
    """Signs that a column is not what it was given as."""
    doubts = []
    if sample.weights is not None and sample.household_size is not None:
        peers = sample.psu if roles.psu or roles.cluster else sample.area
        slope, error = _slope_within(np.log(sample.household_size), np.log(sample.weights), peers)
        if slope > max(0.6, 4 * error):
            doubts.append(
                f"The weights {roles.weights!r} rise in step with {roles.household_size!r}, so "
                "they look like person weights. household_size multiplies them by the size again, "
                "and large households then count twice over. Give the households' own weights."
            )
    if roles.psu not in (None, roles.cluster):
        pairs = np.unique(np.column_stack([sample.psu, sample.area]), axis=0)
        if (spanning := np.bincount(pairs[:, 0]) > 1).mean() > 0.5:
            doubts.append(
                f"{spanning.sum():,} of {counted(len(spanning), 'PSU')} in {roles.psu!r} lie in "
                "several areas. If the codes start again in each area, different PSUs are being "
                "taken as one: give each a code of its own."
            )
    return [warn(doubt, Rank.WRONG) for doubt in doubts]


def _slope_within(x: Array, y: Array, group: Array) -> tuple[float, float]:
    """The slope of y on x with an intercept for each group, and its standard error."""
    sizes = np.maximum(np.bincount(group), 1)
    x, y = (values - (np.bincount(group, values) / sizes)[group] for values in (x, y))
    if x @ x < 1e-12:
        return 0, np.inf
    slope = float(x @ y / (x @ x))
    return slope, float(np.linalg.norm(x * (y - slope * x)) / (x @ x))
