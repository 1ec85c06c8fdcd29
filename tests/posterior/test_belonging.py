"""A trace must be of the model, its survey and its law, whatever the sampler has kept of them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from support.country import warned
from support.designs import example
from support.traces import exact_trace

import bayessae
from bayessae import InputError, priors
from bayessae.laws import Bernoulli, Law

pytestmark = pytest.mark.pymc
PROPER = {"beta": priors.Normal(0, 1)}
UNACCOUNTED = "does not account for the survey's responses"


class Poisson(Law):
    def draw(self, predictor, rng):
        return rng.poisson(np.exp(predictor))


def survey(seed=0, labels=range(3, 23)):
    rng, area = np.random.default_rng(seed), np.repeat(np.arange(len(labels)), 12)
    x = rng.normal(size=len(area))
    mu = 1.5 + 0.4 * x + rng.normal(0, 0.4, len(labels))[area]
    columns = {"income": np.exp(mu + rng.normal(0, 0.3, len(x))), "visits": rng.poisson(np.exp(mu))}
    return pd.DataFrame({"area": np.array(labels)[area], "x": x, **columns})


def model_of(left="log(income)", data=None):
    return bayessae.NestedError(f"{left} ~ x", survey() if data is None else data, area="area")


def tree(posterior, **groups):
    return xr.DataTree.from_dict({"posterior": posterior, **groups})


def drawn_from(built, *left_out):
    """Draws of a PyMC model's variables as nutpie.sample keeps them: without any data."""
    import pymc as pm

    kept = [v for v in built.free_RVs + built.deterministics if v.name not in left_out]
    values, dims = pm.draw(kept, 10, random_seed=1, mode="FAST_COMPILE"), built.named_vars_to_dims
    variables = {
        variable.name: (("chain", "draw", *dims.get(variable.name, ())), draws[None])
        for variable, draws in zip(kept, values, strict=True)
    }
    return xr.Dataset(variables, {dim: list(built.coords[dim]) for dim in ("area", "coefficient")})


@pytest.fixture(scope="module")
def sound():
    return exact_trace(model_of())


@pytest.mark.parametrize("left_out", ["", "mu"])
def test_the_posterior_group_alone_ties_a_trace_to_its_responses(left_out):
    built = bayessae.pymc_model(model_of(), marginalize=False, priors=PROPER)
    trace = tree(drawn_from(built, left_out))
    own = bayessae.from_pymc(model_of(), trace)
    assert list(own.summary().index) == ["Intercept", "x", "var_area", "var_error"]
    other = survey().assign(income=survey(1)["income"])
    for model in (model_of("income"), model_of(data=other)):
        with pytest.raises(InputError, match="y_observed is not the survey's response"):
            bayessae.from_pymc(model, trace)
    # A compiled model that is given new responses records those.
    built["y_observed"].set_value(np.log(other["income"].to_numpy()))
    bayessae.from_pymc(model_of(data=other), tree(drawn_from(built, left_out)))


def test_observed_data_is_checked_as_constant_data_is(sound):
    observed = xr.Dataset({"y_observed": ("observation", survey()["income"])})
    with pytest.raises(InputError, match="y_observed is not the survey's response"):
        bayessae.from_pymc(model_of(), tree(sound, observed_data=observed))


def test_a_trace_without_a_record_is_tested_against_the_survey(sound):
    assert UNACCOUNTED not in warned(bayessae.from_pymc(model_of(), tree(sound)))
    for model in (
        model_of("income"),
        model_of(data=survey(1)),
        model_of(data=survey().eval("x = 3 * x")),
        model_of(data=survey().eval("income = income / 10")),
    ):
        with pytest.raises(InputError, match=UNACCOUNTED):
            bayessae.from_pymc(model, tree(sound))
        assert UNACCOUNTED in warned(bayessae.from_pymc(model, sound))


def test_an_error_variance_that_is_not_the_normal_likelihoods_is_refused(sound):
    from_prior = np.random.default_rng(0).lognormal(0, 1.5, sound["var_error"].shape)
    # A likelihood may leave the variance to its prior, or use it as the scale of a t.
    for factor, sign in ((from_prior, "not learned from them"), (0.5, "times the variance")):
        trace = tree(sound.assign(var_error=sound["var_error"] * factor))
        with pytest.raises(InputError, match=rf"{sign}.*simulate= or law="):
            bayessae.from_pymc(model_of(), trace)
        bayessae.from_pymc(model_of(), trace, simulate=lambda mu, *_: mu)


def test_a_law_is_tested_against_the_survey():
    # The true effects and coefficients of the counts are those of the incomes' logarithm.
    trace, model = tree(exact_trace(model_of())), model_of("visits")
    assert UNACCOUNTED not in warned(bayessae.from_pymc(model, trace, law=Poisson))
    assert UNACCOUNTED in warned(bayessae.from_pymc(model, trace, law=Bernoulli))


@pytest.mark.parametrize("kind", ["two-fold", "shared", "fay-herriot", "rao-yu"])
def test_the_true_posterior_of_each_kind_of_model_passes(kind):
    model = example(kind).model()
    assert UNACCOUNTED not in warned(bayessae.from_pymc(model, tree(exact_trace(model, 30))))


def test_a_prior_that_holds_the_variance_down_is_no_cause_for_refusal():
    trace = exact_trace(model_of(), priors={"var_error": priors.InverseGamma(2000, 40)})
    assert UNACCOUNTED in warned(bayessae.from_pymc(model_of(), tree(trace)))


@pytest.mark.parametrize("labels", [range(20), [10, 2, 33, 4], [1.5, 2.0, 7.0, 10.0], list("dcab")])
def test_effects_can_be_looked_up_by_the_surveys_own_labels(labels):
    import pymc as pm

    places, model = pd.Index(labels), model_of(data=survey(labels=labels))

    def looked_up(scale, dims):
        every = scale * np.arange(len(places))
        return every[places.get_indexer(pm.modelcontext(None).coords["area"])]

    options = {"marginalize": False, "priors": PROPER, "effects": {"area_effect": looked_up}}
    trace = drawn_from(bayessae.pymc_model(model, **options))
    found = (trace["area_effect"] / trace["var_area"] ** 0.5).sel(area=list(labels))
    np.testing.assert_allclose(found[0, 0], np.arange(len(places)))
    with pytest.raises(InputError, match="area_effect a prior of its own"):
        bayessae.from_pymc(model, tree(trace))
    bayessae.from_pymc(model, tree(trace), new_effects=lambda *_: None)
    trace["area_effect"] = 0 * trace["area_effect"] + trace["var_area"]
    with pytest.raises(InputError, match="the same in every place"):
        bayessae.from_pymc(model, tree(trace), new_effects=lambda *_: None)


def test_numbered_areas_can_still_be_looked_up_as_text():
    import pymc as pm

    places, model = pd.Index(range(8)).astype(str), model_of(data=survey(labels=range(8)))

    def looked_up(scale, dims):
        return (
            scale
            * pm.Normal("z", shape=8)[places.get_indexer(pm.modelcontext(None).coords["area"])]
        )

    for effects in ({"area_effect": looked_up}, None):
        built = bayessae.pymc_model(model, marginalize=False, effects=effects)
        assert list(built.coords["area"]) == list(places)


def densities_of(trace):
    """Laplace densities on the log scale, with the dimensions of a group."""
    data, beta = survey(), trace["beta"].to_numpy()
    mu = beta[..., :1] + beta[..., 1:] * data["x"].to_numpy()
    mu += trace["area_effect"].sel(area=data["area"].astype(str).tolist()).to_numpy()
    values = stats.laplace.logpdf(np.log(data["income"].to_numpy()), mu, 0.25)
    return xr.DataArray(values, [trace["chain"], trace["draw"], ("observation", data.index)])


def laplace(mu, draw, units, rng):
    return rng.laplace(mu, 0.25)


@pytest.mark.parametrize("scale", ["in its own units", "on the scale of y_observed"])
def test_a_log_likelihood_is_kept_without_observed_data(sound, scale):
    in_units = densities_of(sound) - np.log(survey()["income"].to_numpy())
    given = in_units if "units" in scale else densities_of(sound)
    trace = tree(sound, log_likelihood=given.to_dataset(name="mine"))
    posterior = bayessae.from_pymc(model_of(), trace, simulate=laplace)
    np.testing.assert_allclose(posterior.to_arviz()["log_likelihood"]["income"], in_units)
    assert scale in " ".join(posterior.notes)


@pytest.mark.parametrize("part", [{"draw": slice(40, None, 2)}, {"chain": [1]}])
def test_the_groups_of_a_sliced_trace_line_up(sound, part):
    diverging = (sound["draw"] == 50).broadcast_like(sound["var_area"]).to_dataset(name="diverging")
    densities, kept = densities_of(sound), sound.sel(part)
    trace = tree(kept, sample_stats=diverging, log_likelihood=densities.to_dataset(name="y"))
    posterior = bayessae.from_pymc(model_of(), trace, simulate=laplace)
    found = posterior.to_arviz(survey())
    for group in ("sample_stats", "log_likelihood", "posterior_predictive", "predictions"):
        assert all(found[group][dim].equals(kept[dim]) for dim in ("chain", "draw"))
    assert found["sample_stats"]["diverging"].sel(draw=50).all()
    expected = densities.sel(part) - np.log(survey()["income"].to_numpy())
    np.testing.assert_allclose(found["log_likelihood"]["income"], expected)
    unrelated = tree(kept, sample_stats=diverging.isel(draw=slice(5)))
    assert "sample_stats lacks" in " ".join(bayessae.from_pymc(model_of(), unrelated).notes)


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["normal", "poisson", "gamma", "student"])
def test_only_a_normal_likelihood_from_nutpie_needs_no_law(likelihood):
    import nutpie
    import pymc as pm

    data = survey(labels=np.arange(20.0))
    data["noisy"] = data["x"] + np.random.default_rng(1).standard_t(3, len(data))
    model = model_of({"poisson": "visits", "gamma": "income"}.get(likelihood, "noisy"), data)
    with bayessae.pymc_model(model, marginalize=False, likelihood=False) as mine:
        mu, sd, y = mine["mu"], mine["var_error"] ** 0.5, mine["y_observed"]
        {
            "normal": lambda: pm.Normal("y", mu, sd, observed=y),
            "poisson": lambda: pm.Poisson("y", pm.math.exp(mu), observed=y),
            "gamma": lambda: pm.Gamma("y", 10, 10 / pm.math.exp(mu), observed=y),
            "student": lambda: pm.StudentT("y", nu=3, mu=mu, sigma=sd, observed=y),
        }[likelihood]()
    compiled = nutpie.compile_pymc_model(mine)
    trace = nutpie.sample(compiled, draws=200, chains=2, cores=1, seed=1, progress_bar=False)
    if likelihood == "normal":
        assert UNACCOUNTED not in warned(bayessae.from_pymc(model, trace))
        return
    with pytest.raises(InputError, match=UNACCOUNTED):
        bayessae.from_pymc(model, trace)
    if likelihood == "poisson":
        assert UNACCOUNTED not in warned(bayessae.from_pymc(model, trace, law=Poisson))
