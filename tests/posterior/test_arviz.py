"""A posterior in ArviZ: its groups, its effects, and its log likelihood."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp
from support.dense import Written
from support.designs import KINDS, example
from support.monte_carlo import assert_mean

import bayessae
import frequentist
from bayessae import EstimationWarning, InputError, priors
from bayessae.posterior.draws import Draws
from bayessae.posterior.result import Posterior
from comparisons import Scenario

pytestmark = [pytest.mark.pymc, pytest.mark.filterwarnings("ignore::RuntimeWarning:arviz")]
GROUPS = {"posterior", "log_likelihood", "posterior_predictive", "observed_data", "sample_stats"}
DATA = example("nested", log=True)


def groups(data):
    return set(data.children if hasattr(data, "children") else data.groups())


def flat(values):
    return values.to_numpy().reshape(-1, *values.shape[2:])


def elpd(data):
    import arviz as az

    found = az.loo(data, pointwise=True)
    return np.asarray(found.elpd_i if hasattr(found, "elpd_i") else found.loo_i)


def nested(left="log(y)", sample=DATA.sample, **options):
    model = bayessae.NestedError(f"{left} ~ x", sample, area="area")
    return bayessae.fit(model, **{"engine": "exact", "draws": 250, "seed": 1, **options})


def at_the_fit(model, count=4000):
    """A posterior that is sure of the REML parameters."""
    fitted = frequentist.fit(model)._fitted
    draws = Draws(fitted.theta.repeat(count, 0), fitted.beta.repeat(count, 0), 2, {})
    return Posterior(model, "exact", {}, 1, (), draws)


def test_arvizs_usual_calls_run():
    import arviz as az
    import matplotlib

    matplotlib.use("agg")
    posterior = nested(engine="pymc", chains=2, tune=200, target_accept=0.95)
    data = posterior.to_arviz(DATA.census)
    assert groups(data) == GROUPS | {"predictions"}
    summary = az.summary(data)
    assert float(summary["mean"]["var_area"]) == pytest.approx(
        posterior.summary()["mean"]["var_area"], abs=0.01
    )
    assert "area_effect[a003]" in summary.index
    az.plot_trace(data, var_names=["beta", "var_area"])
    az.plot_forest(data, var_names=["area_effect"], combined=True)
    az.plot_energy(data)
    if az.__version__.startswith("0."):
        az.plot_ppc(data, num_pp_samples=10)
    else:
        az.plot_ppc_dist(data, num_samples=10)
    matplotlib.pyplot.close("all")
    assert az.compare({"linear": nested("y").to_arviz(), "log": data}).index[0] == "log"
    assert set(posterior.trace["posterior"].data_vars) == {"beta", "var_area", "var_error"}


@pytest.mark.parametrize("kind", KINDS)
def test_effects_replicates_and_densities_are_the_dense_models(kind):
    data = example(kind, log=True)
    model = data.model()
    written, found = Written(data, frequentist.fit(model)), at_the_fit(model).to_arviz()
    rows, v = written.frame[written.sampled], written.v(written.theta)
    residuals = written.y - written.x[written.sampled] @ written.fit.beta.to_numpy()
    g = written.effects(written.theta)[np.ix_(written.sampled, written.sampled)]
    is_y = (rows["response"] == "y").to_numpy()

    def of_rows(name, **labels):
        values = found["posterior"][name]
        values = values.sel(response="y") if "response" in values.dims else values
        index = [pd.Index(values[dim].to_numpy()).get_indexer(one) for dim, one in labels.items()]
        return flat(values)[:, *index]

    own = rows[is_y]
    total = of_rows("area_effect", area=own["area"])
    if kind == "two-fold":
        total += of_rows("cluster_effect", cluster=own["area"] + ":" + own["cluster"].astype(str))
    if kind == "rao-yu":
        total += of_rows("time_effect", area=own["area"], time=own["year"].astype(str))
    mean, variance = g @ np.linalg.solve(v, residuals), (g - g @ np.linalg.solve(v, g)).diagonal()
    assert_mean(total, mean[is_y])
    assert_mean((total - mean[is_y]) ** 2, variance[is_y])

    errors = (
        np.log(flat(found["posterior_predictive"]["y"])) - total - (written.y - residuals)[is_y]
    )
    assert_mean(errors**2, (v - g).diagonal()[is_y])
    np.testing.assert_allclose(found["observed_data"]["y"], own["y"])

    expected = []
    for unit, y in zip(own["unit"], own["y"], strict=True):
        rest = (rows["unit"] != unit).to_numpy()
        without = stats.multivariate_normal.logpdf(residuals[rest], cov=v[np.ix_(rest, rest)])
        expected.append(-without - np.log(y))
    expected += stats.multivariate_normal.logpdf(residuals, cov=v)
    (densities,) = found["log_likelihood"].data_vars.values()
    np.testing.assert_allclose(flat(densities)[0], expected, atol=1e-6)


@pytest.mark.parametrize("name", ["spatial-fay-herriot", "multivariate-fay-herriot", "rates"])
def test_an_area_level_model_has_its_predictions_unasked(name):
    model = Scenario.named(name).model
    posterior = at_the_fit(model, 1000)
    data = posterior.to_arviz()
    assert groups(data) == GROUPS | {"predictions"}
    np.testing.assert_array_equal(
        flat(data["predictions"]["mean"]).reshape(1000, -1), posterior.predict().draws
    )
    effects = flat(data["posterior"]["area_effect"])
    assert_mean(effects, frequentist.fit(model).area_effects.to_numpy())
    assert all(np.isfinite(one).all() for one in data["log_likelihood"].data_vars.values())


def test_context_has_its_coefficients_and_predictions_are_those_of_predict():
    model = DATA.model().with_context(DATA.census)
    posterior, wanted = at_the_fit(model), ["mean", "gini"]
    data = posterior.to_arviz(DATA.census, indicators=wanted, seed=3)
    fit = frequentist.fit(model)
    assert_mean(flat(data["posterior"]["context"]), fit._effects["context"].ravel())
    assert_mean(flat(data["posterior"]["area_effect"]), fit.area_effects.to_numpy())
    table = posterior.predict(DATA.census, indicators=wanted, seed=3).table
    for name, rows in table.groupby("indicator"):
        means = data["predictions"][name].mean(["chain", "draw"]).sel(area=list(rows["area"]))
        np.testing.assert_allclose(means, rows["estimate"])


def test_loo_agrees_with_leaving_each_area_out():
    """With the variance on a grid and β integrated out, that needs no sampling at all."""
    data = example("fay-herriot", areas=25)
    prior = {"var_area": priors.Exponential(0.5, upper=3)}
    posterior = bayessae.fit(data.model(), engine="exact", priors=prior, draws=2000, seed=1)
    rows = data.sample.dropna()
    x, y, d = np.column_stack([np.ones(len(rows)), rows["x"]]), rows["y"], rows["variance"]
    grid = np.linspace(0, 3, 1501)[:, None] + 0.001

    def evidence(kept):
        own, values, w = x[kept], y.to_numpy()[kept], 1 / (grid + d.to_numpy()[kept])
        information, totals = own.T * w[:, None] @ own, w * values @ own
        beta = np.linalg.solve(information, totals[..., None])[..., 0]
        squares = w @ values**2 - np.vecdot(totals, beta)
        logs = np.log(w / (2 * np.pi)).sum(axis=1) - np.linalg.slogdet(information)[1] - squares
        return logsumexp(logs / 2 - grid[:, 0] / 0.5)

    exact = [evidence(y.notna()) - evidence(np.arange(len(y)) != i) for i in range(len(y))]
    np.testing.assert_allclose(elpd(posterior.to_arviz()), exact, atol=0.05)
    np.testing.assert_allclose(posterior.diagnostics().loo["elpd"], exact, atol=0.12)


def test_scales_that_are_the_same_have_the_same_elpd_and_others_a_like_one():
    log, power, fitted = (nested(left) for left in ("log(y)", "boxcox(y, 0)", "boxcox(y)"))
    np.testing.assert_allclose(elpd(power.to_arviz()), elpd(log.to_arviz()), atol=1e-6)
    totals = [one.diagnostics().loo["elpd"].sum() for one in (log, power, fitted)]
    assert totals == pytest.approx([elpd(log.to_arviz()).sum()] * 3, abs=3)


@settings(max_examples=4)
@given(st.floats(0.01, 1000), st.integers(0, 100))
def test_row_order_does_not_matter_and_units_only_shift_the_density(factor, seed):
    other = DATA.sample.sample(frac=1, random_state=seed)
    usual = nested(draws=20).to_arviz()["log_likelihood"]["y"]
    found = nested(sample=other.assign(y=other["y"] * factor), draws=20).to_arviz()
    expected = usual.to_numpy()[..., other.index] - np.log(factor)
    np.testing.assert_allclose(found["log_likelihood"]["y"], expected, atol=1e-4)


def test_a_rate_of_zero_has_no_density_in_its_units_and_that_is_said():
    rates = pd.DataFrame({"area": range(12), "p": np.arange(12) / 30, "n": 20})
    model = bayessae.FayHerriot("arcsine(p) ~ 1", rates, area="area", effective_size="n")
    posterior = bayessae.fit(model, engine="exact", draws=100, seed=1)
    with pytest.warns(EstimationWarning, match="1 of the estimates are exactly 0 or 1"):
        assert np.isfinite(posterior.to_arviz()["log_likelihood"]["p"]).all()
    assert posterior.diagnostics().table["note"].str.contains("exactly 0 or 1").any()


@pytest.mark.parametrize(("name", "shown"), [("kg/ha", "kg_per_ha"), ("draw", "draw_value")])
def test_a_name_that_xarray_cannot_take_is_written_out(name, shown):
    posterior = nested(f"`{name}`", DATA.sample.rename(columns={"y": name}), draws=20)
    data = posterior.to_arviz(DATA.census, indicators={name: "mean"})
    assert all(list(data[one].data_vars) == [shown] for one in ("observed_data", "predictions"))


def test_tune_and_target_accept_reach_nuts():
    def step(**options):
        posterior = nested(engine="pymc", chains=1, draws=50, **options)
        return float(posterior.trace["sample_stats"]["step_size"].mean())

    assert step(target_accept=0.99) < step() < step(target_accept=0.6)
    assert step(tune=400) == step() != step(tune=100)
    for wrong in ({"tune": 0}, {"target_accept": 95}, {"engine": "exact", "tune": 1000}):
        with pytest.raises(InputError, match=list(wrong)[-1]):
            nested(**{"engine": "pymc", **wrong})


def test_a_notebook_shows_r_hat_and_effective_draws():
    shown = nested()._repr_html_()
    assert "r_hat" in shown and "ess_bulk" in shown and "Exponential" in shown
