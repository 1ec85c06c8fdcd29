import math

import numpy as np
import pytest
from support.designs import example
from support.monte_carlo import assert_mean

import bayessae
import frequentist
from bayessae import EstimationWarning, InputError, Multivariate, Population

VALUES = ["estimate", "mse", "lower", "upper"]
IOWA = [f"{crop} ~ corn_pixels + soybean_pixels" for crop in ("corn", "soybeans")]


@pytest.mark.parametrize("covariance", ["shared", "unstructured"])
def test_one_response_is_the_nested_error_model(covariance):
    data = example("nested", log=True)
    nested = data.model()
    single = Multivariate(nested.formulas, data.sample, area="area", covariance=covariance)
    one, other = (
        frequentist.fit(m, method="ml").predict(data.census).table for m in (single, nested)
    )
    np.testing.assert_allclose(one[VALUES], other[VALUES], rtol=1e-6)
    one, other = (bayessae.fit(m, engine="exact", seed=1) for m in (single, nested))
    np.testing.assert_allclose(
        one.trace["posterior"]["beta"], other.trace["posterior"]["beta"], 1e-5
    )
    one, other = (posterior.predict(data.census).draws for posterior in (one, other))
    assert_mean(one - other, 0, slack=1e-12)


def test_iowa_is_on_the_boundary_with_finite_errors():
    segments, counties = bayessae.datasets.iowa()
    with pytest.warns(EstimationWarning, match="boundary: area_cov has rank 1 of 2"):
        fit = frequentist.fit(Multivariate(IOWA, segments, area="county"))
    assert fit.boundary and fit.converged and fit.loglik == pytest.approx(-316.16, abs=0.005)
    np.testing.assert_allclose(
        fit.variances["area_cov"], [[47.495, -107.75], [-107.75, 244.44]], 1e-4
    )
    for mse in ("analytic", "bootstrap"):
        result = fit.predict(
            Population.from_means(counties, size="size"), mse=mse, replicates=100, seed=1
        )
        assert np.isfinite(result.table[VALUES]).all(axis=None)
        assert (np.linalg.eigvalsh(result.covariance) > 0).all()
        np.testing.assert_allclose(
            np.einsum("akk->ak", result.covariance).ravel(), result.table["mse"]
        )


def test_the_shared_form_reaches_negative_correlations():
    fit = frequentist.fit(
        Multivariate(IOWA, bayessae.datasets.iowa()[0], area="county", covariance="shared")
    )
    assert fit.variances["error_correlation"] == pytest.approx(-0.51414, rel=1e-4)


def test_common_terms_match_a_stacked_regression():
    sample = example("unstructured").sample
    fit = frequentist.fit(
        Multivariate(["y ~ x + kind", "w ~ kind"], sample, area="area", common=["kind"])
    )
    assert list(fit.beta.index) == ["y: Intercept", "y: x", "w: Intercept", "kind[T.q]"]
    one, dummy, area = np.ones(len(sample)), sample["kind"] == "q", sample["area"].to_numpy()
    x = np.vstack(
        [
            np.column_stack(c)
            for c in ([one, sample["x"], 0 * one, dummy], [0 * one, 0 * one, one, dummy])
        ]
    )
    v = np.kron(fit.variances["area_cov"], area[:, None] == area) + np.kron(
        fit.variances["error_cov"], np.diag(one)
    )
    solved = np.linalg.solve(v, x)
    np.testing.assert_allclose(
        fit.beta, np.linalg.solve(x.T @ solved, solved.T @ np.r_[sample["y"], sample["w"]])
    )


def test_a_shared_form_that_does_not_suit_is_warned_of(recwarn):
    data = example("shared", areas=40)
    assert frequentist.fit(data.model()).notes == ()
    unequal = data.model(data.sample.assign(w=10 * data.sample["w"]))
    assert "times that of 'y'" in bayessae.fit(unequal, engine="exact", seed=1).notes[0]
    opposed = data.sample.assign(
        w=data.sample["w"] - 2 * data.sample.groupby("area")["w"].transform("mean")
    )
    with pytest.warns(EstimationWarning, match="likelihood ratio"):
        frequentist.fit(data.model(opposed))


def test_a_unit_that_lacks_a_response_is_dropped():
    data = example("unstructured")
    with pytest.warns(EstimationWarning, match=r"Dropped 2 of .*\(w: 2\)"):
        model = data.model(data.sample.assign(w=data.sample["w"].mask(data.sample.index < 2)))
    assert frequentist.fit(model).loglik == frequentist.fit(data.model(data.sample[2:])).loglik


@pytest.mark.parametrize(
    "function",
    [
        lambda m: m["y"] / m["w"],
        lambda m: m[0] / m[1],
        lambda w, y: y / w,
        lambda a, b: math.exp(math.log(a / b)),
        lambda m: np.prod(m) / m[1] ** 2,
    ],
)
def test_derive_by_the_delta_method(function):
    data = example("unstructured", log=True)
    means = frequentist.fit(data.model()).predict(data.census)
    y, w = means.table["estimate"].to_numpy().reshape(-1, 2).T
    gradient = np.column_stack([1 / w, -y / w**2])
    table = means.derive(function, name="ratio").table
    np.testing.assert_allclose(table["estimate"], y / w)
    np.testing.assert_allclose(
        table["mse"], np.einsum("ak,akl,al->a", gradient, means.covariance, gradient), 1e-6
    )
    assert set(table["indicator"]) == {"ratio"} and "response" not in table


def test_derive_draw_by_draw_and_joint_draws_match_the_mse_matrix():
    data = example("shared", log=True, areas=60)
    posterior = bayessae.fit(data.model(), engine="exact", seed=1).predict(data.census)
    derived = posterior.derive(lambda y, w: y / w)
    np.testing.assert_allclose(derived.draws, posterior.draws[:, ::2] / posterior.draws[:, 1::2])

    def correlations(result):
        matrices = result.covariance[3:]
        return matrices[:, 0, 1] / np.sqrt(matrices[:, 0, 0] * matrices[:, 1, 1])

    gaps = correlations(posterior) - correlations(
        frequentist.fit(data.model()).predict(data.census)
    )
    assert abs(gaps.mean()) < 0.02
    with pytest.raises(InputError, match="no response 'cost'"):
        posterior.derive(lambda m: m["cost"])
    with pytest.raises(InputError, match="infinite or undefined"):
        posterior.derive(lambda y, w: y / (0 * w))
