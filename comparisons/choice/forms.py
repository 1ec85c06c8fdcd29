"""The terms that a column may become, as a formula writes them."""

from __future__ import annotations

import json
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayessae.data.formula.expressions import quoted
from comparisons.choice.columns import FEW_VALUES, Candidate

_SKEWED = 1.0
_FEWEST_IN_CATEGORY = 5
_TAIL = 0.01  # It is long if this share of the values spans more than all the others.
_HEAP = 0.01  # The share of zeros that may be a kind of their own.


class Form(NamedTuple):
    text: str
    in_words: str
    needs_linear_scale: bool = False
    holds_far_values: bool = False  # Whether clip() hides census values far beyond the survey's.


def forms_of(name: str, column: Candidate) -> list[Form]:
    """The first is the usual one for such a column, and the others must do better."""
    values, name = column.values.dropna(), quoted(name)
    if column.is_category:
        return [_categories(name, column)]
    values = values.astype(float)
    if values.nunique() == 2:
        return [Form(name, "as it is")]
    shifts = _shifts(values, min(values.min(), column.census.lowest))
    lines, curves = zip(
        *(_line_and_curve(name, values, column, one) for one in shifts), strict=True
    )
    if len(shifts) == 1:  # It has no log to offer in the line's place.
        lines = (lines[0]._replace(needs_linear_scale=False),)
    counts, in_census = values.value_counts(), column.census.counts
    if len(counts) > FEW_VALUES and (values == 0).mean() > _HEAP:
        text, words = f"{lines[0].text} + I({name} == 0)", f"{lines[0].in_words}, with zero apart"
        apart = Form(text, words, holds_far_values=lines[0].holds_far_values)
        # The zeros of a skewed amount lie far below its other logs, and would bend a curve.
        return [*lines, apart, *(curves if shifts[0] is None else ())]
    is_few = len(counts) <= FEW_VALUES and counts.min() >= _FEWEST_IN_CATEGORY
    if is_few and in_census and set(in_census) <= set(counts.index):
        return [*lines, *curves, Form(f"C({name})", "as categories")]
    return [*lines, *curves]


def _shifts(values: pd.Series, lowest: float) -> list[float | None]:
    """None for the column itself, and what to add under a log. A skewed one's log comes first."""
    if lowest < 0:
        return [None]
    smallest = float(f"{values[values > 0].min():.1g}")
    shift = 0 if lowest > 0 else smallest if (values % 1).any() else 1
    is_better = values.skew() > _SKEWED and abs(np.log(values + shift).skew()) < values.skew()
    return [shift, None] if is_better else [None, shift]


def _line_and_curve(
    name: str, values: pd.Series, column: Candidate, shift: float | None
) -> tuple[Form, Form]:
    """A line and a parabola in the column, or with a `shift` in its log.

    Neither is trusted far beyond the survey's range, and a parabola not beyond it at all.
    """
    low, high = values.min(), values.max()
    usual = values.quantile(1 - _TAIL)
    # Under a logged response, a slope in a long tail would multiply a few units by thousands.
    needs_linear = shift is None and 0 < usual - low < max(high, column.census.highest) - usual
    ends = np.array([column.census.lowest, low, high, column.census.highest])
    if shift is not None:
        ends, values = np.log(ends + shift), np.log(values + shift)
    beyond = max(ends[1] - ends[0], ends[3] - ends[2]) / values.std()

    def form(*, is_held: bool, is_curve: bool) -> Form:
        text = f"clip({name}, {low:.12g}, {high:.12g})" if is_held else name
        if shift is not None:
            text = f"log({text} + {shift:g})" if shift else f"log({text})"
        words = f"as a {'curve' if is_curve else 'line'}{'' if shift is None else ' in its log'}"
        words += ", held within the survey's range" if is_held else ""
        return Form(f"poly({text}, 2)" if is_curve else text, words, needs_linear, beyond > 1)

    return form(is_held=beyond > 1, is_curve=False), form(is_held=beyond > 0, is_curve=True)


def _categories(name: str, column: Candidate) -> Form:
    if not column.unseen:
        return Form(f"C({name})", "as categories")
    counts = column.values.astype(str).value_counts().sort_index()
    commonest = counts.idxmax()
    others = (json.dumps(level, ensure_ascii=False) for level in counts.index.drop(commonest))
    return Form(
        " + ".join(f"I({name} == {level})" for level in others),
        f"as categories, where the few that the survey lacks count as {commonest!r}",
    )
