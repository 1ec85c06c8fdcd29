"""Shrunken context: its algebra against full matrices, and its promises against simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.linalg import block_diag
from support.dense import Written
from support.designs import KINDS, UNIT_LEVEL, example
from support.monte_carlo import Simulation, assert_mean

import bayessae
import frequentist
from bayessae.data.groups import Groups
from bayessae.indicators import poverty_rate
from bayessae.models.precision import Precision
from bayessae.posterior import exact
from bayessae.posterior.prior_model import PriorModel
from frequentist import mse
from frequentist.parameters import uncertainty


def table_for(data):
    """Two measures of each area. Area 0 is unsampled, and lies far out in the second."""
    areas = (data.sample if data.census is None else data.census)["area"].unique()
    values = np.random.default_rng(5).normal(size=(len(areas), 2))
    values[0, 1] = 3.5
    return pd.DataFrame(values, columns=["light", "rain"]).assign(area=areas)


def with_context(data):
    return data.model().with_context(data.census, covariates=table_for(data))


def scaled(values, sampled):
    held = values.clip(values[sampled].min(), values[sampled].max(), axis=1)
    unit = held.std(ddof=0) * np.sqrt(held.shape[1])
    beyond = (values - held) / unit
    length = np.sqrt((beyond**2).sum(axis=1)).clip(lower=1)
    return (held - held.mean()) / unit, beyond.div(length, axis=0)


class WrittenWithContext(Written):
    def __init__(self, data, fit):
        super().__init__(data, fit)
        self.theta = fit._fitted.theta[0].copy()
        if data.kind == "shared":
            self.theta[:3] = [
                fit.variances[name] for name in ("var_area", "var_error", "error_correlation")
            ]
        frame = self.frame.assign(q=self.x[:, 2] if data.census is not None else 0)
        units = frame[frame["response"] == "y"]
        blocks = []
        if data.census is not None:
            blocks.append(("area", ["x", "q", "z"] if data.kind == "two-fold" else ["x", "q"]))
        if data.kind == "two-fold":
            blocks.append((["area", "cluster"], ["x", "q"]))
        units = units.merge(table_for(data))
        self.matrices = []
        for keys, columns in [*blocks, ("area", ["light", "rain"])]:
            groups = units.groupby(keys)
            parts = scaled(groups[columns].mean(), groups["sampled"].any())
            of_units = pd.concat(parts, axis=1).to_numpy()[frame.groupby(keys).ngroup()]
            for name in frame["response"].unique():
                own = of_units * (frame["response"] == name).to_numpy()[:, None]
                self.matrices.append(own @ own.T)

    def total(self, theta):
        own, added = np.split(theta, [-len(self.matrices)])
        return super().total(own) + np.tensordot(added, self.matrices, 1)

    def restricted_loglik(self, theta):
        v, x = self.v(theta), self.x[self.sampled]
        information = x.T @ np.linalg.solve(v, x)
        residuals = self.y - x @ np.linalg.solve(information, x.T @ np.linalg.solve(v, self.y))
        loglik = stats.multivariate_normal(cov=v).logpdf(residuals)
        return loglik + (x.shape[1] * np.log(2 * np.pi) - np.linalg.slogdet(information)[1]) / 2


def written_for(kind, method="reml", **options):
    data = example(kind, areas=10 if kind in UNIT_LEVEL else 25, **options)
    fit = frequentist.fit(with_context(data), method=method)
    return data, fit, WrittenWithContext(data, fit)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("kind", [one for one in KINDS if one != "shared"])
def test_for_a_given_shrinkage_everything_equals_the_general_model(kind, method):
    data, fit, written = written_for(kind, method)
    error = uncertainty(fit.model, fit._fitted, method)
    jacobian = fit.model.variances.space.derivatives(fit._fitted.theta)[0][0]
    bias = np.linalg.lstsq(jacobian.T, error.directions[0, -2])[0]
    general = written.general().fit(
        method=method, theta=written.theta, covariance=error.covariance[0], bias=bias
    )
    assert general.loglik == pytest.approx(fit.loglik, abs=1e-8)
    np.testing.assert_allclose(general.beta, fit.beta, rtol=1e-7)
    np.testing.assert_allclose(general.beta_cov, fit.beta_cov, rtol=1e-6, atol=1e-12)
    for by in (None, "region"):
        fast = fit.predict(data.census, by=by)
        weights = written.weights(fast.table, by or "area")
        dense = general.predict(weights @ written.x, weights)
        columns = ["estimate", "mse", "lower", "upper"]
        np.testing.assert_allclose(fast.table[columns], dense.table[columns], 1e-4, 1e-7)
        terms = ["g1", "g2", "g3"]
        np.testing.assert_allclose(fast.terms[terms], dense.terms[terms], 1e-4, 1e-8)


@pytest.mark.parametrize("kind", ["two-fold", "shared", "fay-herriot"])
def test_the_fit_is_the_mode_of_the_dense_likelihood_with_the_prior_of_log_tau(kind):
    _, fit, written = written_for(kind)
    count, scale = len(written.matrices), 0.5 if kind == "fay-herriot" else 0.1
    residual = np.resize(fit.model.variances.residual, count)

    def objective(theta):
        tau = np.sqrt(theta[-count:])
        prior = stats.halfnorm.logpdf(tau, scale=scale * np.sqrt(residual)) + np.log(tau)
        return written.restricted_loglik(theta) + prior.sum()

    assert fit.converged and not fit.boundary
    assert written.restricted_loglik(written.theta) == pytest.approx(fit.loglik)
    slopes = optimize.approx_fprime(written.theta, objective, 1e-6 * written.theta)
    np.testing.assert_allclose(slopes * written.theta, 0, atol=1e-4)


def test_the_information_is_the_dense_one_and_the_priors():
    _, fit, written = written_for("two-fold")
    inverse, theta = np.linalg.inv(written.v(written.theta)), written.theta
    slopes = [inverse @ (written.v(theta + step) - written.v(theta)) for step in np.eye(len(theta))]
    information = np.einsum("aij,bji->ab", slopes, slopes) / 2
    information += block_diag(np.zeros((3, 3)), np.diag(0.5 / theta[3:] ** 2))
    found = uncertainty(fit.model, fit._fitted, "reml").covariance[0]
    np.testing.assert_allclose(np.linalg.inv(found), information, rtol=1e-4)


def test_residuals_and_the_terms_effects_are_the_dense_ones():
    data, fit, written = written_for("two-fold")
    model, inverse = fit.model, np.linalg.inv(written.v(written.theta))
    residuals = written.y - written.x[written.sampled] @ fit.beta.to_numpy()
    order = model.survey.rows
    residuals, inverse = residuals[order], inverse[np.ix_(order, order)]
    levels = Precision(model, fit._fitted.phi).standardised(residuals[None, :, None])
    for level, member in (("unit", np.arange(len(order))), ("area", model.survey.area)):
        z = np.eye(member.max() + 1)[member]
        expected = z.T @ inverse @ residuals / np.sqrt(np.diag(z.T @ inverse @ z))
        np.testing.assert_allclose(levels[level].ravel(), expected, atol=1e-9)

    table = table_for(data).set_index("area")
    columns = scaled(table, table.index != "a000")[0].loc[data.sample["area"][order]]
    effects = fit.variances["var_covariates"] * columns.T @ (inverse @ residuals) / np.sqrt(2)
    np.testing.assert_allclose(fit.context.set_index("term")["effect"][effects.index], effects)
    before = frequentist.fit(data.model()).variances["var_area"]
    note = f"area variance from {before:#.4g} to {fit.variances['var_area']:#.4g}"
    assert note in " ".join(str(fit).split()) and fit.context["term"][0] in " ".join(fit.notes)


@pytest.mark.parametrize("scale", ["log(y)", "boxcox(y, 0.000001)"])
def test_a_skewed_mean_and_a_rate_have_the_contexts_variance_too(scale):
    data = example("nested", log=True, areas=10)
    model = bayessae.NestedError(f"{scale} ~ x + kind", data.sample, area="area")
    fit = frequentist.fit(model.with_context(data.census, covariates=table_for(data)))
    written = WrittenWithContext(data, fit)
    total, seen = written.total(written.theta), written.sampled
    gain = total[:, seen] @ np.linalg.inv(written.v(written.theta))
    mean = written.x @ fit.beta.to_numpy()
    mean += gain @ (written.y - mean[seen])
    variance = np.diag(total - gain @ total[seen]).clip(1e-30)
    units = data.census.assign(
        mean=np.exp(mean + variance / 2), rate=stats.norm.cdf(np.log(2), mean, np.sqrt(variance))
    )
    options = {"bias_correction": "none", "replicates": 39, "seed": 1}
    found = fit.predict(data.census, indicators=["mean", poverty_rate(2)], **options).table
    expected = units.groupby("area")[["mean", "rate"]].mean()
    np.testing.assert_allclose(found["estimate"], expected.to_numpy().ravel(), 2e-3, 1e-9)


@pytest.mark.parametrize("kind", ["two-fold", "unstructured"])
def test_drawn_effects_have_the_dense_covariance_before_and_after_the_sample(kind):
    data, fit, written = written_for(kind)
    world, rng = Simulation(fit, data.census, 4000), np.random.default_rng(1)
    keys = ["area", "cluster" if kind == "two-fold" else "area", "response"]
    frame = written.frame.assign(response=written.frame["response"] == "w")
    first = frame.groupby(list(dict.fromkeys(keys))).head(1).sort_values(keys).index.to_numpy()
    own = written.theta[: -len(written.matrices)]
    prior = written.total(written.theta) - written.errors(own)
    gain = prior[:, written.sampled] @ np.linalg.inv(written.v(written.theta))
    after = prior - gain @ prior[written.sampled]
    before = fit.model.structure.draw_effects(world.world.phi, world.target.groups, rng)[1]
    for drawn, covariance in (
        (before, prior),
        (world.effects.draw_deviations(world.world.phi, rng), after),
    ):
        drawn = drawn.reshape(len(drawn), -1)
        products = drawn[:, :, None] * drawn[:, None]
        assert_mean(products, covariance[np.ix_(first, first)], errors=5)


@pytest.mark.parametrize("log", [False, True])
def test_the_mse_is_that_of_simulated_populations(log):
    data = example("nested", log=log, areas=40)
    fit = frequentist.fit(with_context(data))
    world = Simulation(fit, data.census, 1500)
    predictor = world.empirical()
    estimated = np.einsum("bakk->ba", mse.analytic(predictor, mse.terms(predictor)))
    errors = (predictor.means - world.truth)[..., 0]
    scale = estimated.mean(axis=0)
    areas = np.column_stack([np.arange(40) == 0, np.arange(40) > 2])
    ratios = (errors**2 - estimated) / np.where(scale > 0, scale, 1) @ areas / areas.sum(axis=0)
    assert_mean(ratios, 0, slack=0.08)
    assert_mean(errors @ areas / areas.sum(axis=0), 0, slack=0.01)


def test_draws_without_a_grid_agree_with_those_from_one(monkeypatch):
    data = example("nested", areas=25)
    prior = PriorModel(data.model().with_context(data.census), None)
    on_grid = exact.draw(prior, 3000, np.random.default_rng(0))
    monkeypatch.setattr(exact, "MOST_ON_A_GRID", 2)
    weighted = exact.draw(prior, 3000, np.random.default_rng(1))
    for name, drawn in on_grid.items():
        for end in np.quantile(drawn, [0.05, 0.5, 0.95]):
            assert_mean(1.0 * (weighted[name] < end) - (drawn < end), 0, errors=4.5)


def test_the_posterior_covers_when_the_truth_comes_from_its_prior():
    data, rng = example("two-fold", areas=14), np.random.default_rng(0)
    model, priors = with_context(data), {"scale": 0.2}
    fit, prior, held = frequentist.fit(model), PriorModel(model, priors), []
    for seed in range(30):
        scaled_values = {
            one.component.name: one.draw(one.numbers, rng, 1) for one in prior.attached
        }
        drawn = fit._fitted.take(slice(None))
        vars(drawn)["phi"] = prior.theta(scaled_values)
        world = Simulation(frequentist.Fit(model, "reml", (), drawn), data.census, 1, seed=seed)
        posterior = bayessae.fit(
            model.with_response(world.y[0]), engine="exact", priors=priors, draws=100, seed=seed
        )
        table = posterior.predict(data.census, level=0.8).table.drop(index=2)
        truth = np.delete(world.truth[0, :, 0], 2)
        held.append(((table["lower"] < truth) & (truth < table["upper"])).mean())
    assert_mean(held, 0.8, errors=3)


def test_context_costs_nothing_for_each_row_of_the_census():
    data = example("nested")
    census, model = bayessae.Population(data.census), data.model()
    wide = model.with_context(census, covariates=table_for(data))
    read = census._bound[1]
    frequentist.fit(wide).predict(census)
    assert census._bound[1] is read and {cells.x.shape[1] for cells in read.store} == {3}
    assert Groups.of_survey(wide.survey).context.within.shape == (11, 4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["two-fold", "shared"])
def test_nuts_and_the_hierarchical_model_agree_with_the_exact_engine(kind):
    import pymc as pm

    data = example(kind, areas=20)
    model = data.model().with_context(data.census)
    with bayessae.pymc_model(model, marginalize=False) as mine:
        assert {"context", "var_area_means" + "[y]" * (kind == "shared")} <= set(mine.named_vars)
        trace = pm.sample(1500, chains=2, target_accept=0.95, progressbar=False, random_seed=1)
    expected = bayessae.fit(model, engine="exact", seed=1).predict(data.census).table
    for posterior in (bayessae.fit(model, seed=1), bayessae.from_pymc(model, trace, seed=1)):
        assert not any("does not use" in note for note in posterior.notes)
        found = posterior.predict(data.census).table
        assert (abs(found["estimate"] - expected["estimate"]) <= 0.15 * expected["se"] + 1e-9).all()
        np.testing.assert_allclose(found["se"], expected["se"], rtol=0.1, atol=1e-9)
