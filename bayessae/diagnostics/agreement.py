"""Checks that need the population: model against direct estimates, and census against survey."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import stdtr

from bayessae.data.census.places import Census
from bayessae.diagnostics.check import SIGNIFICANCE, Check
from bayessae.errors import counted
from bayessae.models.base import Model
from bayessae.numerics.arrays import Array, sum_by

_FEWEST_AREAS = 5
_BIAS = 0.02  # As a share of the mean estimate.
_FAR, _FAR_SHARE, _VERY_FAR = 1, 0.01, 10  # Standard deviations beyond the survey's range.
_SHIFTED = 0.5


def against_direct(model: Model, comparison: pd.DataFrame) -> Iterator[Check]:
    """Direct estimates are noisy but unbiased, so the model's should scatter evenly about them."""
    r = len(model.response_names)
    for k, name in enumerate(model.response_names):
        rows = comparison.iloc[k::r].dropna(subset="direct")
        if len(rows) < _FEWEST_AREAS or rows["model"].std() == 0:
            continue
        yield Check("correlation with direct", name, rows["model"].corr(rows["direct"]))

        # One value an area: its periods are not independent.
        gaps = (rows["model"] - rows["direct"]).groupby(pd.factorize(rows["area"])[0]).mean()
        bias, se = gaps.mean() / rows["direct"].abs().mean(), gaps.sem()
        p = 2 * stdtr(len(gaps) - 1, -abs(gaps.mean()) / se) if se > 0 else 1
        warning = (
            f"On average the model's estimates of {name!r} are {abs(bias):.0%} "
            f"{'above' if bias > 0 else 'below'} the direct ones, more than chance explains. Check "
            "the transformation, the weights, and that both tables measure the covariates alike."
        )
        # The differences are skewed where the response is, so their t-test is held to more.
        fault = p < SIGNIFICANCE / 5 and abs(bias) > _BIAS
        yield Check("bias against direct", name, bias, p, warning * bool(fault))

        both = rows[rows["direct_cv"] > 0]
        if len(both) >= _FEWEST_AREAS:
            ratio = (both["model_cv"] / both["direct_cv"]).median()
            yield Check("median direct CV", name, both["direct_cv"].median())
            yield Check("median model CV", name, both["model_cv"].median())
            warning = (
                f"The model's CVs for {name!r} are typically {ratio:.1f} times the direct ones, so "
                "it gains nothing. Look for better covariates or another transformation."
            )
            yield Check("CV ratio", name, ratio, warning=warning * bool(ratio > 1.25))


def against_census(model: Model, census: Census) -> Iterator[Check]:
    """Covariates whose census values lie where the survey says nothing."""
    survey = model.survey
    x, units = survey.x, census.size_power(0).sum()
    varies = np.flatnonzero(np.ptp(x, axis=0) > 0)
    if not units or not len(varies):
        return
    centre, sd = x.mean(axis=0)[varies], x.std(axis=0)[varies]
    low, high = x.min(axis=0)[varies], x.max(axis=0)[varies]
    far, furthest = np.zeros(len(varies)), np.zeros(len(varies))
    for cells in census.store:
        values = cells.x[:, varies]
        beyond: Array = np.maximum(low - values, values - high) / sd * (cells.units > 0)[:, None]
        far += cells.units @ (beyond > _FAR)
        furthest = np.maximum(furthest, beyond.max(axis=0, initial=0))

    # Compare like with like: each sampled area with itself, so that allocation plays no part.
    places, areas = census.places, len(census.places.areas)
    size = sum_by(census.nonsampled[None], places.group_area, areas)[0]
    totals = sum_by((census.nonsampled[:, None] * census.mean)[None], places.group_area, areas)[0]
    inside = np.flatnonzero((places.unit_area >= 0) & (size[places.unit_area] > 0))
    area = places.unit_area[inside]
    gaps = (totals[area][:, varies] / size[area, None] - x[inside][:, varies]) / sd
    if survey.household_size is not None and len(inside):
        # The census means count persons.
        gaps *= survey.household_size[inside, None] / survey.household_size[inside].mean()
    shifts = gaps.mean(axis=0) if len(inside) else 0 * centre
    errors = np.sqrt((sum_by((gaps - shifts)[None], area, areas)[0] ** 2).sum(axis=0)) / max(
        len(inside), 1
    )

    for i, column in enumerate(varies):
        name, share = survey.design.columns[column], far[i] / units
        warning = (
            f"For {counted(far[i], 'population unit' if census.has_units else 'unit or row')}, "
            f"{name!r} lies far outside the survey's range (by up to {furthest[i]:.0f} standard "
            "deviations). Their predictions are extrapolations: check, cap or transform it."
        )
        # Past the range of n values lies a share of about 1/n, by chance alone.
        fault = share > max(_FAR_SHARE, 5 / len(np.unique(x[:, column]))) or furthest[i] > _VERY_FAR
        yield Check("population beyond survey", name, share, warning=warning * bool(fault))
        if survey.needs_population:
            warning = (
                f"The population's mean of {name!r} differs from the survey's by "
                f"{abs(shifts[i]):.1f} standard deviations. Check that both measure it alike."
            )
            fault = abs(shifts[i]) > max(_SHIFTED, 4 * errors[i], 4 / np.sqrt(len(x)))
            yield Check("population mean shift", name, shifts[i], warning=warning * bool(fault))
