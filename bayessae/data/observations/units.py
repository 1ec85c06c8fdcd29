"""A survey of units, with its sampling design."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from bayessae.data import columns
from bayessae.data.context import Context
from bayessae.data.observations.base import Survey
from bayessae.data.sampling import SamplingDesign
from bayessae.data.screening.design import design_doubts
from bayessae.errors import InputError
from bayessae.numerics.arrays import (
    Array,
    correlate,
)
from bayessae.numerics.within import Within


@dataclass(frozen=True)
class UnitSurvey(Survey):
    """Records of units, whose errors have a variance that the model estimates."""

    sampling: SamplingDesign

    noun = "unit"
    needs_population = True

    def _of_model(self, values: Array | None) -> Array | None:
        return None if values is None else values[: len(self.y)]

    @property
    def household_size(self) -> Array | None:
        return self._of_model(self.sampling.household_size)

    @property
    def weights(self) -> Array | None:
        return self._of_model(self.sampling.weights)

    @property
    def person_weights(self) -> Array | None:
        return self._of_model(self.sampling.person_weights)

    @property
    def weights_column(self) -> str | None:
        return self.sampling.weights_column

    @property
    def sampled_values(self) -> Array:
        """The responses of every row of the sampling design, NaN where a row adds none."""
        values = np.vstack([self.values, self.sampling.further_values])
        return np.where(self.sampling.responds[:, None], values, np.nan)

    @property
    def is_share(self) -> Array:
        values = np.vstack([self.values, np.nan_to_num(self.sampling.further_values)])
        return ((values == 0) | (values == 1)).all(axis=0)

    @property
    def records(self) -> pd.DataFrame:
        further = self.sampling.frame.loc[self.sampling.rows[len(self.y) :]]
        return pd.concat([self.frame, further]).sort_index() if len(further) else self.frame

    def with_response(self, y: Array) -> Self:
        """Rows that the model does not use get no new value, so they leave the design."""
        return replace(super().with_response(y), sampling=self.sampling.of_model())

    def subsample(self, units: Array) -> Self:
        """The observations at these ascending positions, coded as the whole survey's are."""
        groups, group = np.unique(self.group[units], return_inverse=True)
        areas, group_area = np.unique(self.group_area[groups], return_inverse=True)
        part = replace(
            self,
            rows=self.rows[units],
            x=self.x[units],
            y=self.y[units],
            values=self.values[units],
            group=group,
            group_size=np.bincount(group),
            group_area=group_area,
            group_cluster=self.group_cluster[groups],
            group_period=self.group_period[groups],
            areas=[self.areas[i] for i in areas],
            sampling=self.sampling.of_model(units),
        )
        if self.context is None:
            return part
        return replace(part, context=Context(self.context.measures, part.group_labels))

    @property
    def levels(self) -> tuple[str, ...]:
        return ("unit", "cluster", "area") if self.roles.cluster else ("unit", "area")

    @property
    def residual_group(self) -> Array:
        return self.group

    def errors(self, noise: Array, error_cov: Array) -> Array:
        return correlate(noise, error_cov)

    def error_precision(self, error_cov: Array) -> Array:
        return np.linalg.inv(error_cov)[:, None]

    def check_response_varies(self, residual: Array) -> None:
        if (flat := residual <= 1e-24 * (self.y**2).mean(axis=0)).any():
            raise InputError(
                f"The data cannot identify the variances: {self.responses[flat.argmax()].name!r} "
                "is constant, or an exact function of the covariates."
            )

    def check_errors_vary(self, residual: Array) -> None:
        within = Within(self.x, self.group)
        errors = within.residuals((self.y / np.sqrt(residual)).T)
        if (
            within.df >= len(errors)
            and np.linalg.eigvalsh(errors @ errors.T / within.df)[0] < 1e-11
        ):
            raise InputError(
                f"The data cannot identify the error variance: within each {self.levels[1]}, a "
                "response is constant or an exact function of the other columns. Check that rows "
                "are units and that no response repeats another; FayHerriot takes one value an "
                "area."
            )

    def doubt_about_shares(self, k: int) -> str:
        if not self.is_share[k]:
            return ""
        name = self.responses[k].name
        return (
            f"{name!r} is 0 or 1, and a linear model can put its rates outside that range. For a "
            f"logistic model, start the formula of NestedError or TwoFold with logit({name})."
        )

    def with_design(self, weights: str | None = None, fpc: Sequence[str] = ()) -> Self:
        survey, design = self, self.sampling
        if weights is not None and weights != design.weights_column:
            design = replace(design, weights=self._read_weights(weights), weights_column=weights)
            doubts = design_doubts(design, self.roles, self.table.name)
            survey = replace(self, notes=tuple(dict.fromkeys([*self.notes, *doubts])))
        if len(fpc) == 2 and not (self.roles.psu or self.roles.cluster):
            raise InputError(
                "A second column of fpc counts the units of a PSU, so the model needs psu=."
            )
        if fpc and design.replicates is not None:
            raise InputError(
                "Replicate weights give the variances themselves, with any finite-population "
                "correction that their makers built in. Leave fpc= out."
            )
        if fpc:
            counts = tuple(self.column(name) for name in fpc)
            design = replace(design, population_counts=counts, is_declared=True)
        return replace(survey, sampling=design)

    def declared(self) -> Self:
        """With the design taken as it stands, also if the user described none."""
        return replace(self, sampling=replace(self.sampling, is_declared=True))

    def _read_weights(self, column: str) -> Array:
        if self.weights_column is not None:
            raise InputError(
                f"The model has the weights {self.weights_column!r}, so {column!r} cannot be given "
                "as well. Leave weights= out here, or build the model with the other column."
            )
        values, n = self.column(column), len(self.y)
        # A row that the model does not use may do without a weight, and then counts for nothing.
        further = np.nan_to_num(columns.numbers(values.iloc[n:], self.table.name)).clip(min=0)
        return np.r_[columns.positive(values.iloc[:n], self.table.name, "weights"), further]

    def column(self, name: str, *, label: bool = False) -> pd.Series:
        """For the rows of the sampling design, a column that the model was not given."""
        design, keys = self.sampling, [*self.roles.labels, *self.responses.names]
        if name in design.frame:
            return design.frame.loc[design.rows, name]
        keys = keys if self.table.is_file else []
        again = self.table.read(
            [name, *keys],
            labels=[*self.roles.labels, *([name] if label else [])],
            numbers=[name, *keys],
        )
        if keys and not again.reindex(design.frame.index)[keys].equals(design.frame[keys]):
            raise InputError(
                f"{self.table.name.capitalize()} has changed since the model read it, so its "
                f"column {name!r} may no longer match the rows. Build the model again."
            )
        return again.loc[design.rows, name]
