"""The result of every method, in one form."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayessae.data.limits import MAX_DRAWN_VALUES
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array
from bayessae.numerics.values import Values
from bayessae.results import derived
from bayessae.results.display import METHOD_NAMES, Printable, Shown
from bayessae.results.hints import Hints
from bayessae.results.mapping import plot_map

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayessae.data.boundaries import MapSource

KEYS = ("level", "area", "time", "response", "indicator")
BEYOND = "beyond_context"  # The last column, for a model with context.
# Columns that results have of their own.
RESERVED = (*KEYS, "n", "N", "estimate", "mse", "se", "cv", "lower", "upper", "df", "method")


@dataclass(frozen=True, repr=False, eq=False)
class Estimates(Printable):
    """Estimates with their uncertainty.

    table: A row for each area (and level, time, response or subgroup) and indicator.
    terms: The same rows, with the pieces of an empirical best MSE.
    draws: For a posterior, an array of draws × rows of the table.
    covariance: The mean squared and cross-product errors of several responses' means, as areas ×
        responses × responses, in the table's order.
    adjustments: What benchmarking did in each region.
    misfit: For each indicator, the survey's own value against the model's, and what the
        correction of `robust=True` found and did.
    subgroups: The columns of the table that name subgroups.
    level: The share of the intervals that should hold the truth.
    method: "direct", "frequentist" or "bayes".
    notes: Whatever the reader must know.

    >>> result = fit.predict(census)
    >>> result.table[["area", "estimate", "lower", "upper"]], result.notes
    """

    table: pd.DataFrame
    level: float
    method: str
    notes: tuple[str, ...] = ()
    terms: pd.DataFrame | None = None
    draws: Array | None = None
    covariance: Array | None = None
    adjustments: pd.DataFrame | None = None
    misfit: pd.DataFrame | None = None
    subgroups: tuple[str, ...] = field(default=(), kw_only=True)
    # For a report of subgroups: the results without them.
    _overall: Estimates | None = field(default=None, kw_only=True)
    # (areas, r, r, d) how `covariance` moves with the estimated variances, for corrected intervals.
    _sensitivity: Array | None = field(default=None, kw_only=True)
    # For a report: the table of its leading indicator in the whole population.
    _whole: pd.DataFrame | None = field(default=None, kw_only=True)
    _point: str = field(default="mean", kw_only=True)  # What a posterior's estimates are.
    _hints: Hints = field(default=Hints(), kw_only=True)

    def plot(self) -> Figure:
        """Each estimate with its interval.

        >>> result.plot().savefig("estimates.png")
        """
        from bayessae.results.plots import plot_estimates

        table = with_subgroups_as_areas(self.table, self.subgroups)
        return plot_estimates(table.assign(method=self.method), self.level, self._hints)

    def plot_map(
        self,
        map: MapSource,
        *,
        map_key: str | None = None,
        regions: Mapping[Any, Any] | pd.Series | None = None,
        title: str = "",
        **only: Any,
    ) -> Figure:
        """A map of each indicator, response, period and subgroup, at the finest level.

        The periods and subgroups of an indicator share their shades. Areas are named where the
        name fits.

        map: The areas' shapes, as GeoJSON, a shapefile, a GeoPackage or a GeoDataFrame.
            `File(path, sheet=...)` names one of several layers.
        map_key: The property of its shapes that names the areas, if their labels do not tell.
        regions: A mapping from area to region, whose borders are drawn. By default they are those
            of the next level in `by`, or of the first of several columns that name an area.
        title: A heading above all maps.
        only: Values of the table's columns, such as `indicator="mean"`, that choose the rows.

        >>> result.plot_map("districts.geojson", indicator="mean").savefig("map.svg")
        """
        given: dict[str, Any] = {"map_key": map_key, "regions": regions, "title": title}
        return plot_map(self.table, self._keys, self._hints, map, only=only, **given)

    @property
    def _keys(self) -> list[str]:
        """The columns that tell the table's rows apart."""
        return [name for name in self.table if name in (*KEYS, *self.subgroups)]

    def _in_order(self, rows: Array) -> Estimates:
        """With the table's rows in this order, which keeps those of one place together."""
        each = len(rows) // (len(rows) if self.covariance is None else len(self.covariance))
        places = rows[::each] // each
        return replace(
            self,
            table=self.table.iloc[rows].reset_index(drop=True),
            terms=None if self.terms is None else self.terms.iloc[rows].reset_index(drop=True),
            draws=None if self.draws is None else self.draws[:, rows],
            covariance=None if self.covariance is None else self.covariance[places],
            _sensitivity=None if self._sensitivity is None else self._sensitivity[places],
        )

    def derive(self, function: Callable[..., Any], *, name: str = "derived") -> Estimates:
        """A function of each area's means, such as `lambda m: m["receipts"] / m["costs"]`.

        The means come by name or position in one argument, or as one argument each: by name
        if all are named as responses, and otherwise in their order. A posterior is
        transformed draw by draw; other estimates use the delta method.

        name: The result's name in the column `indicator`.

        >>> result.derive(lambda means: 12 * means["mean"], name="yearly").table
        """
        is_mean = (self.table["indicator"] == "mean").to_numpy()
        means = self.table[is_mean]
        if means.empty:
            raise InputError("derive needs the area means. Include 'mean' among the indicators.")
        responses = list(means["response"].unique()) if "response" in means else ["mean"]
        r, apply = len(responses), derived.vectorised(function, responses)
        index = index_of(means.iloc[::r]).drop(columns="response", errors="ignore")
        index = index.assign(indicator=name).reset_index(drop=True)
        hints = self._hints._replace(percentages=frozenset())
        kept: dict[str, Any] = {"subgroups": self.subgroups, "_hints": hints}
        if self.draws is not None:
            draws = apply(self.draws[:, is_mean].reshape(len(self.draws), -1, r))
            derived.check_finite(np.isfinite(draws.sum(axis=0)), index)
            values = Values.of_draws(draws, self.level)
            table = make_table(index, values.at_median() if self._point == "median" else values)
            return Estimates(table, self.level, "bayes", self.notes, draws=draws, **kept)
        if self.covariance is None and r > 1:
            raise InputError(
                "These estimates have no covariance between responses, which the error of a "
                "derived value needs. Derive it from the posterior or from empirical best means."
            )
        covariance = means["mse"].to_numpy()[:, None, None] if r == 1 else self.covariance
        assert covariance is not None
        centre = means["estimate"].to_numpy().reshape(-1, r)
        values = derived.delta_method(apply, centre, covariance, self._sensitivity, self.level)
        derived.check_finite(np.isfinite(values.estimate), index)
        note = "The MSE is by the delta method, and the interval is symmetric."
        table, notes = make_table(index, values), (*self.notes, note)
        return Estimates(table, self.level, self.method, notes, **kept)

    def _shown(self) -> Shown:
        title = f"{METHOD_NAMES[self.method]} estimates with {100 * self.level:g}% intervals"
        return Shown(title, [self.table.drop(columns="mse")], self.notes)


def subgroup_names(table: pd.DataFrame, columns: Sequence[str]) -> pd.Series:
    """Each row's subgroup in words, such as "sex female, age 15-24"."""
    parts = [f"{name} " + table[name].astype(str) for name in columns]
    return parts[0].str.cat(parts[1:], ", ") if parts[1:] else parts[0]


def with_subgroups_as_areas(table: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """For a plot, which has a line for each area."""
    if not columns:
        return table
    return table.assign(area=table["area"].astype(str) + ": " + subgroup_names(table, columns))


def index_of(table: pd.DataFrame) -> pd.DataFrame:
    """The columns of a result table that say what each row is of."""
    return table.iloc[:, : table.columns.get_loc("estimate")]


def make_table(index: pd.DataFrame, values: Values) -> pd.DataFrame:
    """The result table. Each array is flattened to the rows of `index`."""
    estimate, se = values.estimate.ravel(), np.sqrt(values.mse.ravel())
    cv = se / np.where(estimate == 0, np.nan, np.abs(estimate))
    columns = {"estimate": estimate, "mse": values.mse.ravel(), "se": se, "cv": cv}
    columns |= {"lower": values.lower.ravel(), "upper": values.upper.ravel()}
    return pd.concat([index, pd.DataFrame(columns, index=index.index)], axis=1)


def check_draw_limit(draws: int, rows: int, argument: str) -> None:
    """Refuse more draws or replicates than memory can hold."""
    if draws * rows > MAX_DRAWN_VALUES:
        raise InputError(
            f"{draws:,} {argument} of {rows:,} values exceed the limit of {MAX_DRAWN_VALUES:,} "
            f"numbers. Use fewer {argument}, or fewer indicators at a time."
        )
