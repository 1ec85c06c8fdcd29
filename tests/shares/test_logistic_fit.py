"""The logistic likelihood and its fit, against other software and plain sums on a grid."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import approx_fprime
from support.monte_carlo import assert_mean
from support.people import dense_loglik, dense_shares, model_of, people, sampled
from support.reference import Case, cases, needs_reference

import bayessae
import frequentist
from bayessae import EstimationWarning, InputError, Population

pytestmark = pytest.mark.filterwarnings("ignore::bayessae.EstimationWarning")
EVERYONE = people()
SURVEY, CENSUS = sampled(EVERYONE)
BOTH = pytest.mark.parametrize("clustered", [False, True])


def _reference_model(case):
    data, (left, right) = pd.read_csv(case.data), case.spec["formula"].split("~")
    data["yes"] = data["successes"] if "trials" in data else data.eval(left.strip()[2:-1])
    roles = {name: case.spec[name] for name in ("area", "cluster", "trials") if name in case.spec}
    kind = bayessae.TwoFold if "cluster" in roles else bayessae.NestedError
    return kind(f"logit(yes) ~ {right}", data, **roles)


@needs_reference
@cases("logistic_mixed", "logistic_vietnam", "binomial_*")
def test_the_fit_and_its_shares_are_lme4s(name):
    case = Case(name)
    fit = frequentist.fit(_reference_model(case))

    def named(values):
        return values.set_axis(values.index.str.replace(" / ", "/"))

    case.check("beta", named(fit.beta))
    case.check("var_area", fit.variances["var_area"])
    case.check("loglik", fit.loglik)
    case.check("area_effects", fit.area_effects)
    assert list(fit.variances) == ["var_area"] and fit.method == "ml"
    if case.population is None:
        case.check("beta_se", named(fit.summary()["se"][:-1]))
        return
    case.check("beta_cov", fit.beta_cov)
    census = pd.read_csv(case.population)
    linked = Population(census, count=case.spec.get("count"), sample=case.spec["sample"])
    table = fit.predict(linked, mse="naive", interval="wald").table.set_index("area")
    case.check("eb", table["estimate"])
    case.check("eb_conditional_var", table["mse"])
    assert table["n"].sum() == sum(case.expected["n"].values())
    if "trials" in case.spec:  # Its population lacks the sample.
        sample = pd.read_csv(case.data).rename(columns={"trials": "count"})
        census = pd.concat([census, sample[sample["area"].isin(census["area"])][list(census)]])
    unlinked = Population(census, count=case.spec.get("count"), sample="unlinked")
    table = fit.predict(unlinked, mse="naive", interval="wald").table.set_index("area")
    case.check("eb_unlinked", table["estimate"])


@needs_reference
@cases("logistic_two_fold_*")
def test_the_two_fold_fit_is_that_by_quadrature(name):
    case = Case(name)
    fit, expected = frequentist.fit(_reference_model(case)), case.spec["by_quadrature"]
    np.testing.assert_allclose(fit.beta, list(expected["beta"].values()), atol=1e-4)
    found = [*fit.variances.values(), fit.loglik]
    wanted = [expected[key] for key in ("var_area", "var_cluster", "loglik")]
    np.testing.assert_allclose(found, wanted, atol=1e-4)


@BOTH
def test_the_fit_is_the_maximum_of_a_plain_sum(clustered):
    fit = frequentist.fit(model_of(SURVEY, clustered))
    point = np.r_[fit.beta, list(fit.variances.values())]

    def loglik(at):
        return dense_loglik(SURVEY, at[:3], *at[3:])

    assert fit.loglik == pytest.approx(loglik(point), abs=1e-5) and point[3:].min() > 0.01
    np.testing.assert_allclose(approx_fprime(point, loglik, 1e-6), 0, atol=2e-3)


@BOTH
def test_shares_and_their_variances_are_plain_sums(clustered):
    fit = frequentist.fit(model_of(SURVEY, clustered))
    unlinked = Population(CENSUS, sample="unlinked")
    found = fit.predict(unlinked, mse="naive", interval="wald").table
    mean, variance = dense_shares(SURVEY, CENSUS, fit.beta.to_numpy(), *fit.variances.values())
    np.testing.assert_allclose(found["estimate"], mean, atol=1e-6)
    np.testing.assert_allclose(found["mse"], variance, rtol=1e-4)
    assert found["lower"].min() >= 0


@BOTH
def test_drawn_effects_follow_their_exact_distribution(clustered):
    """With few cases and wide effects it is far from normal, and its mean far from its mode."""
    survey = sampled(people(intercept=-3.5), share=0.3)[0]
    likelihood = model_of(survey, clustered).logistic
    coefficients, theta = likelihood.regression.start, np.array([2.0, 1.5][: 1 + clustered])
    nodes, count = likelihood.expand(coefficients, likelihood.sds(theta)).nodes, 4000
    batch = np.tile(coefficients, (count, 1)), np.tile(theta, (count, 1))
    drawn = likelihood.draw_effects(*batch, np.random.default_rng(0))
    total = drawn["area_effect"][:, likelihood.survey.group_area] + drawn.get("cluster_effect", 0)
    for power in (1, 2):
        exact = np.vecdot(nodes.chances, np.log(nodes.factors) ** power)
        assert_mean(total[..., 0] ** power, exact, slack=0.01 * power)
        assert_mean((total[..., 0] ** power).mean(axis=1), exact.mean(), slack=0.01 * power)


def test_counts_are_their_single_units():
    keys = ["area", "cluster", "female", "age"]
    counts = SURVEY.groupby(keys, as_index=False).agg(y=("y", "sum"), n=("y", "size"))
    units, counted = (frequentist.fit(m) for m in (model_of(SURVEY), model_of(counts, trials="n")))
    pd.testing.assert_frame_equal(counted.predict(CENSUS).table, units.predict(CENSUS).table)
    pd.testing.assert_frame_equal(*(frequentist.direct(f.model).table for f in (counted, units)))
    assert counted.loglik > units.loglik + 1


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"y": lambda d: d["y"] + 1}, {}, "0 and 1, or of true and false.*such as 2"),
        ({"y": lambda d: d["y"] / 2}, {}, "such as 0.5"),
        ({"y": 3, "n": 2}, {"trials": "n"}, "the larger of the two"),
        ({"n": 1.5}, {"trials": "n"}, "whole numbers"),
        ({"n": 10**6}, {"trials": "n"}, "Weights go in weights="),
        ({"n": 1}, {"trials": "n", "formula": "y ~ age"}, "must start with logit"),
        ({"y": 0}, {}, "0 for every sampled unit"),
        ({"area": 1}, {}, "cannot identify"),
        ({}, {"formula": "logit(y) ~ C(area)"}, "cannot identify"),
        ({"cluster": 1}, {"clustered": True}, "cannot identify"),
    ],
)
def test_bad_input_is_refused(change, options, message):
    with pytest.raises(InputError, match=message):
        frequentist.fit(model_of(SURVEY.assign(**change), **options))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"indicators": "gini"}, "has no Gini"),
        ({"interval": "kubokawa"}, "normal errors"),
        ({"mse": "double-bootstrap"}, "normal errors"),
    ],
)
def test_what_a_share_does_not_have_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        frequentist.fit(model_of(SURVEY)).predict(CENSUS, **options)


def test_a_linear_model_of_a_yes_or_no_names_the_logistic_one():
    with pytest.warns(EstimationWarning, match=r"logit\(y\)"):
        frequentist.fit(model_of(SURVEY, formula="y ~ age"))


def test_separation_is_named_and_held_back():
    survey = SURVEY.assign(y=SURVEY["y"] * (SURVEY["age"] < 4))
    model = model_of(survey, formula="logit(y) ~ female + I(age == 4)")
    with pytest.warns(EstimationWarning, match=r"For some values of I\(age == 4\)[^,]*, every"):
        fit = frequentist.fit(model)
    assert fit.converged and -8 < fit.beta.iloc[-1] < -2
    for one in (fit, bayessae.fit(model, engine="exact", draws=250, seed=1)):
        table = one.predict(CENSUS, subgroups="age").table.query("age == 4 and N > 20")
        assert table["estimate"].max() < 0.06 and table["upper"].min() > 0
    assert not model_of(SURVEY).logistic.separated


@pytest.mark.parametrize(
    ("right", "without_case", "named"),
    [
        ("tenure + age", "tenure == 'other'", "tenure = 'other' (all 0)"),
        ("tenure + age", "tenure == 'renter'", "tenure = 'renter' (all 0)"),
        ("0 + tenure", "tenure == 'other'", "tenure = 'other' (all 0)"),
        ("factor(age) + female", "age == 0", "age = 0 (all 0)"),
        ("female + age", "female == 0", "female = 0 (all 0)"),
        ("tenure * female", "tenure == 'other'", "tenure = 'other' (all 0)"),
        (
            "tenure * female",
            "tenure == 'other' and female == 0",
            "tenure = 'other' and female = 0 (all 0)",
        ),
    ],
)
def test_separation_names_the_category_also_if_it_is_the_baseline(right, without_case, named):
    survey = SURVEY.assign(tenure=np.resize(["other", "owner", "renter"], len(SURVEY)))
    survey["y"] *= ~survey.eval(without_case)
    notes = frequentist.fit(model_of(survey, formula=f"logit(y) ~ {right}")).notes
    assert any(note.startswith(f"For {named}, every") for note in notes)


def test_areas_that_each_give_one_answer_are_named_as_the_cause():
    with pytest.warns(EstimationWarning, match="not converge.*all give one answer"):
        frequentist.fit(model_of(SURVEY.assign(y=SURVEY["area"] % 2)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"interval": "bootstrap", "replicates": 38}, "at least 39 replicates"),
        ({"interval": "bootstrap", "replicates": 99, "level": 0.99}, "at least 199 replicates"),
        ({"mse": "bootstrap", "interval": "wald", "replicates": 50}, "exceed the limit"),
    ],
)
def test_the_bootstrap_has_the_limits_of_the_gaussian_one(options, message, monkeypatch):
    if "limit" in message:
        monkeypatch.setattr("bayessae.results.estimates.MAX_DRAWN_VALUES", 100)
    with pytest.raises(InputError, match=message):
        frequentist.fit(model_of(SURVEY)).predict(CENSUS, **options)


def test_failed_refits_draw_a_warning():
    """With two cases, some replicates have none."""
    survey = SURVEY.assign(y=1 * SURVEY.index.isin(SURVEY.index[[5, 200]]))
    fit = frequentist.fit(model_of(survey, formula="logit(y) ~ 1"))
    with pytest.warns(EstimationWarning, match=r"seed 1: [1-9] of 20 refits failed"):
        fit.predict(CENSUS, mse="bootstrap", interval="wald", replicates=20, seed=1)


@pytest.mark.parametrize("subgroups", [None, "female"])
def test_the_terms_of_a_total_are_in_its_units(subgroups):
    fit = frequentist.fit(model_of(SURVEY, household_size="persons"))
    options = {"indicators": ["mean", "total"], "mse": "naive", "interval": "wald", "seed": 1}
    result = fit.predict(CENSUS, by=["area", "region"], subgroups=subgroups, **options)
    if subgroups:
        assert result.terms is None
    else:
        np.testing.assert_allclose(result.terms["g1"], result.table["mse"])


def test_a_rare_outcome_gives_sound_shares():
    survey, census = sampled(people(1, intercept=-4.8))
    assert 0 < survey["y"].sum() < 10
    with pytest.warns(EstimationWarning, match="has only . units"):
        table = frequentist.fit(model_of(survey)).predict(census).table
    assert table["estimate"].between(0.002, 0.06).all() and (table["upper"] < 0.2).all()
    assert (table["lower"] >= 0).all() and (table["upper"] > table["estimate"]).all()


@settings(max_examples=4)
@given(st.integers(0, 1000), st.sampled_from([1e-3, 1e4]), st.booleans())
def test_order_labels_and_units_change_no_estimate(seed, unit, clustered):
    def changed(frame):
        frame = frame.sample(frac=1, random_state=seed)
        return frame.assign(
            age=unit * (frame["age"] + 1950), area=[f"a{99 - a}" for a in frame.area]
        )

    def shares(survey, census):
        fit = frequentist.fit(model_of(survey, clustered, weights="weight"))
        return fit.predict(census, robust=False, mse="naive", interval="wald").table["estimate"]

    survey = sampled(EVERYONE, of_cases=2)[0]
    other = changed(survey).assign(y=lambda d: d["y"] == 1, weight=lambda d: unit * d["weight"])
    np.testing.assert_allclose(shares(other, changed(CENSUS))[::-1], shares(survey, CENSUS), 1e-5)


def test_yes_and_no_can_change_places():
    yes, no = (frequentist.fit(model_of(SURVEY.assign(y=y))) for y in (SURVEY.y, 1 - SURVEY.y))
    np.testing.assert_allclose(yes.beta, -no.beta, atol=1e-6)
    first, second = (one.predict(CENSUS).table for one in (yes, no))
    np.testing.assert_allclose(first["estimate"], 1 - second["estimate"], atol=1e-7)
    np.testing.assert_allclose(first["se"], second["se"], rtol=0.1)


def test_weights_that_differ_only_between_areas_change_nothing():
    weighted = model_of(SURVEY.assign(weight=1.0 + SURVEY["area"]), weights="weight")
    np.testing.assert_allclose(*(frequentist.fit(m).beta for m in (weighted, model_of(SURVEY))))


def test_units_that_repeat_within_psus_count_once():
    once = SURVEY.assign(psu=np.arange(len(SURVEY)))
    thrice = frequentist.fit(model_of(pd.concat([once] * 3), psu="psu"))
    single = frequentist.fit(model_of(once, psu="psu"))
    np.testing.assert_allclose(thrice.summary(), single.summary(), rtol=0.04, atol=0.005)
