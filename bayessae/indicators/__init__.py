"""What to estimate for each area: its mean, its poverty, its spread, or anything else.

`indicators=` takes a list of these, of the names "mean", "total", "median" and "gini", and of
functions of an area's values. A kind of your own is a subclass of `Indicator` or of `Average`.
"""

from bayessae.indicators.averages import MEAN as MEAN
from bayessae.indicators.averages import Average
from bayessae.indicators.functions import custom
from bayessae.indicators.indicator import Indicator
from bayessae.indicators.names import Indicators as Indicators
from bayessae.indicators.names import resolve as resolve
from bayessae.indicators.poverty import number_of_poor, poverty_gap, poverty_rate, poverty_severity
from bayessae.indicators.quantiles import quantile

__all__ = [
    "Average",
    "Indicator",
    "custom",
    "number_of_poor",
    "poverty_gap",
    "poverty_rate",
    "poverty_severity",
    "quantile",
]
