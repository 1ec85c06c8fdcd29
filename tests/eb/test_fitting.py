import numpy as np
import pandas as pd
import pytest
from support.designs import KINDS, example

import bayessae
import frequentist
from bayessae import EstimationWarning, InputError, Population
from bayessae.numerics import scoring
from frequentist.options import MSES
from frequentist.parameters import at_theta

VALUES = ["estimate", "mse", "lower", "upper"]


def test_iowa_corn_matches_lme4_and_sae():
    segments, counties = bayessae.datasets.iowa()
    fit = frequentist.fit(
        bayessae.NestedError("corn ~ corn_pixels + soybean_pixels", segments, area="county")
    )
    assert dict(fit.variances) == pytest.approx({"var_area": 63.315, "var_error": 297.71}, rel=1e-4)
    assert fit.beta.tolist() == pytest.approx([17.964, 0.36634, -0.030364], rel=1e-4)
    assert fit.loglik == pytest.approx(-161.01, abs=0.005)
    table = fit.predict(Population.from_means(counties, size="size")).table.set_index("area")
    assert table.loc["Hamilton", ["estimate", "mse"]].tolist() == pytest.approx(
        [123.53, 85.887], rel=1e-4
    )
    assert list(table) == ["indicator", "n", "N", "estimate", "mse", "se", "cv", "lower", "upper"]


@pytest.mark.parametrize(
    ("method", "variance", "estimate", "mse"),
    [
        ("reml", 0.01855, 1.022, 0.01346),
        ("prasad-rao", 0.012585, 1.0098, 0.011788),
        ("fay-herriot", 0.01642, 1.018, 0.012757),
        ("fay-herriot-modified", 0.016285, 1.0177, 0.012759),
    ],
)
def test_milk_matches_published_software(method, variance, estimate, mse):
    model = bayessae.FayHerriot(
        "expenditure ~ factor(major_area)",
        bayessae.datasets.milk(),
        area="area",
        variance="variance",
    )
    fit = frequentist.fit(model, method=method)
    found = [fit.variances["var_area"], *fit.predict().table.loc[0, ["estimate", "mse"]]]
    assert found == pytest.approx([variance, estimate, mse], rel=1e-4)


def test_prasad_rao_for_units_matches_two_regressions():
    sample = example("two-fold").sample
    sample["level"] = sample.groupby("area")["z"].transform("first")
    fit = frequentist.fit(
        bayessae.NestedError("y ~ x + level", sample, area="area"), method="prasad-rao"
    )
    x = np.column_stack([np.ones(len(sample)), sample[["x", "level"]]])
    z = pd.get_dummies(sample["area"]).to_numpy(float)

    def residual_maker(m):
        return np.eye(len(m)) - m @ np.linalg.pinv(m, 1e-10)

    y, pooled, within = sample["y"].to_numpy(), residual_maker(x), residual_maker(np.hstack([x, z]))
    error = y @ within @ y / np.trace(within)
    area = (y @ pooled @ y - np.trace(pooled) * error) / np.trace(z.T @ pooled @ z)
    assert list(fit.variances.values()) == pytest.approx([area, error])


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("interval", ["corrected", "kubokawa", "wald", "bootstrap"])
def test_a_zero_area_variance_is_announced_and_gives_finite_results(log, interval):
    data = example("nested")
    sample = data.sample.assign(
        y=data.sample["y"] - data.sample.groupby("area")["y"].transform("mean")
    )
    sample["y"] = np.exp(sample["y"]) if log else sample["y"]
    with pytest.warns(EstimationWarning, match="boundary: var_area is zero"):
        fit = frequentist.fit(
            bayessae.NestedError(f"{'log(y)' if log else 'y'} ~ 1", sample, area="area")
        )
    assert fit.boundary and fit.converged and fit.variances["var_area"] == 0
    result = fit.predict(data.census, interval=interval, replicates=50, seed=1)
    table = result.table[result.table["n"] < result.table["N"]]
    assert np.isfinite(table[VALUES]).all(axis=None) and (table["mse"] > 0).all()
    assert (table["lower"] < table["estimate"]).all() and (table["estimate"] < table["upper"]).all()
    assert sum("boundary" in note for note in result.notes) == 1
    assert any("adjusted REML" in note for note in result.notes) == (interval == "bootstrap")


def test_kubokawa_raises_a_small_area_variance():
    d = np.repeat([4, 0.6, 0.5, 0.4, 0.1], 3)
    data = pd.DataFrame({"area": range(15), "y": np.linspace(0, 0.1, 15), "d": d})
    table = (
        frequentist.fit(bayessae.FayHerriot("y ~ 1", data, area="area", variance="d"))
        .predict(interval="kubokawa")
        .table
    )
    raised, z = 15 ** (-2 / 3) * d.mean(), 1.959963984540054
    w = 1 / (raised + d)
    c, shrink = 2 / (w**2).sum(), d * w
    mse = raised * shrink + shrink**2 / w.sum() + 2 * shrink**2 * w * c
    h = (z**2 + 1) * shrink**4 * c / (8 * (raised * shrink) ** 2)
    np.testing.assert_allclose(table["upper"] - table["lower"], 2 * z * (1 + h) * np.sqrt(mse))


@pytest.mark.parametrize("log", [False, True])
def test_no_cluster_variance_gives_the_nested_error_results(log):
    data = example("nested", log=log)
    nested = frequentist.fit(data.model())
    model = bayessae.TwoFold(nested.model.formulas[0], data.sample, area="area", cluster="cluster")
    theta = np.insert(nested._fitted.theta, 1, 0, axis=1)
    forced = at_theta(
        model, model.likelihood.statistics(model.survey.y[None]), theta, "reml", np.array([True])
    )
    two_fold = frequentist.Fit(model, "reml", (), forced)
    assert two_fold.loglik == pytest.approx(nested.loglik)
    np.testing.assert_allclose(two_fold.beta, nested.beta)
    np.testing.assert_allclose(two_fold.area_effects, nested.area_effects)
    one, other = (fit.predict(data.census, bias_correction="none") for fit in (two_fold, nested))
    np.testing.assert_allclose(one.table["estimate"], other.table["estimate"])
    # g3 differs, as it should: the two-fold model still pays for estimating the third variance.
    np.testing.assert_allclose(
        one.terms.filter(["g1", "g2", "m1"]), other.terms.filter(["g1", "g2", "m1"])
    )


@pytest.mark.parametrize("kind", KINDS[:4])
def test_a_fully_sampled_area_is_known(kind):
    data = example(kind, log=True)
    row = frequentist.fit(data.model()).predict(data.census).table.query("area == 'a002'").iloc[0]
    assert row["mse"] == 0 and row["lower"] == row["estimate"] == row["upper"]
    assert row["estimate"] == pytest.approx(data.sample.query("area == 'a002'")["y"].mean())


@pytest.mark.parametrize("kind", ["nested", "fay-herriot"])
def test_logged_and_shifted_responses_are_the_same_model(kind):
    data = example(kind, log=True)
    expected, sample = frequentist.fit(data.model()).predict(data.census).table, data.sample
    build, options = type(data.model()), dict(data.model().arguments)
    right = options.pop("formula").split("~")[1]
    logs = sample.assign(
        y=np.log(sample["y"]), variance=sample.get("variance", 0) / sample["y"] ** 2
    )
    found = frequentist.fit(build(f"y ~{right}", logs, **options | {"logged": True})).predict(
        data.census
    )
    np.testing.assert_allclose(found.table[VALUES], expected[VALUES])
    found = frequentist.fit(
        build(f"log(y + 7) ~{right}", sample.assign(y=sample["y"] - 7), **options)
    ).predict(data.census)
    np.testing.assert_allclose(found.table[VALUES] + [7, 0, 7, 7], expected[VALUES])


def test_naive_mse_is_the_sum_of_its_terms():
    for log, names in ((False, ["g1", "g2", "g3"]), (True, ["m1", "m2"])):
        data = example("two-fold", log=log)
        result = frequentist.fit(data.model()).predict(data.census, mse="naive", interval="wald")
        np.testing.assert_allclose(result.table["mse"], result.terms[names].sum(axis=1))
        np.testing.assert_allclose(
            result.table["upper"] - result.table["estimate"], 1.959964 * result.table["se"], 1e-6
        )


def test_a_fit_that_stops_early_says_so(monkeypatch):
    monkeypatch.setattr(scoring, "_MOST_ITERATIONS", 1)
    with pytest.warns(EstimationWarning, match="did not converge"):
        assert not frequentist.fit(example("two-fold").model()).converged


def test_summary_and_printing(school_model, schools):
    fit = frequentist.fit(school_model)
    summary = fit.summary()
    assert list(summary.index) == [*fit.beta.index, "var_area", "var_cluster", "var_error"]
    assert summary.loc["var_error", "se"] == pytest.approx(
        fit.variances["var_error"] * np.sqrt(2 / (484 - 180)), rel=0.05
    )
    assert "REML" in repr(fit) and "var_cluster" in fit._repr_html_()
    assert "Alameda" in repr(fit.predict(schools[1]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mse": "analitic"}, "Did you mean 'analytic'"),
        ({"interval": "exact"}, "interval must be one of"),
        ({"level": 95}, "fraction"),
        ({"interval": "bootstrap", "replicates": 10}, "at least 39"),
        ({"mse": MSES[2], "seed": -1}, "seed"),
        ({"interval": "bootstrap", "replicates": 10**9}, "exceed the limit"),
    ],
)
def test_bad_options(school_model, schools, options, message):
    with pytest.raises(InputError, match=message):
        frequentist.fit(school_model).predict(schools[1], **options)


def test_an_estimator_that_the_model_lacks(school_model):
    with pytest.raises(InputError, match="For TwoFold, method must be one of 'reml', 'ml'"):
        frequentist.fit(school_model, method="prasad-rao")
