"""A study's result in plain words."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayessae.errors import listing
from comparisons.study.methods import Bayes, Frequentist, Method

# A method keeps its promise if it is within this of the level, or within Monte Carlo error.
_NEAR = 0.007
_UNCLEAR = 0.02
_BADLY = 0.1


def findings(summary: pd.DataFrame, by_area: pd.DataFrame, level: float) -> list[str]:
    keys = [key for key in ("scenario", "indicator") if key in summary]
    if not keys:
        return _of_one(summary, by_area, level)
    return [
        f"{', '.join(key)}: "
        + " ".join(_of_one(rows, by_area[(by_area[keys] == list(key)).all(axis=1)], level))
        for key, rows in summary.groupby(keys, sort=False)
    ]


def _of_one(summary: pd.DataFrame, by_area: pd.DataFrame, level: float) -> list[str]:
    rows = summary.dropna(subset="coverage")
    if rows.empty:
        return ["No method gave an interval."]
    gap, slack = rows["coverage"] - level, np.maximum(_NEAR, 2 * rows["coverage_se"].fillna(1))

    def named(some: pd.DataFrame) -> str:
        return listing(f"{row.method} ({row.coverage:.1%})" for row in some.itertuples())

    said, near = [], gap.abs() <= slack
    clear = (slack <= _UNCLEAR) & near
    promised = f"the {100 * level:g}% that they promise"
    for some, words in (
        (rows[clear], f"These cover about as often as {promised}"),
        (rows[gap < -slack], f"These cover less often than {promised}"),
        (rows[gap > slack], "These cover more often than promised"),
        (rows[near & ~clear], "There are too few replicates to judge these"),
    ):
        if len(some):
            said.append(f"{words}: {named(some)}.")

    # Scores compare only between methods that gave an interval for the same estimates.
    honest = rows[(clear | (gap > slack)) & (rows["intervals"] == rows["intervals"].max())]
    best = honest.nsmallest(1, "interval_score") if len(honest) else rows.nlargest(1, "coverage")
    method = best["method"].iloc[0]
    if len(honest) > 1:
        said.append(
            f"Of those that cover enough, {method} has the best balance of width and misses."
        )
    areas = by_area[by_area["method"] == method]
    poor = areas[areas["coverage"] + 3 * areas["coverage_se"] < level - _BADLY].sort_values(
        "coverage"
    )
    if len(poor):
        shown = listing(f"{row.area} ({row.coverage:.0%})" for row in poor.itertuples())
        said.append(f"The average hides areas that {method} covers badly: {shown}.")
    return said


def headline(summary: pd.DataFrame, methods: Mapping[str, Method], level: float) -> list[str]:
    """Empirical best against the posterior, each in the form nearest to its default."""
    eb = [name for name, one in methods.items() if isinstance(one, Frequentist)]
    eb.sort(key=lambda name: getattr(methods[name], "interval", "") != "corrected")
    bayes = [name for name, one in methods.items() if isinstance(one, Bayes)]
    if not eb or not bayes:
        return []
    keys, said = [key for key in ("scenario", "indicator") if key in summary], []
    for key, rows in summary.groupby(keys, sort=False) if keys else [((), summary)]:
        first, second = (rows.set_index("method").loc[names[0]] for names in (eb, bayes))
        where = f"{', '.join(key)}: " if key else ""
        said.append(
            f"{where}Empirical best ({eb[0]}) covers {first['coverage']:.1%} and the posterior "
            f"({bayes[0]}) {second['coverage']:.1%}, where both promise {100 * level:g}%. The "
            f"posterior's intervals are {second['width'] / first['width']:.2f} times as wide, and "
            f"its errors {second['rmse'] / first['rmse']:.2f} times as large."
        )
    return said
