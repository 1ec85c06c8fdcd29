"""Checks that need the population: model against direct estimates, and census against survey."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd
from scipy.special import stdtr

from bayessae.data.census.agreement import mean_shifts
from bayessae.data.census.places import Census
from bayessae.diagnostics.check import SIGNIFICANCE, Check
from bayessae.models.base import Model

_FEWEST_AREAS = 5
_BIAS = 0.02  # As a share of the mean estimate.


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
        yield Check("bias against direct", name, bias, p, warning if fault else "")

        both = rows[rows["direct_cv"] > 0]
        if len(both) >= _FEWEST_AREAS:
            ratio = (both["model_cv"] / both["direct_cv"]).median()
            yield Check("median direct CV", name, both["direct_cv"].median())
            yield Check("median model CV", name, both["model_cv"].median())
            warning = (
                f"The model's CVs for {name!r} are typically {ratio:.1f} times the direct ones, so "
                "it gains nothing. Look for better covariates or another transformation."
            )
            yield Check("CV ratio", name, ratio, warning=warning if ratio > 1.25 else "")


def against_census(model: Model, census: Census) -> Iterator[Check]:
    """Covariates whose census values lie where the survey says nothing."""
    for beyond, shift in zip(census.beyond, mean_shifts(model.survey, census), strict=True):
        yield Check("population beyond survey", beyond.column, beyond.value, warning=beyond.warning)
        if model.survey.needs_population:
            yield Check("population mean shift", shift.column, shift.value, warning=shift.warning)
