"""The sampling design: how every row of a survey was drawn, and what it counts for."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data import cleaning, columns
from bayessae.data.labels import factorize
from bayessae.data.replicates import Replicates
from bayessae.data.responses import Responses
from bayessae.data.roles import Roles
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array

# Weights that expand a sample average far more than 1, and no survey takes one unit in 300,000.
# Normalised ones average about 1, and some files store those times a million.
_LEAST_MEAN_WEIGHT, _MOST_MEAN_WEIGHT = 1.5, 300_000


@dataclass(frozen=True)
class SamplingDesign:
    """The one source of weights, strata and PSUs, for every estimator.

    Its rows come in three runs: the model's n observations, in the model's order; rows that have a
    response but lack a covariate; and rows that have no response or no weight. The last add nothing
    to an estimate, but their PSUs were drawn, and so belong to its variance.
    """

    frame: pd.DataFrame  # These rows as they were read.
    rows: Array  # Their index in `frame`.
    further_values: Array  # (rows − n, r) the responses of the later rows, NaN where they add none
    area: Array  # Positions in `areas`, or −1.
    areas: list[Any]  # Those that have a response.
    stratum: Array
    psu: Array  # What the first stage of sampling drew.
    weights: Array | None
    household_size: Array | None
    # Whether the user described a design. If not, direct estimates assume the simplest.
    is_declared: bool
    weights_column: str | None
    # For a finite-population correction: the PSUs in each row's stratum, and the units in its PSU.
    population_counts: tuple[pd.Series, ...] = ()
    replicates: Replicates | None = None  # Direct variances then come from these.

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        modelled: Array,
        roles: Roles,
        responses: Responses,
        table: str,
        notes: list[str],
    ) -> SamplingDesign:
        """`frame` has every row of the survey, and `modelled` the index of the model's."""
        responding = _responding(frame, roles, responses.names, table)
        further = frame.loc[frame.index[responding].difference(modelled)]
        values = np.zeros((len(further), len(responses)))
        if len(further):
            values = np.column_stack([one.values(further, table) for one in responses])
        order = np.lexsort(values.T)
        has_place = ~columns.missing_by_column(frame, _psu_columns(roles))[0]
        idle = frame.index[~responding & has_place]
        rows = np.r_[modelled, further.index[order], idle]
        ordered = frame.loc[rows]
        responded = ordered.iloc[: len(rows) - len(idle)]
        area, areas = factorize(responded[roles.area])
        idle_areas = ordered[roles.area].iloc[len(responded) :].astype(object)
        stratum, psu = _strata_and_psus(ordered, roles, table, notes)

        def measure(column: str | None, what: str, of_idle: float) -> Array | None:
            if column is None:
                return None
            own = columns.positive(responded[column], table, what)
            return np.r_[own, np.full(len(idle), of_idle)]

        weights, replicates = measure(roles.weights, "weights", 0), None
        if roles.replicate_weights is not None and weights is not None:
            replicates = roles.replicate_weights._read(ordered, weights, table)
        return cls(
            ordered,
            rows,
            np.vstack([values[order], np.full((len(idle), len(responses)), np.nan)]),
            np.r_[area, pd.Index(areas, dtype=object).get_indexer(idle_areas)],
            areas,
            stratum,
            psu,
            weights=weights,
            household_size=measure(roles.household_size, "household sizes", 1),
            is_declared=bool(roles.design),
            weights_column=roles.weights,
            replicates=replicates,
        )

    @property
    def responds(self) -> Array:
        """Which rows add to some estimate."""
        found = np.ones(len(self.rows), dtype=bool)
        found[len(found) - len(self.further_values) :] = ~np.isnan(self.further_values).all(axis=1)
        return found if self.weights is None else found & (self.weights > 0)

    @property
    def weights_expand(self) -> bool:
        """Whether there are weights that may add up to the population, and are not normalised."""
        weights = self.weights
        mean = 0 if weights is None else weights[self.responds].mean()
        return bool(_LEAST_MEAN_WEIGHT <= mean <= _MOST_MEAN_WEIGHT)

    @property
    def person_weights(self) -> Array | None:
        """What each row counts for in an indicator, or None if all count alike."""
        if self.weights is None:
            return self.household_size
        return self.in_persons(self.weights, slice(None))

    def in_persons(self, weights: Array, rows: Array | slice) -> Array:
        """Weights of these rows as units, made into weights of their persons."""
        return weights if self.household_size is None else weights * self.household_size[rows]

    def of_model(self, units: Array | None = None) -> SamplingDesign:
        """The model's observations alone, or those of them at these positions."""
        own = np.arange(len(self.rows) - len(self.further_values)) if units is None else units
        names = ("rows", "area", "stratum", "psu", "weights", "household_size")
        cut = {name: values[own] for name in names if (values := getattr(self, name)) is not None}
        replicates = self.replicates and self.replicates.take(own)
        return replace(self, further_values=self.further_values[:0], replicates=replicates, **cut)


def _psu_columns(roles: Roles) -> list[str]:
    """They name a row's PSU. Codes may restart in each stratum, and a cluster's in each area."""
    drawn = roles.psu or roles.cluster
    within = roles.area if drawn is not None and drawn == roles.cluster else None
    return [name for name in (roles.strata, within, drawn) if name is not None]


def _strata_and_psus(
    frame: pd.DataFrame, roles: Roles, table: str, notes: list[str]
) -> tuple[Array, Array]:
    codes = {}
    for name in dict.fromkeys(_psu_columns(roles)):
        labels = frame[name]
        if name not in roles.labels:  # Those must match the census, and have checks of their own.
            what = "stratum" if name == roles.strata else "PSU"
            labels = cleaning.spelt_one_way(labels, what, table, notes)
        codes[name] = factorize(labels)[0]
    stratum = np.zeros(len(frame), dtype=int) if roles.strata is None else codes[roles.strata]
    if not (roles.psu or roles.cluster):
        return stratum, np.arange(len(frame))
    keys = np.column_stack(list(codes.values()))
    return stratum, np.unique(keys, axis=0, return_inverse=True)[1].ravel()


def in_scope(frame: pd.DataFrame, roles: Roles, table: str) -> Array:
    """Offices mark a row that is out of scope by a weight of zero."""
    if roles.weights is None:
        return np.ones(len(frame), dtype=bool)
    if not (weighted := columns.numbers(frame[roles.weights], table) != 0).any():
        raise InputError(f"Every weight in column {roles.weights!r} of {table} is zero.")
    return weighted


def _responding(frame: pd.DataFrame, roles: Roles, names: list[str], table: str) -> Array:
    """The rows in scope with a place and some response. Each must have its whole design."""
    responds = np.any([frame[name].notna() for name in names], axis=0)
    responds &= in_scope(frame, roles, table) & ~columns.missing_by_column(frame, roles.labels)[0]
    for role, column in roles.design.items():
        if (absent := frame[column].isna().to_numpy() & responds).any():
            raise InputError(
                f"Column {column!r} of {table}, given as {role}, is missing in "
                f"{columns.row_numbers(frame, absent)}. Every row with a response needs it. A "
                "weight of zero leaves a row out."
            )
    return responds
