"""What every survey has as arrays, and what each kind answers for itself."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayessae.data.context import Context, Labels
from bayessae.data.files.tables import Table
from bayessae.data.formula.design import Design
from bayessae.data.origin import Origin
from bayessae.data.responses import Responses
from bayessae.data.roles import Roles
from bayessae.data.translation import Translation
from bayessae.numerics.arrays import (
    Array,
    sum_by,
)
from bayessae.scales import Binary, Transform


@dataclass(frozen=True)
class Survey(ABC):
    """n observations in M groups. A group is an area, a cluster of it, or a period of it.

    The observations are sorted by group, and labels are kept aside in `areas`, `clusters` and
    `periods`.
    """

    noun: ClassVar[str]  # What an observation is.
    needs_population: ClassVar[bool]  # If not, the survey's own rows are what is predicted.

    table: Table
    roles: Roles
    design: Design
    responses: Responses
    frame: pd.DataFrame  # Every usable row, with or without a direct estimate.
    rows: Array  # (n,) the index in `frame` of each observation
    x: Array  # (n, q)
    y: Array  # (n, r) on the model's scale
    values: Array  # (n, r) in their own units, exactly as the table has them
    group: Array  # (n,) ascending
    group_size: Array  # (M,)
    group_area: Array  # (M,) ascending
    group_cluster: Array  # (M,) positions in `clusters`
    group_period: Array  # (M,) positions in `periods`
    areas: list[Any]
    clusters: list[Any]
    periods: list[Any]
    notes: tuple[str, ...]
    origin: Origin | None = field(default=None, kw_only=True)
    context: Context | None = field(default=None, kw_only=True)
    # What counts of cases add to the log likelihood of their single units.
    log_arrangements: float = field(default=0.0, kw_only=True)

    @property
    def is_logistic(self) -> bool:
        """Whether the formula has `logit(y)` of a yes or a no."""
        return isinstance(self.responses[0].transform, Binary)

    @property
    def has_lone_psus(self) -> bool:
        """Whether each area has one sampled PSU. Their effects are then given equal variances."""
        return self.roles.clusters_are_psus and len(self.group_area) == len(self.areas)

    @property
    def group_labels(self) -> Labels:
        areas = [self.areas[i] for i in self.group_area]
        if self.roles.cluster is None:
            return Labels(areas)
        return Labels(areas, [self.clusters[i] for i in self.group_cluster])

    @property
    def sampling_covariance(self) -> Array:
        """(n, r, r) the known covariance of an observation's errors, on the model's scale."""
        return np.broadcast_to(0.0, (*self.y.shape, self.y.shape[1]))

    @property
    def sampling_variance(self) -> Array:
        """(n,) the same for a single response. It is zero for units."""
        return self.sampling_covariance[:, 0, 0]

    @property
    def sampled_units(self) -> Array | None:
        """(n,) how many units each observation rests on, where that is known."""
        return np.ones(len(self.y))

    @property
    def known(self) -> Array:
        """The released name of `sampling_variance`, which users' own models may read."""
        return self.sampling_variance

    @property
    def seen(self) -> Array:
        """(n, r) which responses each observation has. Elsewhere `y` holds a mere placeholder."""
        return ~np.isnan(self.values)

    @property
    def area(self) -> Array:
        """The area of each observation."""
        return self.group_area[self.group]

    @property
    def household_size(self) -> Array | None:
        """How many persons each observation counts for, where persons are counted."""
        return None

    @property
    def weights(self) -> Array | None:
        """(n,) the observations' survey weights."""
        return None

    @property
    def person_weights(self) -> Array | None:
        """(n,) what each observation counts for in an indicator, or None if all count alike."""
        return None

    @property
    def weights_column(self) -> str | None:
        """Where the weights came from: the model's own column, or one that a call gave."""
        return None

    @property
    def records(self) -> pd.DataFrame:
        """The rows from which this survey can be read again."""
        return self.frame

    def translations(self, table: Table, columns: Iterable[str]) -> dict[str, Translation]:
        """For those of another table's `columns` that value labels help to match to the survey."""
        labelled = (c for c in columns if table.value_labels(c) or self.table.value_labels(c))
        return {
            name: Translation(name, table, self.table, self.frame[name].dropna().unique().tolist())
            for name in labelled
            if name in self.frame
        }

    def group_means(self, values: Array) -> Array:
        """(batch, n, ...) to (batch, M, ...)."""
        sizes = self.group_size.reshape(-1, *[1] * (values.ndim - 2))
        return sum_by(values, self.group, len(sizes)) / sizes

    def with_response(self, y: Array) -> Self:
        """The same design with other responses (n, r), on the model's scale."""
        frame, seen = self.frame.copy(), self.seen
        for k, response in enumerate(self.responses):
            column = np.where(seen[:, k], response.column(y[:, k]), np.nan)
            frame[response.name] = pd.Series(column, index=self.rows)
        values = np.where(seen, self.responses.to_units(y), np.nan)
        return replace(self, y=y, values=values, frame=frame)

    def on_scale(self, transform: Transform) -> Self:
        """The same values of a single response, on another scale."""
        responses = Responses([self.responses[0].on(transform)])
        return replace(self, responses=responses, y=transform.forward(self.values))

    def frame_without_values(self) -> pd.DataFrame:
        """What `with_response` leaves as it is."""
        return self.frame.assign(
            **{name: self.frame[name].notna() for name in self.responses.names}
        )

    @property
    @abstractmethod
    def levels(self) -> tuple[str, ...]:
        """The levels at which there are residuals or effects, from the lowest."""

    @property
    @abstractmethod
    def residual_group(self) -> Array:
        """Sets of observations whose common mean is no part of the lowest level's residuals."""

    @abstractmethod
    def errors(self, noise: Array, error_cov: Array) -> Array:
        """Observations' errors from standard draws (batch, n, r), given the model's Σ."""

    @abstractmethod
    def error_precision(self, error_cov: Array) -> Array:
        """The inverse covariance of an observation's errors, (batch or 1, n or 1, r, r)."""

    @abstractmethod
    def check_response_varies(self, residual: Array) -> None:
        """Refuse residual variances (r,) of least squares that leave nothing to model."""

    @abstractmethod
    def check_errors_vary(self, residual: Array) -> None:
        """Refuse responses that leave no error within groups: their likelihood has no maximum."""

    @abstractmethod
    def doubt_about_shares(self, k: int) -> str:
        """A warning if response k, which has no scale of its own, looks like a rate."""

    @property
    @abstractmethod
    def is_share(self) -> Array:
        """(r,) whether an area's mean of each response is known to lie from 0 to 1."""

    @abstractmethod
    def with_design(self, weights: str | None = None, fpc: Sequence[str] = ()) -> Self:
        """With what a call adds to the sampling design: columns of weights, and of counts."""
