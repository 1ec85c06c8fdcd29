"""Counts beyond their limits, wrong arguments and users' failing functions are refused by name."""

import inspect

import numpy as np
import pytest
from support.designs import example
from support.traces import made_up_trace

import bayessae
import comparisons
import frequentist
from bayessae import InputError
from bayessae.laws import Law
from bayessae.models.base import Model
from comparisons import Bayes, Frequentist, Scenario, coverage

DATA = example("nested")
MODEL, HUGE = DATA.model(), 10**9


def predict(**options):
    return frequentist.fit(MODEL).predict(DATA.census, seed=1, **options)


def study(**options):
    return coverage(Scenario.named("nested-lognormal"), **{"replicates": 2, "jobs": 1} | options)


@pytest.mark.parametrize(
    ("call", "count"),
    [
        (lambda: predict(mse="bootstrap", replicates=HUGE), "replicates"),
        (lambda: predict(indicators="gini", simulations=HUGE), "simulations"),
        (lambda: Frequentist(replicates=10**6, simulations=10**6), "replicates × simulations"),
        (lambda: comparisons.validate(MODEL, DATA.census, folds=HUGE), "folds"),
        (lambda: bayessae.fit(MODEL, tune=HUGE), "tune"),
        (lambda: bayessae.fit(MODEL, draws=10, chains=10**5), "chains"),
        (lambda: bayessae.fit(MODEL, draws=5 * 10**6), "draws × chains"),
        (lambda: study(methods="direct", replicates=2 * 10**6), "replicates"),
        (lambda: study(methods=Bayes(draws=HUGE)), "draws"),
        (lambda: bayessae.errors.check_jobs(HUGE), "jobs"),
        (lambda: Scenario.named("nested-error", areas=HUGE), "areas × n"),
        (lambda: Scenario.named("two-fold-lognormal", size=10**6), "areas × clusters × size"),
        (lambda: Scenario.named("rates", side=10**5), "side × side"),
    ],
)
def test_a_count_beyond_its_limit_is_refused_at_once(call, count):
    with pytest.raises(InputError, match=f"{count}, at .* exceed the limit of"):
        call()


def test_replicates_for_the_mse_alone_count_against_the_limit(monkeypatch):
    monkeypatch.setattr("bayessae.results.estimates.MAX_DRAWN_VALUES", 100)
    with pytest.raises(InputError, match="20 replicates of 12 values exceed the limit"):
        predict(mse="bootstrap", replicates=20)


@pytest.mark.parametrize("name", [name for name in Model.kinds if name in bayessae.__all__])
def test_a_models_wrong_arguments_are_named(name):
    kind = getattr(bayessae, name)
    assert "area" in inspect.signature(kind).parameters
    for keywords, message in (({"aera": "a"}, "'aera'. Did you mean 'area'"), ({}, "missing")):
        with pytest.raises(InputError, match=message) as caught:
            kind("y ~ x", DATA.sample, **keywords)
        assert isinstance(caught.value, TypeError)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bayessae.NestedError("y ~ x", DATA.sample, cluster="c"), "It is for TwoFold"),
        (lambda: bayessae.Multivariate(None, DATA.sample, area="area"), "takes a list"),
        (lambda: predict(replicate=10), "Did you mean 'replicates'"),
        (lambda: Scenario("mine", lambda rng: None), "Use Scenario.named"),
        (lambda: bayessae.indicators.custom("gini"), "takes a function"),
        (lambda: bayessae.indicators.custom(np.std, limits=1), "two numbers"),
        (lambda: study(indicators={"odd": lambda y: y[:, 0]}), "'odd'.*IndexError"),
    ],
)
def test_other_wrong_calls_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda y: y[:, 0], "1-D array.*IndexError"),
        (lambda y, line: y.mean(), "TypeError.*line"),
        (lambda y: None, "one number for an area, not None"),
        (lambda y: "3", "one number"),
        (lambda y: y[y > 1], "one number"),
    ],
)
def test_a_faulty_indicator_is_named(function, message):
    with pytest.raises(InputError, match=f"indicator 'mine'.*{message}"):
        predict(indicators={"mine": function}, replicates=39, simulations=2)


def test_a_whole_number_for_one_area_does_not_round_the_others():
    indicator = bayessae.indicators.custom(lambda y: max(0, y.mean()))
    assert indicator.compute(np.array([[-1.0], [0.5]]), None).tolist() == [0, 0.5]


class Failing(Law):
    def draw(self, predictor, rng):
        return rng.poison(predictor)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ({"simulate": lambda mu: mu}, "simulate failed with TypeError"),
        ({"simulate": lambda *_: "high"}, "what simulate returned"),
        ({"new_effects": lambda *_: 1 / 0}, "new_effects failed with ZeroDivisionError"),
        ({"new_effects": lambda *_: {}}, "what new_effects returned"),
        ({"law": Failing}, "Failing.draw failed with AttributeError"),
        ({"law": Law}, "must define draw"),
    ],
)
def test_the_failing_code_of_a_users_model_is_named(code, message):
    with pytest.raises(InputError, match=message):
        bayessae.from_pymc(MODEL, made_up_trace(MODEL, 10), **code).predict(DATA.census)
