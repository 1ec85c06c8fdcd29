"""A user's own effects and moments, and their model in reports and in ArviZ."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.country import warned
from support.designs import example
from support.monte_carlo import assert_mean
from support.traces import made_up_trace

import bayessae
import comparisons
from bayessae import EstimationWarning, InputError, Population, priors
from bayessae.laws import Bernoulli, Law
from comparisons import Scenario

pytestmark = pytest.mark.pymc
AREAS, UNITS = example("fay-herriot"), example("two-fold")


def student(name, places, draw, rng):
    return np.sqrt(draw["var_area"]) * rng.standard_t(3, len(places))


def own(data=AREAS, draws=1000, **code):
    model = data.model()
    return bayessae.from_pymc(model, made_up_trace(model, draws), seed=1, **code)


def test_an_unsampled_area_gets_the_users_effect():
    posterior = own(new_effects=student)
    drawn, row = posterior._draws, AREAS.sample.iloc[0]
    effects = posterior.predict().draws[:, 0] - drawn.beta @ [1, row["x"]]
    standard = effects / np.sqrt(drawn.theta[:, 0])
    assert stats.kstest(standard, stats.t(3).cdf).pvalue > 0.001
    assert stats.kstest(standard, stats.norm.cdf).pvalue < 0.001
    np.testing.assert_allclose(posterior.predict().draws[:, 1:], own().predict().draws[:, 1:])


@pytest.mark.parametrize("seed", [0, 1])
def test_effects_land_on_the_places_that_they_were_drawn_for(seed):
    def by_label(name, places, draw, rng):
        return places["cluster"] * 100 if "cluster" in places else None

    census = UNITS.census.sample(frac=1, random_state=seed)
    moved, usual = (own(UNITS, new_effects=one).predict(census) for one in (by_label, None))
    is_new = ~census.groupby(["area", "cluster"])["sampled"].transform("any")
    expected = (100 * census["cluster"] * is_new).groupby(census["area"]).mean()
    gaps = moved.table["estimate"] - usual.table["estimate"]
    np.testing.assert_allclose(gaps, expected, atol=0.1)


def test_periods_take_a_row_of_effects_each():
    def rising(name, places, draw, rng):
        return np.tile(np.arange(5.0), (len(places), 1)) if name == "time_effect" else [0.0]

    data = example("rao-yu")
    first = own(data, 50, new_effects=rising).predict().table.head(5)
    np.testing.assert_allclose(
        first["estimate"], 0.3 + 0.3 * data.sample["x"].head(5) + np.arange(5), atol=0.02
    )


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda *given: [1.0, 2.0], r"shape \(1,\)"),
        (lambda *given: [np.nan], "missing"),
        (lambda name, places, draw, rng: draw["nu"], "asked for 'nu'"),
        ("t", "must be a function of"),
    ],
)
def test_a_faulty_function_is_named(function, message):
    with pytest.raises(InputError, match=message):
        own(draws=20, new_effects=function).predict()


def test_what_own_effects_cannot_serve_is_refused(tmp_path):
    posterior = own(UNITS, 20, new_effects=student)
    with pytest.raises(InputError, match="cannot be used with new_effects"):
        posterior.predict(UNITS.census, robust=True)
    with pytest.raises(InputError, match="Only your PyMC model knows its priors"):
        posterior.sensitivity(UNITS.census)
    with pytest.raises(InputError, match="start from FayHerriot"):
        bayessae.from_pymc(Scenario.named("spatial-fay-herriot").model, {}, new_effects=student)
    posterior.save(path := tmp_path / "posterior.nc")
    with pytest.raises(InputError, match="was made with new_effects="):
        bayessae.load(path)
    loaded = bayessae.load(path, new_effects=student)
    assert loaded.predict(UNITS.census).table.equals(posterior.predict(UNITS.census).table)


def test_pymc_model_takes_another_prior_for_an_effect_and_from_pymc_insists_on_its_draws():
    import pymc as pm
    import xarray as xr

    def centred(scale, dims):
        return pm.StudentT("area_effect", nu=3, sigma=scale, dims=dims)

    model, given = UNITS.model(), {"beta": priors.Normal(0, 1)}
    built = bayessae.pymc_model(
        model, priors=given, marginalize=False, effects={"area_effect": centred}
    )
    names = ["area_effect", "var_area", "cluster_effect_z"]
    effects, variance, _ = pm.draw(
        [built[n] for n in names], 100, random_seed=1, mode="FAST_COMPILE"
    )
    assert stats.kstest((effects / variance[:, None] ** 0.5).ravel(), stats.t(3).cdf).pvalue > 0.001
    constants = xr.Dataset({one.name: ("n", np.ones(1)) for one in built.data_vars[:1]})
    trace = xr.DataTree.from_dict({"posterior": made_up_trace(model), "constant_data": constants})
    with pytest.raises(InputError, match="area_effect a prior of its own"):
        bayessae.from_pymc(model, trace)
    for options, message in (
        ({"effects": {"area_effect": centred}}, "needs marginalize=False"),
        ({"effects": {"area": centred}, "marginalize": False}, "'area_effect'"),
        (
            {"effects": {"area_effect": lambda scale, dims: scale}, "marginalize": False},
            "dimensions",
        ),
    ):
        with pytest.raises(InputError, match=message):
            bayessae.pymc_model(model, **options)


def test_own_effects_have_a_report_and_a_density_given_them(tmp_path):
    posterior = own(draws=100, new_effects=student)
    comparison = comparisons.compare(posterior)
    comparison.to_html(tmp_path / "report.html")
    comparison.to_excel(tmp_path / "estimates.xlsx")
    assert "a prior of your own" in (tmp_path / "report.html").read_text("utf-8")
    assert {"predictive", "PSIS-LOO"} <= set(comparison.diagnostics().table["check"])
    data, rows, drawn = posterior.to_arviz(), AREAS.sample.dropna(), posterior._draws
    mu = drawn.beta[0] @ [np.ones(len(rows)), rows["x"]] + drawn.effects["area_effect"][0, :, 0]
    expected = stats.norm.logpdf(rows["y"], mu, np.sqrt(rows["variance"]))
    np.testing.assert_allclose(data["log_likelihood"]["y"][0, 0], expected)


@pytest.mark.parametrize("in_units", [False, True])
def test_a_traces_own_log_likelihood_is_taken_to_the_responses_units(in_units):
    import xarray as xr

    data = example("nested", log=True)
    model = data.model(data.sample.sample(frac=1, random_state=0))
    y, groups = model.data["y"].to_numpy(), {"posterior": made_up_trace(model, 20)}
    law = {"simulate": lambda mu, draw, units, rng: rng.laplace(mu)}
    with pytest.warns(EstimationWarning, match="compute_log_likelihood"):
        found = bayessae.from_pymc(model, xr.DataTree.from_dict(groups), **law).to_arviz()
    assert found["posterior_predictive"]["y"].shape == (2, 20, len(y))
    densities = np.random.default_rng(0).normal(size=(2, 20, len(y)))
    groups["log_likelihood"] = xr.Dataset({"z": (("chain", "draw", "observation"), densities)})
    groups["observed_data"] = xr.Dataset({"z": ("observation", y if in_units else np.log(y))})
    posterior = bayessae.from_pymc(model, xr.DataTree.from_dict(groups), **law)
    expected = densities - (0 if in_units else np.log(y))
    np.testing.assert_allclose(posterior.to_arviz()["log_likelihood"]["y"], expected)
    assert len(posterior.diagnostics().loo) == len(y)


def test_a_law_is_checked_against_the_sample_and_its_unused_variance_draws_no_warning():
    sample = UNITS.sample.assign(y=1 * (UNITS.sample["y"] > 2.2))
    model = bayessae.NestedError("y ~ x", sample, area="area")
    trace = made_up_trace(model, 1000)
    from_prior = np.random.default_rng(0).random((2, 1000))
    trace["var_error_scaled"] = ("chain", "draw"), from_prior
    posterior = bayessae.from_pymc(model, trace, law=Bernoulli)
    assert "does not account for" in warned(posterior) and "leans" not in warned(posterior)
    assert "almost never reproduce the mean" in " ".join(posterior.diagnostics().warnings)
    trace["var_error_scaled"] = ("chain", "draw"), 1 - from_prior / 5
    assert "var_error leans" in warned(bayessae.from_pymc(model, trace, law=Bernoulli))


def test_a_nearly_certain_share_is_not_called_impossible():
    census = UNITS.census.assign(y=1 * (UNITS.census["y"] > 2.2))
    model = bayessae.NestedError("y ~ x", census[census["sampled"]], area="area")
    trace = made_up_trace(model, 500)
    trace["beta"][..., 0] = -7
    result = bayessae.from_pymc(model, trace, law=Bernoulli, seed=1).predict(census)
    assert (result.table["estimate"] > result.table["upper"] + 1e-6).any()
    assert "outside its own interval" not in warned(result)


def unequal(mu, draw, units, rng):
    return rng.normal(mu, np.sqrt(draw["var_error"]) * (1 + (units["kind"] == "q")))


def moments(mu, draw, units):
    variance = draw["var_error"] * (1 + (units["kind"] == "q")) ** 2
    mean = np.exp(mu + variance / 2)
    return mean, mean**2 * np.expm1(variance)


def cells(people):
    index = pd.MultiIndex.from_product([[f"a{i:03}" for i in range(12)], [-1, 0, 1], ["p", "q"]])
    frame = index.to_frame(name=["area", "x", "kind"], index=False)
    return Population(frame.assign(n=people * (2 + frame["x"])), count="n", sample="unlinked")


def sure(data, **code):
    """Of the parameters and effects, so that only the units' own errors are left."""
    model = data.model()
    trace = made_up_trace(model, 1000)
    trace = (trace * 0 + trace.mean(["chain", "draw"])).assign(var_area=trace["var_area"] * 0)
    return bayessae.from_pymc(model, trace, seed=1, **code)


def test_moments_give_what_simulating_every_person_does():
    data = example("nested", log=True)
    slow = sure(data, simulate=unequal).predict(cells(20)).draws
    fast = sure(data, simulate=unequal, moments=moments).predict(cells(20)).draws
    for power in (1, 2):
        assert_mean((fast - slow.mean(axis=0)) ** power - (slow - slow.mean(axis=0)) ** power, 0)


def test_with_moments_a_cell_of_billions_is_never_expanded():
    class Poisson(Law):
        def draw(self, predictor, rng):
            assert predictor.size <= 20_000
            return rng.poisson(np.exp(predictor))

        def moments(self, predictor):
            return np.exp(predictor), np.exp(predictor)

    table = sure(example("nested"), law=Poisson).predict(cells(10**9), indicators="total").table
    np.testing.assert_allclose(table["mse"], table["estimate"], rtol=5 * np.sqrt(2 / 2000))


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (lambda mu, draw, units: (mu, draw["var_error"]), "in the response's own units"),
        (lambda *given: (moments(*given)[0], 0.01), "in the response's own units"),
        (lambda mu, draw, units: (mu, -1), "No variance can be negative"),
        (lambda mu, draw, units: mu, "must return a mean and a variance"),
    ],
)
def test_moments_that_are_not_those_of_the_draws_are_refused(wrong, message):
    with pytest.raises(InputError, match=message):
        sure(example("nested", log=True), simulate=unequal, moments=wrong).predict(cells(100))
