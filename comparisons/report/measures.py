"""What each indicator is, in a reader's words, and how its numbers are written."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayessae.direct.lines import line_in_words
from bayessae.indicators import Indicator
from bayessae.models.base import Model
from bayessae.results.display import number, plain_name
from bayessae.scales import Proportion

_POVERTY = (
    "the share of {who} whose {y} is below the poverty line",
    "the mean shortfall of {y} from the poverty line, as a share of it, among all {who}",
    "the mean squared shortfall of {y} from the poverty line, as a share of it, among all {who}",
)


class Measure(NamedTuple):
    """One indicator of one response."""

    indicator: str  # As in the result's table.
    response: str
    name: str  # Such as "poverty rate" or "mean income".
    meaning: str  # A sentence, or nothing where the name says it all.
    line: str
    is_share: bool  # Whether it is written as a percentage.
    is_count: bool  # Whether it is such a share times the population.

    def written(self, value: float) -> str:
        if np.isnan(value) or not (self.is_share or self.is_count):
            return number(value)
        return f"{value:.1%}" if self.is_share else f"{value:,.0f}"

    def interval(self, lower: float, upper: float) -> str:
        return "-" if np.isnan(lower) else f"{self.written(lower)} to {self.written(upper)}"


def counted_in(model: Model) -> str:
    """Who the indicators count. It is empty where the model was given finished estimates."""
    if model.origin is None and not model.survey.needs_population:
        return ""
    persons = model.origin.counts_persons if model.origin else model.survey.roles.household_size
    return "persons" if persons else "units"


def measures_of(model: Model, indicators: tuple[Indicator, ...]) -> list[Measure]:
    """The one to lead with comes first: a poverty rate, if there is one."""
    found, origin = [], model.origin
    for one in indicators:
        for response in model.survey.responses:
            family = one.family
            definition = one.definition
            line = line_in_words(one)
            counts = one.counts
            if origin is not None:
                family, definition, line = origin.family, origin.definition, origin.line
                counts = one.family == "total" and family == "poverty"
            name, meaning, y = plain_name(one.name), "", response.label
            if family == "poverty":
                name = "number of poor" if counts and one.name == "total" else name
                name += f" of {y}" * model.vector_valued
                what = _POVERTY[definition[1]].format(who=counted_in(model), y=y)
                what = what.replace("share", "number", 1) if counts else what
                meaning = f"The {name} is {what}, {line}."
            elif one.name == "mean" and not counted_in(model):
                name = f"value of {y}"
            else:
                name += f" {y}" if one.name in ("mean", "total", "median") else f" of {y}"
            proportion = isinstance(response.transform, Proportion) and family == "mean"
            share = (family == "poverty" or proportion) and not counts and one.family != "total"
            name = f"share with {y}" if proportion and origin and share else name
            found.append(Measure(one.name, response.name, name, meaning, line, share, counts))
    return sorted(found, key=lambda one: not (one.line and one.is_share))
