"""The page and the plot of a coverage study."""

from __future__ import annotations

import math
import textwrap
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayessae.errors import Warned, ranked
from bayessae.results.display import number
from bayessae.results.plots import PALETTE, label_areas, panels
from bayessae.runtime.storage import Location
from comparisons.report.contents import CoverageReport
from comparisons.report.pages import Cell, cell, write_page
from comparisons.report.publication import written_day

_MOST_ROWS = 20_000
_PAIRS_IN_A_COLUMN = 16  # Of panels. With more, the figure grows in width as well.
_MARKERS = "os^Dv"
_HEADINGS = {
    "coverage": "Coverage",
    "miss_below": "Truth below",
    "miss_above": "Truth above",
    "width": "Width",
    "interval_score": "Interval score",
    "relative_bias": "Bias",
    "rmse": "RMSE",
    "common_rmse": "RMSE on the same areas",
    "mse_bias": "Bias of MSE",
}


def write_coverage_page(study: CoverageReport, path: Location) -> None:
    pairs = study.differences
    differences = pd.concat(pairs, ignore_index=True) if pairs else pd.DataFrame()
    if pairs:
        differences[["difference", "difference_se"]] *= 100
    notes = [note for note in study.notes if not isinstance(note, Warned)]
    if len(study.by_area) > _MOST_ROWS:
        notes.append(
            f"The table by area shows the first {_MOST_ROWS:,} of {len(study.by_area):,} rows. "
            "by_area.csv has them all."
        )
    write_page(
        path,
        "coverage.html",
        title=f"Do the {100 * study.level:g}% intervals keep their promise?",
        byline=f"{study.replicates:,} samples, simulated on {written_day(date.today())}.",
        headline=study.headline,
        methods=study.methods,
        findings=study.findings,
        warnings=ranked(study.notes),
        summary=_readable(study.summary),
        plot=plot_coverage(study),
        differences=differences.rename(columns={"difference_se": "standard error"}),
        by_size=_readable(study.by_size),
        by_area=_readable(study.by_area.head(_MOST_ROWS)),
        notes=notes,
    )


def _readable(table: pd.DataFrame) -> pd.DataFrame:
    shown = table.astype({key: str for key in ("area", "time") if key in table})
    measures = [name for name in _HEADINGS if name in table]
    for name in measures:
        share = name not in ("width", "interval_score", "rmse", "common_rmse")
        shown[name] = [
            cell(v)
            if pd.isna(v)
            else Cell(
                f"{v:.1%} ± {100 * se:.1f}" if share else f"{number(v)} ± {float(f'{se:.2g}'):,g}",
                v,
            )
            for v, se in zip(table[name], table[f"{name}_se"], strict=True)
        ]
    shown = shown.drop(columns=[f"{name}_se" for name in measures])
    return shown.rename(
        columns=lambda name: _HEADINGS.get(
            name, name if name == "n" else name.capitalize().replace("_", " ")
        )
    )


def plot_coverage(study: CoverageReport) -> Figure:
    """For each scenario and indicator: coverage by area, and coverage against width."""
    summary, by_area = study.summary, study.by_area
    keys = [key for key in ("scenario", "indicator") if key in summary]
    groups = list(summary.groupby(keys, sort=False) if keys else [((), summary)])
    columns = 2 * math.ceil(math.sqrt(len(groups) / _PAIRS_IN_A_COLUMN))
    with panels(2 * len(groups), columns, 5.4, 4) as (figure, every):
        for i, (key, rows) in enumerate(groups):
            areas = by_area[(by_area[keys] == list(key)).all(axis=1)] if keys else by_area
            _by_area(every[2 * i], areas, study)
            _against_width(every[2 * i + 1], rows, study.level)
            title = textwrap.fill(", ".join(["Coverage by area", *key]), 60)
            every[2 * i].set_title(title, loc="left")
        figure.legend(*every[0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return figure


def _style(method: int) -> dict[str, str]:
    """When the colours run out, the marker changes."""
    turn, colour = divmod(method, len(PALETTE))
    return {"color": PALETTE[colour], "marker": _MARKERS[turn % len(_MARKERS)], "linestyle": ""}


def _by_area(axes: Any, areas: pd.DataFrame, study: CoverageReport) -> None:
    level = 100 * study.level
    band = 196 * np.sqrt(study.level * (1 - study.level) / study.replicates)
    axes.axhspan(level - band, min(level + band, 100), color="0.9", label="Monte Carlo band (95%)")
    axes.axhline(level, color="0.4", lw=0.8)
    for i, (method, rows) in enumerate(areas.groupby("method", sort=False)):
        rows = rows.sort_values("n", kind="stable")
        size = 3.5 if len(rows) < 100 else 2
        axes.plot(
            np.arange(len(rows)) + 0.6 * ((i + 0.5) / areas["method"].nunique() - 0.5),
            100 * rows["coverage"].to_numpy(),
            ms=size,
            label=method,
            **_style(i),
        )
    label_areas(
        axes,
        rows["area"].tolist(),
        "from the smallest sample to the largest",
        5.5 if len(rows) > 30 else 8,
    )
    axes.set_ylabel("Coverage (%)")


def _against_width(axes: Any, rows: pd.DataFrame, level: float) -> None:
    axes.axhline(100 * level, color="0.4", lw=0.8)
    for i, row in enumerate(rows.itertuples()):
        errors = {"xerr": 1.96 * row.width_se, "yerr": 196 * row.coverage_se}
        axes.errorbar(row.width, 100 * row.coverage, **errors, **_style(i))
    axes.set_title("Coverage against width", loc="left")
    axes.set(xlabel="Mean width of the interval", ylabel="Coverage (%)")
    axes.locator_params(axis="x", nbins=6)
