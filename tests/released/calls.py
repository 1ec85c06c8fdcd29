"""Calls of the released interface, whose results `numbers.json` holds.

`python tests/released/calls.py FILE` writes what the installed code gives. The stored file came
from release e8f68bf, and is never made again: a later release adds a file of its own.
"""

import json
import sys
import warnings
from functools import partial

import numpy as np

import bayessae
import comparisons
import frequentist
from bayessae import indicators

VALUES = ["estimate", "se", "lower", "upper"]
DRAWS = 4000
REPLICATES = 400
OTHERS = [indicators.poverty_rate(300), indicators.poverty_severity(300), "median", "gini"]


def models():
    sample, census = bayessae.datasets.schools()
    # Eight counties, one of them unsampled, keep the simulations quick.
    census = census[census["county"].between("R", "Santa") & (census["county"] != "San Diego")]
    segments, counties = bayessae.datasets.iowa()
    means = bayessae.Population.from_means(counties, size="size")
    milk = bayessae.datasets.milk().assign(size=lambda table: 10 * table["n"])
    panel = milk.loc[milk.index.repeat(4)].assign(year=[1, 2, 3, 5] * len(milk))
    panel["expenditure"] *= np.exp(0.25 * np.sin(0.9 * np.arange(len(panel)) ** 1.1))
    logged = sample.assign(enroll=np.log(sample["enroll"]))
    right = " ~ stype + meals"
    units = {"area": "county"}
    areas = {"area": "area", "variance": "variance", "size": "size"}
    return {
        "linear": (bayessae.NestedError("corn ~ corn_pixels", segments, **units), means),
        "shifted": (bayessae.NestedError("log(enroll + 50)" + right, sample, **units), census),
        "logged": (bayessae.NestedError("enroll" + right, logged, logged=True, **units), census),
        "two-fold": (
            bayessae.TwoFold("log(enroll)" + right, sample, cluster="district", **units),
            census,
        ),
        "multivariate": (
            bayessae.Multivariate(["log(enroll)" + right, "api ~ meals"], sample, **units),
            census,
        ),
        "fay-herriot": (bayessae.FayHerriot("log(expenditure) ~ n", milk, **areas), None),
        "rao-yu": (bayessae.RaoYu("expenditure ~ 1", panel, time="year", **areas), None),
    }


def _values(result):
    return result.table[VALUES].head(8).to_numpy()


def _eb(model, population, **options):
    return _values(frequentist.fit(model).predict(population, seed=1, **options))


def _posterior(model, population, **options):
    posterior = bayessae.fit(model, engine="exact", draws=DRAWS // 4, seed=1)
    return _values(posterior.predict(population, **options))


def _direct(model, **options):
    return _values(frequentist.direct(model, **options))


def _summary(model, method):
    return frequentist.fit(model, method=method).summary().to_numpy()


def _checks(model, population, **options):
    return frequentist.fit(model).diagnostics(population, **options).table[["value"]].to_numpy()


def _compared(model, population):
    options = {"weights": "weight", "methods": ("direct", "frequentist"), "method": "ml"}
    return comparisons.compare(model, population, **options).table[VALUES].to_numpy()


def _study(name):
    scenario, methods = comparisons.Scenario.named(name), ("direct", "corrected")
    study = comparisons.coverage(scenario, methods=methods, replicates=3, seed=1, jobs=1)
    return study.summary[["coverage", "width", "rmse"]].to_numpy()


def calls():
    """Each call's name, its number of random draws (0 if it is exact), and the call."""
    found, every = {}, models()
    for name, (model, population) in every.items():
        eb, posterior = partial(_eb, model, population), partial(_posterior, model, population)
        for method in ("reml", "ml"):
            found[f"{name}: {method}"] = 0, partial(_summary, model, method)
        for label, options in {
            "default": {},
            "wald": {"interval": "wald", "mse": "naive", "bias_correction": "none"},
            "kubokawa": {"interval": "kubokawa", "bias_correction": "published", "level": 0.9},
            "country": {"by": "all", "indicators": ["mean", "total"]},
        }.items():
            found[f"{name}: {label}"] = 0, partial(eb, **options)
        found[f"{name}: direct"] = 0, partial(_direct, model)
        found[f"{name}: checks"] = 0, partial(_checks, model, population)
        for mse in ("bootstrap", "double-bootstrap-corrected"):
            options = {"mse": mse, "interval": "bootstrap", "replicates": REPLICATES}
            found[f"{name}: {mse}"] = REPLICATES, partial(eb, **options)
        if name != "multivariate":
            found[f"{name}: posterior"] = DRAWS, posterior
        if name in ("shifted", "two-fold"):
            options = {"indicators": OTHERS, "replicates": 200, "simulations": 20}
            found[f"{name}: indicators"] = 20, partial(eb, **options)
            found[f"{name}: posterior indicators"] = DRAWS, partial(posterior, indicators=OTHERS)
            found[f"{name}: benchmark"] = 0, partial(eb, benchmark=700)
            options = {"weights": "weight", "indicators": ["mean", "total", *OTHERS]}
            found[f"{name}: weighted direct"] = 0, partial(_direct, model, **options)
            found[f"{name}: compare"] = 0, partial(_compared, model, population)
    for name in ("fay-herriot", "nested-lognormal", "schools"):
        found[f"study: {name}"] = 0, partial(_study, name)
    return found


def write(calls, path):
    warnings.simplefilter("ignore", bayessae.EstimationWarning)
    lines = (
        f"{json.dumps(name)}: {json.dumps([[float(f'{v:.9g}') for v in row] for row in call()])}"
        for name, (_, call) in calls().items()
    )
    with open(path, "w") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write(calls, sys.argv[1])
