"""The hierarchical model as a PyMC user meets it, and area estimates from their traces."""

import numpy as np
import pandas as pd
import pytest
from support.designs import KINDS, example
from support.monte_carlo import assert_mean
from support.reference import Case, needs_reference
from support.traces import exact_trace, made_up_trace

import bayessae
from bayessae import EstimationWarning, InputError, Population, priors
from bayessae.posterior.arviz_bridge import convergence
from comparisons import Scenario, coverage

pytestmark = pytest.mark.pymc
DATA = example("two-fold", log=True)
INDICATORS = ["mean", bayessae.indicators.poverty_rate(3), "gini"]


def sample(built, **options):
    import nutpie

    compiled = nutpie.compile_pymc_model(built)
    return nutpie.sample(
        compiled, chains=4, seed=1, target_accept=0.9, progress_bar=False, **options
    )


def normal(mu, draw, units, rng):
    return rng.normal(mu, np.sqrt(draw["var_error"]))


def assert_same_estimates(one, other):
    """Within Monte Carlo error, in the means and in the shares below the other's interval ends."""
    varies = (other.table["se"] > 1e-9).to_numpy()
    for end in (None, "lower", "upper"):
        if end is None:
            a, b = (pd.DataFrame(result.draws[:, varies]) for result in (one, other))
        else:
            ends = other.table[end].to_numpy()
            a, b = (pd.DataFrame(1.0 * (r.draws <= ends)[:, varies]) for r in (one, other))
        sizes = [
            convergence(pd.DataFrame(r.draws[:, varies]), 4).iloc[:, 1:].min(axis=1)
            for r in (one, other)
        ]
        error = np.sqrt(a.var() / sizes[0] + b.var() / sizes[1])
        assert ((a.mean() - b.mean()).abs() <= 4.5 * error).all()


@pytest.mark.parametrize("kind", KINDS)
def test_mu_and_y_observed_follow_the_rows_of_the_data(kind):
    import pymc as pm

    data = example(kind, log=True)
    model = data.model(data.sample.sample(frac=1, random_state=0))
    built = bayessae.pymc_model(model, marginalize=False, priors={"beta": priors.Normal(0, 1)})
    rows = model.data.loc[list(built.coords["observation"])]
    assert rows.equals(model.data.dropna(subset="y"))
    observed = built["y_observed"].get_value().reshape(len(rows), -1)
    np.testing.assert_allclose(observed[:, 0], np.log(rows["y"]))
    assert built.named_vars_to_dims["mu"] == built.named_vars_to_dims["y"]
    assert all(built.named_vars_to_dims.get(v.name) for v in built.free_RVs if v.ndim)

    names = ["mu", "beta", *(effect.name for effect in model.structure.effects)]
    drawn = dict(
        zip(
            names,
            pm.draw([built[n] for n in names], random_seed=1, mode="FAST_COMPILE"),
            strict=True,
        )
    )

    def at(name, dim, labels):
        return drawn[name][pd.Index(built.coords[dim]).get_indexer(labels)].reshape(len(rows), -1)

    columns = rows.assign(Intercept=1, **{"kind[T.q]": rows.get("kind") == "q"})
    expected = at("area_effect", "area", rows["area"])[:, 0]
    for name, value in zip(built.coords["coefficient"], drawn["beta"], strict=True):
        if not name.startswith("w: "):
            expected = expected + value * columns[name.removeprefix("y: ")].to_numpy(dtype=float)
    if kind == "two-fold":
        expected += at(
            "cluster_effect", "cluster", rows["area"] + ":" + rows["cluster"].astype(str)
        )[:, 0]
    if kind == "rao-yu":
        year = pd.Index(built.coords["time"]).get_indexer(rows["year"].astype(str))
        expected += at("time_effect", "area", rows["area"])[np.arange(len(rows)), year]
    np.testing.assert_allclose(drawn["mu"].reshape(len(rows), -1)[:, 0], expected)


def test_prior_predictive_checks_work_or_name_the_improper_prior():
    import pymc as pm

    model, proper = example("nested").model(), {"beta": priors.Normal(0, 1)}

    def draw(given):
        with bayessae.pymc_model(model, marginalize=False, priors=given):
            return pm.sample_prior_predictive(20, random_seed=1)

    assert draw(proper)["prior_predictive"]["y"].sizes["observation"] == len(model.data)
    with pytest.raises(InputError, match=r"beta is flat for Intercept, kind.*priors="):
        draw({"beta": {"x": priors.Normal(0, 1)}})
    with pytest.raises(InputError, match=r"prior of var_area.* is improper"):
        draw(proper | {"var_area": priors.Power(0)})
    assert not bayessae.pymc_model(model, marginalize=False, likelihood=False).observed_RVs
    with pytest.raises(InputError, match="needs marginalize=False"):
        bayessae.pymc_model(model, likelihood=False)


@pytest.mark.slow
def test_second_derivatives_match_finite_differences():
    built = bayessae.pymc_model(example("nested").model())
    point = {name: value - 0.7 for name, value in built.initial_point().items()}
    slope = built.compile_dlogp(mode="FAST_COMPILE")
    expected = [
        (slope(point | {name: value + 1e-5}) - slope(point | {name: value - 1e-5})) / 2e-5
        for name, value in point.items()
    ]

    found = built.compile_d2logp(negate_output=False, mode="FAST_COMPILE")(point)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_the_unchanged_hierarchical_model_agrees_with_fit():
    data = example("two-fold", log=True, areas=15)
    model = data.model()
    trace = sample(bayessae.pymc_model(model, marginalize=False))
    theirs, ours = bayessae.from_pymc(model, trace, seed=1), bayessae.fit(model, seed=1)
    parameters = [pd.DataFrame(np.hstack([p._draws.beta, p._draws.theta])) for p in (theirs, ours)]
    errors = [one.std() / np.sqrt(convergence(one, 4)["ess_bulk"]) for one in parameters]
    assert ((parameters[0].mean() - parameters[1].mean()).abs() < 4 * np.hypot(*errors)).all()
    own = bayessae.from_pymc(model, trace, simulate=normal, seed=1)
    for by in (None, "region"):
        expected = ours.predict(data.census, indicators=INDICATORS, by=by)
        for posterior in (theirs, own):
            assert_same_estimates(
                posterior.predict(data.census, indicators=INDICATORS, by=by), expected
            )
    with pytest.raises(InputError, match="another order"):
        bayessae.from_pymc(data.model(data.sample.sample(frac=1, random_state=0)), trace)


@pytest.mark.parametrize("kind", ["unstructured", "shared", "rao-yu"])
def test_vectors_of_effects_reach_their_own_responses_and_periods(kind):
    import pymc as pm

    data = example(kind)
    model = data.model()
    built = bayessae.pymc_model(model, marginalize=False, priors={"beta": priors.Normal(0, 1)})
    names = [one.name for one in [built["beta"], *built.deterministics]]
    drawn = pm.draw([built[name] for name in names], 10, random_seed=1, mode="FAST_COMPILE")
    trace = {name: values[None] for name, values in zip(names, drawn, strict=True)}
    if kind == "rao-yu":
        result, rows = bayessae.from_pymc(model, trace).predict(), data.sample["y"].notna()
        np.testing.assert_allclose(result.draws[:, rows], trace["mu"][0])
        return
    posterior = bayessae.from_pymc(model, trace, simulate=lambda mu, *_: mu)
    result = posterior.predict(Population(data.sample, sample="unlinked"))
    means = [pd.DataFrame(mu).groupby(data.sample["area"]).mean() for mu in trace["mu"][0]]
    np.testing.assert_allclose(result.draws, np.reshape(means, (10, -1)))


def test_sampled_effects_come_from_the_trace_and_the_others_are_fresh():
    model, seen = DATA.model(), []
    trace = made_up_trace(model, 500)

    def record(mu, draw, units, rng):
        x = np.column_stack([units["x"] * 0 + 1, units["x"], units["kind"] == "q", units["z"]])
        effects = pd.Series(mu - x @ draw["beta"]).groupby([units["area"], units["cluster"]])
        assert effects.std().max() < 1e-9
        seen.append(effects.first())
        return mu

    bayessae.from_pymc(model, trace, simulate=record, seed=1).predict(DATA.census)
    drawn, flat = pd.concat(seen, axis=1).T, trace.stack(sample=["chain", "draw"])
    area = flat["area_effect"].sel(area="a001").to_numpy()
    cluster = flat["cluster_effect"].sel(cluster="a001:0").to_numpy()
    np.testing.assert_allclose(drawn["a001", 0], area + cluster)
    assert_mean((drawn["a001", 1] - area) ** 2, 0.2)
    assert_mean(drawn["a000", 0] ** 2, 0.4)
    assert_mean(drawn["a000", 0] * drawn["a000", 1], 0.2)


@pytest.mark.parametrize("form", ["frame", "csv", "cells"])
def test_simulate_gets_each_units_own_columns_and_observed_values_count(form, tmp_path):
    census = DATA.census.assign(extra=DATA.census.groupby(["area", "cluster"]).ngroup() / 50)
    population = census.sample(frac=1, random_state=0)
    if form == "csv":
        population.to_csv(population := tmp_path / "census.csv", index=False)
    elif form == "cells":
        census = pd.concat([census, census[~census["sampled"]]])
        population = Population(population.assign(units=2 - population["sampled"]), count="units")

    def fixed(mu, draw, units, rng):
        return units["extra"] + units["cluster"] * (units["kind"] == "q") + 0 * draw["gamma"]

    model = DATA.model()
    trace = made_up_trace(model, 10, gamma=([], 0, 1))
    table = (
        bayessae.from_pymc(model, trace, simulate=fixed, columns="extra").predict(population).table
    )
    values = census["y"].where(census["sampled"], np.exp(fixed(0, {"gamma": 0}, census, None)))
    np.testing.assert_allclose(table["estimate"], values.groupby(census["area"]).mean())
    with pytest.raises(InputError, match=r"asked for 'extra'.*columns="):
        bayessae.from_pymc(model, trace, simulate=fixed).predict(population)


def test_a_trace_is_read_by_label_and_by_position_only_with_a_note():
    model = DATA.model()
    trace = made_up_trace(model)
    expected = bayessae.from_pymc(model, trace, seed=1).predict(DATA.census).table
    shuffled = trace.isel(area=slice(None, None, -1), coefficient=[2, 0, 3, 1]).transpose(
        ..., "chain"
    )
    plain = bayessae.from_pymc(model, {k: v.to_numpy() for k, v in trace.items()}, seed=1)
    assert any("no area labels" in note for note in plain.notes)
    for posterior in (bayessae.from_pymc(model, shuffled, seed=1), plain):
        pd.testing.assert_frame_equal(posterior.predict(DATA.census).table, expected)


def test_what_a_trace_lacks_is_named():
    model = DATA.model()
    trace = made_up_trace(model)
    for broken, message in (
        (trace.drop_vars(["var_cluster", "area_effect"]), "lacks var_cluster, area_effect"),
        (trace.drop_vars("var_error"), "lacks var_error"),
        (trace.isel(area=slice(1, None)), "for the area a001"),
        (trace.assign(var_area=-trace["var_area"]), "var_area holds negative"),
        (trace.assign(var_error=trace["area_effect"] ** 2), "must have shape"),
        (trace.assign(beta=trace["beta"] * np.nan), "beta holds missing"),
        ("trace.nc", "what pm.sample returns"),
    ):
        with pytest.raises(InputError, match=message):
            bayessae.from_pymc(model, broken)
    for function, message in (
        (lambda *_: 1, "a value for each unit"),
        (lambda mu, *_: mu * np.nan, "missing"),
    ):
        with pytest.raises(InputError, match=message):
            bayessae.from_pymc(model, trace, simulate=function).predict(DATA.census)
    areas = example("fay-herriot").model()
    with pytest.raises(InputError, match="no units to simulate"):
        bayessae.from_pymc(areas, made_up_trace(areas), simulate=normal)


def test_doubtful_traces_draw_warnings():
    import xarray as xr

    model = DATA.model()
    trace = exact_trace(model, 1000)
    assert not bayessae.from_pymc(model, trace).notes
    diverging = xr.Dataset({"diverging": trace["var_area"] > trace["var_area"].quantile(0.99)})
    for doubtful, message in (
        (trace.assign(beta=trace["beta"] + 0.2 * trace["chain"]), "disagree on Intercept"),
        (trace.assign(area_effect=trace["area_effect"] + trace["chain"]), "on area_effect"),
        (trace.isel(draw=slice(100)), "effective sample size"),
        (trace.assign(gamma=trace["var_area"]), "has gamma, which prediction does not use"),
        (trace.assign(var_area_scaled=0 * trace["var_area"] + 0.92), "leans on its prior's upper"),
        (xr.DataTree.from_dict({"posterior": trace, "sample_stats": diverging}), "divergence"),
    ):
        with pytest.warns(EstimationWarning) as said:
            bayessae.from_pymc(model, doubtful)
        assert message in " ".join(str(one.message) for one in said)


@pytest.mark.parametrize("simulate", [None, lambda mu, draw, units, rng: mu + draw["gamma"]])
def test_a_users_posterior_is_saved_without_its_code(simulate, tmp_path):
    model, path = DATA.model(), tmp_path / "posterior.nc"
    trace = made_up_trace(model, gamma=([], 0, 1)).drop_vars(["var_error"] if simulate else [])
    posterior = bayessae.from_pymc(model, trace, simulate=simulate, seed=1)
    assert "gamma" in posterior.summary().index and "your model" in repr(posterior)
    posterior.save(path)
    loaded = bayessae.load(path, simulate=simulate)
    pd.testing.assert_frame_equal(*(p.predict(DATA.census).table for p in (loaded, posterior)))
    with pytest.raises(InputError, match="simulate="):
        bayessae.load(path, simulate=None if simulate else normal)


@pytest.mark.parametrize("name", ["nested-error", "two-fold-lognormal", "schools", "fay-herriot"])
def test_a_users_model_runs_in_a_study_and_cannot_see_the_truth(name):
    def mine(model, population):
        if population is not None:
            columns = set(population.data)
            assert columns >= {*model.survey.design.covariates} and not columns & {
                *model.response_names
            }
        simulate = normal if name in ("two-fold-lognormal", "schools") else None
        return bayessae.from_pymc(model, made_up_trace(model, 10), simulate=simulate).predict(
            population
        )

    study = coverage(Scenario.named(name), methods=[mine], replicates=2, seed=1, jobs=1)
    assert not study.summary["failures"].any(), study.notes
    assert study.summary["intervals"].item() > 20


def assert_near(draws, expected, allowed):
    """The posterior median is within a share of a standard deviation of the reference value."""
    draws = draws.to_numpy().reshape(4000, -1)
    gaps = np.abs(np.median(draws, axis=0) - expected) / draws.std(axis=0)
    assert gaps.max() < allowed, gaps


@needs_reference
@pytest.mark.slow
def test_unequal_error_variances_recover_nlme():
    """Fourteen areas leave var_area to its prior, so this one holds it near nlme's value."""
    import pymc as pm

    case = Case("unequal_errors")
    model = bayessae.NestedError(case.spec["formula"], case.data, area="domain.ID")
    height, expected = model.data["mean.canopy.ht"].to_numpy() / 100, case.expected
    given = {"var_area": priors.InverseGamma(100, 100 * expected["var_area"])}
    with bayessae.pymc_model(model, priors=given, marginalize=False, likelihood=False) as mine:
        sigma = mine["var_error"] ** 0.5 * pm.math.exp(pm.Normal("gamma", 0, 2) * height)
        pm.Normal("y", mine["mu"], sigma, observed=mine["y_observed"], dims="observation")
    draws = sample(mine)["posterior"]
    assert_near(draws["beta"], list(expected["beta"].values()), 0.15)
    assert_near(draws["area_effect"], list(expected["area_effects"].values()), 0.15)
    assert_near(draws["gamma"], 100 * expected["delta"], 0.25)
    assert_near(draws["var_error"], expected["var_error"], 0.25)


@needs_reference
@pytest.mark.slow
def test_a_binary_response_recovers_glmer():
    import pymc as pm

    case = Case("logistic_mixed")
    frame, expected = pd.read_csv(case.data), case.expected
    formula = "poor ~" + case.spec["formula"].split("~")[1]
    model = bayessae.NestedError(formula, frame.eval("poor = eqIncome < 10900"), area="district")
    given = {"var_area": priors.HalfNormal(2)}
    with bayessae.pymc_model(model, priors=given, marginalize=False, likelihood=False) as mine:
        pm.Bernoulli("y", logit_p=mine["mu"], observed=mine["y_observed"], dims="observation")
    draws = sample(mine)["posterior"]
    assert_near(draws["beta"], list(expected["beta"].values()), 0.25)
    sd = draws["beta"].std(["chain", "draw"])
    np.testing.assert_allclose(sd, list(expected["beta_se"].values()), rtol=0.1)
    assert_near(draws["var_area"], expected["var_area"], 0.5)
    effects = draws["area_effect"].sel(area=list(expected["area_effects"]))
    assert_near(effects, list(expected["area_effects"].values()), 0.3)
