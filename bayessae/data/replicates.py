"""Replicate weights, which many public surveys give in place of strata and PSUs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayessae.data import columns as checks
from bayessae.data.files.tables import Table
from bayessae.errors import InputError, check_choice, counted, listing
from bayessae.numerics.arrays import Array, divide

METHODS = ("brr", "fay", "jk1", "jkn", "bootstrap", "sdr")


@dataclass(frozen=True, init=False, repr=False)
class ReplicateWeights:
    """A survey's columns of replicate weights, and the method that made them.

    A variance is scale × Σ rscales × (a replicate's estimate − the full sample's)².

    columns: A list, or a pattern such as "PWGTP*", which leaves out the main weights. They hold
        whole weights, and not factors.
    method: With R replicates, "brr" has the scale 1/R; "fay" 1/(R (1 − rho)²); "jk1" (R − 1)/R;
        "jkn" 1; "bootstrap" 1/(R − 1); and "sdr", as in the ACS and the CPS, 4/R.
    rho: Fay's coefficient.
    scale: In place of the method's own.
    rscales: A factor for each column. "jkn" needs them: (n − 1)/n for a stratum of n PSUs, or 1
        where a pair of PSUs has a single replicate (JK2).

    >>> groups = survey["village"] % 20
    >>> dropped = {f"w{k}": survey["weight"] * (groups != k) * 20 / 19 for k in range(20)}
    >>> replicated = bayessae.NestedError(
    ...     "income ~ 1", survey.assign(**dropped), area="district", weights="weight",
    ...     replicate_weights=bayessae.ReplicateWeights("w*", "jk1"),
    ... )
    >>> frequentist.direct(replicated, by="province")
    """

    columns: str | tuple[str, ...]
    method: str
    rho: float | None = None
    scale: float | None = None
    rscales: tuple[float, ...] | None = None

    def __init__(
        self,
        columns: str | Sequence[str],
        method: str,
        *,
        rho: float | None = None,
        scale: float | None = None,
        rscales: Sequence[float] | None = None,
    ) -> None:
        check_choice("The method of the replicate weights", method, METHODS)
        if not np.iterable(columns) or not all(isinstance(one, str) for one in columns):
            raise InputError("columns must be a list of column names, or a pattern such as 'w*'.")
        if (rho is None) == (method == "fay"):
            raise InputError("Fay's method needs rho=, such as 0.5, and no other method takes it.")
        if rho is not None and _numbers("rho", rho, 0) >= 1:
            raise InputError(f"rho must be at least 0 and below 1, not {rho!r}.")
        if scale is not None and _numbers("scale", scale, 0) == 0:
            raise InputError("scale must be above zero.")
        if method == "jkn" and rscales is None:
            raise InputError(
                "The stratified jackknife needs rscales=: for each replicate, (n − 1)/n where its "
                "stratum has n PSUs. The survey's documentation lists them."
            )
        vars(self).update(
            columns=columns if isinstance(columns, str) else tuple(columns),
            method=method,
            rho=None if rho is None else float(rho),
            scale=None if scale is None else float(scale),
            rscales=None if rscales is None else tuple(_numbers("rscales", rscales, 1).tolist()),
        )

    def _found_in(self, table: Table, weights: str | None) -> ReplicateWeights:
        """With a list of the table's columns."""
        if weights is None:
            raise InputError(
                "Replicate weights need the main weights too. Name those with weights=."
            )
        main, names = table.find(weights), self.columns
        if isinstance(names, str):
            pattern = names.lower()
            names = tuple(n for n in table.columns if fnmatchcase(n.lower(), pattern) and n != main)
        found = [table.find(name) for name in names]
        if len(found) < 2 or len({main, *found}) <= len(found):
            raise InputError(
                "Replicate weights are two or more different columns, beside the main weights. In "
                f"{table.name}, {self.columns!r} gives {listing(found) or 'none'}."
            )
        if self.rscales is not None and len(self.rscales) != len(found):
            raise InputError(
                f"There are {len(self.rscales)} rscales for {counted(len(found), 'column')} of "
                "replicate weights. Give one for each."
            )
        return ReplicateWeights(**{**vars(self), "columns": found})

    def _read(self, frame: pd.DataFrame, weights: Array, table: str) -> Replicates:
        """For rows with these main weights. A row without one counts for nothing."""
        values = np.column_stack([checks.numbers(frame[name], table) for name in self.columns])
        if (lacking := np.isnan(values).any(axis=1) & (weights > 0)).any():
            raise InputError(
                f"Replicate weights are missing in {checks.row_numbers(frame, lacking)} of "
                f"{table}. A row that a replicate leaves out has the weight 0 there."
            )
        count = len(self.columns)
        scale = self.scale or usual_scale(self.method, count, self.rho or 0)
        coefficients = scale * np.array(self.rscales or np.ones(count))
        return Replicates(
            divide(np.nan_to_num(values), weights[:, None]), coefficients, self.method
        )

    def __repr__(self) -> str:
        given = [(one.name, getattr(self, one.name)) for one in fields(self)[2:]]
        further = "".join(f", {name}={value!r}" for name, value in given if value is not None)
        return f"bayessae.ReplicateWeights({self.columns!r}, {self.method!r}{further})"


def usual_scale(method: str, count: int, rho: float = 0) -> float:
    return {
        "brr": 1 / count,
        "fay": 1 / (count * (1 - rho) ** 2),
        "jk1": (count - 1) / count,
        "jkn": 1,
        "bootstrap": 1 / (count - 1),
        "sdr": 4 / count,
    }[method]


def _numbers(name: str, given: object, axes: int) -> Array:
    values = np.asarray(given)
    if values.ndim != axes or values.dtype.kind not in "iuf" or not np.all(values >= 0):
        what = "a list of numbers" if axes else "a number"
        raise InputError(f"{name} must be {what} of zero or more, not {given!r}.")
    return values.astype(float)


class Replicates(NamedTuple):
    factors: Array  # (rows, R) each replicate's weights over the main ones
    coefficients: Array  # (R,) of the squared differences, in a variance
    method: str

    def take(self, rows: Array) -> Replicates:
        return self._replace(factors=self.factors[rows])

    @property
    def spread(self) -> Array:
        """The variance of each row's factor, which is 1 for sampling with replacement."""
        return (self.factors - 1) ** 2 @ self.coefficients

    def is_off_centre(self, weighted: Array) -> bool:
        """Whether the replicates' totals of these weighted values lie so far to one side of the
        sample's that the gap, and not their scatter, makes much of the variance.
        """
        differences = weighted @ self.factors - weighted.sum()
        gap, scatter = differences.mean() ** 2, differences.var()
        # Calibration may leave no scatter. That of independent rows stands in.
        least = max(scatter, weighted @ weighted / self.coefficients.sum())
        return bool(gap > least / 4 and gap > 16 * scatter / len(differences))
