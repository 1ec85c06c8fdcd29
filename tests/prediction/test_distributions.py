"""Poverty, quantiles and Gini from bins, against the simulation of every unit."""

import numpy as np
import pandas as pd
import pytest
from support.monte_carlo import assert_mean

import bayessae
import frequentist
from bayessae import indicators as ind
from bayessae.data.census.population import bind
from bayessae.integration.distributions import Distributions, rows
from bayessae.integration.state import State
from bayessae.integration.summary import Summary
from bayessae.integration.units import Units
from bayessae.targets.target import Target

EVERY = ind.resolve(
    {
        "rate": ind.poverty_rate(2),
        "rare": ind.poverty_rate(0.35),
        "nearly all": ind.poverty_rate(25),
        "gap": ind.poverty_gap(2),
        "severity": ind.poverty_severity(1),
        "median": "median",
        "low": ind.quantile(0.15),
        "gini": "gini",
    }
)


def census_of(sizes=(260, 400, 700)):
    rng, area = np.random.default_rng(0), np.arange(len(sizes)).repeat(sizes)
    frame = pd.DataFrame({"area": area, "cluster": rng.integers(6, size=len(area))})
    frame["x"], frame["members"] = rng.normal(size=len(area)), rng.integers(1, 7, len(area))
    frame["rare"] = 1.0 * ((area == 0) & (frame.index % 5 == 0))
    for name in "yw":
        effects = rng.normal(0, 0.3, (len(sizes), 6))[area, frame["cluster"]]
        frame[name] = np.exp(1 + 0.4 * frame["x"] + effects + rng.normal(0, 0.5, len(area)))
    return frame


def worlds(model, census, count, by=None):
    """Copies of one world whose β is a little off the one that the bins were made at."""
    fit, survey = frequentist.fit(model), model.survey
    target = Target.of(model.survey, bind(census, survey), by)
    beta, law = fit._fitted.beta[0], model.law(fit._fitted.phi)
    effects = np.random.default_rng(0).normal(0, 0.2, (len(target.group_row), survey.y.shape[1]))
    copies = (np.stack([one] * count) for one in (1.05 * beta, effects))
    state = State(*copies, law.take(np.zeros(count, int)), survey.y[None])
    return target, Summary(target, beta, law), state


MODELS = {
    "log": lambda s: bayessae.NestedError("log(y) ~ x", s, area="area"),
    "persons": lambda s: bayessae.NestedError(
        "log(y + 1) ~ x", s, area="area", household_size="members"
    ),
    "box-cox": lambda s: bayessae.TwoFold("boxcox(y, 0.4) ~ x", s, area="area", cluster="cluster"),
    "two responses": lambda s: bayessae.Multivariate(["log(y) ~ x", "w ~ x"], s, area="area"),
}


@pytest.mark.parametrize(("kind", "by"), [*((kind, None) for kind in MODELS), ("persons", "all")])
def test_draws_and_means_match_the_simulation_of_every_unit(kind, by):
    census = census_of()
    target, summary, state = worlds(MODELS[kind](census[::5]), census, 6000, by)
    fast = Distributions(target, summary.bins, EVERY, summary.typical, for_draws=True)
    assert len(fast.rows) >= len(target.size) - 1
    drawn = fast.draw(state, np.random.default_rng(1))
    exact = Units(target, fast.rows).simulate(state, EVERY, np.random.default_rng(2))
    # Only the units' own errors vary here, so this is the approximation at its most exposed.
    sd = exact.std(axis=0)
    assert_mean(drawn - exact, 0, errors=4.5, slack=0.03 * sd + 1e-6)
    squares = [(values - values.mean(axis=0)) ** 2 for values in (drawn, exact)]
    assert_mean(np.subtract(*squares), 0, errors=4.5, slack=0.05 * sd**2 + 1e-8)
    for share in (0.025, 0.975):
        end = np.quantile(exact, share, axis=0, method="nearest")
        # Persons come in lumps, which a continuous draw passes between.
        lump = 0.5 / target.size[fast.rows, None, None] * (np.arange(len(EVERY)) < 3)
        assert_mean(1.0 * (drawn <= end + lump) - (exact <= end + lump), 0, errors=4.5, slack=0.01)

    one = state.take(slice(0, 1))
    poverty, order = (
        Distributions(target, summary.bins, some, summary.typical, for_draws=False)
        for some in (EVERY[:5], EVERY[5:])
    )
    means = [poverty.mean_poverty(one, 0 * one.effects), order.mean_order_statistics(one)]
    # Three points step over the observed values near a quantile. In use, the effects smooth that.
    slack = np.array([0.15 if one.in_units else 0.03 for one in EVERY]) * sd + 1e-6
    assert_mean(exact, np.concatenate(means, -1)[0, fast.rows], errors=4.5, slack=slack)


def test_expected_poverty_from_bins_is_that_of_the_units():
    census = census_of()
    target, summary, state = worlds(MODELS["persons"](census[::5]), census, 1)
    fast = Distributions(target, summary.bins, EVERY[:5], summary.typical, for_draws=False)
    variance = 0.1 + 0 * state.effects
    exact = np.stack([Units(target).expected(state, variance, one) for one in EVERY[:5]], -1)
    np.testing.assert_allclose(fast.mean_poverty(state, variance), exact, rtol=3e-3)


def test_a_quantile_that_falls_on_observed_values_is_exactly_that_value():
    census = census_of((600,))
    census = pd.concat([census, census.assign(area=1)], ignore_index=True)
    sample = census[::2].assign(y=lambda s: s["y"].where(s.index % 3 == 0, 2.7))
    target, summary, state = worlds(MODELS["persons"](sample), census, 20)
    fast = Distributions(target, summary.bins, EVERY[5:6], summary.typical, for_draws=True)
    assert len(fast.rows) == 2 and (fast.draw(state, np.random.default_rng(0)) == 2.7).all()


def test_small_rows_and_poorly_known_rare_categories_are_left_to_single_units():
    census = census_of((600, 600, 100, 6000))
    sample = census[(census.index % 4 == 0) & ((census["rare"] == 0) | (census.index < 30))]
    model = bayessae.NestedError("log(y) ~ x + rare", sample, area="area")
    target, summary, _ = worlds(model, census, 1)
    summary = summary.checked(bayessae.fit(model, engine="exact", draws=250, seed=1)._draws.beta)
    fast = Distributions(target, summary.bins, EVERY[:1], summary.typical, for_draws=True)
    assert fast.rows.tolist() == [1, 3]
    # With a large area beside it, the first area's error is within the tolerance.
    for regions, binned in (("aabb", [1]), ("abba", [0, 1])):
        target = Target.of(model.survey, target.census, dict(enumerate(regions)))
        fast = Distributions(target, summary.bins, EVERY[:1], summary.typical, for_draws=True)
        assert fast.rows.tolist() == binned


def test_both_sides_give_what_they_give_without_bins(monkeypatch):
    census = census_of((300,) * 12)
    model, wanted = MODELS["log"](census[::15]), [EVERY[0], EVERY[5], EVERY[7]]
    fit, posterior = frequentist.fit(model), bayessae.fit(model, engine="exact", draws=500, seed=1)

    def tables():
        eb = fit.predict(census, indicators=wanted, replicates=200, simulations=40, seed=1)
        return eb.table, posterior.predict(census, indicators=wanted).table

    fast = tables()
    monkeypatch.setattr(rows, "_FEWEST_UNITS", (np.inf, np.inf))
    for one, other in zip(fast, tables(), strict=True):
        assert not one["estimate"].equals(other["estimate"])
        gaps = (
            one[["estimate", "se", "lower", "upper"]] - other[["estimate", "se", "lower", "upper"]]
        ).div(other["se"], axis=0)
        assert_mean(gaps.to_numpy().reshape(12, -1), 0, errors=4.5, slack=0.02)
