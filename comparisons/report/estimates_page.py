"""The report of a comparison, written for a reader who is not a statistician."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayessae.errors import Warned, counted
from bayessae.results.display import METHOD_NAMES, number
from bayessae.results.estimates import KEYS, Estimates
from bayessae.runtime.storage import Location
from comparisons.report.contents import EstimatesReport
from comparisons.report.maps import Shapes
from comparisons.report.pages import Cell, percent, write_page

HIGH_CV = 0.2
APART, WIDER = 0.5, 1.5  # In standard errors, and as a ratio of widths.
_MOST_MAPS = 6
_MOST_ROWS = 20_000


def write_estimates_page(report: EstimatesReport, path: Location, shapes: Shapes | None) -> None:
    wide, level = report.wide, f"{100 * report.level:g}%"
    methods = [name for name in report.estimates if name != "direct"]
    flags = _flags(wide, methods)
    maps, map_notes = _maps(report.estimates[methods[-1]], shapes) if shapes else ([], [])
    checks = report.checks
    notes = list(dict.fromkeys([*report.notes, *checks.warnings, *map_notes]))
    warnings = [note for note in notes if isinstance(note, Warned)]
    if len(wide) > _MOST_ROWS:
        notes.append(f"The table shows the first {_MOST_ROWS:,} of {len(wide):,} estimates.")
    table = _table(wide.head(_MOST_ROWS), flags.head(_MOST_ROWS), list(report.estimates))
    write_page(
        path,
        "estimates.html",
        title=f"Small area estimates of {', '.join(report.variables)}",
        findings=_findings(wide, flags, methods, level, len(warnings)),
        warnings=warnings,
        plot=report.plot,
        maps=maps,
        legend=(
            f"n is the sample size and N the population. Intervals are at {level}. The CV is the "
            f"standard error as a share of the estimate; above {HIGH_CV:.0%} it is flagged."
        ),
        estimates=table,
        adjustments=report.estimates[methods[-1]].adjustments,
        disagreement=_disagreement(flags) if len(methods) > 1 else "",
        disagreeing=table[flags["methods disagree"].head(_MOST_ROWS)],
        model=report.model,
        parameters={
            caption: one.reset_index(names="parameter")
            for caption, one in report.parameters.items()
        },
        verdict=f"{len(checks.warnings) or 'None'} of the checks found a fault"
        + (", as the warnings above explain." if checks.warnings else "."),
        checks=checks.table,
        misfit=None if report.misfit is None else report.misfit.replace({"method": METHOD_NAMES}),
        checks_plot=checks.plot(),
        notes=[note for note in notes if note not in warnings],
        reproduce=report.reproduce,
    )


def _flags(wide: pd.DataFrame, methods: list[str]) -> pd.DataFrame:
    def both(column: str) -> pd.DataFrame:
        return wide[[f"{name}_{column}" for name in methods]].set_axis(methods, axis=1)

    widths = both("upper") - both("lower")
    apart = np.ptp(both("estimate").to_numpy(), axis=1) > APART * both("se").max(axis=1)
    differ = (apart | (widths.max(axis=1) > WIDER * widths.min(axis=1))) & (
        both("se").max(axis=1) > 0
    )
    high = both("cv").max(axis=1) > HIGH_CV
    return pd.DataFrame({"no sample": wide["n"] == 0, "high CV": high, "methods disagree": differ})


def _findings(
    wide: pd.DataFrame, flags: pd.DataFrame, methods: list[str], level: str, warnings: int
) -> list[str]:
    main = methods[-1]
    first = wide
    for key in ("indicator", "response"):
        first = first[first[key] == first[key].iloc[0]] if key in first else first
    if "time" in first:
        first = first[first["time"] == first["time"].max()]
    what = " ".join(str(first[k].iloc[0]) for k in ("response", "indicator") if k in first).replace(
        "_", " "
    )
    what += f" in {first['time'].iloc[0]}" if "time" in first else ""
    ordered = first.sort_values(f"{main}_estimate")
    ends = [
        f"{number(r[f'{main}_estimate'])} ({r['area']})"
        for r in (ordered.iloc[0], ordered.iloc[-1])
    ]
    findings = [
        f"There are estimates for {counted(wide['area'].nunique(), 'area')}, each with a {level} "
        f"interval. The {what} "
        + (f"runs from {ends[0]} to {ends[1]}." if len(first) > 1 else f"is {ends[0]}.")
    ]
    if "direct_cv" in first and len(both := first[first["direct_cv"] > 0]):
        findings.append(
            "Where the survey alone gives a standard error, it is typically "
            f"{both['direct_cv'].median():.0%} "
            f"of the estimate. With the model it is {both[f'{main}_cv'].median():.0%}."
        )
    high, unsampled = int(flags["high CV"].sum()), int(flags["no sample"].sum())
    findings.append(
        f"Of {counted(len(wide), 'estimate')}, {high:,} with a standard error above "
        f"{HIGH_CV:.0%} of "
        f"their value should be used with care, and {unsampled:,} rest on the model alone, for "
        "want of a sample."
        if high or unsampled
        else f"Every area has a sample, and a standard error below {HIGH_CV:.0%} of its estimate."
    )
    if len(methods) > 1:
        differ = int(flags["methods disagree"].sum())
        findings.append(
            f"The two methods disagree on {counted(differ, 'estimate')}."
            if differ
            else "The two methods agree throughout."
        )
    if warnings:
        findings.append(f"Read the warning{'s' * (warnings > 1)} below before publishing.")
    return findings


def _table(wide: pd.DataFrame, flags: pd.DataFrame, methods: list[str]) -> pd.DataFrame:
    keys = [key for key in KEYS if key == "area" or (key in wide and wide[key].nunique() > 1)]
    table = wide[keys].astype(str).rename(columns=str.capitalize).assign(n=wide["n"])
    if wide["N"].notna().any():
        table["N"] = wide["N"]
    for method in methods:
        name, short = METHOD_NAMES[method], {"frequentist": "EB"}.get(method, METHOD_NAMES[method])
        table[name] = wide[f"{method}_estimate"]
        if method != "direct":
            ends = zip(wide[f"{method}_lower"], wide[f"{method}_upper"], strict=True)
            table[f"{short} interval"] = [
                Cell(f"{number(a)} to {number(b)}", b - a) for a, b in ends
            ]
        table[f"{short} CV"] = percent(wide[f"{method}_cv"])
    table["Flags"] = [", ".join(flags.columns[row]) for row in flags.to_numpy()]
    return table


def _disagreement(flags: pd.DataFrame) -> str:
    rule = (
        f"The methods disagree where their estimates are over {APART:g} standard errors apart, or "
        f"one interval is over {WIDER:g} times as wide as the other."
    )
    if not flags["methods disagree"].any():
        return f"{rule} That happens nowhere."
    return (
        f"{rule} It usually means that the variances are poorly known, which the posterior allows "
        "for more fully."
    )


def _maps(estimates: Estimates, shapes: Shapes) -> tuple[list[Figure], list[str]]:
    table, method = estimates.table, estimates.method
    areas = table["area"].drop_duplicates().tolist()
    found, notes = shapes.match(areas)
    if "time" in table:
        table = table[table["time"] == table["time"].max()]
    groups = list(table.groupby([key for key in KEYS[:0:-1] if key in table], sort=False))
    if len(groups) > _MOST_MAPS:
        notes.append(f"Only the first {_MOST_MAPS} of {len(groups)} maps are drawn.")
    figures = []
    for key, rows in groups[:_MOST_MAPS]:
        title = f"{METHOD_NAMES[method]}: {', '.join(map(str, key))}"
        figures.append(shapes.plot(found, rows.set_index("area").reindex(areas), title))
    return figures, notes
