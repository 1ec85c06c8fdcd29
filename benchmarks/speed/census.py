"""Census scale: against svy-sae, time and memory at ten million rows, and the fast path's error."""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import bayessae
import frequentist
from bayessae.prediction import sums
from benchmarks.pages import markdown
from benchmarks.speed.tools import (
    FORMULA,
    PEER_PYTHON,
    PEERS,
    best,
    households,
    process,
    save,
    seconds,
    times,
)

_PEER_REPLICATES = 3


def against_svy_sae() -> str:
    census = households(1_000_000)
    sample, census = census.head(10_000), census.drop(columns="y")
    line = 0.6 * sample["y"].median()
    with tempfile.TemporaryDirectory() as folder:
        save(folder, sample=sample, census=census)
        peer = process([PEER_PYTHON, PEERS / "svy_sae_ebp.py", folder, line, _PEER_REPLICATES])[1]

    def model() -> bayessae.NestedError:
        return bayessae.NestedError(FORMULA, sample, area="area")

    def eb(**options: object) -> bayessae.Estimates:
        return frequentist.fit(model()).predict(census, seed=1, jobs=-1, **options)

    poverty = bayessae.indicators.poverty_rate(line)
    jobs = [
        ("EB means, analytic MSE and intervals", eb, "mean", 0),
        (
            "EB means, 100 bootstrap replicates",
            lambda: eb(mse="bootstrap", replicates=100),
            "mean",
            100,
        ),
        (
            "Poverty rate, 100 bootstrap replicates",
            lambda: eb(indicators=poverty, replicates=100),
            "poverty",
            100,
        ),
        (
            '4,000 posterior draws of all means, `engine="exact"`',
            lambda: bayessae.fit(model(), engine="exact", seed=1).predict(census),
            "mean",
            0,
        ),
    ]
    rows = []
    for name, work, indicator, replicates in jobs:
        ours, result = best(work)
        theirs, gap = np.nan, ""
        if peer:
            theirs = peer[indicator]["point"] + replicates * peer[indicator]["replicate"]
            table = result.table
            other = table["area"].astype(str).map(peer[indicator]["estimates"])
            apart = np.sqrt((((table["estimate"] - other) / table["se"]) ** 2).mean())
            # 200 draws alone leave an error of 0.07 standard errors.
            assert apart < 0.25, f"{name}: the answers differ by {apart:.2f} standard errors"
            gap = f"{apart:.2f}"
        rows.append([name, seconds(ours), seconds(theirs), times(theirs / ours), gap])
    peer_name = f"svy-sae {peer['version']}" if peer else "svy-sae"
    return markdown(
        pd.DataFrame(
            rows, columns=["Work", "bayessae", peer_name, "Times as fast", "Answers apart (SE)"]
        )
    )


def ten_million() -> pd.DataFrame:
    rows = []
    for model, clusters in (("nested", 1), ("two-fold", 200)):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            (folder / "ten").mkdir()
            for part in range(10):
                frame = households(1_000_000, seed=part, clusters=clusters)
                save(folder / "ten", **{f"part{part}": frame.drop(columns="y")})
                if part == 0:
                    save(folder, sample=frame[frame["cluster"] < 4].head(10_000))
            for method in ("EB", "Posterior"):
                small, large = (
                    process(
                        [
                            sys.executable,
                            "-m",
                            "benchmarks.speed.one_run",
                            folder / "sample.parquet",
                            folder / path,
                            model,
                            method,
                        ]
                    )[1]
                    for path in ("ten/part0.parquet", "ten")
                )
                label = "Nested error" if clusters == 1 else "Two-fold, 100,000 clusters"
                ratio = f"{large['seconds'] / small['seconds']:.1f}"
                rows.append(
                    [
                        label,
                        method,
                        seconds(small["seconds"]),
                        seconds(large["seconds"]),
                        ratio,
                        f"{large['memory']:.2f} GB",
                    ]
                )
    return pd.DataFrame(
        rows,
        columns=["Model", "Method", "1 million", "10 million", "Ratio", "Peak memory, 10 million"],
    )


def fast_path() -> pd.DataFrame:
    """The same parameter draws, with the expansion and with exact sums everywhere."""
    rng, rows = np.random.default_rng(2), []
    plain = households(200_000)
    tail = rng.standard_t(3, len(plain))
    rare = np.where((plain["area"] % 25 == 0) & (rng.random(len(plain)) < 0.05), "rare", "usual")
    for name, census, extra in (
        ("Six normal covariates", plain, ""),
        ("And a rare category", plain.assign(kind=rare), " + kind"),
        (
            "And a covariate from t(3)",
            plain.assign(tail=tail, y=plain["y"] * np.exp(0.03 * tail)),
            " + tail",
        ),
    ):
        model = bayessae.NestedError(FORMULA + extra, census.head(10_000), area="area")
        posterior, population = (
            bayessae.fit(model, engine="exact", seed=1),
            bayessae.Population(census),
        )
        with mock.patch.object(
            sums.Sums, "_failing", autospec=True, side_effect=_recorded(failing := [])
        ):
            fast = posterior.predict(population).table
        with mock.patch.object(sums, "_ALWAYS_EXACT", np.inf):
            exact, again = (posterior.predict(population, seed=seed).table for seed in (None, 2))

        def ends(one: pd.DataFrame, other: pd.DataFrame = exact) -> float:
            return (one[["lower", "upper"]] / other[["lower", "upper"]] - 1).abs().max(axis=None)

        gap = (fast["estimate"] / exact["estimate"] - 1).abs().max()
        rows.append(
            [
                name,
                f"{failing[0].sum()} of 500",
                f"{gap:.4%}",
                f"{ends(fast):.4%}",
                f"{ends(again):.1%}",
            ]
        )
    columns = [
        "Census",
        "Areas summed exactly",
        "Largest gap in estimates",
        "In interval ends",
        "In ends, between two seeds",
    ]
    return pd.DataFrame(rows, columns=columns)


def _recorded(found: list[np.ndarray]) -> object:
    original = sums.Sums._failing

    def failing(*arguments: object) -> np.ndarray:
        found.append(original(*arguments))
        return found[-1]

    return failing
