"""The multivariate Fay-Herriot model."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag
from support.areas import COVARIANCE, joint, two_responses
from support.reference import Case, needs_reference

import bayessae
import comparisons
import frequentist
from bayessae import InputError

VALUES = ["estimate", "mse", "lower", "upper"]


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_dense_general_model_gives_the_same(method):
    data = two_responses()
    fit = frequentist.fit(joint(data), method=method)
    y, unit = data[["a", "b"]].to_numpy().ravel(), np.eye(2 * len(data))
    seen, x = ~np.isnan(y), np.vstack([[[1, one, 0], [0, 0, 1]] for one in data["x"]])
    errors = block_diag(*data[np.ravel(COVARIANCE)].to_numpy().reshape(-1, 2, 2))[
        np.ix_(seen, seen)
    ]
    dense = frequentist.LinearMixedModel(
        y[seen], x[seen], unit[seen], lambda t: np.kron(np.eye(len(data)), t[[[0, 1], [1, 2]]]),
        lambda t: errors, start=[1, 0.2, 1], bounds=[(0, None), (None, None), (0, None)],
    ).fit(method=method)  # fmt: skip
    assert fit.loglik == pytest.approx(dense.loglik)
    result = fit.predict()
    np.testing.assert_allclose(result.table[VALUES], dense.predict(x, unit).table[VALUES], 1e-4)
    assert result.table["n"].tolist() == seen.astype(int).tolist()
    apart = unit[::2] - unit[1::2]
    difference = result.derive(lambda a, b: a - b).table
    np.testing.assert_allclose(
        difference[VALUES], dense.predict(apart @ x, apart).table[VALUES], 1e-4, 1e-4
    )


@needs_reference
def test_metafor_gives_the_same():
    case = Case("joint_fh")
    formulas = [f"{name} ~ educ3 + age5" for name in case.spec["responses"]]
    fit = frequentist.fit(
        bayessae.MultivariateFayHerriot(
            formulas, case.data, area="prov", covariance=case.spec["sampling_covariance"]
        )
    )
    eblup = fit.predict().table.pivot(index="area", columns="response", values="estimate")
    found = {name: getattr(fit, name) for name in ("beta", "beta_cov", "loglik", "area_effects")}
    for key, values in {**found, **fit.variances, "eblup": eblup[case.spec["responses"]]}.items():
        case.check(key, values)


def test_intervals_cover_both_ways():
    scenario = comparisons.Scenario.named("multivariate-fay-herriot")
    methods = {"eb": "corrected", "bayes": comparisons.Bayes(draws=200)}
    summary = comparisons.coverage(scenario, methods=methods, replicates=40, seed=1, jobs=1).summary
    assert ((summary["coverage"] - 0.95).abs() < 3.5 * summary["coverage_se"]).all()


def test_scales_mix_and_every_result_copes_with_gaps(tmp_path):
    data = two_responses()
    data = data.assign(b=data["b"] / 20, d_b=data["d_b"] / 400, d_ab=data["d_ab"] / 20)
    comparison = comparisons.compare(
        joint(data, ["log(a) ~ x", "logit(b) ~ 1"]), engine="exact", draws=250, seed=1
    )
    wide = comparison.wide()
    assert (
        (wide["frequentist_estimate"] - wide["bayes_estimate"]).abs() < 0.4 * wide["bayes_se"]
    ).all()
    assert (
        wide["direct_estimate"].isna().tolist()
        == data[["a", "b"]].isna().to_numpy().ravel().tolist()
    )
    assert comparison.diagnostics().table["value"].notna().all()
    comparison.posterior.save(tmp_path / "p.nc")
    pd.testing.assert_frame_equal(
        bayessae.load(tmp_path / "p.nc").predict().table, comparison.estimates["bayes"].table
    )
    bootstrap = comparison.fit.predict(
        mse="bootstrap", interval="bootstrap", replicates=200, seed=1
    ).table
    assert 0.75 < (bootstrap["se"] / wide["frequentist_se"]).mean() < 1.1


@settings(max_examples=4)
@given(st.integers(0, 99), st.sampled_from([1e-4, 1e5]))
def test_order_and_units_change_nothing(seed, unit):
    data = two_responses()
    other = data.assign(a=data["a"] * unit, d_a=data["d_a"] * unit**2, d_ab=data["d_ab"] * unit)
    first, second = (
        frequentist.fit(joint(one)).predict().table
        for one in (data, other.sample(frac=1, random_state=seed))
    )
    np.testing.assert_allclose(
        second["upper"] / np.resize([unit, 1], len(first)), first["upper"], 1e-5
    )


def test_impossible_covariances_name_their_areas():
    data = two_responses()
    for value, message in ((5, "areas 3 imply a correlation"), (np.nan, "missing beside two.* 3")):
        with pytest.raises(InputError, match=message):
            joint(data.assign(d_ab=data["d_ab"].mask(data["area"] == 3, value)))
    with pytest.raises(InputError, match="symmetric 2 × 2"):
        bayessae.MultivariateFayHerriot(
            ["a ~ 1", "b ~ 1"], data, area="area", covariance=["d_a", "d_b"]
        )
