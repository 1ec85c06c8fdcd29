"""Each area's squared error as the survey shows it, and the average of those over areas.

With w a direct estimate of variance d, and m the model's estimate, the mean of
(m − w)² − d + 2 Cov(m, w) is m's mean squared error. The folds give that covariance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from bayessae.numerics.arrays import Array, divide

# A larger sample's score is less noisy, and counts for more. Beyond this size it counts the same,
# so that a few cities do not stand for all areas.
_FULL_WEIGHT = 50
# The chance that noise alone makes one of two equal models look surely better than the other.
_CHANCE = 0.01
PARTS = ("sampled", "unsampled")


class Average(NamedTuple):
    """Of some scores over the areas."""

    value: float
    se: float
    areas: int

    @property
    def margin(self) -> float:
        """What it must exceed to be surely above zero."""
        return float(stdtrit(max(self.areas - 1, 1), 1 - _CHANCE) * self.se)

    @property
    def is_sure(self) -> bool:
        return abs(self.value) > self.margin


def scores_of(
    model: Array, direct: Array, unsampled: Array, yardstick: pd.DataFrame
) -> pd.DataFrame:
    """From the estimates (folds, rows) without each fold, and (rows,) without the row's area."""
    w, d = yardstick["direct"].to_numpy(), yardstick["variance"].to_numpy()
    has_lost = np.isfinite(model + direct)
    count = has_lost.sum(axis=0)

    def about_mean(values: Array) -> tuple[Array, Array]:
        mean = divide(np.where(has_lost, values, 0).sum(axis=0), count)
        return mean, np.where(has_lost, values - mean, 0)

    (m, of_model), (_, of_direct) = about_mean(model), about_mean(direct)
    covariance, variance = (
        divide(count - 1, count) * (one * of_direct).sum(axis=0) for one in (of_model, of_direct)
    )
    # The jackknife has few degrees of freedom, and d has more. So what its variance misses of d is
    # made up, at the weight that the model gives to the direct estimate.
    covariance = covariance + divide(covariance, variance).clip(0, 1) * (d - variance)
    found = {
        "sampled": np.where(count > 1, (m - w) ** 2 - d + 2 * covariance, np.nan),
        "unsampled": (unsampled - w) ** 2 - d,
    }
    return pd.DataFrame(found, yardstick.index).where(yardstick["is_scored"], axis=0)


def average(scores: pd.DataFrame, yardstick: pd.DataFrame, part: str | None = None) -> Average:
    """Of one of the `PARTS`, or of both in the mix that the population's areas have."""
    unsampled = float((yardstick["n"] == 0).mean())
    shares = {"sampled": 1 - unsampled, "unsampled": unsampled} if part is None else {part: 1.0}
    value, deviations = 0.0, pd.Series(0.0, yardstick.index)
    shares = {name: share for name, share in shares.items() if share > 0}
    for name, share in shares.items():
        weights = _weights(yardstick, scores[name].notna())
        mean = (weights * scores[name]).sum(min_count=1)
        value += share * mean
        deviations += share * (weights * (scores[name] - mean)).fillna(0)
    # An area's periods are not independent.
    by_area = deviations[scores[list(shares)].notna().any(axis=1)].groupby(level=0).sum()
    return Average(float(value), float(by_area.std() * np.sqrt(len(by_area))), len(by_area))


def _weights(yardstick: pd.DataFrame, used: pd.Series) -> pd.Series:
    weights = yardstick["n"].clip(upper=_FULL_WEIGHT).where(used)
    return weights / weights.sum()


def as_rmse(mse: float, yardstick: pd.DataFrame) -> float:
    """Noise can take an estimated MSE below zero. Those within its reach keep only their order."""
    parts = _weights(yardstick, yardstick["is_scored"]) * yardstick["variance"]
    least = float(np.sqrt(2 * (parts**2).sum())) / 4
    return float(
        np.sqrt(max(mse, 0) if mse >= least or not least else least**2 / (2 * least - mse))
    )
