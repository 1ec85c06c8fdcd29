"""One fit and prediction in a process of its own, with its time, memory and disk space as JSON."""

import json
import sys
import time

import bayessae
import frequentist
from bayessae.data.census.population import bind
from benchmarks.speed.tools import FORMULA, peak_memory

sample, census, kind, method = sys.argv[1:]


def run(path: str, draws: int) -> int:
    options = {"seed": 1}
    if kind == "two-fold":
        model = bayessae.TwoFold(FORMULA, sample, area="area", cluster="cluster")
    else:
        model = bayessae.NestedError(
            FORMULA.replace("log", "boxcox" if kind == "boxcox" else "log"), sample, area="area"
        )
    if kind == "robust":
        options |= {"robust": True, "indicators": ["mean", bayessae.indicators.poverty_rate(5000)]}
    if method == "EB":
        fit, options["replicates"] = frequentist.fit(model), draws // 2
    else:
        fit = bayessae.fit(model, engine="exact", draws=draws, seed=1)
    population = bayessae.Population(path)
    assert fit.predict(population, **options).table["upper"].notna().all()
    return bind(population, model.survey).store.bytes_on_disk


# A warm-up on the survey alone loads the compiled kernels.
run(sample, 80)
start = time.perf_counter()
disk = run(census, 1000)
print(
    json.dumps(
        {"seconds": time.perf_counter() - start, "memory": peak_memory(), "disk": disk / 1e9}
    )
)
