"""The picture of a validation."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayessae.results.display import capitalised
from bayessae.results.plots import PALETTE, panels, shorten
from comparisons.report.measures import Measure


def plot_validation(tables: Mapping[Measure, pd.DataFrame]) -> Figure:
    """A panel for each indicator, with a line for each model."""
    height = 1.5 + 0.4 * max(map(len, tables.values()))
    with panels(len(tables), 2, 5, height) as (figure, every):
        for (measure, rows), axes in zip(tables.items(), every, strict=True):
            own = rows.filter(like="rmse") * (100 if measure.is_share else 1)
            at = np.arange(len(rows))
            axes.hlines(at, own["rmse_lower"], own["rmse_upper"], color=PALETTE[0])
            axes.plot(own["rmse"], at, "o", color=PALETTE[0], label="all areas, with its range")
            for part, marker, colour in (
                ("sampled", "^", PALETTE[2]),
                ("unsampled", "x", PALETTE[1]),
            ):
                axes.plot(own[f"rmse_{part}"], at + 0.22, marker, color=colour, ms=5, label=part)
            direct = own["rmse_direct"].mean()
            axes.axvline(direct, color=PALETTE[-1], ls="--", label="direct, where sampled")
            axes.set_yticks(at, [shorten(name, 30) for name in rows["model"]])
            axes.set(
                title=shorten(capitalised(measure.name), 45),
                xlabel="RMSE" + (", in percentage points" if measure.is_share else ""),
                xlim=(0, None),
                ylim=(len(rows) - 0.4, -0.5),
            )
        figure.legend(*every[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure
