"""What a study measures, each with its Monte Carlo standard error.

Estimates within a replicate share its fitted parameters, so they are not independent. Every
measure is therefore a ratio of sums over replicates, and its error comes from their spread.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.sparse import coo_array

from bayessae.numerics.arrays import Array

MEASURES = (
    "coverage",
    "miss_below",
    "miss_above",
    "width",
    "interval_score",
    "relative_bias",
    "rmse",
    "mse_bias",
)


def ratio(top: Array, bottom: Array, group: Array, groups: int) -> tuple[Array, Array]:
    """Σ top / Σ bottom in each group, over the cells (K, E) where neither is NaN; and its error."""
    top, bottom, group = np.broadcast_arrays(top, bottom, group)
    valid = ~np.isnan(top) & ~np.isnan(bottom)
    place = (np.nonzero(valid)[0], group[valid])
    tops, bottoms = (
        coo_array((v[valid], place), (len(top), groups)).toarray() for v in (top, bottom)
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        value, used = tops.sum(axis=0) / bottoms.sum(axis=0), (bottoms != 0).sum(axis=0)
        spread = ((tops - value * bottoms) ** 2).sum(axis=0) * used / (used - 1)
        return value, np.sqrt(spread) / bottoms.sum(axis=0)


def covered(truth: Array, values: Array) -> Array:
    """1 or 0, and NaN where there is no interval or nothing to estimate."""
    lower, upper = values[:, 2], values[:, 3]
    absent = np.isnan(truth) | np.isnan(lower) | np.isnan(upper)
    return np.where(absent, np.nan, (lower <= truth) & (truth <= upper))


def shared_truth(truth: Array, values: Array) -> Array:
    """The truth where every method that ran has an estimate, and NaN elsewhere.

    `values` is (K, methods, 4, E). A replicate in which a method failed does not count against it.
    """
    lacking = np.isnan(values[:, :, 0])
    return np.where((lacking & ~lacking.all(axis=2, keepdims=True)).any(axis=1), np.nan, truth)


def measure(truth: Array, values: Array, level: float, group: Array, groups: int) -> pd.DataFrame:
    """One method's measures for each group of cells. `values` is (K, 4, E).

    The relative measures divide by each estimate's own mean, so large areas do not outweigh small.
    """
    estimate, mse, lower, upper = np.moveaxis(values, 1, 0)
    hit, error, each = covered(truth, values), estimate - truth, np.arange(truth.shape[1])
    one = 1 + 0 * hit
    with np.errstate(invalid="ignore", divide="ignore"):
        size = ratio(np.abs(truth), 1 + 0 * truth, each, len(each))[0]
        true_mse = ratio(error**2, 1 + 0 * error, each, len(each))[0]
        # A relative measure has no meaning for an estimate whose truth, or error, is always zero.
        size, true_mse = (np.where(one > 0, one, np.nan) for one in (size, true_mse))
        missed_by = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
        parts = {
            "coverage": (hit, one),
            "miss_below": (1.0 * (truth < lower), one),
            "miss_above": (1.0 * (truth > upper), one),
            "width": (upper - lower, one),
            "interval_score": (upper - lower + 2 / (1 - level) * missed_by, one),
            "relative_bias": (error / size, 1 + 0 * error),
            "rmse": (error**2, 1 + 0 * error),
            "mse_bias": ((mse - error**2) / true_mse, error**2 / true_mse),
        }
        columns: dict[str, Array] = {}
        for name in MEASURES:
            value, se = ratio(*parts[name], group, groups)
            if name == "rmse":
                value, se = np.sqrt(value), se / np.where(value == 0, 1, 2 * np.sqrt(value))
            columns |= {name: value, f"{name}_se": se}
    columns["intervals"] = np.bincount(
        np.broadcast_to(group, hit.shape)[~np.isnan(hit)], minlength=groups
    )
    return pd.DataFrame(columns)
