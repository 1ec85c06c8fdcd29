"""Pins of simulated results whose tolerances are their measured Monte Carlo errors.

`PYTHONPATH=tests python -m released.tight FILE` runs each call with many seeds, and writes the
means and standard deviations. `tight_0_3.json` came from 2a34007, and is never made again.
"""

import json
import sys
import warnings
from functools import partial
from unittest import mock

import numpy as np
from released import calls as calls_0_1
from released import calls_0_2, calls_0_3
from released.calls_0_2 import DESIGN, LEVELS, RIGHT, _ends

import bayessae
import frequentist
from bayessae.indicators import poverty_gap, poverty_rate

SEEDS = 20
# In standard deviations that are themselves estimated from those seeds.
ALLOWED = 5


def _eb(model, population, **options):
    return _ends(frequentist.fit(model).predict(population, seed=1, **options))


def _posterior(model, population, **options):
    posterior = bayessae.fit(model, engine="exact", draws=150, seed=1)
    return _ends(posterior.predict(population, **options))


def further():
    """The simulated intervals that the older pins leave out."""
    survey, census = bayessae.datasets.households()
    census = census[census["district"].isin(census["district"].unique()[::4])]
    amounts = bayessae.NestedError(f"log(income){RIGHT}", survey, area="district", **DESIGN)
    people, counts = bayessae.datasets.health_survey()
    shares = bayessae.NestedError("logit(insured) ~ sex", people, area="district", weights="weight")
    cells = bayessae.Population(counts, count="people")
    poverty = {"indicators": [poverty_rate(700), poverty_gap(700)], "by": LEVELS}
    few = {"replicates": 99}
    return {
        "corrected poverty": partial(_eb, amounts, census, **poverty, **few),
        "corrected rare poverty": partial(
            _eb, amounts, census, indicators=poverty_rate(400), **few
        ),
        "corrected poverty: posterior": partial(_posterior, amounts, census, **poverty),
        "subgroups: posterior": partial(_posterior, amounts, census, subgroups="urban"),
        "logistic: bootstrap": partial(
            _eb, shares, cells, mse="bootstrap", interval="bootstrap", robust=False, **few
        ),
        "logistic: country": partial(_posterior, shares, cells, by=["district", "all"]),
    }


def calls():
    """By name. Each gives rows of an estimate, its standard error and the ends of its interval."""
    older = calls_0_1.calls() | calls_0_2.calls() | calls_0_3.calls()
    return {name: call for name, (draws, call) in older.items() if draws} | further()


def measures(values, se):
    """In units of the released standard errors: all values, and their means over the rows.

    The means show a small error that all rows share, such as intervals a little too short.
    """
    standard = values / np.where(se > 0, se, np.inf)[:, None]
    estimate, own_se, lower, upper = standard.mean(axis=0)
    return np.vstack([standard, [estimate, own_se, (lower + upper) / 2, upper - lower]])


def departures(values, pin):
    """How many Monte Carlo standard deviations each measure lies from the release's."""
    mean, sd = np.array(pin["mean"]), np.array(pin["sd"])
    # A single row's standard deviation may be small by chance.
    sd[:-1] = np.maximum(sd[:-1], np.sqrt((sd[:-1] ** 2).mean(axis=0)))
    gap = measures(values, mean[:, 1]) - measures(mean, mean[:, 1])
    return np.abs(gap) / (sd * np.sqrt(1 + 1 / SEEDS) + 1e-4)


def _pin(call):
    runs = []
    for seed in range(2, 2 + SEEDS):
        with mock.patch("bayessae.numerics.seeds.resolve", return_value=seed):
            runs.append(call())
    mean = np.mean(runs, axis=0)
    sd = np.std([measures(run, mean[:, 1]) for run in runs], axis=0, ddof=1)
    rounded = np.vectorize(lambda value, digits: float(f"{value:.{digits}g}"))
    return {"mean": rounded(mean, 8).tolist(), "sd": rounded(sd, 3).tolist()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", bayessae.EstimationWarning)
    lines = [f"{json.dumps(name)}: {json.dumps(_pin(call))}" for name, call in calls().items()]
    with open(sys.argv[1], "w") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
