"""The job of a real poverty map: clusters, weights and dozens of 0/1 covariates.

Run as a program, it times one piece of work and prints the result as JSON. An earlier release can
run it too, so it uses nothing beside the public interface.
"""

from __future__ import annotations

import json
import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import bayessae
import comparisons
import frequentist

AREAS, SAMPLED_CLUSTERS, TAKE = 500, 1000, 10
_PART = 500_000


def census_parts(rows: int, clusters: int, columns: int) -> Iterator[pd.DataFrame]:
    """Households in the order of their clusters. The covariates' shares run from 1% to 50%.

    Each share differs between clusters and between areas, and all rise together with wealth.
    """
    rng, area = np.random.default_rng(0), np.arange(clusters) * AREAS // clusters
    shares = np.geomspace(0.01, 0.5, columns)
    slopes = rng.normal(0.05, 0.15, columns) * np.sqrt(50 / columns)
    wealth = rng.normal(0, 0.3, AREAS)[area] + rng.normal(0, 0.3, clusters)
    effects = rng.normal(0, 0.2, AREAS)[area] + rng.normal(0, 0.2, clusters)
    for start in range(0, rows, _PART):
        cluster = np.arange(start, min(start + _PART, rows)) * clusters // rows
        odds = np.exp(wealth[cluster])
        frame = {"area": area[cluster], "cluster": cluster}
        log_y = 9 + effects[cluster] + rng.normal(0, 0.5, len(cluster))
        for k, (share, slope) in enumerate(zip(shares, slopes, strict=True)):
            chance = odds * share / (1 - share + odds * share)
            frame[f"x{k}"] = x = (rng.random(len(cluster)) < chance).astype(np.int8)
            log_y += slope * x
        yield pd.DataFrame(frame).assign(y=np.exp(log_y)).set_axis(range(start, start + len(odds)))


def sample_of(part: pd.DataFrame, clusters: int) -> pd.DataFrame:
    """Ten households from each of the part's sampled clusters."""
    drawn = np.random.default_rng(1).choice(clusters, SAMPLED_CLUSTERS, replace=False)
    rows = part[part["cluster"].isin(drawn)].groupby("cluster").head(TAKE)
    return rows.assign(weight=np.random.default_rng(2).uniform(50, 150, len(rows)))


def tables(rows: int = 1_000_000, clusters: int = 10_000, columns: int = 50) -> tuple[Any, Any]:
    """The survey and the census."""
    census = pd.concat(census_parts(rows, clusters, columns))
    return sample_of(census, clusters), census.drop(columns="y")


def model_of(survey: pd.DataFrame, *, clustered: bool = True) -> Any:
    formula = "log(y) ~ " + " + ".join(name for name in survey if name.startswith("x"))
    if not clustered:
        return bayessae.NestedError(formula, survey, area="area")
    return bayessae.TwoFold(formula, survey, area="area", cluster="cluster", weights="weight")


def indicators_of(survey: pd.DataFrame) -> list[Any]:
    return ["mean", bayessae.indicators.poverty_rate(0.6 * survey["y"].median())]


def work(name: str, survey: pd.DataFrame, census: Any, *, brief: bool = False) -> Any:
    """`name` is "select", "choose", or "posterior" or "eb" after any of the words tested here."""
    model, wanted = model_of(survey, clustered="nested" not in name), indicators_of(survey)
    if name == "select":
        return frequentist.select(model).formulas
    if name == "choose":
        design = {"area": "area", "cluster": "cluster", "weights": "weight", "seed": 1}
        return comparisons.choose("y", survey, census, indicators=wanted, **design).formulas
    if "context" in name:
        model = model.with_context(census := bayessae.Population(census))
    if "posterior" in name:
        engine = "exact" if "exact" in name else "pymc"
        posterior = bayessae.fit(model, engine=engine, seed=1, **({"draws": 20} if brief else {}))
        table = posterior.predict(census, indicators=wanted).table
    else:
        options = {"seed": 1, **({"replicates": 39} if brief else {})}
        table = frequentist.fit(model).predict(census, indicators=wanted, **options).table
    return table[["estimate", "se"]].to_numpy().T.tolist()


def _timed(name: str, clusters: int, columns: int) -> dict[str, Any]:
    survey, census = tables(clusters=clusters, columns=columns)
    if "posterior" in name or "eb" in name:  # A small job compiles or loads all that is needed.
        small = [one[one["area"] < 40].iloc[:, np.r_[:4, -2, -1]] for one in (survey, census)]
        work(name, small[0], small[1], brief=True)
    times: list[float] = []
    while len(times) < 3 and sum(times) < 10:
        start = time.perf_counter()
        answer = work(name, survey, census)
        times.append(time.perf_counter() - start)
    return {"seconds": min(times), "answer": answer}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(_timed(sys.argv[1], *map(int, sys.argv[2:]))))
