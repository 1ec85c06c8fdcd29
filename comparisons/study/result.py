"""The result of a coverage study."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayessae.errors import check_choice, warn
from bayessae.numerics.arrays import Array
from bayessae.results.display import Printable, Shown
from bayessae.runtime.storage import Location
from comparisons.report.contents import CoverageReport
from comparisons.report.spreadsheet import write_csv
from comparisons.study.findings import findings, headline
from comparisons.study.measures import covered, measure, ratio, shared_truth
from comparisons.study.methods import Method
from comparisons.study.replicates import Block
from comparisons.study.scenario import Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The group of each cell, (E,) or (K, E), and a row of labels for each group.
Grouping = tuple[Array, pd.DataFrame]


class Part(NamedTuple):
    """One scenario's replicates."""

    scenario: Scenario
    label: str  # No other scenario of the study has it.
    estimates: pd.DataFrame
    methods: list[str]
    block: Block
    settings: Mapping[str, Method]  # Of the methods.
    subgroups: tuple[str, ...] = ()  # The columns of `estimates` that name them.

    def grouped(self, *columns: str) -> Grouping:
        """By these columns, and by indicator where there are several."""
        keys = ["indicator", *columns] if self.estimates["indicator"].nunique() > 1 else [*columns]
        if not keys:
            return np.zeros(len(self.estimates), dtype=int), pd.DataFrame(index=[0])
        group = self.estimates.groupby(keys, sort=False).ngroup().to_numpy()
        return group, self.estimates[keys].drop_duplicates().reset_index(drop=True)


@dataclass(frozen=True, repr=False, eq=False)
class Coverage(Printable):
    """Tables of measures, in which `x_se` is the Monte Carlo standard error of `x`.

    coverage                share of intervals that hold the truth
    miss_below, miss_above  share with the truth below the lower end, or above the upper
    width, interval_score   the mean width, and that plus 2/α times the distance of each miss
    relative_bias, rmse     of the estimate
    common_rmse             the RMSE on the estimates that every method gave, to compare them by
    mse_bias                relative bias of the estimated MSE
    intervals               how many the row rests on

    >>> study.summary, study.by_area, study.findings
    """

    level: float
    seed: int
    replicates: int
    notes: tuple[str, ...]
    _parts: Sequence[Part]

    @classmethod
    def of(cls, parts: Sequence[Part], level: float, seed: int) -> Coverage:
        replicates = len(parts[0].block.number)
        notes = [f"{replicates:,} replicates with seed {seed}, the same for every method."]
        notes += dict.fromkeys(note for part in parts for note in _notes(part))
        return cls(level, seed, replicates, tuple(notes), parts)

    def _labelled(self, part: Part, table: pd.DataFrame) -> pd.DataFrame:
        if len(self._parts) == 1:
            return table
        changed = dict.fromkeys(key for one in self._parts for key in one.scenario.overrides)
        labels = {key: [part.scenario.overrides.get(key)] * len(table) for key in changed}
        # A scenario's n is its list of sample sizes; the tables' n is one area's.
        labels = {"scenario_n" if key == "n" else key: value for key, value in labels.items()}
        return pd.concat(
            [pd.DataFrame({"scenario": part.label, **labels}, table.index), table], axis=1
        )

    def _table(self, grouping: Callable[[Part], Grouping], *, counts: bool = False) -> pd.DataFrame:
        tables = []
        for part in self._parts:
            (group, labels), block = grouping(part), part.block
            for j, method in enumerate(part.methods):
                found = measure(block.truth, block.values[:, j], self.level, group, len(labels))
                if counts:
                    shared = shared_truth(block.truth, block.values)
                    common = measure(shared, block.values[:, j], self.level, group, len(labels))
                    for name in ("rmse", "rmse_se"):
                        found[f"common_{name}"] = common[name]
                    found["boundary"] = block.boundary[:, j].sum()
                    found["warned"] = block.warned[:, j].sum()
                    found["failures"] = (block.failure[:, j] != "").sum()
                table = pd.concat(
                    [pd.DataFrame({"method": method}, labels.index), labels, found], axis=1
                )
                tables.append(self._labelled(part, table))
        return pd.concat(tables, ignore_index=True)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row a method, with counts of the replicates on the boundary, warned of, or failed."""
        return self._table(Part.grouped, counts=True)

    @cached_property
    def by_area(self) -> pd.DataFrame:
        """A row for each method and estimate. `n` is its mean sample size."""

        def each(part: Part) -> Grouping:
            group, labels = part.grouped(
                *(k for k in ("area", "time", *part.subgroups, "response") if k in part.estimates)
            )
            drawn = part.block.n[np.isfinite(part.block.truth).any(axis=1)]
            n = drawn.sum(axis=0) / max(len(drawn), 1)
            return group, labels.assign(n=n.astype(int) if (n % 1 == 0).all() else n)

        return self._table(each)

    @cached_property
    def by_size(self) -> pd.DataFrame:
        """A row for each method and area sample size."""

        def sizes(part: Part) -> Grouping:
            group, labels = part.grouped()
            n, size = np.unique(part.block.n, return_inverse=True)
            return group * len(n) + size.reshape(part.block.n.shape), labels.merge(
                pd.DataFrame({"n": n}), how="cross"
            )

        return (
            self._table(sizes).dropna(subset=["coverage", "rmse"], how="all").reset_index(drop=True)
        )

    @cached_property
    def by_response(self) -> pd.DataFrame:
        """A row for each method and response. The summary pools responses, whatever their units."""
        return self._table(
            lambda part: (
                part.grouped("response") if "response" in part.estimates else part.grouped()
            )
        )

    def difference(self, first: str, second: str) -> pd.DataFrame:
        """The coverage of `first` less that of `second`, paired on the intervals that both gave.

        >>> study.difference("corrected", "bayes")
        """
        tables = []
        for part in self._parts:
            hits, (group, labels) = [], part.grouped()
            for name in (first, second):
                check_choice("A method", name, part.methods)
                hits.append(
                    covered(part.block.truth, part.block.values[:, part.methods.index(name)])
                )
            value, se = ratio(hits[0] - hits[1], np.ones(1), group, len(labels))
            tables.append(
                self._labelled(
                    part,
                    labels.assign(first=first, second=second, difference=value, difference_se=se),
                )
            )
        return pd.concat(tables, ignore_index=True)

    @property
    def findings(self) -> list[str]:
        """What the study shows, in plain words."""
        caveats = dict.fromkeys(filter(None, (part.scenario.caveat for part in self._parts)))
        return [*findings(self.summary, self.by_area, self.level), *caveats]

    def plot(self) -> Figure:
        """Coverage by area with its Monte Carlo band, and coverage against width.

        >>> study.plot().savefig("coverage.png")
        """
        from comparisons.report.coverage_page import plot_coverage

        return plot_coverage(self._report())

    def to_html(self, path: Location) -> None:
        """Write a report to `path`, as one page that needs no other file.

        >>> study.to_html("coverage.html")
        """
        from comparisons.report.coverage_page import write_coverage_page

        write_coverage_page(self._report(), path)

    def _report(self) -> CoverageReport:
        pairs = combinations(self.summary["method"].unique(), 2)
        tables = (
            self.summary,
            self.by_area,
            self.by_size,
            [self.difference(*one) for one in pairs],
        )
        settings = self._parts[0].settings
        words = (
            headline(self.summary, settings, self.level),
            {k: one.in_words(self._parts[0].scenario._world.model) for k, one in settings.items()},
        )
        return CoverageReport(
            self.level, self.replicates, *words, self.findings, self.notes, *tables
        )

    def to_csv(self, folder: Location, *, verbatim_labels: bool = False) -> None:
        """Write summary.csv, by_area.csv and by_size.csv.

        Unless `verbatim_labels`, a label that a spreadsheet would run as a formula gets a ' first.

        >>> study.to_csv("results")
        """
        for name in ("summary", "by_area", "by_size"):
            write_csv(Path(folder) / f"{name}.csv", getattr(self, name), verbatim=verbatim_labels)

    @property
    def _areas_differ(self) -> bool:
        return not self.summary["rmse"].equals(self.summary["common_rmse"])

    def _shown(self) -> Shown:
        shown = ["scenario", "method", "indicator", "coverage", "coverage_se", "width"]
        shown += [
            "interval_score",
            "common_rmse" if self._areas_differ else "rmse",
            "mse_bias",
            "boundary",
            *(["warned"] if self.summary["warned"].any() else []),
            "failures",
        ]
        title = f"Coverage of {100 * self.level:g}% intervals"
        return Shown(title, [self.summary.filter(shown)], [*self.findings, *self.notes])


def _notes(part: Part) -> Iterator[str]:
    block = part.block
    model = repr(part.scenario._world.model).replace("\n", ", with ")
    yield f"Scenario {part.label}. {model}."
    drawn = np.isfinite(block.truth).any(axis=1)
    if np.isnan(block.truth[drawn]).any():
        yield "A fully sampled area has nothing to estimate, so the measures leave it out."
    if (
        dropped := np.isnan(shared_truth(block.truth, block.values))[np.isfinite(block.truth)]
    ).any():
        yield (
            f"Some method gave no estimate in {dropped.mean():.1%} of cases, as direct gives none "
            "without a sample. To compare the methods on the same areas, use common_rmse."
        )
    for j, method in enumerate(part.methods):
        failed = block.failure[:, j] != ""
        if failed.any():
            yield warn(
                f"{method} failed in {failed.sum():,} of {len(failed):,} replicates of "
                f"{part.label}, "
                "and its measures are of the rest. The first failure: "
                f"{block.failure[failed, j][0]}"
            )
        wanted = np.isfinite(block.truth[~failed])
        if (lacking := np.isnan(block.values[~failed, j, 2])[wanted]).any():
            yield (
                f"{method} gave no interval in {lacking.mean():.1%} of cases, and its coverage is "
                "of the rest."
            )
