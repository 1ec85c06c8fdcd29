"""The spatial model on many areas, each job in a process of its own."""

from __future__ import annotations

import json
import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay

import bayessae
import frequentist
from bayessae.data.neighbours import row_standardised
from benchmarks.speed.tools import peak_memory, process, seconds

_JOBS = {"eb": "EB fit", "pymc": "Posterior, PyMC", "exact": 'Posterior, `engine="exact"`'}


def _model(areas: int) -> bayessae.SpatialFayHerriot:
    """Random points, each next to about six others. A tenth have no estimate."""
    rng = np.random.default_rng(1)
    points = rng.random((areas, 2))
    pairs = Delaunay(points).simplices[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    # The triangles along the edge join points that no map would have as neighbours.
    pairs = pairs[
        np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1) < 3.5 / areas**0.5
    ]
    linked = csr_array((np.ones(len(pairs)), tuple(pairs.T)), (areas, areas))
    weights = row_standardised(1.0 * (linked + linked.T > 0))
    data = pd.DataFrame(
        {"area": range(areas), "x": rng.normal(size=areas), "d": rng.uniform(0.3, 2, areas)}
    )
    effects = spsolve((eye_array(areas) - 0.6 * weights).tocsc(), rng.normal(size=areas))
    data["y"] = (data["x"] + effects + rng.normal(0, np.sqrt(data["d"]))).mask(
        rng.random(areas) < 0.1
    )
    return bayessae.SpatialFayHerriot(
        "y ~ x", data, area="area", variance="d", neighbours=pd.DataFrame(pairs)
    )


def _run(areas: int, job: str) -> tuple[float, float]:
    start, model = time.perf_counter(), _model(areas)
    fit = frequentist.fit(model) if job == "eb" else bayessae.fit(model, engine=job, seed=1)
    middle = time.perf_counter()
    assert fit.predict().table["upper"].notna().all()
    return middle - start, time.perf_counter() - middle


def spatial() -> pd.DataFrame:
    rows = []
    for areas, job in [*((3000, job) for job in _JOBS), (30_000, "eb")]:
        fit, predict, memory = process([sys.executable, "-m", __name__, areas, job])[1]
        rows.append([f"{areas:,}", _JOBS[job], seconds(fit), seconds(predict), f"{memory:.2f} GB"])
    return pd.DataFrame(
        rows, columns=["Areas", "Method", "Fit", "Estimates with MSEs", "Peak memory"]
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", bayessae.EstimationWarning)
    _run(30, sys.argv[2])  # Loads PyMC.
    print(json.dumps([*_run(int(sys.argv[1]), sys.argv[2]), peak_memory()]))
