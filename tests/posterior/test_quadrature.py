import numpy as np
import pytest
from scipy import stats
from support.dense import Written
from support.designs import KINDS, example
from support.monte_carlo import assert_mean
from support.reference import Case, needs_reference

import bayessae
import frequentist
from bayessae import EstimationWarning, InputError, Population, Priors, priors
from bayessae.data.census.population import bind
from bayessae.integration.effects import GroupEffects
from bayessae.posterior.prior_model import PriorModel
from bayessae.posterior.quadrature import Quadrature
from bayessae.targets.target import Target

HBSAE = Priors(var_area=priors.Power(0), var_error=priors.Power(-2))


@needs_reference
@pytest.mark.parametrize(("size", "suffix"), [("N", ""), (None, "_no_fpc")])
def test_hbsae(size, suffix):
    case = Case("hb_iowa_corn")
    posterior = bayessae.fit(case.model(), engine="exact", priors=HBSAE, draws=25_000, seed=1)
    draws = posterior.predict(Population.from_means(case.population, size=size)).draws
    mean, variance = (
        list(case.expected[f"posterior_{k}{suffix}"].values()) for k in ("mean", "variance")
    )
    assert_mean(draws, mean)
    assert_mean((draws - mean) ** 2, variance)


def test_the_grid_integrates_to_hbsaes_variance_ratio():
    model = bayessae.NestedError(
        "corn ~ corn_pixels + soybean_pixels", bayessae.datasets.iowa()[0], area="county"
    )
    prior = PriorModel(model, HBSAE)
    scaled, weights = Quadrature(prior).nodes()
    assert weights @ np.divide(*prior.theta(scaled).T) == pytest.approx(0.69525, rel=1e-4)


@pytest.mark.parametrize("kind", ["two-fold", "shared", "fay-herriot", "rao-yu"])
def test_draws_match_importance_sampling_from_the_prior(kind):
    model = example(kind, areas=6).model()
    prior, rng, count = PriorModel(model, None), np.random.default_rng(0), 200_000
    theta = prior.theta({a.component.name: a.draw(a.numbers, rng, count) for a in prior.attached})
    phi = model.variances.space.components(theta)
    loglik = model.likelihood.evaluate(phi, prior.statistics, restricted=True).loglik
    weights = np.exp(loglik - loglik.max()) / np.exp(loglik - loglik.max()).sum()
    mean = weights @ theta
    error = np.sqrt(weights**2 @ (theta - mean) ** 2)
    assert_mean(
        bayessae.fit(model, engine="exact", draws=5000, seed=1)._draws.theta, mean, slack=3 * error
    )


@pytest.mark.parametrize("kind", KINDS)
def test_effects_have_their_conditional_distribution(kind):
    data = example(kind, areas=6)
    fit, count = frequentist.fit(data.model()), 20_000
    written, model = Written(data, fit), fit.model
    target = Target.of(model.survey, bind(data.census, model.survey))
    world = fit._fitted.take(np.zeros(count, int))
    draws = GroupEffects(model, target).draw(
        world.beta, world.phi, model.survey.y[None], np.random.default_rng(0)
    )
    keys = ["area", *{"two-fold": ["cluster"], "rao-yu": ["year"]}.get(kind, [])]
    places = (
        written.frame.reset_index(drop=True)
        .drop_duplicates([*keys, "response"])
        .sort_values(keys, kind="stable")
        .index
    )
    prior = written.effects(written.theta)[places]
    gain = prior[:, written.sampled] @ np.linalg.inv(written.v(written.theta))
    mean = gain @ (written.y - written.x[written.sampled] @ fit.beta)
    errors = draws.reshape(count, -1) - mean
    assert_mean(errors, 0, errors=4.5)
    assert_mean(
        errors[:, :, None] * errors[:, None],
        prior[:, places] - gain @ prior[:, written.sampled].T,
        errors=4.5,
    )


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        (priors.Exponential(2, 9), lambda v: stats.expon(scale=2).pdf(v)),
        (priors.InverseGamma(3, 2), lambda v: stats.invgamma(3, scale=2).pdf(v)),
        (priors.Power(0.5, 9), np.sqrt),
        (priors.HalfNormal(2), lambda v: stats.halfnorm(scale=2).pdf(v**0.5) / v**0.5),
        (priors.HalfStudentT(3, 2, 9), lambda v: stats.t(3, scale=2).pdf(v**0.5) / v**0.5),
        (priors.HalfCauchy(2, 9), lambda v: stats.halfcauchy(scale=2).pdf(v**0.5) / v**0.5),
    ],
    ids=lambda value: type(value).__name__,
)
def test_prior_densities_and_draws(prior, density):
    one = PriorModel(example("nested").model(), {"var_area": prior}).attached[0]
    edges = np.linspace(0.5, 8, 3001)
    found = np.exp(one.log_density(edges / one.numbers[0], one.numbers))
    np.testing.assert_allclose(found / found[0], density(edges) / density(edges[0]))
    draws = one.value(one.draw(one.numbers, np.random.default_rng(0), 20_000), one.numbers)
    assert draws.max() <= prior.upper
    assert_mean(draws[(draws > 0.5) & (draws < 8)], np.average(edges, weights=found), slack=0.002)


def test_partial_correlations_give_the_lkj_distribution():
    sample = example("unstructured").sample.assign(
        a=lambda d: np.sin(9 * d["y"]), b=lambda d: np.cos(9 * d["w"])
    )
    model = bayessae.Multivariate([f"{name} ~ x" for name in "ywab"], sample, area="area")
    prior, rng = PriorModel(model, None), np.random.default_rng(0)
    scaled = {
        a.component.name: a.draw(a.numbers, rng, (20_000, *a.component.shape))
        for a in prior.attached
    }
    matrices = model.variances.named(prior.theta(scaled))["area_cov"]
    sd = np.sqrt(np.einsum("bkk->bk", matrices))
    # Under LKJ(η) in r dimensions every correlation has variance 1/(2η + r − 1).
    assert_mean((matrices / sd[:, None] / sd[:, :, None]) ** 2, np.where(np.eye(4), 1, 1 / 7))


def test_a_normal_prior_on_beta_matches_the_dense_marginal():
    data = example("nested")
    fit, mean, sd = frequentist.fit(data.model()), np.array([2, 0, 0]), np.array([0.1, 0.3, 5])
    given = {name: priors.Normal(m, s) for name, m, s in zip(fit.beta.index, mean, sd, strict=True)}
    prior, written = PriorModel(fit.model, {"beta": given}), Written(data, fit)
    thetas, x = np.array([[0.2, 0.3], [1.0, 0.1]]), written.x[written.sampled]
    found = prior.likelihood.evaluate(thetas, prior.statistics, restricted=True)
    dense = [
        stats.multivariate_normal(x @ mean, written.v(t) + x * sd**2 @ x.T).logpdf(written.y)
        for t in thetas
    ]
    assert np.diff(found.loglik) == pytest.approx(np.diff(dense))
    solved = np.linalg.solve(written.v(thetas[0]), x)
    covariance = np.linalg.inv(x.T @ solved + np.diag(sd**-2))
    np.testing.assert_allclose(found.beta[0], covariance @ (solved.T @ written.y + mean / sd**2))
    np.testing.assert_allclose(found.beta_root[0] @ found.beta_root[0].T, covariance)


def test_priors_are_printed_and_doubts_are_warned_of():
    model = example("nested", log=True).model()
    posterior = bayessae.fit(model, engine="exact", priors={"scale": 1}, seed=1)
    assert "Exponential(mean=2, upper=5)" in repr(posterior) and posterior.notes == ()
    for options, message in (
        ({"priors": Priors(var_area=priors.HalfCauchy(1))}, "no upper bound"),
        ({"priors": Priors(scale=0.01)}, "leans on its prior's upper bound"),
        ({"draws": 50}, "effective sample size is only 200"),
    ):
        with pytest.warns(EstimationWarning, match=message):
            bayessae.fit(model, engine="exact", seed=1, **options)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("unstructured", {}, "Use engine='pymc'"),
        ("nested", {"priors": {"var_area": priors.Power(-1)}}, "improper"),
        ("nested", {"priors": {"var_cluster": priors.Power(0)}}, "no var_cluster"),
        ("nested", {"priors": {"var_aera": priors.Power(0)}}, "Did you mean 'var_area'"),
        ("nested", {"priors": {"var_area": 3}}, "variance prior"),
        ("nested", {"priors": {"beta": {"z": priors.Normal(0, 1)}}}, "no coefficient 'z'"),
        ("nested", {"draws": 10**9}, "exceed the limit"),
    ],
)
def test_bad_requests(kind, options, message):
    with pytest.raises(InputError, match=message):
        bayessae.fit(example(kind).model(), engine="exact", **options)
