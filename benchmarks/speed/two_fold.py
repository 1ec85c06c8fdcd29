"""Bucyibaruta and Ramos Quiroga's design: against lme4, Bambi and the non-centred model."""

from __future__ import annotations

import os
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import bayessae
import comparisons
import frequentist
from bayessae.data.groups import Groups
from bayessae.posterior.arviz_bridge import convergence
from benchmarks.pages import markdown
from benchmarks.speed.tools import PEER_PYTHON, PEERS, best, process, save, seconds, times
from frequentist.parameters import estimate


@cache
def _design() -> tuple[comparisons.Scenario, bayessae.TwoFold, np.ndarray]:
    """The scenario, one sample of it, and 1,000 responses."""
    scenario = comparisons.Scenario.named("two-fold-lognormal")
    world, model = scenario._world, scenario.model
    beta, phi = np.tile(world.beta, (1000, 1)), np.tile(world.theta, (1000, 1))
    y = model.simulate(beta, phi, Groups.of_survey(model.survey), np.random.default_rng(1))[0]
    return scenario, model.with_response(y[0]), y


def against_lme4() -> str:
    scenario, model, y = _design()
    with tempfile.TemporaryDirectory() as folder:
        survey = model.data.loc[model.survey.rows].assign(
            **{f"y{b + 1}": y[b, :, 0] for b in range(30)}
        )
        survey.to_csv(path := Path(folder) / "survey.csv")
        peer = process(["Rscript", PEERS / "lmer.R", path])[1]
    fit = frequentist.fit(model)
    if peer:
        np.testing.assert_allclose(list(fit.variances.values()), peer["variances"], rtol=1e-3)
    lmer, theirs = (peer[name] if peer else np.nan for name in ("lmer", "refit"))

    def study(jobs: int, replicates: int) -> float:
        methods = ("wald", "kubokawa", "corrected")
        start = time.perf_counter()
        comparisons.coverage(scenario, methods=methods, replicates=replicates, seed=1, jobs=jobs)
        return (time.perf_counter() - start) / replicates

    batches = np.split(y, 10)
    refit = best(lambda: [estimate(model, one, "reml", near=fit._fitted.theta) for one in batches])[
        0
    ] / len(y)
    study(2, 100)
    one, two = (min(study(jobs, 2000) for _ in range(2)) for jobs in (1, 2))
    rows = [
        [f"One `lmer` fit (lme4 {peer['version'] if peer else ''})", lmer],
        ["One `refit` in lme4", theirs],
        ["One bootstrap refit, in batches of 100", refit],
        ["One study replicate with `wald`, `kubokawa` and `corrected`, one core", one],
        [f"The same on two cores ({one / two:.2f} times one)", two],
    ]
    table = [[name, seconds(value), times(theirs / value)] for name, value in rows]
    return markdown(pd.DataFrame(table, columns=["Work", "Time", "Times as fast as `refit`"]))


def sampler() -> pd.DataFrame:
    import nutpie

    model = _design()[1]
    explicit = nutpie.compile_pymc_model(bayessae.pymc_model(model, marginalize=False))
    names = ["var_area", "var_cluster", "var_error"]

    def non_centred(seed: int) -> pd.DataFrame:
        draws = nutpie.sample(explicit, draws=1000, chains=4, seed=seed, progress_bar=False)[
            "posterior"
        ]
        return pd.DataFrame(np.dstack([draws[name] for name in ("beta", *names)]).reshape(4000, -1))

    def marginalised(seed: int) -> pd.DataFrame:
        draws = bayessae.fit(model, seed=seed).trace["posterior"]
        return pd.DataFrame(np.dstack([draws[name] for name in ("beta", *names)]).reshape(4000, -1))

    rows, means = [], []
    for name, run in (("Non-centred", non_centred), ("Marginalised", marginalised)):
        run(0)
        start = time.perf_counter()
        runs = [run(seed) for seed in range(1, 6)]
        elapsed = (time.perf_counter() - start) / len(runs)
        effective = np.mean([convergence(draws, 4)["ess_bulk"].min() for draws in runs])
        rows.append([name, seconds(elapsed), f"{effective:,.0f}", effective / elapsed])
        means.append(pd.concat(runs).agg(["mean", "std"]))
    assert ((means[0] - means[1]).loc["mean"].abs() < 0.2 * means[0].loc["std"]).all()
    rows = [[*row[:3], f"{row[3]:,.0f}", times(row[3] / rows[0][3])] for row in rows]
    return pd.DataFrame(
        rows, columns=["Model", "Tuning and 4,000 draws", "Effective draws", "A second", "Ratio"]
    )


def against_bambi() -> pd.DataFrame:
    scenario, model, _ = _design()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        save(
            folder,
            sample=model.data,
            census=scenario.population._table.read(["area", "cluster", "x1", "x2"]),
        )
        files = [folder / "sample.parquet", folder / "census.parquet"]

        def cold_then_warm(label: str, command: list[object]) -> tuple[float, float, dict]:
            caches = {
                "NUMBA_CACHE_DIR": f"{folder}/{label}/numba",
                "PYTENSOR_FLAGS": f"base_compiledir={folder}/{label}/pytensor",
            }
            cold, result = process(command, os.environ | caches)
            return cold, min(process(command, os.environ | caches)[0] for _ in range(3)), result

        ours = ["-m", "benchmarks.speed.whole_process", *files]
        *theirs, peer = cold_then_warm("bambi", [PEER_PYTHON, PEERS / "bambi_fit.py", files[0]])
        runs = {
            "bayessae with PyMC, in Bambi's environment": cold_then_warm(
                "same", [PEER_PYTHON, *ours, "pymc"]
            ),
            "bayessae with PyMC, in its own": cold_then_warm(
                "own", [sys.executable, *ours, "pymc"]
            ),
            'bayessae with `engine="exact"`': cold_then_warm(
                "exact", [sys.executable, *ours, "exact"]
            ),
        }
    rows = [[f"Bambi {peer['version'] if peer else ''}, the fit alone", *map(seconds, theirs), ""]]
    for label, (cold, warm, result) in runs.items():
        for key in peer["means"] if peer and result else ():
            assert abs(peer["means"][key] - result["means"][key]) < 0.5 * result["sds"][key], key
        rows.append([label, seconds(cold), seconds(warm), times(theirs[1] / warm)])
    return pd.DataFrame(rows, columns=["Process", "Cold", "Warm", "Times as fast, warm"])
