"""Census scale: against svy-sae, time and memory at many rows, and the fast paths' errors."""

from __future__ import annotations

import sys
import tempfile
from functools import partial
from itertools import product
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bayessae
import frequentist
from bayessae.integration import sums
from bayessae.integration.distributions import rows as binned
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

_PEER_REPLICATES = 2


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
        return frequentist.fit(model()).predict(census, seed=1, **options)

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
            "Gini, 100 bootstrap replicates",
            lambda: eb(indicators="gini", replicates=100),
            "gini",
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
        ours, result = best(work, 3 if replicates else 7)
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


def _sizes(clusters: int, millions: tuple[int, ...], folder: Path) -> None:
    """A folder for each size, named by its millions of rows. They share their parts."""

    def write(part: int) -> None:
        frame = households(1_000_000, seed=part, clusters=clusters)
        frame.drop(columns="y").to_parquet(
            path := folder / f"part{part}.parquet", use_dictionary=False
        )
        for count in (count for count in millions if part < count):
            (folder / str(count)).mkdir(exist_ok=True)
            (folder / str(count) / path.name).hardlink_to(path)
        if part == 0:
            save(folder, sample=frame[frame["cluster"] < 4].head(10_000))

    Parallel(2, backend="threading")(delayed(write)(part) for part in range(max(millions)))


def large() -> pd.DataFrame:
    rows = []
    for clusters, millions, jobs in (
        (
            1,
            (1, 10, 100),
            [
                ("Means", "nested", 1, 10),
                ("Box-Cox means", "boxcox", 1, 10),
                ("Robust means and poverty rates", "robust", 10, 100),
            ],
        ),
        (200, (1, 10), [("Two-fold means, 100,000 clusters", "two-fold", 1, 10)]),
    ):
        with tempfile.TemporaryDirectory() as name:
            _sizes(clusters, millions, folder := Path(name))
            start = [sys.executable, "-m", "benchmarks.speed.one_run", folder / "sample.parquet"]
            for (label, kind, *counts), method in product(jobs, ("EB", "Posterior")):
                small, big = (
                    process([*start, folder / str(count), kind, method])[1] for count in counts
                )
                rows.append(
                    [
                        *(label, method, " → ".join(map(str, counts))),
                        f"{seconds(small['seconds'])} → {seconds(big['seconds'])}",
                        f"{big['seconds'] / small['seconds']:.1f}",
                        *(f"{big[what]:.2f} GB" for what in ("memory", "disk")),
                    ]
                )
                print(*rows[-1], flush=True)
    columns = ["Work", "Method", "Millions", "Time", "Ratio", "Peak memory", "Temporary file"]
    return pd.DataFrame(rows, columns=columns)


def _hard_censuses(rows: int) -> list[tuple[str, pd.DataFrame, str]]:
    """A name, the census, and what it adds to the formula."""
    rng, plain = np.random.default_rng(2), households(rows)
    tail = rng.standard_t(3, len(plain))
    rare = np.where((plain["area"] % 25 == 0) & (rng.random(len(plain)) < 0.05), "rare", "usual")
    return [
        ("Six normal covariates", plain, ""),
        ("And a rare category", plain.assign(kind=rare), " + kind"),
        (
            "And a covariate from t(3)",
            plain.assign(tail=tail, y=plain["y"] * np.exp(0.03 * tail)),
            " + tail",
        ),
    ]


def fast_distributions() -> pd.DataFrame:
    """Bins against single units, and single units against themselves with another seed."""
    rows = []
    for name, census, extra in _hard_censuses(200_000):
        model = bayessae.NestedError(FORMULA + extra, census.head(10_000), area="area")
        # Sixty areas, from about 20 households to 400.
        kept = census[(census["area"] < 60) & (census.index < 10_000 + 3200 * census["area"])]
        rates = [bayessae.indicators.poverty_rate(census["y"].quantile(p)) for p in (0.25, 0.005)]
        wanted = dict(
            zip(
                ("Rate near 25%", "Rate near 0", "Median", "Gini"),
                (*rates, "median", "gini"),
                strict=True,
            )
        )
        predict = partial(
            bayessae.fit(model, engine="exact", seed=1).predict, kept, indicators=wanted
        )
        fast = predict(seed=1).table
        with mock.patch.object(binned, "_FEWEST_UNITS", (np.inf, np.inf)):
            exact, again = (predict(seed=seed).table for seed in (2, 3))
        for indicator, own in exact[exact["n"] < exact["N"]].groupby("indicator", sort=False):
            cells = []
            for columns in (["estimate"], ["lower", "upper"]):
                gaps = (
                    (one.loc[own.index, columns] - own[columns]).div(own["se"], axis=0)
                    for one in (fast, again)
                )
                cells.append(
                    "{:.3f} ({:.3f})".format(*(np.sqrt((one**2).mean(axis=None)) for one in gaps))
                )
            rows.append([name * (indicator == "Rate near 25%"), indicator, *cells])
    return pd.DataFrame(rows, columns=["Census", "Indicator", "Estimates", "Ends of intervals"])


def fast_path() -> pd.DataFrame:
    """The same parameter draws, with the expansion and with exact sums everywhere."""
    rows = []
    for name, census, extra in _hard_censuses(200_000):
        model = bayessae.NestedError(FORMULA + extra, census.head(10_000), area="area")
        posterior = bayessae.fit(model, engine="exact", seed=1)
        population = bayessae.Population(census)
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
