"""Speed at the size of a real poverty map, and what its shortcuts cost in accuracy."""

from __future__ import annotations

import json
import sys
import tempfile
import time
import warnings
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import bayessae
import frequentist
from bayessae.data.census.population import bind
from bayessae.integration import pooling, sums
from bayessae.integration.distributions import rows as binned
from bayessae.numerics.arrays import Array
from benchmarks.pages import ROOT
from benchmarks.speed import poverty_map_job as job
from benchmarks.speed.release import checked_out, run_with
from benchmarks.speed.tools import PEER_PYTHON, PEERS, peak_memory, process, save, seconds, times

EARLIER = "8879fce"
_USUAL = 10_000, 50  # Clusters and covariates.
_WORK = {
    "Posterior": ("posterior", *_USUAL),
    "EB": ("eb", *_USUAL),
    "`frequentist.select`": ("select", *_USUAL),
    "Posterior, 8 covariates": ("posterior", 10_000, 8),
    "Posterior, 100,000 clusters": ("posterior", 100_000, 50),
    "EB, 100,000 clusters": ("eb", 100_000, 50),
    "Posterior with context": ("context posterior", *_USUAL),
    'The same with `engine="exact"`': ("exact context posterior", *_USUAL),
    "EB with context": ("context eb", *_USUAL),
    "`comparisons.choose`": ("choose", *_USUAL),
}
# In Monte Carlo standard errors, and as a share of a standard error on top of those.
_MOST_ERRORS, _SLACK = 4, 0.02


@cache
def _timed(source: Path, *work: Any) -> dict[str, Any]:
    found: dict[str, Any] = run_with(source, ROOT / "benchmarks/speed/poverty_map_job.py", *work)[1]
    print(source.name, *work, seconds(found["seconds"]), flush=True)
    return found


def headline() -> pd.DataFrame:
    rows = [[name, seconds(_timed(ROOT, *work)["seconds"])] for name, work in _WORK.items()]
    return pd.DataFrame(rows, columns=["Work", "Time"])


def _apart(ours: Any, theirs: Any) -> float:
    """The root mean square difference of the estimates, in our standard errors."""
    return float(np.sqrt((((np.array(ours[0]) - theirs[0]) / ours[1]) ** 2).mean()))


def against_earlier() -> pd.DataFrame:
    """This table is only printed."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        old = checked_out(EARLIER, Path(folder))
        for name, work in list(_WORK.items())[:4]:
            # Both are timed afresh and in turn, since the machine's speed drifts.
            then, now = (_timed.__wrapped__(source, *work) for source in (old, ROOT))
            if work[0] == "select":
                assert then["answer"] == now["answer"], "select chooses other terms"
            else:
                assert _apart(now["answer"], then["answer"]) < 0.1, f"{name}: the answers differ"
            rows.append((name, then["seconds"], now["seconds"]))
        spatial = ("-m", "benchmarks.speed.spatial", 30_000, "eb")
        both = (sum(run_with(source, *spatial)[1][:2]) for source in (old, ROOT))
        rows.append(("Spatial Fay-Herriot, 30,000 areas", *both))
    table = [[name, seconds(then), seconds(now), times(then / now)] for name, then, now in rows]
    return pd.DataFrame(table, columns=["Work", EARLIER, "Now", "Times as fast"])


def against_svy_sae() -> pd.DataFrame:
    survey, census = job.tables()
    with tempfile.TemporaryDirectory() as folder:
        save(folder, sample=survey, census=census)
        line = 0.6 * survey["y"].median()
        peer = process([PEER_PYTHON, PEERS / "svy_sae_ebp.py", folder, line, 1, "poverty"])[1]
    ours = _timed(ROOT, "nested eb", *_USUAL)
    rows = [["bayessae: means and poverty rates, 500 replicates", seconds(ours["seconds"])]]
    point = whole = np.nan
    if peer:
        rates = np.array(ours["answer"])[:, 1::2]
        theirs = [peer["poverty"]["estimates"][str(area)] for area in range(job.AREAS)]
        assert _apart(rates, [theirs]) < 0.2, "The answers differ."
        point = peer["poverty"]["point"]
        whole = point + 500 * peer["poverty"]["replicate"]
    rows.append(["svy-sae: poverty rates, with no MSE", seconds(point)])
    rows.append(["svy-sae: poverty rates, 500 replicates", seconds(whole)])
    return pd.DataFrame(rows, columns=["Work", "Time"])


def large() -> pd.DataFrame:
    rows = []
    for size, clusters, columns in ((1, 100_000, 100), (10, 100_000, 100), (2, 200_000, 150)):
        with tempfile.TemporaryDirectory() as name:
            (census := Path(name, "census")).mkdir()
            samples = []
            for i, part in enumerate(job.census_parts(size * 1_000_000, clusters, columns)):
                part.drop(columns="y").to_parquet(census / f"part{i:02}.parquet")
                samples.append(job.sample_of(part, clusters))
            save(name, survey=pd.concat(samples))
            for side, label in (("posterior", "Posterior"), ("eb", "EB")):
                found = process([sys.executable, "-m", __name__, name, side])[1]
                rows.append([f"{size} million", f"{clusters:,}", columns, label, seconds(found[0])])
                rows[-1] += [f"{one:.2f} GB" for one in found[1:]]
                print(*rows[-1], flush=True)
    names = ["Households", "Clusters", "Covariates", "Method", "Time", "Peak memory"]
    return pd.DataFrame(rows, columns=[*names, "Temporary file"])


def _from_files(folder: Path, side: str) -> tuple[float, float, float]:
    survey, census = (
        pd.read_parquet(folder / "survey.parquet"),
        bayessae.Population(folder / "census"),
    )
    small = survey.iloc[:1000, np.r_[:4, -2, -1]]
    job.work(side, small, small, brief=True)
    start = time.perf_counter()
    job.work(side, survey, census)
    elapsed = time.perf_counter() - start
    assert census._bound is not None
    return elapsed, peak_memory(), census._bound[1].store.bytes_on_disk / 1e9


def _without_shortcuts() -> ExitStack:
    """Every cluster gets its own effect, and every household is simulated."""
    stack = ExitStack()
    for module, name, value in (
        (pooling, "_FEWEST_IN_ALL", np.inf),
        (sums, "_ALWAYS_EXACT", np.inf),
        (binned, "_FEWEST_UNITS", (np.inf, np.inf)),
    ):
        stack.enter_context(mock.patch.object(module, name, value))
    return stack


def _gap(differences: Array) -> str:
    """The mean of independent differences with its error. It stops the benchmark if too large."""
    mean, error = differences.mean(), differences.std(ddof=1) / np.sqrt(len(differences))
    assert abs(mean) <= _MOST_ERRORS * error + _SLACK, f"Fast and exact differ by {mean:.3f}."
    return f"{mean:+.3f} ± {error:.3f}"


def against_exact() -> pd.DataFrame:
    """In the 150 areas with the most of the rarest categories, whose coefficients vary most."""
    survey, census = job.tables()
    rare = census.groupby("area")[["x0", "x1", "x2"]].mean().sum(axis=1).nlargest(150).index
    census, model = bayessae.Population(census[census["area"].isin(rare)]), job.model_of(survey)
    wanted = {"indicators": job.indicators_of(survey), "robust": False}
    assert len(bind(census, model.survey).nonsampled) > pooling._FEWEST_IN_ALL

    def both(engine: str, seed: int) -> tuple[Array, pd.DataFrame]:
        draws = bayessae.fit(model, engine=engine, seed=seed).predict(census, **wanted).draws
        return draws, frequentist.fit(model).predict(census, seed=seed, **wanted).table

    fast, fast_eb = both("pymc", 1)
    with _without_shortcuts():
        exact, exact_eb = both("exact", 2)
    fast, exact = ((one - exact.mean(axis=0)) / exact.std(axis=0) for one in (fast, exact))
    rows = []
    for k, name in enumerate(("Mean", "Poverty rate")):
        # Runs of 40 draws are nearly independent, also under NUTS.
        means, variances = (
            (fast**power - exact**power)[:, k::2].reshape(-1, 40 * len(rare)).mean(axis=1)
            for power in (1, 2)
        )
        rows.append(["Posterior", name, _gap(means), _gap(variances / 2)])
        own, true = fast_eb[k::2], exact_eb[k::2]
        moves = (own["estimate"] - true["estimate"]) / true["se"]
        widths = (own["upper"] - own["lower"]) / (true["upper"] - true["lower"])
        rows.append(["EB", name, _gap(moves.to_numpy()), _gap(np.log(widths).to_numpy())])
    return pd.DataFrame(rows, columns=["Method", "Indicator", "Estimate", "Width"])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(_from_files(Path(sys.argv[1]), sys.argv[2])))
