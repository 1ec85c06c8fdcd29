"""A made-up country of provinces, districts and villages, for tests of features together."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd

import bayessae
import frequentist
from bayessae.errors import Warned

VALUES = ["estimate", "se", "lower", "upper"]
PROVINCES = ["Côte Nord", "Delta", "Highlands", "Lakes"]


def census_of(seed=0, villages=8, households=20):
    """Four provinces of five districts. Codes of districts and villages start again in each."""
    rng = np.random.default_rng(seed)
    district = np.arange(20).repeat(villages * households)
    village = np.arange(len(district)) // households
    frame = pd.DataFrame(
        {
            "province": np.array(PROVINCES)[district // 5],
            "code": district % 5 + 1,
            "district": [f"d{one:02}" for one in district],
            "zone": np.where(district % 2, "east", "west"),
            "village": village % villages,
            "rooms": rng.binomial(4, rng.uniform(0.3, 0.7, 20)[district]),
            "members": rng.integers(1, 6, len(district)),
            "line": 800.0 + 40 * (district % 3),
        }
    )
    effects = rng.normal(0, 0.2, 20)[district] + rng.normal(0, 0.1, 20 * villages)[village]
    errors = (rng.gamma(6, size=len(district)) - 6) / 6**0.5
    frame["income"] = np.exp(6.6 + 0.22 * frame["rooms"] + effects + 0.45 * errors).round(1)
    frame["rent"] = np.exp(5 + 0.1 * frame["rooms"] + effects + rng.normal(0, 0.3, len(district)))
    frame["works"] = 1.0 * (rng.random(len(district)) < 0.1 + 0.2 * frame["rooms"])
    return frame


def survey_of(census, seed=0):
    """Half the villages of all but two districts. The rich are drawn three times as often."""
    rng = np.random.default_rng(seed)
    chance = np.where(census["income"] > census["income"].median(), 0.6, 0.2)
    drawn = (rng.random(len(census)) < chance) & (census["village"] % 2 == 0)
    drawn &= ~census["district"].isin(["d03", "d17"])
    return census[drawn].assign(weight=2 / chance[drawn]).reset_index(drop=True)


CENSUS = census_of()
SURVEY = survey_of(CENSUS)


def model_of(survey=SURVEY, formula="log(income) ~ rooms", area="district", **design):
    return bayessae.NestedError(formula, survey, area=area, **design)


def predict(side, model, population=CENSUS, **options):
    if side == "eb":
        quick = {"replicates": 39, "simulations": 4, "seed": 1}
        return frequentist.fit(model).predict(population, **quick, **options)
    posterior = bayessae.fit(model, engine="exact", draws=200, chains=2, seed=1)
    return posterior.predict(population, **options)


def estimates(result, indicator=None, level=None):
    """By area."""
    table = result.table
    table = table if indicator is None else table[table["indicator"] == indicator]
    table = table if level is None else table[table["level"] == level]
    return table.set_index("area")["estimate"]


def warned(result):
    return " ".join(note for note in result.notes if isinstance(note, Warned))


@contextmanager
def no_warning():
    with warnings.catch_warnings(action="error", category=bayessae.EstimationWarning):
        yield
