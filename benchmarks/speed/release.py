"""Today's code against an earlier commit, which comes out of git into a temporary folder.

`make bench` takes the first release. `python -m benchmarks.speed.release COMMIT` prints the table
for any other.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.pages import ROOT, markdown
from benchmarks.speed.tools import FORMULA, households, process, save, seconds, times

RELEASE = "e8f68bf"
_BOOTSTRAP = {"mse": "bootstrap", "jobs": -1}
# The work; and its count of draws or replicates, with the smaller one that the release is given.
_JOBS: list[tuple[str, dict[str, Any], int, int]] = [
    ("EB means, analytic MSE", {"side": "eb", "indicators": ["mean"]}, 500, 500),
    (
        "EB means, 100 replicates",
        {"side": "eb", "indicators": ["mean"], "options": _BOOTSTRAP},
        100,
        100,
    ),
    ("Posterior means", {"side": "posterior", "indicators": ["mean"]}, 4000, 4000),
    ("Posterior poverty rate", {"side": "posterior", "indicators": ["rate"]}, 4000, 4000),
    ("EB poverty rate", {"side": "eb", "indicators": ["rate"]}, 500, 500),
    ("EB Gini", {"side": "eb", "indicators": ["gini"]}, 500, 39),
    (
        "Posterior Gini and median",
        {"side": "posterior", "indicators": ["gini", "median"]},
        4000,
        1000,
    ),
    (
        "Two-fold posterior means, 100,000 clusters",
        {"side": "posterior", "indicators": ["mean"], "clusters": True},
        4000,
        4000,
    ),
]


def against_release(commit: str = RELEASE) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        old = checked_out(commit, folder)
        for clusters in (1, 200):
            census = households(1_000_000, clusters=clusters)
            (data := folder / str(clusters > 1)).mkdir()
            save(
                data,
                sample=census[census["cluster"] < 4].head(10_000),
                census=census.drop(columns="y"),
            )
        rows = [
            _job(folder, old, work, job, count, fewer if commit == RELEASE else count)
            for work, job, count, fewer in _JOBS
        ]
        rows += [_command(folder / "False", old), *_first_runs(folder, old)]
    table = [[work, seconds(then), seconds(now), times(then / now)] for work, then, now in rows]
    return pd.DataFrame(table, columns=["Work", commit, "Now", "Times as fast"])


def checked_out(commit: str, folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True)
    (old := folder / "release").mkdir()
    subprocess.run(["tar", "-x", "-C", old], input=archive.stdout, check=True)
    return old


def run_with(source: Path, *arguments: Any, **variables: str) -> tuple[float, Any]:
    return process(
        [sys.executable, "-P", *arguments], os.environ | {"PYTHONPATH": str(source), **variables}
    )


def _job(
    folder: Path, old: Path, work: str, job: dict[str, Any], count: int, fewer: int
) -> tuple[str, float, float]:
    start = (ROOT / "benchmarks/speed/one_job.py", folder / str("clusters" in job), FORMULA)
    then, now = (
        run_with(source, *start, json.dumps(job | {"count": own}))[1]
        for source, own in ((old, fewer), (ROOT, count))
    )
    apart = np.sqrt((((np.array(now["estimate"]) - then["estimate"]) / now["se"]) ** 2).mean())
    assert apart < 0.2, f"{work}: the answers differ by {apart:.2f} standard errors"
    print(work, then["seconds"], now["seconds"], f"{apart:.3f} SE apart", flush=True)
    return work + "*" * (fewer < count), then["seconds"] * count / fewer, now["seconds"]


def _bytecode(old: Path) -> dict[str, str]:
    """An installed package has Python's own compiled files, so both versions may keep them."""
    return {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(old.parent / "bytecode")}


def _in_turns(timed: Callable[[Path], float], old: Path, turns: int) -> list[float]:
    """The best time of the release and of today's code. Taking turns evens out a busy machine."""
    return np.min([[timed(old), timed(ROOT)] for _ in range(turns)], axis=0).tolist()


def _command(data: Path, old: Path) -> tuple[str, float, float]:
    for name in ("sample", "census"):
        pd.read_parquet(data / f"{name}.parquet").to_csv(data / f"{name}.csv", index=False)
    # The last line of output must be JSON, and the command ends by exiting.
    code = "import atexit, comparisons.cli; atexit.register(print, 0); comparisons.cli.main()"
    command = ["-c", code, "estimate", data / "sample.csv", "--population", data / "census.csv"]
    command += ["--formula", FORMULA, "--area", "area", "--seed", 1, "--out", data / "results"]
    then, now = _in_turns(lambda source: run_with(source, *command, **_bytecode(old))[0], old, 6)
    return "`bayessae estimate` from CSV, with its report, warm", then, now


def _first_runs(folder: Path, old: Path) -> list[tuple[str, float, float]]:
    code = (
        "import sys, bayessae; sample, census = bayessae.datasets.schools(); "
        "model = bayessae.TwoFold('log(enroll) ~ meals', sample, area='county', "
        "cluster='district'); print(len(bayessae.fit(model, engine=sys.argv[1], "
        "seed=1).predict(census).table))"
    )

    def cold(source: Path, engine: str) -> float:
        cache = tempfile.mkdtemp(dir=folder)
        return run_with(
            source,
            "-c",
            code,
            engine,
            NUMBA_CACHE_DIR=cache,
            PYTENSOR_FLAGS=f"base_compiledir={cache}",
            **_bytecode(old),
        )[0]

    return [
        (
            f'A first run on the schools, `engine="{engine}"`',
            *_in_turns(partial(cold, engine=engine), old, turns),
        )
        for engine, turns in (("exact", 3), ("pymc", 1))
    ]


if __name__ == "__main__":
    print(markdown(against_release(sys.argv[1])))
