"""Laws and indicators of a user's own: one class each, which then serves everything."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from support.households import census_of, sample_of
from support.monte_carlo import assert_mean

import bayessae
import comparisons
import frequentist
from bayessae import InputError, NestedError
from bayessae.indicators import Average, Indicator, custom, poverty_rate
from bayessae.laws import Bernoulli, Law

CENSUS = census_of(areas=12, size=400).assign(owns=lambda frame: 1 * (frame["w"] > 10))
SAMPLE = sample_of(CENSUS)
MODEL = NestedError("log(y) ~ x", SAMPLE, area="area")
SHARES = NestedError("owns ~ x", SAMPLE, area="area")
BETA, SHAPE, DRAWS = np.array([0.4, 0.6]), 3.0, 1000


class Gamma(Law):
    def draw(self, predictor, rng):
        return rng.gamma(self["shape"], np.exp(predictor) / self["shape"])


class SummedGamma(Gamma):
    resolution = 0.5

    def moments(self, predictor):
        mean, shape = np.exp(predictor), self["shape"]
        return mean, mean**2 / shape, 2 * mean**3 / shape**2

    def below(self, line, predictor):
        return stats.gamma.cdf(line, self["shape"], scale=np.exp(predictor) / self["shape"])


class Rich(Average):
    name, is_share = "rich", True

    def per_unit(self, values):
        return 1.0 * (values >= 5)


class Spread(Indicator):
    name = "spread"

    def compute(self, values, weights):
        return values.std(axis=-1)


def known(model, law):
    """A posterior that is sure of β and of effects of zero, so that only the law is left."""
    ones = np.ones((2, DRAWS // 2))
    trace = {
        "beta": ones[..., None] * BETA,
        "var_area": 1e-12 * ones,
        "area_effect": np.zeros((*ones.shape, len(model.survey.areas))),
        "shape": SHAPE * ones,
    }
    return bayessae.from_pymc(model, trace, law=law, seed=1)


def assert_draws(result, means, variances, by):
    """They are the averages of independent units with these moments."""
    units = pd.DataFrame({"mean": means, "variance": variances}).groupby(CENSUS[by])
    mean, variance = units["mean"].mean().to_numpy(), (units["variance"].mean() / units.size())
    assert_mean(result.draws, mean, slack=2e-3 * mean)
    assert_mean((result.draws - mean) ** 2, variance.to_numpy(), slack=0.02 * variance.to_numpy())


WHOLE_CENSUS = bayessae.Population(CENSUS, sample="unlinked")
PREDICTOR = BETA[0] + BETA[1] * CENSUS["x"]


@pytest.mark.parametrize("by", ["area", "region"])
@pytest.mark.parametrize("law", [Gamma, SummedGamma])
def test_a_law_gives_the_areas_their_distribution_with_or_without_single_units(law, by):
    posterior, options = known(MODEL, law), {"by": None if by == "area" else by}
    mean = np.exp(PREDICTOR)
    assert_draws(posterior.predict(WHOLE_CENSUS, **options), mean, mean**2 / SHAPE, by)
    poor = stats.gamma.cdf(1, SHAPE, scale=mean / SHAPE)
    rates = posterior.predict(WHOLE_CENSUS, indicators=poverty_rate(1), **options)
    assert_draws(rates, poor, poor * (1 - poor), by)


def test_a_law_with_moments_simulates_no_unit_of_a_large_area(monkeypatch):
    monkeypatch.setattr(SummedGamma, "draw", None)
    result = known(MODEL, SummedGamma).predict(WHOLE_CENSUS, indicators=["mean", poverty_rate(1)])
    assert result.table["se"].gt(0).all()


def test_bernoulli_shares_are_counts_and_a_benchmark_keeps_them_in_range():
    posterior, chance = known(SHARES, Bernoulli), expit(PREDICTOR)
    result = posterior.predict(WHOLE_CENSUS)
    assert_draws(result, chance, chance * (1 - chance), "area")
    assert not any("from_pymc" in note for note in result.notes)
    table = posterior.predict(WHOLE_CENSUS, benchmark=0.97).table
    assert table["estimate"].mean() == pytest.approx(0.97)
    assert table["estimate"].max() < 1 and table["upper"].max() <= 1


def test_a_law_serves_cells_other_indicators_and_the_report(tmp_path):
    posterior = known(MODEL, Gamma)
    cells = CENSUS.assign(x=CENSUS["x"].round()).value_counts(["area", "region", "x"])
    cells = bayessae.Population(cells.reset_index(), count="count", sample="unlinked")
    indicators, levels = ["total", "gini", Rich()], ["area", "region"]
    comparison = comparisons.compare(posterior, cells, indicators=indicators, by=levels)
    assert set(comparison.estimates) == {"direct", "bayes"}
    totals = comparison.estimates["bayes"].table.query("indicator == 'total'")
    assert np.ptp(totals.groupby("level")["estimate"].sum()) < 1e-6
    comparison.to_html(tmp_path / "report.html")
    comparison.to_excel(tmp_path / "estimates.xlsx")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Gamma" in page and "ich of y" in page


def test_a_saved_posterior_asks_for_its_law(tmp_path):
    posterior, path = known(MODEL, Gamma), tmp_path / "posterior.nc"
    posterior.save(path)
    again = bayessae.load(path, law=Gamma).predict(WHOLE_CENSUS)
    pd.testing.assert_frame_equal(again.table, posterior.predict(WHOLE_CENSUS).table)
    with pytest.raises(InputError, match="Give the same one again"):
        bayessae.load(path)
    with pytest.raises(InputError, match="made with the law Gamma"):
        bayessae.load(path, law=Bernoulli)


def test_what_a_law_cannot_do_is_refused():
    class Unfinished(Gamma):
        resolution = 1.0

    class Misspelt(Law):
        def draw(self, predictor, rng):
            return rng.gamma(self["form"], np.exp(predictor))

    class Endless(Law):
        def draw(self, predictor, rng):
            return np.full(predictor.shape, np.nan)

    with pytest.raises(InputError, match="must define moments and below"):
        known(MODEL, Unfinished)
    with pytest.raises(InputError, match="subclass of"):
        known(MODEL, "gamma")
    with pytest.raises(InputError, match="robust=True corrects normal errors"):
        known(MODEL, Gamma).predict(CENSUS, robust=True)
    with pytest.raises(InputError, match=r"Misspelt asks for 'form'.* has .*shape"):
        known(MODEL, Misspelt).predict(CENSUS)
    with pytest.raises(InputError, match=r"Endless\.draw returned values that are missing"):
        known(MODEL, Endless).predict(CENSUS)


@pytest.mark.parametrize("robust", [False, True])
def test_an_average_is_served_like_the_poverty_rate_that_it_mirrors(robust):
    model = NestedError("log(y) ~ x", SAMPLE, area="area", weights="weight")
    comparison = comparisons.compare(
        model,
        CENSUS,
        indicators={"rich": Rich(), "poor": poverty_rate(5)},
        by=["area", "region"],
        robust=robust,
        engine="exact",
        draws=250,
        replicates=59,
        seed=1,
    )
    for name, result in comparison.estimates.items():
        rich, poor = (result.table[result.table["indicator"] == one] for one in ("rich", "poor"))
        gaps = np.abs(rich["estimate"].to_numpy() + poor["estimate"].to_numpy() - 1)
        assert (gaps <= (1e-12 if name == "direct" else 0.3 * poor["se"])).all(), name
        assert rich["lower"].min() >= 0 and rich["upper"].max() <= 1
    held = comparison.fit.predict(CENSUS, indicators=Rich(), benchmark=0.3, replicates=39, seed=1)
    assert held.table["estimate"].mean() == pytest.approx(0.3)


def test_an_indicator_class_equals_the_same_function():
    fit, options = frequentist.fit(MODEL), {"by": "region", "replicates": 39, "simulations": 4}
    own, plain = (
        fit.predict(CENSUS, indicators=one, seed=1, **options).table
        for one in (Spread(), custom(np.std, name="spread"))
    )
    pd.testing.assert_frame_equal(own, plain)
