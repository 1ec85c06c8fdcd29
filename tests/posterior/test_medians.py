"""Posterior medians as the estimates, with everything else that can be asked for."""

import numpy as np
import pandas as pd
import pytest
from support.command import run
from support.country import CENSUS, model_of, warned
from support.designs import example

import bayessae
import comparisons
from bayessae import InputError
from bayessae.indicators import poverty_rate
from comparisons import Bayes, Scenario

FEW = example("nested", log=True, areas=6)


def fit(model):
    return bayessae.fit(model, engine="exact", draws=250, seed=1)


def assert_medians(result):
    table = result.table
    np.testing.assert_allclose(table["estimate"], np.median(result.draws, axis=0), rtol=1e-5)
    squares = ((result.draws - table["estimate"].to_numpy()) ** 2).mean(axis=0)
    np.testing.assert_allclose(table["mse"], squares, rtol=2e-3, atol=1e-12)


def test_only_the_estimate_and_its_error_change():
    posterior = fit(model_of(weights="weight"))
    options = {
        "indicators": ["mean", "total", poverty_rate(500), "gini"],
        "by": ["district", "all"],
    }
    means, medians = (posterior.predict(CENSUS, point=p, **options) for p in ("mean", "median"))
    assert_medians(medians)
    np.testing.assert_allclose(medians.draws, means.draws)
    np.testing.assert_allclose(medians.table[["lower", "upper"]], means.table[["lower", "upper"]])
    assert "do not add up" in " ".join(medians.notes)


def test_benchmarks_hold_for_the_medians():
    result = fit(FEW.model()).predict(FEW.census, point="median", benchmark=3.0)
    table = result.table
    assert table["estimate"] @ table["N"] / table["N"].sum() == pytest.approx(3)
    np.testing.assert_allclose(table["estimate"], np.median(result.draws, axis=0))


def test_several_responses_and_what_is_derived_from_them():
    data = example("shared", log=True)
    result = fit(data.model()).predict(data.census, point="median")
    variances = np.diagonal(result.covariance, axis1=1, axis2=2).ravel()
    np.testing.assert_allclose(variances, result.table["mse"], atol=1e-12)
    assert_medians(result.derive(lambda m: m["y"] / m["w"]))


def test_it_is_advised_only_where_few_areas_lift_the_means():
    def advises(data, **options):
        return "point='median'" in warned(fit(data.model()).predict(data.census, **options))

    assert advises(FEW)
    assert not advises(FEW, point="median") and not advises(FEW, indicators=poverty_rate(2))
    assert not advises(example("nested", areas=6))
    assert not advises(example("nested", log=True, areas=60))


def test_in_a_study_the_median_has_less_bias_and_the_same_intervals():
    methods = ["bayes", "bayes-median", Bayes(point="median")]
    study = comparisons.coverage(
        Scenario.named("nested-lognormal"), methods=methods, replicates=10, seed=1, jobs=1
    )
    mean, median, same = study.summary.itertuples()
    assert median.relative_bias == same.relative_bias < mean.relative_bias - 0.03
    assert median.width == mean.width


def test_on_the_command_line_and_in_compare(tmp_path):
    FEW.sample.to_csv(tmp_path / "s.csv", index=False)
    FEW.census.to_csv(tmp_path / "c.csv", index=False)
    command = ["estimate", tmp_path / "s.csv", "--population", tmp_path / "c.csv", "--area", "area"]
    command += ["--formula", "log(y) ~ x", "--engine", "exact", "--draws", 100, "--seed", 1]
    assert run(*command, "--point", "median", "--out", tmp_path / "out") == 0
    table = pd.read_csv(tmp_path / "out/estimates.csv").query("method == 'bayes'")
    expected = bayessae.load(tmp_path / "out/posterior.nc").predict(FEW.census, point="median")
    np.testing.assert_allclose(table["estimate"], expected.table["estimate"])
    assert "posterior medians" in (tmp_path / "out/report.html").read_text("utf-8")
    with pytest.raises(InputError, match="must include 'bayes'"):
        comparisons.compare(FEW.model(), FEW.census, methods="frequentist", point="median")
    with pytest.raises(InputError, match="point must be one of"):
        fit(FEW.model()).predict(FEW.census, point="mode")
