"""Box-Cox scales, and a user's own PyMC model, on data for which they are true."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

import bayessae
import frequentist
from bayessae import priors
from benchmarks.studies import SEED
from benchmarks.studies.coverage import by_method, run
from comparisons import Frequentist, Scenario

_AREAS, _SIZE, _GAMMA = 30, 200, 0.35


def _design(rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """A census with a covariate that differs between areas, and its sampled rows."""
    area = np.arange(_AREAS).repeat(_SIZE)
    x = rng.normal(0, 0.8, _AREAS)[area] + rng.normal(0, 0.6, len(area))
    sampled = np.arange(len(area)) % _SIZE < np.array([0, 10, 20, 30, 40])[area % 5]
    return pd.DataFrame({"area": area, "x": x}), sampled


def powers() -> pd.DataFrame:
    rng, rows = np.random.default_rng(SEED), []
    census, sampled = _design(rng)
    sample = census[sampled].assign(y=rng.lognormal(size=sampled.sum()))
    true = frequentist.fit(bayessae.NestedError("boxcox(y, 0.3) ~ x", sample, area="area"))
    values = {"beta": [3, 0.5], "var_area": 0.15, "var_error": 0.6}
    for left in ("boxcox(y, 0.3)", "boxcox(y)", "logshift(y)", "log(y)"):
        model = bayessae.NestedError(f"{left} ~ x", sample, area="area")
        scenario = Scenario.from_fit(true, census, model=model, **values)
        quick = run(scenario, 500, methods=("corrected", "bayes")).summary
        bootstrap = {"bootstrap": Frequentist(mse="bootstrap", interval="bootstrap", replicates=99)}
        slow = run(scenario, 100, methods=bootstrap).summary
        bias = {
            "Bias of EB (%)": f"{100 * quick['relative_bias'][0]:+.1f}",
            "Bias of its MSE (%)": f"{100 * quick['mse_bias'][0]:+.0f}",
        }
        rows.append({"Fitted": f"`{left}`", **by_method(quick), **by_method(slow), **bias})
    return pd.DataFrame(rows)


def unequal_errors(replicates: int = 100) -> pd.DataFrame:
    """The extended model is compiled once, and each replicate swaps its responses in."""
    import nutpie
    import pymc as pm

    def simulate(mu: Any, draw: Any, units: Any, rng: np.random.Generator) -> Any:
        return rng.normal(mu, np.sqrt(draw["var_error"]) * np.exp(draw["gamma"] * units["x"]))

    rng, compiled, covers = np.random.default_rng(SEED), None, []
    census, sampled = _design(rng)
    wanted = ["mean", bayessae.indicators.poverty_rate(0.6 * np.e), "gini"]
    given, population = {"scale": 0.3, "beta": priors.Normal(0, 5)}, bayessae.Population(census)
    for replicate in range(replicates):
        mu = 1 + 0.3 * census["x"] + rng.normal(0, 0.2, _AREAS)[census["area"]]
        y = np.exp(simulate(mu, {"var_error": 0.25, "gamma": _GAMMA}, census, rng))
        truth = np.stack(
            [
                one.compute(y.reshape(_AREAS, -1), None)
                for one in bayessae.indicators.resolve(wanted)
            ],
            -1,
        )
        model = bayessae.NestedError("log(y) ~ x", census.assign(y=y)[sampled], area="area")
        if compiled is None:
            options = {"priors": given, "marginalize": False, "likelihood": False}
            with bayessae.pymc_model(model, **options) as mine:
                slope = pm.Normal("gamma", 0, 0.5) * model.data["x"].to_numpy()
                sigma = mine["var_error"] ** 0.5 * pm.math.exp(slope)
                pm.Normal("y", mine["mu"], sigma, observed=mine["y_observed"], dims="observation")
            compiled = nutpie.compile_pymc_model(mine)
        trace = nutpie.sample(
            compiled.with_data(y_observed=np.log(y[sampled])),
            draws=500,
            chains=2,
            seed=replicate + 1,
            progress_bar=False,
        )
        posteriors = (
            bayessae.fit(model, engine="exact", priors=given, draws=250, seed=replicate),
            bayessae.from_pymc(model, trace, simulate=simulate, seed=replicate),
        )
        tables = (one.predict(population, indicators=wanted).table for one in posteriors)
        hits = [(t["lower"] <= truth.ravel()) & (truth.ravel() <= t["upper"]) for t in tables]
        covers.append(100 * np.reshape(hits, (2, *truth.shape)).mean(axis=1))
    mean, se = np.mean(covers, axis=0), np.std(covers, axis=0, ddof=1) / np.sqrt(replicates)
    cells = np.vectorize("{:.1f} ± {:.1f}".format)(mean, se)
    table = pd.DataFrame(cells, ["One variance", "Extended"], ["Mean", "Poverty rate", "Gini"])
    return table.reset_index(names="Model")
