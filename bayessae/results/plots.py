"""The plot of estimates, and the style that all plots share.

Figures are made without pyplot, so they need no display and leave no global state.
"""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayessae.results.display import METHOD_NAMES

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C8C8C")
COLOURS = {"direct": PALETTE[-1], "frequentist": PALETTE[0], "bayes": PALETTE[1]}
_MOST_LABELS = 60
_MANY = 180
_MOST_PANELS = 12
_STYLE: Any = {
    # A label such as "$a_$" is the user's text, not mathematics.
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-5, 9),
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
}


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Shows in a notebook that has not set up pyplot."""
        return png(self)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=120)
    return buffer.getvalue()


@contextmanager
def panels(
    count: int, columns: int, width: float, height: float
) -> Iterator[tuple[Figure, list[Any]]]:
    """A figure of `count` panels, each `width` × `height` inches, to be filled in our style."""
    columns = min(count, columns)
    rows = -(-count // columns)
    with matplotlib.rc_context(_STYLE):
        figure = _Figure(figsize=(columns * width, rows * height + 0.3), layout="constrained")
        yield figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def shorten(label: object, most: int = 24) -> str:
    text = str(label)
    return text if len(text) <= most else f"{text[: most - 1]}…"


def label_areas(axes: Any, labels: list[Any], order: str, size: float = 8) -> None:
    """Name the areas along the x axis if they fit, and say how they are ordered."""
    axes.set_xlim(-1, len(labels))
    if len(labels) <= _MOST_LABELS:
        axes.set_xticks(
            range(len(labels)), [shorten(label) for label in labels], rotation=90, size=size
        )
    axes.set_xlabel(f"{len(labels):,} areas, {order}")


def plot_estimates(table: pd.DataFrame, level: float, truth: pd.Series | None = None) -> Figure:
    """A panel for each indicator, response and period, with the methods side by side.

    Where that would make too many panels, only the last period is drawn.
    """
    keys = [name for name in ("indicator", "response", "time") if name in table]
    if "time" in keys and table.groupby(keys).ngroups > _MOST_PANELS:
        table = table[table["time"] == table["time"].max()]
    groups = list(table.groupby(keys, sort=False))
    columns = 2 if len(groups) > 3 else 1
    with panels(len(groups), columns, 10 if columns == 1 else 7, 4.2) as (figure, every):
        for axes, (key, rows) in zip(every, groups, strict=True):
            _panel(axes, rows, truth)
            axes.set_title(", ".join(map(str, key)), loc="left")
            axes.set_ylabel(f"Estimate and {100 * level:g}% interval")
        handles, names = every[0].get_legend_handles_labels()
        scale = 3 if table["area"].nunique() > _MANY else 1
        figure.legend(handles, names, loc="outside upper center", ncols=4, markerscale=scale)
    return figure


def _panel(axes: Any, rows: pd.DataFrame, truth: pd.Series | None) -> None:
    methods = list(rows["method"].unique())
    modelled = rows[rows["method"] != "direct"] if len(methods) > 1 else rows
    order = pd.Index(modelled.sort_values("estimate", kind="stable")["area"]).unique()
    many = len(order) > _MANY
    for i, method in enumerate(methods):
        part = rows[rows["method"] == method].set_index("area").reindex(order)
        at = np.arange(len(order)) + 0.25 * (i - (len(methods) - 1) / 2)
        colour, faint = COLOURS[method], method == "direct" and len(methods) > 1
        if not (many and faint):
            axes.vlines(
                at,
                part["lower"],
                part["upper"],
                colour,
                lw=0.4 if many else 1.2,
                alpha=0.12 if many else 0.6,
            )
        size = 1 if many else 3.5
        axes.plot(
            at,
            part["estimate"],
            "o",
            color=colour,
            ms=size,
            label=METHOD_NAMES[method],
            zorder=1 if faint else 3,
        )
    ends = modelled[["estimate", "lower", "upper"]].to_numpy()
    if truth is not None:
        axes.plot(
            truth.reindex(order).to_numpy(), "_", color="black", ms=9, label="Truth", zorder=4
        )
        ends = np.r_[ends.ravel(), truth]
    # Direct intervals can be so wide that showing them whole would flatten the rest.
    low, high = (f(ends[np.isfinite(ends)]) for f in (np.min, np.max))
    if len(methods) > 1 and high > low:
        bottom, top = axes.get_ylim()
        axes.set_ylim(max(bottom, low - 0.25 * (high - low)), min(top, high + 0.25 * (high - low)))
    axes.grid(axis="y", alpha=0.25)
    label_areas(axes, list(order), "from the lowest estimate to the highest")
