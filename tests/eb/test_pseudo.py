"""Pseudo-EB: the weighted fit of the nested error model."""

import numpy as np
import pandas as pd
import pytest
from support.households import FORMULA, LINE, census_of, sample_of
from support.monte_carlo import assert_mean
from support.reference import Case, needs_reference

import bayessae
import frequentist
from bayessae import InputError, NestedError, Population
from bayessae.indicators import poverty_rate
from comparisons import Frequentist, Scenario, coverage

CENSUS = census_of(normal=True)
SAMPLE = sample_of(CENSUS)
MODEL = NestedError(FORMULA, SAMPLE, area="area", weights="weight")
PLAIN = {"robust": False, "replicates": 39, "seed": 1}


def checked_fit(case, data):
    spec = case.spec
    model = NestedError(spec["formula"], data, area=spec["area"], weights=spec["weights"])
    fit = frequentist.fit(model, weighted=True)
    gamma = pd.Series(fit._weighting.gamma(fit._fitted.phi)[0], model.survey.areas)
    found = {"beta": fit.beta, "beta_unweighted": frequentist.fit(model).beta, "gamma": gamma}
    found |= {
        "delta2": pd.Series(fit._weighting.delta2, gamma.index),
        "area_effects": fit.area_effects,
    }
    found["area_effect_var"] = fit.variances["var_area"] * (1 - gamma)
    for key, values in (found | dict(fit.variances)).items():
        case.check(key, values)
    return fit


@needs_reference
def test_the_pseudo_eblup_of_you_and_rao():
    case = Case("pseudo_eblup")
    data = pd.read_csv(case.data).groupby("cnum").filter(lambda rows: len(rows) > 1)
    result = checked_fit(case, data).predict(
        Population(case.population, sample="unlinked"), **PLAIN
    )
    case.check("pseudo_eblup", result.table.set_index("area")["estimate"])


@needs_reference
def test_the_pseudo_eb_of_a_shifted_log():
    case = Case("pseudo_eb_log")
    population = Population(case.population, count="count", sample="unlinked")
    wanted = ["mean", poverty_rate(case.expected["poverty_line"])]
    table = checked_fit(case, case.data).predict(population, indicators=wanted, **PLAIN).table
    for name, rows in table.set_index("area").groupby("indicator"):
        case.check(f"closed_form_{name}", rows["estimate"])


def test_the_fit_and_the_predictor_follow_their_equations():
    fit = frequentist.fit(MODEL, weighted=True)
    frame = SAMPLE.assign(one=1.0, t=np.log(SAMPLE["y"]))
    area, error = fit.variances.values()
    assert dict(fit.variances) == dict(frequentist.fit(MODEL).variances) and fit.weighted
    w = frame["weight"].to_numpy()
    same = frame["area"].to_numpy()[:, None] == frame["area"].to_numpy()
    averaging = same * w / (same @ w)[:, None]
    gamma = area / (area + error * (averaging**2).sum(axis=1))
    x = frame[["one", "x"]].to_numpy()
    z = w[:, None] * (x - gamma[:, None] * averaging @ x)
    solver = np.linalg.solve(z.T @ x, z.T)
    np.testing.assert_allclose(fit.beta, solver @ frame["t"])
    np.testing.assert_allclose(
        fit.beta_cov, solver @ (area * same + error * np.eye(len(w))) @ solver.T
    )

    frame = frame.assign(effect=gamma * (averaging @ (frame["t"] - x @ fit.beta)), gamma=gamma)
    effect, gamma = (
        CENSUS["area"].map(frame.groupby("area")[c].first()).fillna(0) for c in ("effect", "gamma")
    )
    values = np.exp(
        fit.beta.iloc[0]
        + fit.beta.iloc[1] * CENSUS["x"]
        + effect
        + (error + area * (1 - gamma)) / 2
    )
    values[SAMPLE.index] = SAMPLE["y"]
    result = fit.predict(CENSUS, **PLAIN)
    np.testing.assert_allclose(result.table["estimate"], values.groupby(CENSUS["area"]).mean())
    assert any("pseudo-EB" in note for note in result.notes)


def test_the_bootstrap_covers_and_the_weights_remove_the_bias():
    wanted = ["mean", poverty_rate(LINE), "median"]
    pseudo = Frequentist(weighted=True, robust=False, replicates=59, simulations=4)
    options = {"indicators": wanted, "replicates": 15, "seed": 1, "jobs": 1}
    true = coverage(Scenario.from_fit(frequentist.fit(MODEL), CENSUS), methods=[pseudo], **options)
    for name, expected in (("coverage", 0.95), ("mse_bias", 0)):
        assert ((true.summary[name] - expected).abs() < 4 * true.summary[f"{name}_se"]).all()

    methods = {
        "pseudo": pseudo,
        "both": Frequentist(weighted=True, replicates=39),
        "plain": Frequentist(robust=False),
    }
    real = coverage(
        Scenario.from_population(MODEL, CENSUS, chance="chance"),
        methods=methods,
        **options | {"indicators": "mean"},
    )
    block = real._parts[0].block
    biases = (block.values[:, :, 0] / block.truth[:, None] - 1)[..., block.n[0] > 0].mean(axis=2)
    assert_mean(biases[:, :2], 0, slack=0.02)
    assert biases[:, 2].mean() < -0.08


def test_what_it_needs():
    with pytest.raises(InputError, match="given weights="):
        frequentist.fit(NestedError(FORMULA, SAMPLE, area="area"), weighted=True)
    with pytest.raises(InputError, match="nested error model"):
        frequentist.fit(
            bayessae.TwoFold(FORMULA, SAMPLE, area="area", cluster="cluster", weights="weight"),
            weighted=True,
        )
    with pytest.raises(InputError, match="mse must be 'bootstrap'"):
        frequentist.fit(MODEL, weighted=True).predict(CENSUS, mse="naive")
