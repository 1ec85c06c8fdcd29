"""Bambi's default fit of the two-fold model to a survey, with its posterior means as JSON."""

import json
import sys

import bambi
import numpy as np
import pandas as pd

sample = pd.read_parquet(sys.argv[1])
sample = sample.assign(log_y=np.log(sample["y"]), psu=sample["area"] * 1000 + sample["cluster"])
trace = bambi.Model("log_y ~ x1 + x2 + (1|area) + (1|psu)", sample).fit(
    random_seed=1, progressbar=False
)
draws = trace["posterior"]
means = {name: float(draws[name].mean()) for name in ("Intercept", "x1", "x2")}
for name, sd in (
    ("var_area", "1|area_sigma"),
    ("var_cluster", "1|psu_sigma"),
    ("var_error", "sigma"),
):
    means[name] = float((draws[sd] ** 2).mean())
print(json.dumps({"version": bambi.__version__, "means": means}))
