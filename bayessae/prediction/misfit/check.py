"""The whole survey's own value of each indicator, against what the model expects of that sample."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from bayessae.indicators import MEAN, Indicator, is_mean
from bayessae.numerics.arrays import Array
from bayessae.prediction.links import ScaleLink
from bayessae.prediction.misfit.twins import Fitted, Twins
from bayessae.results.display import number

# The twins share the survey's fitted parameters, so a true model is rejected less often than this.
_SIGNIFICANCE = 0.01
_MATERIAL, _GROSS = 0.02, 1.5  # As a share of the survey's value, and as a ratio.
# A large survey needs few twins: each already averages over many units.
_VALUES, _TWINS = 100_000, (12, 100)


class Finding(NamedTuple):
    response: str
    indicator: str
    survey: float
    model: float
    p_value: float
    missed: bool

    @property
    def is_gross(self) -> bool:
        return self.missed and not 1 / _GROSS < self.model / (self.survey or np.nan) < _GROSS

    def in_words(self) -> str:
        side = "high" if self.model > self.survey else "low"
        size = f", {abs(self.model / self.survey - 1):.0%} too {side}" if self.survey else ""
        return (
            f"The model misses the survey's own {self.indicator.replace('_', ' ')} of "
            f"{self.response!r}: it expects {number(self.model)} where the survey has "
            f"{number(self.survey)}{size}."
        )


def check_indicators(fitted: Fitted, indicators: tuple[Indicator, ...]) -> list[Finding]:
    """A finding for each response and indicator. A total is checked as the mean."""
    survey, findings = fitted.model.survey, list[Finding]()
    if not survey.needs_population:
        return findings
    n, weights = len(survey.y), survey.weights()
    weights = None if weights is None else weights[:n]
    if survey.household_size is not None:
        weights = survey.household_size * (1 if weights is None else weights)
    for k, name in enumerate(survey.responses.names):
        twins = Twins(fitted, k)
        values = twins.samples(int(np.clip(_VALUES // n, *_TWINS)))[1]
        for one in indicators:
            own, model, p = _compare(
                MEAN if is_mean(one) else one.in_sample(slice(n)), values, weights, twins
            )
            missed = p < _SIGNIFICANCE and abs(model - own) > _MATERIAL * abs(own)
            findings.append(
                Finding(name, "mean" if is_mean(one) else one.name, own, model, p, bool(missed))
            )
    return findings


def _compare(
    indicator: Indicator, values: Array, weights: Array | None, twins: Twins
) -> tuple[float, float, float]:
    """The survey's value, the twins' mean, and the two-sided p-value."""
    if indicator.family == "custom":
        # A user's function is written for an area, and may not suit a whole sample or its weights.
        return np.nan, np.nan, np.nan
    with np.errstate(all="ignore"):
        found = indicator.compute(values, weights)
        # On these scales the twins' values are near normal, however long the tail or rare the
        # event.
        if indicator.family == "poverty":
            line = np.sqrt(found + 0.375 / values.shape[1] * (indicator.definition[1] == 0))
        else:
            line = found if indicator.family == "gini" else ScaleLink(twins.scale).to_line(found)
        count, sd = len(line) - 1, line[1:].std(ddof=1)
        if indicator.family == "poverty" and sd == 0:
            # No twin has a poor unit. This is the standard deviation of the root of a rare count.
            sd = 0.5 / np.sqrt(values.shape[1])
        z = abs(line[0] - line[1:].mean()) / max(sd * np.sqrt(1 + 1 / count), 1e-9 * twins.sd)
    return float(found[0]), float(found[1:].mean()), float(2 * stdtr(count - 1, -z))
