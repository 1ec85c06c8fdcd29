"""A small clean survey and its census, for tests to spoil."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd

import frequentist
from bayessae import EstimationWarning, NestedError

_rng, _area = np.random.default_rng(3), np.arange(1, 13).repeat(60)
CENSUS = pd.DataFrame(
    {
        "area": _area,
        "village": np.arange(720) // 10,
        "x": _rng.normal(size=720).round(3),
        "school": _rng.integers(1, 4, 720),
    }
)
_log = 8 + 0.3 * CENSUS["x"] + 0.3 * (CENSUS["school"] == 2) + _rng.normal(0, 0.3, 13)[_area]
SURVEY = CENSUS.assign(y=np.exp(_log + _rng.normal(0, 0.4, 720)).round(1))[::4]
SURVEY = SURVEY.reset_index(drop=True)
SCHOOLS = {1: "none", 2: "primary", 3: "higher"}
FORMULA = "log(y) ~ x + C(school)"


def predicted(survey=SURVEY, census=CENSUS, formula=FORMULA):
    return frequentist.fit(NestedError(formula, survey, area="area")).predict(census)


def assert_same(result, expected=None, rtol=1e-7):
    """The same numbers, whatever the areas are called."""
    values = [
        one.table[["estimate", "se"]].sort_values("estimate")
        for one in (result, expected or predicted())
    ]
    np.testing.assert_allclose(*values, rtol=rtol)


@contextmanager
def no_warning():
    with warnings.catch_warnings(action="error", category=EstimationWarning):
        yield
