"""How time and memory grow with the number of areas and clusters."""

from __future__ import annotations

import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayessae
import frequentist
from benchmarks.speed.tools import best, seconds


def _unsampled_clusters(clusters: int) -> Callable[[], Any]:
    sample, census = bayessae.datasets.schools()
    fit = frequentist.fit(
        bayessae.TwoFold("log(enroll) ~ stype + meals", sample, area="county", cluster="district")
    )
    extra = census.sample(10 * clusters, replace=True, random_state=1)
    extra = extra.assign(
        county=sample["county"].iloc[0], district=10_000 + np.arange(len(extra)) // 10
    )
    return partial(fit.predict, pd.concat([census, extra]))


def _multivariate(areas: int) -> Callable[[], Any]:
    rng = np.random.default_rng(1)
    area = rng.integers(areas, size=40 * areas)
    x, mix = rng.normal(size=(len(area), 3)), 0.7 * np.eye(5) + 0.3
    y = (
        x.sum(axis=1, keepdims=True)
        + (rng.normal(0, 0.5, (areas, 5))[area] + rng.normal(size=(len(area), 5))) @ mix
    )
    data = pd.DataFrame(np.hstack([x, y]), columns=[*"abc", *(f"y{k}" for k in range(5))]).assign(
        area=area
    )
    means = bayessae.Population.from_means(data.groupby("area").mean())
    formulas = [f"y{k} ~ a + b + c" for k in range(5)]
    return lambda: frequentist.fit(bayessae.Multivariate(formulas, data, area="area")).predict(
        means
    )


def _area_level(periods: int, areas: int) -> Callable[[], Any]:
    rng, time = np.random.default_rng(1), np.arange(periods)
    effects = rng.multivariate_normal(
        0 * time, 1 + 0.6 ** np.abs(time[:, None] - time), areas
    ).ravel()
    data = pd.DataFrame({"area": np.arange(areas).repeat(periods), "year": np.tile(time, areas)})
    data = data.assign(x=rng.normal(size=len(data)), d=rng.uniform(0.3, 1, len(data)))
    data["y"] = data["x"] + effects + rng.normal(0, np.sqrt(data["d"]))
    kind = bayessae.FayHerriot if periods == 1 else partial(bayessae.RaoYu, time="year")
    return lambda: frequentist.fit(kind("y ~ x", data, area="area", variance="d")).predict()


def growth() -> pd.DataFrame:
    rows = []
    for name, prepare, sizes in (
        ("Two-fold MSE, unsampled clusters in one area", _unsampled_clusters, (5_000, 50_000)),
        ("Five responses, areas of 40 units", _multivariate, (500, 5_000)),
        ("Fay-Herriot, areas", partial(_area_level, 1), (5_000, 50_000)),
        ("Rao-Yu, areas × 10 years", partial(_area_level, 10), (300, 3_000)),
    ):
        times, peaks = [], []
        for size in sizes:
            times.append(seconds(best(work := prepare(size), 2)[0]))
            tracemalloc.start()
            work()
            peaks.append(f"{tracemalloc.get_traced_memory()[1] / 1e6:,.0f} MB")
            tracemalloc.stop()
        rows.append(
            [name, *(" → ".join(pair) for pair in ([f"{size:,}" for size in sizes], times, peaks))]
        )
    return pd.DataFrame(rows, columns=["Work", "Size", "Time", "Peak allocation"])
