"""What the misfit correction adds, as the census grows."""

from __future__ import annotations

import numpy as np
import pandas as pd

import bayessae
import frequentist
from bayessae.data.census.population import bind
from bayessae.indicators import Indicator, poverty_rate, resolve
from bayessae.misfit.correction import corrected
from bayessae.misfit.twins import Fitted
from bayessae.numerics.values import Values
from bayessae.targets.answers import Answer, Answers
from bayessae.targets.target import Target
from benchmarks.speed.tools import FORMULA, best, households, seconds

_DRAWS = 4000


def correction() -> pd.DataFrame:
    rows = []
    for size in (100_000, 3_000_000):
        census = households(size)
        sample = census.head(10_000).assign(weight=np.random.default_rng(0).uniform(1, 3, 10_000))
        model = bayessae.NestedError(FORMULA, sample, area="area", weights="weight")
        fitted = frequentist.fit(model)._empirical_best().fitted
        target = Target.of(model.survey, bind(census, model.survey))
        wanted = resolve(["mean", poverty_rate(0.6 * sample["y"].median()), "median", "gini"])
        times = [_time(fitted, target, one, sample["y"].to_numpy()) for one in wanted]
        rows.append([f"{size:,}", *map(seconds, times)])
    return pd.DataFrame(rows, columns=["Census", "Mean", "Poverty rate", "Median", "Gini"])


def _time(fitted: Fitted, target: Target, indicator: Indicator, y: np.ndarray) -> float:
    """The correction alone. The values of the draws do not affect its time."""
    spread = np.random.default_rng(0).uniform(0.8, 1.2, (_DRAWS, len(target.size), 1))
    values = Values.of_draws(indicator.compute(y, None) * spread, 0.95)
    answers = Answers(Answer(target, {indicator: values}), {})
    return best(lambda: corrected(answers, fitted, 0.95, 1))[0]
