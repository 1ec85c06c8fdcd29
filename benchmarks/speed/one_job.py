"""Time one job with whichever bayessae is on the path, and print the seconds as JSON.

The first release runs this file too, so it uses only that interface and nothing beside it.
"""

import json
import sys
import time
import warnings

import pandas as pd

import bayessae
import frequentist

warnings.simplefilter("ignore")
folder, formula, job = sys.argv[1], sys.argv[2], json.loads(sys.argv[3])
sample, census = (pd.read_parquet(f"{folder}/{name}.parquet") for name in ("sample", "census"))
rate = bayessae.indicators.poverty_rate(0.6 * sample["y"].median())
indicators = [rate if name == "rate" else name for name in job["indicators"]]


def run(population: pd.DataFrame, count: int) -> bayessae.Estimates:
    if job.get("clusters"):
        model = bayessae.TwoFold(formula, sample, area="area", cluster="cluster")
    else:
        model = bayessae.NestedError(formula, sample, area="area")
    if job["side"] == "posterior":
        posterior = bayessae.fit(model, engine="exact", draws=count // 4, seed=1)
        return posterior.predict(population, indicators=indicators)
    options = {"indicators": indicators, "replicates": count, "seed": 1, **job.get("options", {})}
    return frequentist.fit(model).predict(population, **options)


# Two areas are enough to compile or load the kernels.
run(census[census["area"] < 2], 40)
times = []
while len(times) < 7 and sum(times) < 5:
    start = time.perf_counter()
    table = run(census, job["count"]).table
    times.append(time.perf_counter() - start)
print(
    json.dumps(
        {"seconds": min(times), "estimate": table["estimate"].tolist(), "se": table["se"].tolist()}
    )
)
