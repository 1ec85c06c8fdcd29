"""Rendering a page: everything is escaped, and everything is inside the one file."""

from __future__ import annotations

import base64
import re
from importlib.metadata import version
from numbers import Real
from typing import Any, NamedTuple

import jinja2
import pandas as pd
from markupsafe import Markup, escape
from matplotlib.figure import Figure

from bayessae.results.display import number, printable
from bayessae.results.plots import png
from bayessae.runtime.storage import Location, write_text
from bayessae.runtime.wording import worded


class Cell(NamedTuple):
    """What a table shows, and the number that it sorts by if it has one."""

    text: str
    key: float | None = None


def cell(value: Any) -> Cell:
    if isinstance(value, Cell):
        return value
    if pd.isna(value):
        return Cell("–", float("nan"))
    if isinstance(value, bool):
        return Cell("yes" if value else "")
    if isinstance(value, Real):
        return Cell(f"{value:,}" if isinstance(value, int) else number(float(value)), float(value))
    return Cell(str(value))


def percent(values: pd.Series, digits: int = 1) -> list[Cell]:
    return [cell(v) if pd.isna(v) else Cell(f"{v:.{digits}%}", v) for v in values]


def _rows(table: pd.DataFrame) -> list[list[Cell]]:
    columns = (column.tolist() for _, column in table.items())
    return [[cell(value) for value in row] for row in zip(*columns, strict=True)]


def _message(text: str) -> Markup:
    """A flag is set as code, so that no line ends within it."""
    safe = str(escape(worded(text)))  # As Markup, it would escape the tags that are put in.
    return Markup(re.sub(r"(?<![\w-])--[a-z][a-z-]*", r"<code>\g<0></code>", safe))


def image(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(png(figure)).decode()


def write_page(path: Location, template: str, **values: Any) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("comparisons.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"rows": _rows, "image": image, "worded": _message}
    page = environment.get_template(template).render(version=version("bayessae"), **values)
    write_text(path, printable(page))
