"""A sound survey of 40 districts with its census, for tests to spoil and then judge."""

from functools import cache

import numpy as np
import pandas as pd

import bayessae
import frequentist
from bayessae.errors import ranked
from comparisons import compare

FORMULA = "log(y) ~ school + age"


@cache
def country(village_sd=0.0, district_sd=0.15, seed=0):
    """Each district has 12 villages of 20 households."""
    rng, village = np.random.default_rng(seed), np.arange(480).repeat(20)
    district, n = village // 12, len(village)
    school = np.clip(9 + rng.normal(0, 1, 40)[district] + rng.normal(0, 3, n), 0, 18).round()
    frame = pd.DataFrame({"district": district + 1, "village": village, "school": school})
    frame["age"] = rng.integers(18, 81, n)
    effects = rng.normal(0, district_sd, 40)[district] + village_sd * rng.normal(size=480)[village]
    log = 9 + 0.08 * school + 0.004 * frame["age"] + effects + rng.normal(0, 0.45, n)
    return frame.assign(y=np.exp(log).round(), works=1 * (log > np.median(log)))


def two_stage(whole, villages=2, take=12, seed=0):
    rng = np.random.default_rng(seed)
    places = whole.drop_duplicates("village").groupby("district")
    chosen = whole[whole["village"].isin(places.sample(villages, random_state=rng)["village"])]
    survey = chosen.groupby("village").sample(take, random_state=rng).reset_index(drop=True)
    return survey.assign(weight=12 / villages * 20 / take)


def census_of(whole):
    return whole.drop(columns=["y", "works"])


WHOLE = country()
CENSUS, SURVEY = census_of(WHOLE), two_stage(WHOLE, 12, 2)


def model_of(survey=SURVEY, formula=FORMULA, **design):
    return bayessae.NestedError(formula, survey, **{"area": "district"} | design)


def predicted(model=None, census=CENSUS, **options):
    return frequentist.fit(model or model_of()).predict(census, replicates=39, seed=1, **options)


def judged(model, census=CENSUS, **options):
    quick = {"methods": ["bayes"], "engine": "exact", "draws": 100, "seed": 1}
    return compare(model, census, **quick, **options)


def warnings_of(result):
    """The gravest first."""
    return ranked(result.notes)


def covered(table, truth):
    return table["area"].map(truth).between(table["lower"], table["upper"]).mean()


def replaced(frame, column, code, every=10):
    return frame.assign(**{column: frame[column].mask(np.arange(len(frame)) % every == 3, code)})
