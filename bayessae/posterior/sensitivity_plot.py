"""The picture of a posterior's sensitivity to its prior."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd
from matplotlib.figure import Figure

from bayessae.results.display import capitalised, plain_name
from bayessae.results.plots import PALETTE, label_areas, panels

_WHAT = {"shift": "Move of the estimate", "widening": "Change in the standard error"}


def plot_sensitivity(table: pd.DataFrame, limits: Mapping[str, float]) -> Figure:
    """Two panels for each indicator. The `limits` for the slight changes are shaded."""
    indicators = table.groupby("indicator", sort=False)
    with panels(2 * indicators.ngroups, 2, 6, 3.6) as (figure, every):
        for i, (indicator, rows) in enumerate(indicators):
            changes = list(rows.sort_values("n", kind="stable").groupby("prior", sort=False))
            for axes, (column, limit) in zip(every[2 * i :], limits.items(), strict=False):
                axes.axhspan(-limit, limit, color=PALETTE[-1], alpha=0.15, lw=0)
                for (name, own), colour, marker in zip(changes, PALETTE, "v^ox", strict=False):
                    axes.plot(own[column].to_numpy(), marker, color=colour, ms=4, label=name)
                title = f"{capitalised(plain_name(indicator))}: {_WHAT[column].lower()}"
                axes.set(title=title, ylabel="Standard errors")
                label_areas(axes, list(changes[0][1]["area"]), "from the smallest sample up")
        handles = every[0].get_legend_handles_labels()
        figure.legend(*handles, title="Prior", loc="outside upper center", ncols=4)
    return figure
