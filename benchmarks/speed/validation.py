"""What it costs to validate a model, beside one prediction."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

import bayessae
import comparisons
import frequentist
from bayessae.indicators import poverty_rate
from bayessae.models.base import Model
from benchmarks.speed.tools import FORMULA, best, households, seconds, times


def validation() -> pd.DataFrame:
    census = households(1_000_000, clusters=20)
    sample = census.head(10_000).assign(weight=np.random.default_rng(0).uniform(1, 3, 10_000))
    census, both = census.drop(columns="y"), ["mean", poverty_rate(0.6 * sample["y"].median())]
    plain = bayessae.NestedError(FORMULA, sample, area="area")
    weighted = bayessae.NestedError(FORMULA, sample, area="area", weights="weight")
    clustered = bayessae.TwoFold(FORMULA, sample, area="area", cluster="cluster", weights="weight")
    jobs = {
        "Means": (plain, "mean"),
        "Means, corrected": (weighted, "mean"),
        "Means and poverty rates": (plain, both),
        "The same, two-fold and corrected": (clustered, both),
    }
    rows = [[name, *_timed(model, census, wanted)] for name, (model, wanted) in jobs.items()]
    return pd.DataFrame(rows, columns=["Work", "EB prediction", "Validation", "Times as long"])


def _timed(model: Model, census: pd.DataFrame, indicators: Any) -> list[str]:
    options = {"indicators": indicators, "seed": 1}
    predicting = best(lambda: frequentist.fit(model).predict(census, **options), 2)[0]
    validating = best(lambda: comparisons.validate(model, census, **options), 2)[0]
    return [seconds(predicting), seconds(validating), times(validating / predicting)]
