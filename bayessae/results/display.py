"""How results print, in a terminal and in a notebook."""

from __future__ import annotations

import html
import re
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayessae.runtime.wording import worded

METHOD_NAMES = {"direct": "Direct", "frequentist": "Empirical best", "bayes": "Posterior"}
_MOST_ROWS = 60
# Control characters other than a new line, and what is no character at all.
_UNPRINTABLE = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def printable(text: str) -> str:
    """With a space for each character that fonts lack and that XML or HTML forbid."""
    return _UNPRINTABLE.sub(" ", text)


def number(value: float) -> str:
    """Four significant digits, and no exponent in the range where people read amounts."""
    if not np.isfinite(value):
        return "-" if np.isnan(value) else str(value)
    if 1000 <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return "0" if value == 0 else f"{value:#.4g}".rstrip(".")


def points(share: float) -> str:
    """A share times 100. A small one has two significant digits, and never reads as zero."""
    if not np.isfinite(share):
        return number(share)
    value = 100 * share
    if value == 0:
        return "0"
    if abs(value) < 0.001:
        return "<0.001" if value > 0 else ">-0.001"
    if 99.95 <= value < 100:
        return ">99.9"
    return f"{value:#.2g}" if abs(value) < 0.995 else f"{value:.1f}"


def percentage(share: float) -> str:
    return f"{points(share)}%" if np.isfinite(share) else number(share)


def plain_name(indicator: str) -> str:
    """An indicator's name as a reader would say it, such as "poverty rate"."""
    if share := re.fullmatch(r"quantile_(0\.[0-9]+)", indicator):
        return f"{100 * float(share[1]):g}% quantile"
    words = re.sub(r"^(poverty_[a-z]+|number_of_poor)_(?=[0-9])", r"\1 at ", indicator)
    return "Gini coefficient" if indicator == "gini" else words.replace("_", " ")


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


class Shown(NamedTuple):
    """A heading, some tables and some notes."""

    title: str
    tables: Sequence[pd.DataFrame]
    notes: Sequence[str] = ()


def _is_labelled(table: pd.DataFrame) -> bool:
    return not pd.api.types.is_integer_dtype(table.index)


def _readable(table: pd.DataFrame) -> pd.DataFrame:
    """Labels that happen to be numbers must not be rounded like results."""
    return table.astype({name: str for name in ("area", "time", "region") if name in table})


def as_text(shown: Shown, most_rows: int | None = _MOST_ROWS) -> str:
    tables = (
        _readable(table).to_string(
            index=_is_labelled(table), float_format=number, na_rep="-", max_rows=most_rows
        )
        for table in shown.tables
    )
    notes = "\n".join(
        textwrap.fill(
            worded(note), 100, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False
        )
        for note in shown.notes
    )
    return "\n\n".join(part for part in (shown.title, *tables, notes) if part)


def as_html(shown: Shown) -> str:
    parts = [f"<p><b>{html.escape(shown.title).replace(chr(10), '<br>')}</b></p>"]
    parts += [
        _readable(table).to_html(
            index=_is_labelled(table), float_format=number, na_rep="-", max_rows=_MOST_ROWS
        )
        for table in shown.tables
    ]
    items = "".join(f"<li>{html.escape(note)}</li>" for note in shown.notes)
    return "".join([*parts, f"<ul>{items}</ul>"])


class Printable:
    """Gives a result its two printed forms from one description."""

    def _shown(self) -> Shown:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self._shown())

    def _repr_html_(self) -> str:
        return as_html(self._shown())
