"""One fit and prediction in a process of its own, with its time and peak memory as JSON."""

import json
import re
import sys
import time
from pathlib import Path

import bayessae
import frequentist
from benchmarks.speed.tools import FORMULA

sample, census, kind, method = sys.argv[1:]


def run(population: str, draws: int) -> None:
    if kind == "nested":
        model = bayessae.NestedError(FORMULA, sample, area="area")
    else:
        model = bayessae.TwoFold(FORMULA, sample, area="area", cluster="cluster")
    fit = (
        frequentist.fit(model)
        if method == "EB"
        else bayessae.fit(model, engine="exact", draws=draws, seed=1)
    )
    assert fit.predict(population).table["upper"].notna().all()


# A warm-up on the survey alone loads the compiled kernels.
run(sample, 100)
start = time.perf_counter()
run(census, 1000)
elapsed = time.perf_counter() - start
# getrusage would count the memory of the process that started this one.
peak = int(re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e9
print(json.dumps({"seconds": elapsed, "memory": peak}))
