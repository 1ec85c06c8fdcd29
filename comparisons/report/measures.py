"""What each indicator is, in a reader's words, and how its numbers are written."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayessae.data.responses import Response
from bayessae.direct.lines import line_in_words
from bayessae.indicators import Indicator, is_total
from bayessae.models.base import Model
from bayessae.results.display import number, plain_name
from bayessae.scales import Proportion

_SHORTFALL = "shortfall of {y} from {line}, as a share of it, among all {who}"
_POVERTY = (
    ("poverty rate", "the share of {who} whose {y} is below {line}"),
    ("poverty gap", f"the mean {_SHORTFALL}"),
    ("poverty severity", f"the mean squared {_SHORTFALL}"),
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
    found = [
        _measure(model, one, response) for one in indicators for response in model.survey.responses
    ]
    return sorted(found, key=lambda one: not (one.line and one.is_share))


def _measure(model: Model, indicator: Indicator, response: Response) -> Measure:
    # To a model of direct estimates, whatever they are of is a "mean".
    origin, y, name = model.origin, response.label, plain_name(indicator.name)
    family = (origin or indicator).family
    if family == "poverty":
        return _of_poverty(model, indicator, response)
    share = isinstance(response.transform, Proportion) and indicator.family == family == "mean"
    if share and origin:
        name = f"share with {y}"
    elif indicator.name == "mean" and not counted_in(model):
        name = f"value of {y}"
    else:
        name += f" {y}" if indicator.name in ("mean", "total", "median") else f" of {y}"
    return Measure(indicator.name, response.name, name, "", "", is_share=share, is_count=False)


def _of_poverty(model: Model, indicator: Indicator, response: Response) -> Measure:
    origin, who, y = model.origin, counted_in(model), response.label
    power = (origin or indicator).definition[1]
    line = origin.line if origin else line_in_words(indicator)
    summed = indicator.counts or is_total(indicator)
    usual, what = _POVERTY[power]
    if summed:
        usual = f"total {usual}" if power else "number of poor"
        what = what.replace("mean" if power else "share", "total" if power else "number", 1)
    name = plain_name(indicator.name)
    if not name.startswith(usual):
        name = usual if indicator.name == "total" else f"{usual} ({name})"
    name += f" of {y}" * model.vector_valued
    meaning = f"The {name} is {what.format(who=who, y=y, line=f'the poverty line, {line}')}."
    return Measure(indicator.name, response.name, name, meaning, line, not summed, summed)
