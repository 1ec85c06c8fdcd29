"""From what a user gives as `indicators=` to indicators, each with a name of its own."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from bayessae.data.origin import Origin
from bayessae.errors import InputError, check_choice
from bayessae.indicators import poverty
from bayessae.indicators.averages import MEAN, TOTAL, Total
from bayessae.indicators.functions import custom
from bayessae.indicators.indicator import Indicator
from bayessae.indicators.inequality import Gini
from bayessae.indicators.quantiles import quantile

Indicators = str | Indicator | Callable[..., float] | Iterable[Any] | Mapping[str, Any] | None

_NAMED = {"mean": MEAN, "total": TOTAL, "median": quantile(0.5), "gini": Gini()}
_NEED_A_LINE = (
    poverty.poverty_rate,
    poverty.poverty_gap,
    poverty.poverty_severity,
    poverty.number_of_poor,
)


def resolve(indicators: Indicators, origin: Origin | None = None) -> tuple[Indicator, ...]:
    """Whatever the user gave, as indicators. A mapping gives them names.

    `origin` is that of a model whose direct estimates were made from a survey's records.
    """
    if indicators is None:
        found: list[Indicator] = [MEAN]
    elif isinstance(indicators, Mapping):
        found = [_one(item).changed(name=str(name)) for name, item in indicators.items()]
    elif isinstance(indicators, Iterable) and not isinstance(indicators, str):
        found = _told_apart([_one(item) for item in indicators])
    else:
        found = [_one(indicators)]
    if origin is not None:
        found = [_in_model_of(origin, one) for one in found]
    names = [indicator.name for indicator in found]
    if not names or len(set(names)) < len(names):
        raise InputError(
            f"indicators must be one or more, with different names, not {names}. A dictionary "
            "names them: {'poor': poverty_rate(100), 'very poor': poverty_rate(50)}."
        )
    return tuple(found)


def _one(item: Any) -> Indicator:
    if isinstance(item, Indicator):
        return item
    if isinstance(item, type) and issubclass(item, Indicator):
        raise InputError(f"Give an indicator and not its class: {item.__name__}().")
    for maker in _NEED_A_LINE:
        if item is maker or (isinstance(item, str) and item == maker.__name__):
            raise InputError(f"Give the poverty line: bayessae.indicators.{maker.__name__}(line).")
    if callable(item):
        return custom(item)
    check_choice("An indicator's name", item, _NAMED)
    return _NAMED[item]


def _told_apart(found: list[Indicator]) -> list[Indicator]:
    """One indicator at several lines takes each line into its name, as in poverty_rate_1200."""
    names = [one.name for one in found]
    return [
        one.changed(name=f"{one.name}_{one.name_suffix}")
        if one.name_suffix and names.count(one.name) > 1
        else one
        for one in found
    ]


def _in_model_of(origin: Origin, wanted: Indicator) -> Indicator:
    """The model's "mean" is the indicator that it was made for, and goes by that name."""
    same = saved_form(wanted.predicted) == (origin.kind, origin.definition)
    if same and wanted.is_total:
        return TOTAL.changed(name=wanted.name)
    if wanted is MEAN or (same and wanted.name == origin.name):
        return MEAN.changed(name=origin.name)
    return wanted


def saved_form(indicator: Indicator) -> tuple[str, Any]:
    """Its kind and its definition, as an `Origin` has them. A file holds none of a user's code."""
    return indicator.kind, None if indicator.kind == "custom" else indicator.definition


def as_modelled(indicator: Indicator, origin: Origin | None) -> Indicator:
    """For its wording: a model's "mean" or "total" as the poverty indicator that it stands for."""
    if origin is None or origin.kind != "poverty":
        return indicator
    own = poverty.Poverty(*origin.definition).changed(
        name=indicator.name, line_in_words=origin.line
    )
    return Total(own, indicator.name) if indicator.is_total else own
