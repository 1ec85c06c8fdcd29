"""Coverage on real populations, before and after the misfit correction.

The environment variable POPULATIONS names their folder. `make studies POPULATIONS=folder` sets it.
"""

from __future__ import annotations

import os
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bayessae
import frequentist
from bayessae.numerics.seeds import stream
from benchmarks.studies import SEED
from benchmarks.studies.coverage import run
from benchmarks.studies.populations import DESIGNS, RealPopulation, read_folder
from comparisons import Bayes, Frequentist, Scenario

SAMPLES = int(os.environ.get("SAMPLES", "100"))
_COVERAGE = "Coverage (%), uncorrected → corrected"
_LOWEST = "Lowest corrected coverage (%)"
_RATIOS = {"rmse": "RMSE", "interval_score": "Interval score", "width": "Width"}
# Far fewer replicates and draws than by default, since there are thousands of fits.
_METHODS = {
    **{
        f"EB {robust}": Frequentist(robust=robust, replicates=59, simulations=6)
        for robust in (False, True)
    },
    **{f"Posterior {robust}": Bayes(robust=robust, draws=200) for robust in (False, True)},
}
_NAMES = {"mean": "Mean", "poverty_rate": "Poverty rate", "median": "Median", "gini": "Gini"}


@cache
def _populations() -> list[RealPopulation]:
    return read_folder(Path(os.environ["POPULATIONS"]))


def _before_and_after(scenario: Scenario, samples: int = SAMPLES, **options: Any) -> pd.DataFrame:
    """A row for each side and indicator: coverage, and the other measures as ratios."""
    summary = run(scenario, samples, methods=_METHODS, **options).summary
    summary["side"] = summary["method"].str.split().str[0]
    before, after = (
        summary[summary["method"].str.endswith(word)].set_index(["side", "indicator"])
        for word in ("False", "True")
    )
    ratios = {name: after[name] / before[name] for name in ("rmse", "interval_score", "width")}
    covers = {"before": before["coverage"], "after": after["coverage"], "se": after["coverage_se"]}
    return pd.DataFrame({**{k: 100 * v for k, v in covers.items()}, **ratios}).reset_index()


@cache
def _results(kind: str) -> pd.DataFrame:
    """`kind` is "areas", "country" or "persons"."""
    tables = []
    for population in _populations():
        if kind == "persons" and "hh_size" not in population.frame:
            continue
        for design in filter(population.suits, DESIGNS):
            found = _before_and_after(
                population.scenario(design, persons=kind == "persons"),
                indicators=population.indicators[: None if kind == "areas" else 2],
                by="all" if kind == "country" else None,
            )
            tables.append(
                found.assign(population=population.name, design=design, zeros=population.has_zeros)
            )
            print(f"{kind}, {population.name}, {design}:", *found["after"].round(1), flush=True)
    return pd.concat(tables, ignore_index=True)


def _arrow(rows: pd.DataFrame) -> str:
    return f"{rows['before'].mean():.1f} → {rows['after'].mean():.1f}"


def _by_method(rows: pd.DataFrame, labels: dict[str, str], *ratios: str) -> list[dict[str, str]]:
    return [
        labels
        | {"Method": side, _COVERAGE: _arrow(own), _LOWEST: f"{own['after'].min():.1f}"}
        | {f"{_RATIOS[one]}, corrected ÷ uncorrected": f"{own[one].mean():.2f}" for one in ratios}
        for side, own in rows.groupby("side")
    ]


def real_data() -> pd.DataFrame:
    rows = []
    for (design, name), part in _results("areas").groupby(["design", "indicator"], sort=False):
        rows += _by_method(part, {"Design": design, "Indicator": _NAMES[name]}, *_RATIOS)
    return pd.DataFrame(rows)


def by_population() -> pd.DataFrame:
    rows = []
    for population in _populations():
        own = _results("areas").query("population == @population.name")
        for i, (name, part) in enumerate(own.groupby("indicator", sort=False)):
            source = population.about["source"].split(";")[0] * (i == 0)
            about = {"Population": f"`{population.name}`" * (i == 0), "Indicator": _NAMES[name]}
            found = {_COVERAGE: _arrow(part), _LOWEST: f"{part['after'].min():.1f}"}
            rows.append(about | found | {"Source": source})
    return pd.DataFrame(rows)


def country_persons_and_zeros() -> pd.DataFrame:
    zeros = _results("areas").query("zeros and indicator in ('mean', 'poverty_rate')")
    tables = {
        "The whole country": _results("country"),
        "Areas, counting persons": _results("persons"),
        "Areas, with zeros": zeros,
    }
    rows = []
    for label, table in tables.items():
        for name, part in table.groupby("indicator", sort=False):
            rows += _by_method(part, {"Estimates of": label, "Indicator": _NAMES[name]})
    return pd.DataFrame(rows)


def rare_poverty() -> pd.DataFrame:
    """At lines that leave 0.2% and 2% of a population poor."""
    tables = []
    for population in (one for one in _populations() if not one.has_zeros):
        rates = {
            f"{share:.1%}": bayessae.indicators.poverty_rate(population.frame["y"].quantile(share))
            for share in (0.002, 0.02)
        }
        for design in filter(population.suits, DESIGNS):
            scenario = population.scenario(design)
            for label, by in (("Areas", None), ("The whole country", "all")):
                found = _before_and_after(scenario, SAMPLES // 2, indicators=rates, by=by)
                tables.append(found.assign(of=label))
    rows = []
    for (label, share), part in pd.concat(tables).groupby(["of", "indicator"]):
        labels = {"Estimates of": label, "Share poor": share}
        rows += _by_method(part, labels, "rmse", "interval_score")
    return pd.DataFrame(rows)


def depth_of_poverty() -> pd.DataFrame:
    """A few deep shortfalls make up most of a gap and of a severity."""
    tables, kinds = [], (bayessae.indicators.poverty_gap, bayessae.indicators.poverty_severity)
    for population in (one for one in _populations() if not one.has_zeros):
        lines = {f"{share:.0%}": population.frame["y"].quantile(share) for share in (0.07, 0.15)}
        wanted = {
            f"{kind.__name__}, {k}": kind(line) for kind in kinds for k, line in lines.items()
        }
        for design in filter(population.suits, DESIGNS):
            scenario = population.scenario(design)
            tables.append(_before_and_after(scenario, SAMPLES // 8, indicators=wanted))
    rows = []
    for name, part in pd.concat(tables).groupby("indicator", sort=False):
        indicator, share = name.removeprefix("poverty_").capitalize().split(", ")
        worst = part.groupby("side")["rmse"].max()
        for row in _by_method(part, {"Indicator": indicator, "Share poor": share}, "rmse"):
            rows.append(row | {"Highest RMSE ratio": f"{worst[row['Method']]:.2f}"})
    return pd.DataFrame(rows)


def _true_models() -> dict[str, tuple[Scenario, float]]:
    """Each with a poverty line near 60% of its median."""
    sample, census = bayessae.datasets.schools()
    model = bayessae.TwoFold(
        "log(enroll) ~ stype + meals", sample, area="county", cluster="district"
    )
    larger = Scenario.named(
        "nested-lognormal", areas=40, size=400, n=(0, 10, 25, 50, 100), var_area=0.1, var_error=0.3
    )
    return {
        "`nested-lognormal`": (Scenario.named("nested-lognormal"), 0.6 * np.e),
        "The same, 40 areas with 0 to 100 sampled": (larger, 0.6 * np.e),
        "`two-fold-lognormal`": (Scenario.named("two-fold-lognormal"), 220),
        "The two-fold fit to the schools": (Scenario.from_fit(frequentist.fit(model), census), 290),
    }


def _alarms(scenario: Scenario, indicators: Any, numbers: range) -> int:
    from bayessae.misfit.check import check_indicators

    wanted, world = bayessae.indicators.resolve(indicators), scenario._world
    draw = world.sampler(world.rows(None), wanted[:1])
    with warnings.catch_warnings(action="ignore"):
        fits = (frequentist.fit(draw(stream(SEED, number)).model) for number in numbers)
        return sum(
            any(
                one.missed
                for one in check_indicators(fit._empirical_best().fitted, wanted).values()
            )
            for fit in fits
        )


def model_true() -> pd.DataFrame:
    rows, samples = [], 2 * SAMPLES
    for label, (scenario, line) in _true_models().items():
        indicators = ["mean", bayessae.indicators.poverty_rate(line), "median", "gini"]
        halves = (
            delayed(_alarms)(scenario, indicators[:3], range(half, samples, 2)) for half in (0, 1)
        )
        alarms = f"{100 * sum(Parallel(-1)(halves)) / samples:.1f}"
        found = _before_and_after(scenario, samples, indicators=indicators)
        own = []
        for name, part in found.groupby("indicator", sort=False):
            own += _by_method(part, {"Scenario": "", "Indicator": _NAMES[name]}, "width")
        own[0] |= {"Scenario": label, "Samples warned of misfit (%)": alarms}
        rows += own
    return pd.DataFrame(rows).drop(columns=_LOWEST)
