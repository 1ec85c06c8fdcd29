"""The survey as arrays: complete rows, sorted into cells, with their labels kept aside."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayessae.arrays import Array, sum_by
from bayessae.data import columns
from bayessae.data.design import Design, Response
from bayessae.data.formula import Formula, parse_formula
from bayessae.data.labels import factorize
from bayessae.data.tables import Source, Table, open_table
from bayessae.errors import InputError, counted, listing, warn

# Beyond this a logarithm is no logarithm of anything measured, and its moments overflow.
_LARGEST_LOG = 150


@dataclass(frozen=True)
class Roles:
    """The columns that are not in a formula. `variance` marks an area-level model."""

    area: str
    cluster: str | None = None
    time: str | None = None
    variance: str | None = None
    size: str | None = None

    @classmethod
    def given(cls, size: str | None = None, **required: str) -> Roles:
        """Roles that a model cannot do without, so that None is refused and not taken as absent."""
        for role, column in required.items():
            if column is None:
                raise InputError(f"This model needs {role}=, the name of a column.")
        return cls(size=size, **required)

    @property
    def labels(self) -> list[str]:
        return [self.area] if self.cluster is None else [self.area, self.cluster]

    @property
    def keys(self) -> list[str]:
        return self.labels if self.time is None else [*self.labels, self.time]


@dataclass(frozen=True)
class Survey:
    """n observations in M cells. A cell is an area, a cluster of it, or a period of it."""

    table: Table
    roles: Roles
    design: Design
    frame: pd.DataFrame  # Every usable row, with or without a direct estimate.
    rows: Array  # (n,) the index in `frame` of each observation
    x: Array  # (n, q)
    y: Array  # (n, r) on the model's scale
    known: Array  # (n,) sampling variances on the model's scale, zero for units
    cell: Array  # (n,) ascending
    cell_size: Array  # (M,)
    cell_area: Array  # (M,) ascending
    cell_cluster: Array  # (M,) positions in `clusters`
    cell_period: Array  # (M,) positions in `periods`
    areas: list[Any]
    clusters: list[Any]
    periods: list[Any]
    notes: tuple[str, ...]

    @property
    def area_level(self) -> bool:
        return self.roles.variance is not None

    @property
    def area(self) -> Array:
        """The area of each observation."""
        return self.cell_area[self.cell]

    def cell_means(self, values: Array) -> Array:
        """(batch, n, ...) to (batch, M, ...)."""
        sizes = self.cell_size.reshape(-1, *[1] * (values.ndim - 2))
        return sum_by(values, self.cell, len(sizes)) / sizes

    def weights(self, column: str) -> Array:
        """Survey weights of the observations, from a column of the original table."""
        values = self.table.read([column])[column].loc[self.rows]
        return columns.positive(values, self.table.name, "weights")


def read_survey(
    texts: Sequence[str], data: Source, roles: Roles, *, logged: bool, common: Sequence[str] = ()
) -> Survey:
    """Read, check and code a survey."""
    # A copy, so that later edits to the user's frame cannot reach the model.
    table = open_table(data.copy() if isinstance(data, pd.DataFrame) else data, "survey")
    formulas = [parse_formula(text, table) for text in texts]
    _check_roles(formulas, roles, logged)
    responses = [formula.response for formula in formulas]
    frame, notes = _complete_rows(table, formulas, roles)

    observed = frame[frame[responses].notna().all(axis=1)]
    if observed.empty:
        raise InputError(f"No row of {table.name} has a value of {listing(responses)}.")
    design = Design(formulas, observed, table.name, logged=logged, common=common)
    x = design.matrix(observed, table.name, notes)
    design.check_rank(x, table.name)
    y = np.column_stack([_modelled(observed, one, table.name) for one in design.responses])
    known = _sampling_variances(observed, roles, design.responses[0], table.name)

    area, areas = factorize(observed[roles.area])
    notes += columns.warn_near_duplicates(areas, "area", table.name)
    cluster = period = np.zeros_like(area)
    clusters: list[Any] = [None]
    periods: list[Any] = [None]
    if roles.cluster is not None:
        cluster, clusters = factorize(observed[roles.cluster])
        notes += columns.warn_near_duplicates(clusters, "cluster", table.name)
    if roles.time is not None:
        columns.numbers(frame[roles.time], table.name)
        every, periods = factorize(frame[roles.time])
        period = every[frame.index.get_indexer(observed.index)]

    # One canonical order makes seeded results independent of the order of the rows.
    order = np.lexsort((*x.T, y[:, 0], period, cluster, area))
    keys = np.column_stack([area, cluster, period])[order]
    opens = np.r_[True, (keys[1:] != keys[:-1]).any(axis=1)]
    cell = np.cumsum(opens) - 1
    return Survey(
        table=table,
        roles=roles,
        design=design,
        frame=frame,
        rows=observed.index.to_numpy()[order],
        x=x[order],
        y=y[order],
        known=known[order],
        cell=cell,
        cell_size=np.bincount(cell),
        cell_area=keys[opens, 0],
        cell_cluster=keys[opens, 1],
        cell_period=keys[opens, 2],
        areas=areas,
        clusters=clusters,
        periods=periods,
        notes=(*table.notes, *notes),
    )


def _check_roles(formulas: Sequence[Formula], roles: Roles, logged: bool) -> None:
    if not isinstance(logged, bool | np.bool_):
        raise InputError(f"logged must be True or False, not {logged!r}.")
    responses = [formula.response for formula in formulas]
    named = [name for name in (*responses, *roles.keys, roles.variance) if name is not None]
    for name in named:
        if not isinstance(name, str):
            raise InputError(f"Columns are given by name, as text, not as {name!r}.")
        if named.count(name) > 1:
            raise InputError(f"Column {name!r} is given two roles in the model. Give it one.")
    for formula in formulas:
        if logged and formula.log:
            raise InputError(
                f"logged=True says that {formula.response!r} holds logarithms already, but "
                f"{formula.text!r} takes its log again. Use one or the other."
            )
        if clash := set(formula.covariates) & set(responses):
            raise InputError(f"{listing(sorted(clash))} cannot be both response and covariate.")


def _complete_rows(
    table: Table, formulas: Sequence[Formula], roles: Roles
) -> tuple[pd.DataFrame, list[str]]:
    responses = [formula.response for formula in formulas]
    required = [*roles.keys, *(name for formula in formulas for name in formula.covariates)]
    extras = [name for name in (roles.variance, roles.size) if name is not None]
    labels = [*roles.labels, *(name for formula in formulas for name in formula.categorical)]
    frame = table.read(
        list(dict.fromkeys([*responses, *required, *extras])), labels=list(dict.fromkeys(labels))
    )
    # An area-level row without a direct estimate is wanted: it gets a model prediction.
    needed = required if roles.variance else [*responses, *required]
    absent, found = columns.missing_by_column(frame, needed)
    notes = []
    if absent.all():
        raise InputError(
            f"No row of {table.name} has a value in every column of the model. Missing are "
            f"{columns.describe_missing(found)}."
        )
    if found:
        notes.append(
            warn(
                f"Dropped {absent.sum():,} of {counted(len(frame), 'row')} of {table.name} for "
                f"missing values ({columns.describe_missing(found)})."
            )
        )
        frame = frame[~absent]
    if roles.variance and (twice := frame.duplicated(roles.keys)).any():
        places = frame.loc[twice, roles.keys].drop_duplicates().astype(str)
        what, hint = ("area and period", "") if roles.time else ("area", " Use RaoYu for years.")
        raise InputError(
            f"An area-level model takes one row for each {what}, but {table.name} repeats "
            f"{listing(' in '.join(place) for place in places.to_numpy())}.{hint}"
        )
    return frame, notes


def _modelled(frame: pd.DataFrame, response: Response, table: str) -> Array:
    values = columns.numbers(frame[response.name], table)
    if response.logged and np.abs(values).max() > _LARGEST_LOG:
        raise InputError(
            f"logged=True says that {response.name!r} holds logarithms, but its values reach "
            f"{np.abs(values).max():g}. Write log({response.name}) in the formula instead."
        )
    if response.logged or not response.log:
        return values
    wrong = values + response.shift <= 0
    if wrong.any():
        enough = float(f"{1.1 * -values.min() + 0.1 * values.std():.2g}")
        raise InputError(
            f"The log of {response.name!r} is undefined for {counted(wrong.sum(), 'value')} that "
            f"{'the shift leaves' if response.shift else 'are'} zero or negative (smallest "
            f"{values.min():g}; {columns.row_numbers(frame, wrong)} of {table}). Add a shift, as "
            f"in log({response.name} + {enough:.15g}); suggest_shift, or the command `bayessae "
            "shift`, chooses one."
        )
    return np.log(values + response.shift)


def _sampling_variances(frame: pd.DataFrame, roles: Roles, response: Response, table: str) -> Array:
    if roles.variance is None:
        return np.zeros(len(frame))
    variances = columns.numbers(frame[roles.variance], table)
    if not (variances > 0).all():
        raise InputError(
            f"The sampling variance {roles.variance!r} is zero, negative or missing beside a "
            f"direct estimate in areas {listing(frame[roles.area][~(variances > 0)].unique())}. "
            "Give a smoothed variance, or blank the estimate to get a model prediction."
        )
    if response.log and not response.logged:
        return variances / (frame[response.name].to_numpy(dtype=float) + response.shift) ** 2
    return variances
