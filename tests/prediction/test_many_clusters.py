"""The shortcuts for many clusters and many columns, each against the exact way."""

import numpy as np
import pandas as pd
import pytest
from support.monte_carlo import assert_mean

import bayessae
import frequentist
from bayessae.data.census.population import bind
from bayessae.indicators import MEAN, poverty_gap, poverty_rate, resolve
from bayessae.integration import pooling, sums
from bayessae.integration.effects import GroupEffects
from bayessae.models import kernels
from bayessae.posterior import stand_in
from bayessae.posterior.prior_model import PriorModel
from bayessae.targets.target import Target
from frequentist import mse, selection
from frequentist.predictors import Setup, predictor_for

COLUMNS = 12


def census_of(areas=40, clusters=60, cluster_sd=0.35):
    """With 0/1 columns that are alike within clusters. Each area has three sampled clusters."""
    rng, count = np.random.default_rng(0), areas * clusters
    cluster = np.arange(count).repeat(rng.integers(4, 12, count))
    n, wealth = len(cluster), rng.normal(0, 0.5, count)[cluster]
    x = rng.random((n, COLUMNS)) < np.geomspace(0.02, 0.4, COLUMNS) * np.exp(wealth)[:, None]
    frame = pd.DataFrame(1 * x).add_prefix("x").assign(cluster=cluster, area=cluster // clusters)
    frame = frame.assign(members=rng.integers(1, 6, n), region=frame["area"] // 10)
    log = x @ rng.normal(0.1, 0.2, COLUMNS) + rng.normal(0, 0.15, areas)[frame["area"]]
    return frame.assign(
        y=np.exp(log + rng.normal(0, cluster_sd, count)[cluster] + rng.normal(0, 0.5, n))
    )


def model_of(census, left="log(y)", step=20):
    formula = f"{left} ~ " + " + ".join(f"x{k}" for k in range(COLUMNS))
    survey = census[census["cluster"] % step == 0]
    return bayessae.TwoFold(
        formula, survey, area="area", cluster="cluster", household_size="members"
    )


CENSUS = census_of()
MODEL, POPULATION = model_of(CENSUS), bayessae.Population(CENSUS)
WANTED = ["mean", poverty_rate(0.8), poverty_gap(0.8)]


def pooled_share(model, census, indicators):
    target, fitted = (
        Target.of(model.survey, bind(census, model.survey)),
        frequentist.fit(model)._fitted,
    )
    found = pooling.pooled(model, target, resolve(indicators), fitted.beta[0], fitted.phi)
    return 0 if found is target else (found.groups.common < 1).sum() / len(target.size)


def assert_same_distribution(fast, exact, places):
    """Judged over all places together, so that a small common error shows too."""
    fast, exact = (one.reshape(len(one), places, -1) for one in (fast, exact))
    fast, exact = ((one - exact.mean(axis=0)) / exact.std(axis=0) for one in (fast, exact))
    assert_mean(fast - exact, 0, errors=4.5)
    assert_mean((fast - exact).mean(axis=1), 0)
    assert_mean((fast**2 - exact**2).mean(axis=1), 0, slack=0.02)
    assert_mean((fast**3 - exact**3).mean(axis=1), 0, slack=0.03)


@pytest.mark.parametrize("left", ["log(y)", "y"])
def test_pooled_clusters_give_the_same_posterior(left, monkeypatch):
    model = model_of(CENSUS, left)
    posterior = bayessae.fit(model, engine="exact", draws=400, seed=1)
    assert pooled_share(model, CENSUS, WANTED) > 0.9
    fast = posterior.predict(CENSUS, indicators=WANTED).draws
    monkeypatch.setattr(pooling, "_FEWEST_IN_ALL", np.inf)
    assert_same_distribution(fast, posterior.predict(CENSUS, indicators=WANTED, seed=2).draws, 40)


def test_the_clusters_part_of_the_variance_is_kept_where_it_is_most_of_it(monkeypatch):
    """Areas of few clusters are drawn unit by unit, and do not differ among themselves."""
    census = census_of(200, 14, 0.25)
    census["y"] /= np.exp(np.log(census["y"]).groupby(census["area"]).transform("mean"))
    model = model_of(census, step=7)
    posterior = bayessae.fit(model, engine="exact", draws=250, seed=1)
    assert pooled_share(model, census, "mean") > 0.5
    fast = posterior.predict(census).draws
    monkeypatch.setattr(pooling, "_FEWEST_IN_ALL", np.inf)
    assert_same_distribution(fast, posterior.predict(census, seed=2).draws, 200)
    monkeypatch.undo()
    # One large cluster skews a total, and a rare rate rests on a few poor ones.
    lopsided = census.assign(members=np.where(census["cluster"] % 14 == 3, 15, 1))
    assert pooled_share(model_of(lopsided, step=7), lopsided, "mean") < 0.5
    assert pooled_share(model, census, poverty_rate(0.15)) < 0.1
    assert pooled_share(model, census, ["mean", "median"]) == 0


def test_pooled_clusters_give_the_same_estimates_and_bootstrap(monkeypatch):
    options = {
        "indicators": WANTED[:2],
        "replicates": 200,
        "interval": "bootstrap",
        "by": ["area", "region"],
    }
    fast = frequentist.fit(MODEL).predict(POPULATION, seed=1, **options).table
    monkeypatch.setattr(pooling, "_FEWEST_IN_ALL", np.inf)
    exact = frequentist.fit(MODEL).predict(POPULATION, seed=2, **options).table
    np.testing.assert_allclose(fast["estimate"], exact["estimate"], rtol=1e-9)
    for name, rows in fast.query("level == 'area'").groupby("indicator"):
        for end in ("lower", "upper"):
            assert_mean((rows[end] - exact[end][rows.index]) / rows["se"], 0, slack=0.05)
        assert_mean(np.log(rows["se"] / exact["se"][rows.index]), 0, slack=0.02 * (name != "mean"))


def test_a_pooled_group_has_the_analytic_mse_of_its_clusters():
    target, fitted = (
        Target.of(MODEL.survey, bind(POPULATION, MODEL.survey)),
        frequentist.fit(MODEL)._fitted,
    )
    found = []
    for one in (target, pooling.pooled(MODEL, target, (MEAN,), fitted.beta[0], fitted.phi)):
        summary = sums.Sums(one.census, MODEL.survey, fitted.beta[0])
        predictor = predictor_for(
            Setup(GroupEffects(MODEL, one), summary, "reml", "full"), fitted, MODEL.survey.y[None]
        )
        found.append(
            [predictor.means.ravel(), mse.analytic(predictor, mse.terms(predictor)).ravel()]
        )
    np.testing.assert_allclose(found[1][0], found[0][0], rtol=1e-3)
    np.testing.assert_allclose(found[1][1], found[0][1], rtol=0.015)


def test_clusters_that_share_a_covariance_give_the_same_estimates_and_nearly_the_same_sums(
    monkeypatch,
):
    fit, census = frequentist.fit(MODEL), bind(POPULATION, MODEL.survey)
    apart = fit.predict(POPULATION).table
    monkeypatch.setattr(sums, "_MOST_BY_CLUSTER", 0)
    pd.testing.assert_frame_equal(fit.predict(POPULATION).table, apart, rtol=1e-10)
    shared = sums.Sums(census, MODEL.survey, fit._fitted.beta[0])
    assert shared._x_covariance[0].shape == (40, COLUMNS + 1, COLUMNS + 1)
    betas = np.random.default_rng(0).multivariate_normal(fit.beta, fit.beta_cov, 20)
    target = Target.of(MODEL.survey, census)
    fast, exact = (target.by_row(one.at(betas).total) for one in (shared, shared.for_any_beta()))
    np.testing.assert_allclose(fast, exact, rtol=4e-4)
    far = fit._fitted.beta + 30 * (betas - fit._fitted.beta)
    assert not shared._failing(betas).any() and shared._failing(far).all()


def test_the_stand_in_touches_the_likelihood_and_serves_only_where_it_stays_close(monkeypatch):
    monkeypatch.setattr(stand_in, "_COSTLY", 0)
    prior = PriorModel(model_of(CENSUS, step=3), {"beta": bayessae.priors.Normal(0, 1)})
    phi, likelihood = np.array([0.03, 0.1, 0.25]), prior.likelihood
    held = likelihood.with_coefficients_held(phi[None], prior.statistics)
    exact = likelihood.evaluate(phi[None], prior.statistics, restricted=True, score=True).score[0]
    np.testing.assert_allclose(kernels.value_and_score(phi, *held)[1], exact, rtol=1e-7)
    assert stand_in.stand_in(prior) is not None
    assert stand_in.stand_in(PriorModel(model_of(CENSUS[CENSUS["area"] < 5]), None)) is None


@pytest.mark.slow
@pytest.mark.pymc
def test_nuts_on_the_stand_in_agrees_with_the_exact_engine(monkeypatch):
    monkeypatch.setattr(stand_in, "_COSTLY", 0)
    model = model_of(CENSUS, step=3)
    fast, exact = (
        bayessae.fit(model, engine=one, draws=3000, seed=1).summary() for one in ("pymc", "exact")
    )
    assert stand_in.stand_in(PriorModel(model, None)) is not None
    assert (abs(fast["mean"] - exact["mean"]) < 0.06 * exact["sd"]).all()
    np.testing.assert_allclose(fast["sd"], exact["sd"], rtol=0.05)


@pytest.mark.parametrize("restricted", [False, True])
def test_a_wide_design_has_the_compiled_kernels_likelihood(restricted, monkeypatch):
    model = model_of(CENSUS.sample(frac=0.7, random_state=0), step=6).with_context(CENSUS)
    phi = model.variances.space.components(model.variances.starts())
    phi = np.vstack([phi, -phi[:1]])
    y = model.likelihood.statistics(
        model.survey.y[None] * np.arange(1, len(phi) + 1)[:, None, None]
    )
    found = []
    for wide in (False, True):
        monkeypatch.setattr(type(model.likelihood), "is_wide", wide, raising=False)
        at = model.likelihood.evaluate(phi, y, restricted=restricted, score=True)
        found.append([at.loglik, at.score[:-1], at.beta[:-1], at.beta_root[:-1]])
    assert {one.products is None for one in model.likelihood._wide[None]._parts} == {False, True}
    for narrow, wide in zip(*found, strict=True):
        np.testing.assert_allclose(wide, narrow, rtol=1e-7, atol=1e-9)


@pytest.mark.pymc
def test_nuts_sees_the_same_density_when_a_wide_likelihood_is_kept_apart(monkeypatch):
    from bayessae.posterior.pymc_models import CompiledDensity

    prior, points = PriorModel(MODEL, None), np.array([[-3.0, -1, 0], [-2, -1.5, -0.5]])
    density = CompiledDensity(prior)
    usual = [density.with_data(prior)(one) for one in points]
    monkeypatch.setattr(type(MODEL.likelihood), "is_wide", True)
    apart = [density.with_data(prior)(one) for one in points]
    assert apart[1][0] - apart[0][0] == pytest.approx(usual[1][0] - usual[0][0])
    np.testing.assert_allclose([one[1] for one in apart], [one[1] for one in usual], rtol=1e-6)


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_select_takes_the_steps_that_refitting_every_candidate_would(criterion, monkeypatch):
    rng, survey = np.random.default_rng(1), CENSUS[CENSUS["cluster"] % 40 == 0]
    of_areas = {name: rng.normal(size=40)[survey["area"]] for name in ("a", "b")}
    survey = survey.assign(**of_areas, kind=rng.choice(list("pqr"), len(survey)))
    formula = "log(y) ~ x5 + x8 + x10 * kind + x11 + a + b"
    model = bayessae.TwoFold(formula, survey, area="area", cluster="cluster")
    fast = frequentist.select(model, criterion=criterion).path
    monkeypatch.setattr(
        selection, "_least_changes", lambda *given: dict.fromkeys(given[2], -np.inf)
    )
    pd.testing.assert_frame_equal(fast, frequentist.select(model, criterion=criterion).path)
    assert len(fast) > 3
