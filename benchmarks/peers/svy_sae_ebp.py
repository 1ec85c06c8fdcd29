"""Time svy-sae on the survey and census in a folder, and print the result as JSON."""

import json
import sys
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

import polars as pl
from svy_sae import Indicator, UnitLevel

folder, line, replicates = Path(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3])
sample, census = (pl.read_parquet(folder / f"{name}.parquet") for name in ("sample", "census"))


def timed(indicator: Any, n_reps: int) -> tuple[float, Any]:
    start = time.perf_counter()
    result = UnitLevel(sample).ebp(
        "y",
        x=[name for name in sample.columns if name.startswith("x")],
        area="area",
        pop_data=census,
        transformation="log",
        indicators=[indicator],
        threshold=line,
        n_mc=200,
        n_reps=n_reps,
        rstate=1,
    )
    return time.perf_counter() - start, result


found: dict[str, Any] = {"version": version("svy-sae")}
for name, indicator in (
    ("mean", Indicator.MEAN),
    ("poverty", Indicator.POVERTY_HEADCOUNT),
    ("gini", Indicator.GINI),
):
    if name not in (sys.argv[4:] or [name]):
        continue
    # The first call of each kind compiles, and is not counted.
    timed(indicator, replicates)
    point = min(timed(indicator, 0)[0] for _ in range(2))
    total, result = timed(indicator, replicates)
    found[name] = {
        "point": point,
        "replicate": (total - point) / replicates,
        "estimates": {int(one.area): float(one.pred) for one in result.prediction},
    }
print(json.dumps(found))
