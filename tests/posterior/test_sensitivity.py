"""How far the prior decides the estimates, against fits under the changed priors."""

import html
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support.country import CENSUS, model_of, no_warning
from support.designs import example

import bayessae
import comparisons
from bayessae import EstimationWarning, InputError
from bayessae.posterior.prior_model import PriorModel
from bayessae.priors import LKJ, Exponential, HalfNormal, InverseGamma, Normal

AREAS = example("fay-herriot", areas=10).model()
UNITS = example("nested", log=True)
TIGHT = {"var_area": Exponential(0.005, upper=3)}


def fit(model=AREAS, priors=None, draws=8000, seed=1):
    return bayessae.fit(model, engine="exact", priors=priors, draws=draws, seed=seed)


def under(sensitivity, change):
    return sensitivity.table[sensitivity.table["prior"] == change].reset_index(drop=True)


def assert_as_refit(found, refit, usual):
    """An interval's end has an error of 2.7 standard errors over the root of the draws."""
    noise = refit.table["se"] * np.sqrt(3 / len(refit.draws))
    moved = 0
    for name, factor in (("estimate", 1), ("lower", 3), ("upper", 3)):
        assert ((found[name] - refit.table[name]).abs() <= 4 * factor * noise).all(), name
        moved = max(moved, ((refit.table[name] - usual.table[name]).abs() / factor / noise).max())
    assert moved > 5, "the change of prior is too slight to test anything"


def test_weights_agree_with_fits_under_the_prior_to_a_power():
    def with_power(power, seed):
        return fit(
            priors={"var_area": Exponential(0.005 / power, upper=3)}, draws=40_000, seed=seed
        )

    posterior = with_power(1, seed=1)
    found, usual = posterior.sensitivity(), posterior.predict()
    for change, power in (("weaker", 0.8), ("stronger", 1.25)):
        assert_as_refit(under(found, change), with_power(power, seed=2).predict(), usual)


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        (HalfNormal(0.5, upper=3), lambda v: stats.halfnorm.logpdf(v**0.5, scale=0.5)),
        (InverseGamma(3, 0.4), lambda v: stats.invgamma.logpdf(v, 3, scale=0.4)),
    ],
)
def test_the_power_is_of_the_density_that_the_user_gave(prior, density):
    priors = {"var_area": prior, "beta": {"x": Normal(2, 0.3)}}
    draws = fit(priors=priors, draws=20)._draws
    found = PriorModel(AREAS, priors).log_prior_as_given(draws.scaled, draws.beta)
    expected = density(draws.theta[:, 0]) + stats.norm.logpdf(draws.beta[:, 1], 2, 0.3)
    assert np.ptp(found - expected) < 1e-9


@pytest.mark.parametrize("upper", [0.03, 0.4])
def test_a_bound_is_judged_by_a_fit_with_twice_the_bound(upper):
    posterior = fit(priors={"var_area": Exponential(5, upper=upper)})
    with pytest.warns(EstimationWarning, match="The prior decides"):
        found = posterior.sensitivity()
    refit = fit(priors={"var_area": Exponential(5, upper=2 * upper)}, seed=2).predict()
    assert_as_refit(under(found, "wider bounds"), refit, posterior.predict())
    assert under(found, "wider bounds")["decides"].any()
    assert not under(found, "weaker")["decides"].any()


def test_a_prior_too_tight_for_its_powers_to_show_is_set_against_the_default():
    posterior = fit(priors={"var_area": Exponential(1e-5, upper=3)}, draws=2000)
    found = posterior.sensitivity()
    assert not under(found, "weaker")["decides"].any() and under(found, "default")["decides"].all()
    assert_as_refit(under(found, "default"), fit(draws=2000, seed=2).predict(), posterior.predict())


def test_a_power_of_the_prior_of_a_correlation_is_that_of_its_density():
    model = example("shared").model()
    draws = fit(model, draws=20)._draws
    flat, narrow = (
        PriorModel(model, {"error_correlation": LKJ(eta)}).log_prior_as_given(
            draws.scaled, draws.beta
        )
        for eta in (1, 4)
    )
    correlation = model.variances.named(draws.theta)["error_correlation"]
    assert np.ptp(narrow - flat - 3 * np.log(1 - correlation**2)) < 1e-9


def test_a_large_survey_does_not_lean_on_the_default_prior():
    posterior = fit(model_of(weights="weight"), draws=250)
    with no_warning():
        found = posterior.sensitivity(CENSUS, indicators=["mean", "gini"], by=["district", "all"])
    assert not found.table["decides"].any() and "decides no estimate of the mean" in str(found)
    assert len(found.table) == 3 * 2 * (CENSUS["district"].nunique() + 1)
    assert len(found.plot().axes) == 4


def test_medians_move_as_medians():
    priors = {"var_area": Exponential(0.005, upper=1)}
    posterior = fit(UNITS.model(), priors, draws=2500)
    found = under(posterior.sensitivity(UNITS.census, point="median"), "weaker")
    priors = {"var_area": Exponential(0.005 / 0.8, upper=1)}
    refit = fit(UNITS.model(), priors, 2500, 2).predict(UNITS.census, point="median").table
    assert ((found["estimate"] - refit["estimate"]).abs() <= 0.08 * refit["se"] + 1e-9).all()


@pytest.mark.parametrize("priors", [TIGHT, {"var_area": HalfNormal(5, upper=100)}])
def test_the_report_and_the_verdict_say_when_the_prior_decides(priors, tmp_path):
    model = example("fay-herriot", areas=30).model()
    comparison = comparisons.compare(model, priors=priors, engine="exact", draws=500, seed=1)
    comparison.to_html(tmp_path / "report.html")
    page = html.unescape((tmp_path / "report.html").read_text("utf-8"))
    decides = priors is TIGHT
    assert ("The estimates that it decides" in page) == decides
    assert ("The prior decides no" in page) != decides
    assert any("The prior decides" in one for one in comparison._review.doubts) == decides
    assert comparison.verdict != "publish" or not decides


def test_a_saved_posterior_keeps_what_it_needs_and_an_older_one_says_so(tmp_path):
    priors = {**TIGHT, "beta": {"x": Normal(0, 1)}, "scale": 2}
    posterior = fit(priors=priors, draws=100)
    posterior.save(tmp_path / "posterior.nc")
    loaded = bayessae.load(tmp_path / "posterior.nc")
    assert loaded.sensitivity().table.equals(posterior.sensitivity().table)
    old = bayessae.load(next((Path(__file__).parents[1] / "formats").glob("*spatial-rates.nc")))
    with pytest.raises(InputError, match="saved by an earlier release"):
        old.sensitivity()
