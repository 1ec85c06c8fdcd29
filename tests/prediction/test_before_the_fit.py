"""Comparing covariates, measures of fit, choosing terms, and the check of equal variances."""

import numpy as np
import pandas as pd
import pytest
from support.areas import joint, two_responses
from support.dense import Written
from support.designs import example

import bayessae
import frequentist


def test_covariates_are_compared_for_persons_and_a_recoded_one_is_flagged():
    survey, census = bayessae.datasets.households()
    design = {
        "weights": "weight",
        "strata": "stratum",
        "psu": "village",
        "household_size": "members",
    }
    model = bayessae.NestedError(
        "log(income) ~ schooling + rooms", survey, area="district", **design
    )
    table, names = bayessae.compare_covariates(model, census), ["schooling", "rooms"]
    np.testing.assert_allclose(table["population"], np.average(census[names], 0, census["members"]))
    direct = frequentist.direct(
        bayessae.NestedError("rooms ~ 1", survey, area="district", **design), by="all"
    ).table
    np.testing.assert_allclose(
        table.loc["rooms", ["survey", "se"]].astype(float),
        direct.loc[0, ["estimate", "se"]].astype(float),
    )
    assert not table["flag"].any()
    recoded = bayessae.compare_covariates(model, census.assign(schooling=census["schooling"] + 1))
    assert recoded["flag"].tolist() == [True, False]


def test_r2_aic_and_bic():
    data = example("two-fold")
    fit, ml = (frequentist.fit(data.model(), method=one) for one in ("reml", "ml"))
    written, found = Written(data, fit), fit.statistics
    fixed, variances = (written.x[written.sampled] @ fit.beta).var(ddof=1), written.theta
    assert found["r2"] == pytest.approx(fixed / (fixed + variances.sum()))
    assert found["r2_with_effects"] == pytest.approx(1 - variances[2] / (fixed + variances.sum()))
    assert found["aic"] == pytest.approx(2 * 7 - 2 * ml.loglik)
    assert found["bic"] == pytest.approx(7 * np.log(len(written.y)) - 2 * ml.loglik)
    assert f"R² {found['r2']:.3f}" in repr(fit) and f"BIC {found['bic']:.1f}" in repr(fit)


def sample(seed=0, n=600):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=["a", "b", "the noise", "c", "error"])
    return data.assign(area=rng.integers(20, size=n), kind=rng.choice(list("pqr"), n))


@pytest.mark.parametrize("left", ["boxcox(y)", "logshift(y)"])
def test_select_on_a_fitted_scale_does_not_depend_on_the_units(left):
    data, paths = sample(), []
    for unit in (1, 1e4):
        y = unit * np.exp(0.5 * data["a"] + 0.5 * data["error"])
        model = bayessae.NestedError(f"{left} ~ a + b + c", data.assign(y=y), area="area")
        paths.append((chosen := frequentist.select(model)).path["bic"])
        assert chosen.formulas == (f"{left} ~ a",)
    np.testing.assert_allclose(paths[1] - paths[0], 2 * len(data) * np.log(1e4), atol=0.01)


def test_select_keeps_what_matters_and_the_parts_of_an_interaction():
    data = sample()
    data["y"] = np.exp(
        0.5 * data["a"] * data["b"] + 0.4 * (data["kind"] == "q") + 0.5 * data["error"]
    )
    data.loc[:9, "c"] = np.nan
    model = bayessae.NestedError(
        "log(y) ~ a * b + kind + `the noise` + poly(c, 2) + kind:a", data, area="area"
    )
    chosen = frequentist.select(model)
    assert chosen.formulas == ("log(y) ~ a + b + kind + a:b",) and model.path is None
    assert len(chosen.path) == 4 and chosen.path["bic"].is_monotonic_decreasing
    same_rows = bayessae.NestedError(chosen.formulas[0], data[10:], area="area")
    assert chosen.path["bic"].iloc[-1] == pytest.approx(
        frequentist.fit(same_rows).statistics["bic"]
    )
    assert len(chosen.data) == len(data)
    assert frequentist.select(joint(two_responses(80), ["a ~ x", "b ~ x"])).formulas == (
        "a ~ x",
        "b ~ 1",
    )


def test_select_keeps_a_column_whose_name_needs_backticks():
    data = sample().rename(columns={"a": "the signal"})
    data["y"] = data["the signal"] + data["error"]
    model = bayessae.NestedError("y ~ `the signal` + `the noise` + b", data, area="area")
    assert frequentist.select(model).formulas == ("y ~ `the signal`",)


@pytest.mark.parametrize("slope", [0, 0.3])
def test_unequal_variances_are_found(slope):
    data = sample()
    model = bayessae.NestedError(
        "y ~ a + b",
        data.assign(y=data["a"] + data["error"] * np.exp(slope * data["b"])),
        area="area",
    )
    fit = frequentist.fit(model)
    checks = fit.diagnostics()
    row = checks.table.set_index("check").loc["unequal variances"]
    assert row["warning"] == (slope > 0) and (not slope or row["subject"] == "y by 'b'")
    units = checks.residuals.query("level == 'unit'").sort_values("row")
    np.testing.assert_allclose(
        units["fitted"], np.c_[np.ones(len(data)), data[["a", "b"]]] @ fit.beta
    )
