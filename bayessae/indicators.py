"""What to estimate for each area: its mean, its poverty, its spread, or anything else.

`indicators=` takes a list of these, of the names "mean", "total", "median" and "gini", and of
functions of an area's values.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from inspect import signature
from typing import Any

import numpy as np

from bayessae.errors import InputError, check_choice
from bayessae.numerics.arrays import Array
from bayessae.scales import Transform

__all__ = [
    "custom",
    "number_of_poor",
    "poverty_gap",
    "poverty_rate",
    "poverty_severity",
    "quantile",
]

_POVERTY = ("poverty_rate", "poverty_gap", "poverty_severity")
_LARGEST_HOUSEHOLD = 100  # On average. Larger weights would make too many values to repeat.


@dataclass(frozen=True)
class Indicator:
    """A function of all the values of an area.

    `compute` takes values (..., units) and weights (units,) or None. An indicator that is the mean
    of a function of single values has that function as `per_unit`. If it has `expected`, that gives
    the function's mean from a scale, and a unit's normal mean and standard deviation on it.
    """

    name: str
    compute: Callable[[Array, Array | None], Array]
    per_unit: Callable[[Array], Array] | None = None
    expected: Callable[[Transform, Array, Array], Array] | None = None
    # The range of the indicator, given the lowest value that the response can take.
    limits: Callable[[float], tuple[float, float]] = lambda lowest: (-np.inf, np.inf)
    # Whether its error grows and shrinks with that of the mean.
    follows_mean: bool = True
    # The line, probability or function that tells it from others of its name.
    definition: Any = None
    # "mean", "total", "poverty", "quantile", "gini" or "custom"
    family: str = "custom"
    counts: bool = False  # Whether it is a rate times the population.
    # For a poverty line given as text: the definition as it was asked for; and for a column, the
    # line in each group of the population and for each row of the sample.
    asked: Any = None
    group_lines: Array | None = field(default=None, compare=False)
    sample_lines: Array | None = field(default=None, compare=False)

    def __repr__(self) -> str:
        if self.family == "poverty":
            maker = "number_of_poor" if self.counts else _POVERTY[self.definition[1]]
            return f"{maker}({(self.asked or self.definition)[0]!r})"
        return f"quantile({self.definition})" if self.family == "quantile" else repr(self.name)

    @property
    def line(self) -> float | str | None:
        """A poverty indicator's line. Text is a column, or a share that awaits a survey."""
        return self.definition[0] if self.family == "poverty" else None

    def at_line(self, line: Any) -> Indicator:
        """The same poverty indicator at a number, or at an array with a line for each value."""
        power = self.definition[1]
        per_unit = partial(_shortfall, line, power)
        return replace(
            self,
            compute=lambda values, weights: _mean(per_unit(values), weights),
            per_unit=per_unit,
            expected=lambda scale, mean, sd: scale.shortfall(line, power, mean, sd),
        )

    def in_groups(self, groups: Array) -> Indicator:
        """For values that lie in these groups of the population."""
        return self if self.group_lines is None else self.at_line(self.group_lines[groups])

    def in_sample(self, rows: Array | slice) -> Indicator:
        """For the values of these rows of the sample."""
        return self if self.sample_lines is None else self.at_line(self.sample_lines[rows])


Indicators = str | Indicator | Callable[..., float] | Iterable[Any] | Mapping[str, Any] | None


def _mean(values: Array, weights: Array | None) -> Array:
    return np.average(values, axis=-1, weights=weights)


def _total(values: Array, weights: Array | None) -> Array:
    return values.sum(axis=-1) if weights is None else values @ weights


def _like_the_values(lowest: float) -> tuple[float, float]:
    return lowest, np.inf


def _a_share(lowest: float) -> tuple[float, float]:
    """Only negative values can take a poverty gap or a Gini coefficient past 1."""
    return 0, 1 if lowest >= 0 else np.inf


def _gini(values: Array, weights: Array | None) -> Array:
    if weights is None:
        ordered, n = np.sort(values, axis=-1), values.shape[-1]
        return ordered @ ((2 * np.arange(n) + 1) / n - 1) / ordered.sum(axis=-1)
    order = np.argsort(values, axis=-1)
    ordered, shares = np.take_along_axis(values, order, -1), weights[order] / weights.sum()
    ranks = 2 * shares.cumsum(axis=-1) - shares - 1
    return (shares * ordered * ranks).sum(axis=-1) / (shares * ordered).sum(axis=-1)


def _quantile(probability: float, values: Array, weights: Array | None) -> Array:
    """The inverse of the distribution function, averaged where that is flat."""
    if weights is None:
        n = values.shape[-1]
        # Sorting is faster than selection on processors with vector sorts.
        ordered = np.sort(values, axis=-1)
        low, high = int(np.ceil(probability * n - 1e-9)) - 1, int(probability * n + 1e-9)
        return (ordered[..., max(low, 0)] + ordered[..., min(high, n - 1)]) / 2
    order = np.argsort(values, axis=-1)
    ordered = np.take_along_axis(values, order, -1)
    below = weights[order].cumsum(-1) / weights.sum()
    ends = [
        (below[..., :-1] < probability + slack).sum(-1, keepdims=True) for slack in (-1e-12, 1e-12)
    ]
    return np.take_along_axis(ordered, np.concatenate(ends, -1), -1).mean(axis=-1)


def quantile(probability: float) -> Indicator:
    """The value below which this share of an area's units lie.

    >>> fit.predict(census, indicators=[quantile(0.1), quantile(0.9)])
    """
    if not (isinstance(probability, float) and 0 < probability < 1):
        raise InputError(f"A quantile needs a probability between 0 and 1, not {probability!r}.")
    name = "median" if probability == 0.5 else f"quantile_{probability:g}"
    return Indicator(
        name,
        partial(_quantile, probability),
        limits=_like_the_values,
        definition=probability,
        family="quantile",
    )


def _shortfall(line: Any, power: int, values: Array) -> Array:
    return 1.0 * (values < line) if power == 0 else np.maximum(1 - values / line, 0) ** power


def _poverty(line: float | str, power: int) -> Indicator:
    number = isinstance(line, int | float | np.number) and np.isfinite(line)
    if not (number and (float(line) > 0 or not power)) and not (isinstance(line, str) and line):
        raise InputError(
            f"The poverty line must be a {'positive ' * bool(power)}number, a column, or text such "
            f"as '60% of median'; not {line!r}."
        )
    line = float(line) if number else line
    return Indicator(
        _POVERTY[power],
        _mean,
        limits=_a_share if power else lambda lowest: (0, 1),
        definition=[line, power],
        family="poverty",
    ).at_line(line)


def poverty_rate(line: float | str) -> Indicator:
    """The share of units, or of persons if the model has household sizes, strictly below a line.

    line: A number in the units of the response. Or text such as "60% of median" or "50% of mean",
        of the whole survey. Or a column of the survey and the population that gives each area, or
        each cluster of a two-fold model, a line of its own.

    >>> fit.predict(census, indicators=[poverty_rate(1200), poverty_rate("60% of median")])
    """
    return _poverty(line, 0)


def number_of_poor(line: float | str) -> Indicator:
    """The poverty rate times the population. `line` is as for `poverty_rate`.

    >>> fit.predict(census, indicators=[poverty_rate(1200), number_of_poor(1200)])
    """
    return replace(_poverty(line, 0), name="number_of_poor", counts=True)


def poverty_gap(line: float | str) -> Indicator:
    """The mean shortfall from a line, as a share of it, with zero for units above it.

    `line` is as for `poverty_rate`.

    >>> fit.predict(census, indicators=poverty_gap(1200))
    """
    return _poverty(line, 1)


def poverty_severity(line: float | str) -> Indicator:
    """The mean squared shortfall from a line, as a share of it. `line` is as for `poverty_rate`.

    >>> fit.predict(census, indicators=poverty_severity(1200))
    """
    return _poverty(line, 2)


def custom(
    function: Callable[..., float],
    *,
    name: str | None = None,
    limits: tuple[float, float] = (-np.inf, np.inf),
) -> Indicator:
    """Any function from a 1-D array of an area's values to a number within `limits`.

    For survey weights or household sizes, the function must also take `weights=`. Without that, a
    whole household size repeats the household's value for each of its persons.

    name: Its name in the results, by default the function's.

    >>> rich = custom(lambda y: (y > 5000).mean(), name="rich", limits=(0, 1))
    >>> fit.predict(census, indicators=rich)
    """
    label = name or str(getattr(function, "__name__", "custom")).strip("<>")

    def compute(values: Array, weights: Array | None) -> Array:
        options = {} if weights is None else {"weights": weights}
        if weights is not None and not takes_weights(function):
            if (weights % 1).any() or weights.mean() > _LARGEST_HOUSEHOLD:
                raise InputError(
                    f"For a weighted direct estimate, or household sizes that are not whole "
                    f"numbers, {label!r} must take weights=."
                )
            values, options = values.repeat(weights.astype(np.int64), axis=-1), {}
        # A copy, since a function that sorts in place would disturb the other indicators.
        results = np.apply_along_axis(lambda row: function(row.copy(), **options), -1, values)
        if results.shape != values.shape[:-1]:
            raise InputError(f"The indicator {label!r} must return one number for an area.")
        return results

    return Indicator(
        label, compute, limits=lambda lowest: limits, follows_mean=False, definition=function
    )


def takes_weights(function: Callable[..., float]) -> bool:
    try:
        return "weights" in signature(function).parameters
    except ValueError:
        return False


MEAN = Indicator("mean", _mean, lambda values: values, limits=_like_the_values, family="mean")
TOTAL = Indicator("total", _total, lambda values: values, family="total")
_NAMED = {
    "mean": MEAN,
    "total": TOTAL,
    "median": quantile(0.5),
    "gini": Indicator("gini", _gini, limits=_a_share, follows_mean=False, family="gini"),
}


def is_mean(indicator: Indicator) -> bool:
    """Whether the indicator is the mean or a multiple of it, which need no single values."""
    return indicator.family in ("mean", "total")


def is_total(indicator: Indicator) -> bool:
    return indicator.family == "total"


def resolve(indicators: Indicators) -> tuple[Indicator, ...]:
    """Whatever the user gave, as indicators. A mapping gives them names."""
    if indicators is None:
        return (MEAN,)
    if isinstance(indicators, Mapping):
        found = [Indicator(**{**vars(_one(v)), "name": str(k)}) for k, v in indicators.items()]
    elif isinstance(indicators, Iterable) and not isinstance(indicators, str):
        found = _named_by_line([_one(item) for item in indicators])
    else:
        found = [_one(indicators)]
    names = [indicator.name for indicator in found]
    if not names or len(set(names)) < len(names):
        raise InputError(
            f"indicators must be one or more, with different names, not {names}. A dictionary "
            "names them: {'poor': poverty_rate(100), 'very poor': poverty_rate(50)}."
        )
    return tuple(found)


def _named_by_line(found: list[Indicator]) -> list[Indicator]:
    """One indicator at several lines takes each line into its name, as in poverty_rate_1200."""
    names = [one.name for one in found]

    def named(one: Indicator) -> Indicator:
        if one.line is None or names.count(one.name) == 1:
            return one
        line = "_".join(one.line.split()) if isinstance(one.line, str) else f"{one.line:.12g}"
        return replace(one, name=f"{one.name}_{line}")

    return list(map(named, found))


def _one(item: Any) -> Indicator:
    if isinstance(item, Indicator):
        return item
    needs_line = (poverty_rate, poverty_gap, poverty_severity, number_of_poor)
    for maker in needs_line:
        if item is maker or (isinstance(item, str) and item == maker.__name__):
            raise InputError(f"Give the poverty line: bayessae.indicators.{maker.__name__}(line).")
    if callable(item):
        return custom(item)
    check_choice("An indicator's name", item, _NAMED)
    return _NAMED[item]
