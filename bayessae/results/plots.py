"""The plot of estimates, and the style that all plots share.

Figures are made without pyplot, so they need no display and leave no global state.
"""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font
from matplotlib.text import Text
from matplotlib.ticker import PercentFormatter

from bayessae.errors import Rank, listing, warn
from bayessae.results.display import METHOD_NAMES, capitalised, plain_name, printable
from bayessae.results.hints import Hints

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C8C8C")
COLOURS = {"direct": PALETTE[-1], "frequentist": PALETTE[0], "bayes": PALETTE[1]}
_MOST_LABELS = 60
_MANY = 180
_MOST_PANELS = 12
_MARGINS = 0.85, 0.15, 0.55, 0.35  # In inches: left, right, below and above a panel.
_OTHER_SCRIPTS = re.compile(
    r"Noto Sans (CJK ..|Arabic|Bengali|Devanagari|Ethiopic|Khmer|Myanmar|Sinhala|Tamil|Thai)"
    r"|Arial Unicode MS|Microsoft YaHei|Nirmala UI|Ebrima|Leelawadee UI"
)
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

    def draw(self, renderer: Any) -> None:
        with _ready_to_draw(self):
            super().draw(renderer)

    def savefig(self, *arguments: Any, **keywords: Any) -> None:
        with _ready_to_draw(self) as texts:
            super().savefig(*arguments, **keywords)
        if boxed := dict.fromkeys(text.get_text() for text in texts if _lacks_a_font(text)):
            warn(
                f"No font was found for some letters of {listing(map(repr, boxed), 3)}, so "
                "pictures show boxes in their place. Install the Noto Sans font of that script, "
                f"and delete the list of fonts in {matplotlib.get_cachedir()}.",
                Rank.MINOR,
                "fonts",
            )


@contextmanager
def _ready_to_draw(figure: Figure) -> Iterator[list[Text]]:
    """Yields its texts, made printable. Matplotlib would warn of each letter that it lacks."""
    texts = figure.findobj(Text)
    for text in texts:
        text.set_text(printable(text.get_text()))
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Glyph .* missing from|Matplotlib currently does not support"
        )
        yield texts


def _lacks_a_font(text: Text) -> bool:
    letters = [ord(letter) for letter in text.get_text() if not letter.isascii()]
    if not letters or not text.get_visible():
        return False
    fonts = [
        get_font(findfont(FontProperties(family=[family]))) for family in text.get_fontfamily()
    ]
    return not all(any(font.get_char_index(letter) for font in fonts) for letter in letters)


@cache
def _fonts() -> list[str]:
    """The usual font, and then any installed ones for other scripts."""
    names = {font.name for font in fontManager.ttflist if font.weight in (400, "normal")}
    return ["DejaVu Sans", *sorted(filter(_OTHER_SCRIPTS.fullmatch, names))]


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    # Laying it out here saves a whole drawing that savefig would make for that alone.
    engine = figure.get_layout_engine()
    if engine is not None:
        with _ready_to_draw(figure):
            engine.execute(figure)
    figure.set_layout_engine(None)
    try:
        figure.savefig(buffer, format="png", dpi=120)
    finally:
        figure.set_layout_engine(engine)
    return buffer.getvalue()


@contextmanager
def canvas(width: float, height: float) -> Iterator[Figure]:
    """An empty figure of so many inches, to be filled in our style."""
    with matplotlib.rc_context(_STYLE | {"font.family": _fonts()}):
        yield _Figure(figsize=(width, height))


@contextmanager
def panels(
    count: int, columns: int, width: float, height: float, *, alike: bool = False
) -> Iterator[tuple[Figure, list[Any]]]:
    """A figure of `count` panels, each `width` × `height` inches, to be filled in our style.

    Panels that are `alike`, with short labels, get fixed margins: measuring them takes a second.
    """
    columns = min(count, columns)
    rows = -(-count // columns)
    short: Any = {"axes.formatter.limits": (-3, 6), "axes.titley": 1.0} if alike else {}
    size = columns * width, rows * height + (0 if alike else 0.3)
    with canvas(*size) as figure, matplotlib.rc_context(short):
        if alike:
            left, right, below, above = _MARGINS
            figure.subplots_adjust(
                left=left / (columns * width),
                right=1 - right / (columns * width),
                bottom=below / (rows * height),
                top=1 - above / (rows * height),
                wspace=(left + right) / (width - left - right),
                hspace=(below + above) / (height - below - above),
            )
        else:
            figure.set_layout_engine("constrained")
        every = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
        for axes in every if alike else ():
            axes.locator_params("x", nbins=4)
            axes.locator_params("y", nbins=5)
        yield figure, every


def shorten(label: object, most: int = 24) -> str:
    text = printable(str(label))  # Ticks get their text anew each time they are drawn.
    return text if len(text) <= most else f"{text[: most - 1]}…"


def label_areas(axes: Any, labels: list[Any], order: str, size: float = 8) -> None:
    """Name the areas along the x axis if they fit, and say how they are ordered."""
    axes.set_xlim(-1, len(labels))
    if len(labels) <= _MOST_LABELS:
        axes.set_xticks(
            range(len(labels)), [shorten(label) for label in labels], rotation=90, size=size
        )
    axes.set_xlabel(f"{len(labels):,} areas, {order}")


def plot_estimates(
    table: pd.DataFrame, level: float, hints: Hints, truth: pd.Series | None = None
) -> Figure:
    """A panel for each indicator, response and period, with the methods side by side.

    Where that would make too many panels, only the last period is drawn. Levels of one
    region are left out.
    """
    if (
        "level" in table
        and (several := table.groupby("level")["area"].transform("nunique") > 1).any()
    ):
        table = table[several]
    keys = [name for name in ("indicator", "level", "response", "time") if name in table]
    if "time" in keys and table.groupby(keys).ngroups > _MOST_PANELS:
        table = table[table["time"] == table["time"].max()]
    groups = list(table.groupby(keys, sort=False))
    columns = 2 if len(groups) > 3 else 1
    with panels(len(groups), columns, 10 if columns == 1 else 7, 4.2) as (figure, every):
        for axes, (key, rows) in zip(every, groups, strict=True):
            _panel(axes, rows, truth)
            axes.set_title(
                ", ".join([capitalised(plain_name(key[0])), *map(str, key[1:])]), loc="left"
            )
            if hints.is_percentage(rows.iloc[0]):
                axes.yaxis.set_major_formatter(PercentFormatter(1))
            axes.set_ylabel(f"Estimate and {100 * level:g}% interval")
        entries = {
            name: handle
            for axes in every
            for handle, name in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        scale = 2 if table["area"].nunique() > _MANY else 1
        figure.legend(
            entries.values(), entries, loc="outside upper center", ncols=5, markerscale=scale
        )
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
        _mark_beyond(axes)
    axes.grid(axis="y", alpha=0.25)
    label_areas(axes, list(order), "from the lowest estimate to the highest")


def _mark_beyond(axes: Any) -> None:
    """A triangle on the edge for each point that lies off the axis."""
    bottom, top = axes.get_ylim()
    for line in list(axes.lines):
        x, y = line.get_xydata().T
        for beyond, edge, marker in ((y < bottom, bottom, "v"), (y > top, top, "^")):
            if beyond.any():
                style = {"color": line.get_color(), "ms": 4, "clip_on": False, "scaley": False}
                axes.plot(
                    x[beyond], np.full(beyond.sum(), edge), marker, **style, label="Off the axis"
                )
