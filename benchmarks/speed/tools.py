"""Test data, timing, and running peers."""

from __future__ import annotations

import json
import re
import shutil
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.pages import ROOT

COVARIATES = [f"x{k}" for k in range(6)]
FORMULA = f"log(y) ~ {' + '.join(COVARIATES)}"
SLOPES = np.array([0.3, -0.2, 0.2, 0.1, -0.1, 0.15])
PEER_PYTHON = ROOT / ".venv-peers" / "bin" / "python"
PEERS = ROOT / "benchmarks" / "peers"


def households(rows: int, *, seed: int = 0, clusters: int = 1) -> pd.DataFrame:
    """Households of 500 areas in random order. Every seed has the same effects."""
    effects, rng = np.random.default_rng(0), np.random.default_rng([1, seed])
    area, cluster = rng.integers(500, size=rows), rng.integers(clusters, size=rows)
    x = rng.standard_normal((rows, 6)) + effects.normal(0, 0.3, (500, 6))[area]
    log_y = 9 + x @ SLOPES + effects.normal(0, 0.25, 500)[area] + rng.normal(0, 0.6, rows)
    if clusters > 1:
        log_y += effects.normal(0, 0.2, (500, clusters))[area, cluster]
    columns = dict(zip(COVARIATES, x.T, strict=True))
    return pd.DataFrame({"area": area, "cluster": cluster, **columns, "y": np.exp(log_y)})


def best(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The shortest of some runs after a warm-up, and the result."""
    result, times = work(), []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times), result


def process(command: Sequence[Any], env: Mapping[str, str] | None = None) -> tuple[float, Any]:
    """A command's time, and the JSON on its last line. None if it is not installed."""
    if shutil.which(str(command[0])) is None:
        return np.nan, None
    start = time.perf_counter()
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, cwd=ROOT, env=env
    )
    seconds = time.perf_counter() - start
    if done.returncode and any(s in done.stderr for s in ("No module named", "no package called")):
        return np.nan, None
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stderr}")
    return seconds, json.loads(done.stdout.splitlines()[-1])


def save(folder: str | Path, **frames: pd.DataFrame) -> None:
    for name, frame in frames.items():
        frame.to_parquet(Path(folder) / f"{name}.parquet")


def seconds(value: float) -> str:
    if np.isnan(value):
        return "missing"
    value, unit = (value, "s") if value >= 0.1 else (1000 * value, "ms")
    return f"{float(f'{value:.3g}'):,g} {unit}"


def times(ratio: float) -> str:
    return "" if np.isnan(ratio) else f"{float(f'{ratio:.3g}'):,g}"


def peak_memory() -> float:
    """In GB. getrusage would count the memory of the process that started this one."""
    return int(re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e9
