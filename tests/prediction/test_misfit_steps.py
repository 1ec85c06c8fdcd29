"""What each step of the misfit correction must do, worked out apart from the code that does it."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.households import FORMULA, LINE, census_of, sample_of
from support.monte_carlo import assert_mean

import bayessae
import frequentist
from bayessae import NestedError
from bayessae.data.census.population import bind
from bayessae.indicators import MEAN, poverty_rate, quantile, resolve
from bayessae.misfit.gaps import Evidence, Gaps
from bayessae.misfit.sampled import Sampled
from bayessae.misfit.smoothing import GapPrior, prior_at, smooth
from bayessae.misfit.spike import QuantileTerm
from bayessae.misfit.terms import NormalTerm, prior_for
from bayessae.misfit.twins import Twins
from bayessae.numerics.values import Values
from bayessae.scales import Identity, Log
from bayessae.scales.links import RangeLink, ScaleLink
from bayessae.targets.target import Target

CENSUS = census_of()
SAMPLE = sample_of(CENSUS)
RATE, Z = poverty_rate(LINE), stats.norm.ppf(0.975)


def gaps_in(sample=SAMPLE, census=CENSUS, formula=FORMULA, link="included", **design):
    model = NestedError(formula, sample, area="area", **{"weights": "weight", **design})
    target = Target.of(model.survey, bind(bayessae.Population(census, sample=link), model.survey))
    twins = Twins(frequentist.fit(model)._empirical_best().fitted, 0)
    return Gaps(twins, Sampled(target)), target


usual_gaps = cache(gaps_in)


def pooled(evidence):
    return evidence.df @ evidence.inflation / evidence.df.sum()


# Step 1: the gap


@pytest.mark.parametrize("link", ["included", "unlinked"])
def test_a_unit_stands_for_the_persons_that_its_weight_leaves_to_predict(link):
    gaps, target = gaps_in(link=link, household_size="members")
    rows = SAMPLE.iloc[target.survey.rows[gaps.sampled.units]]
    expanding = rows["weight"] / rows.groupby("area")["weight"].transform("sum") * 300
    persons = (expanding - (link == "included")) * rows["members"]
    np.testing.assert_allclose(
        gaps.shares, persons / persons.groupby(rows["area"]).transform("sum")
    )


def test_the_gap_is_the_weighted_rate_less_the_expected_one_over_the_share_that_is_kept():
    gaps, _ = gaps_in(link="unlinked")
    survey, twins, found = gaps.twins._survey, gaps.twins, gaps.of(RATE)
    units = SAMPLE.iloc[survey.rows].assign(
        poor=lambda rows: rows["y"] < LINE,
        chance=stats.norm.cdf(np.log(LINE), twins.centre, np.sqrt(twins.variance)),
    )
    for area, rows in units.groupby("area"):
        direct, expected = np.average(rows[["poor", "chance"]] * 1.0, 0, rows["weight"])
        if found.variance[area] > 0:
            assert found.expected[area] == pytest.approx(expected)
            gap = found.direct[area] - found.expected[area]
            assert gap == pytest.approx((direct - expected) / (1 - 1 / len(rows)))
    assert (found.variance > 0).sum() > 20


def test_two_units_or_a_rate_that_never_varies_show_nothing():
    sample = pd.concat([SAMPLE[SAMPLE["area"] != 1], SAMPLE[SAMPLE["area"] == 1][:2]])
    gaps, _ = gaps_in(sample)
    assert gaps.of(MEAN).variance[1] == 0 < gaps.of(MEAN).variance[2]
    rare = poverty_rate(0.6)
    poor_twins = (gaps.mean(gaps.values[1:] < 0.6) > 0).sum(axis=0)
    assert ((poor_twins > 0) & (poor_twins < 5)).any()
    assert not gaps.of(rare).variance[poor_twins < 5].any()


# Step 2: its variance


def test_the_variance_is_that_of_the_gap_among_the_twins():
    gaps, _ = usual_gaps()
    found, rates = gaps.of(RATE), gaps.mean(gaps.values[1:] < LINE)
    used = found.variance > 0
    twins_gaps = (rates - found.expected)[:, used] / (1 - 1 / gaps.count[used])
    np.testing.assert_allclose(found.variance[used], (twins_gaps**2).mean(axis=0))


def test_units_that_share_a_psu_and_a_fate_raise_the_variance():
    # Five copies of each unit vary about five times as much as so many units of the model would.
    copies = SAMPLE.loc[SAMPLE.index.repeat(5)].reset_index(names="psu")
    gaps, _ = gaps_in(copies, link="unlinked", psu="psu")
    alone, together = pooled(usual_gaps()[0].of(RATE)), gaps.of(RATE)
    assert 0.8 < pooled(together) / alone / 5 < 1.25
    assert (together.df <= np.maximum(gaps.count / 5 - 1, 0)).all()


def test_what_the_held_mean_explains_is_no_evidence_on_the_variance():
    gaps, _ = gaps_in(weights=None)
    poor, residuals = 1.0 * (gaps.values < LINE), gaps.modelled - gaps.twins.centre
    (alone, df), (with_mean, _) = gaps._inflation(poor), gaps._inflation(poor + residuals)
    np.testing.assert_allclose(with_mean[df > 10], alone[df > 10], rtol=0.15)


# Step 3: smoothing


def smoothed(gap, variance, *, inflation=1.0, by_sample_size=False, others=np.inf, df=20):
    rows = np.ones(len(gap))
    found = Evidence(gap, 0 * rows, variance * rows, inflation * rows, df * rows)
    prior = GapPrior(0.3, 1.0, by_sample_size)
    return smooth(found, ScaleLink(Identity()), prior, 0 * rows, 10 * rows, others * rows)


GAP = np.random.default_rng(0).normal(0.2, 0.3, 40)


def test_a_sample_that_varies_more_than_the_model_counts_as_that_much_noisier():
    inflated, noisier = smoothed(GAP, 0.02, inflation=3), smoothed(GAP, 0.06)
    np.testing.assert_allclose(inflated.moments(), noisier.moments())
    # Its units then also make a small area's own value vary more: (3 − 1) × 10 × 0.02 / 50.
    small = smoothed(GAP, 0.02, inflation=3, others=50)
    np.testing.assert_allclose(small.moments()[1] - inflated.moments()[1], 0.008)


def test_a_sample_that_hardly_varies_is_not_believed():
    # The pooled ratio counts as a quarter at least, and each row's own as half of that.
    found = smoothed(GAP, 0.02, inflation=1e-3)
    assert found.inflation == 0.25
    gain = found.tau**2 / (found.tau**2 + 0.02 / 8)
    np.testing.assert_allclose(found.own[:, 0], gain * GAP[0])


def test_an_outlying_row_is_trusted_less_by_as_much_as_its_degrees_of_freedom_say():
    inflation, kept = np.r_[30.0, np.ones(39)], []
    for df in (1, 50):
        found = smoothed(GAP, 0.02, inflation=inflation, df=np.r_[df, np.full(39, 1e4)])
        kept.append(found.probability @ found.own[:, :2] / GAP[:2])
    assert kept[0][1] > kept[0][0] > 2 * kept[1][0]


def test_for_means_the_common_gap_counts_rows_by_their_sample_sizes():
    gap, variance = np.repeat([0.0, 0.25], [120, 80]), np.repeat([0.01, 1.0], [120, 80])
    assert smoothed(gap, variance).common[0] < 0.02
    found = smoothed(gap, variance, by_sample_size=True)
    # Under misfit the prior is wide, so δ is nearly the plain mean, with that mean's variance.
    assert found.coefficients[0, 0] == pytest.approx(0.1, rel=0.01)
    assert found.covariance[0, 0, 0] == pytest.approx(variance.mean() / 200, rel=0.01)


def test_a_common_gap_is_found_on_the_links_scale():
    expected = np.linspace(0.05, 0.6, 30)
    direct, ones = stats.norm.cdf(stats.norm.ppf(expected) + 0.7), np.ones(30)
    found = smooth(
        Evidence(direct, expected, 1e-6 * ones, ones, 20 * ones),
        RangeLink(np.zeros(()), np.ones(()), np.zeros(())),
        GapPrior(0.5, 1.0, False),
        0 * ones,
        10 * ones,
        np.inf * ones,
    )
    np.testing.assert_allclose(found.moments()[0], 0.7, atol=1e-3)


def test_one_huge_value_does_not_take_its_row_far_past_its_own_direct_estimate():
    direct, ones = np.r_[50, np.exp(GAP[1:])], np.ones(40)
    # It is one of many units, so its row's variance is hardly raised and much of its gap is kept.
    found = smooth(
        Evidence(direct, ones, 0.05 * ones, np.r_[60, ones[1:]], 9 * ones),
        ScaleLink(Log(0.0)),
        GapPrior(0.3, 1.0, True),
        0 * ones,
        10 * ones,
        np.inf * ones,
    )
    assert 1 < np.exp(found.moments()[0][0]) < 50 * np.exp(0.3)


# Step 4: the prior


def test_the_prior_has_the_stated_densities_and_odds():
    taus = np.geomspace(1e-3, 300, 4000)
    tau, log_prior, precision = prior_at(GapPrior(0.5, 3.0, False), taus)
    misfit, nearly = np.exp(log_prior).reshape(2, -1)
    assert misfit.sum() / nearly.sum() == pytest.approx(3)
    # t³/(1 + t²)³ leaves a quarter below t = 1, and the other case has its median at a quarter.
    assert misfit[tau[:4000] < 0.5].sum() / 3 == pytest.approx(0.25, abs=0.005)
    assert nearly[tau[:4000] < 0.125].sum() == pytest.approx(0.5, abs=0.005)
    sds = np.einsum("tii->ti", precision[[0, -1]]) ** -0.5
    np.testing.assert_allclose(sds, 0.5 * np.array([[3, 1 / 3], [1 / 4, 1 / 12]]))


def test_the_prior_of_a_mean_is_in_the_units_of_the_model_and_that_of_a_rate_is_not():
    gaps, _ = usual_gaps()
    mean, rate, gini = (prior_for(one, gaps) for one in resolve([MEAN, RATE, "gini"]))
    assert (mean.scale, rate.scale, gini.scale) == pytest.approx((0.3 * gaps.twins.sd, 0.5, 0.3))
    assert mean.by_sample_size and gini.by_sample_size and not rate.by_sample_size


@pytest.mark.parametrize("fault", ["none", "skewed", "light tails", "unequal"])
def test_each_fault_of_the_errors_raises_the_odds_of_misfit(fault):
    rng, area = np.random.default_rng(1), np.arange(1500) // 30
    chance = (rng.permutation(1500) + 0.5) / 1500
    errors = {
        "none": stats.norm.ppf(chance),
        "skewed": stats.beta.ppf(chance, 2.3, 7),  # It has the kurtosis of a normal.
        "light tails": chance,
        # Light tails within areas offset the heavy ones that unequal variances make.
        "unequal": stats.beta.ppf(chance, 2.5, 2.5) * np.where(area % 2, 1, 1.8),
    }[fault]
    sample = pd.DataFrame({"area": area, "y": errors})
    odds = gaps_in(sample, sample, "y ~ 1", weights=None)[0].odds_of_misfit
    assert odds < 1 if fault == "none" else odds > 1e4


# Step 5: the term


def eb_values(estimate, width=0.1):
    estimate = np.full(30, estimate)
    return Values(
        estimate, (width * estimate / Z) ** 2, (1 - width) * estimate, (1 + width) * estimate
    )


def test_a_rate_moves_on_the_probit_scale_in_its_unobserved_share():
    gaps, target = usual_gaps()
    term, before = NormalTerm(RATE, gaps, target), eb_values(0.2)
    share, (mean, variance) = 1 - target.sampled / 300, term.smoothed.moments()
    after, line = term.correct_values(before, 0.95), term._link.to_line
    np.testing.assert_allclose(line(after.estimate) - line(before.estimate), share * mean)
    for end in ("lower", "upper"):
        old, new = (line(getattr(one, end)) - line(one.estimate) for one in (before, after))
        np.testing.assert_allclose(new**2 - old**2, Z**2 * share**2 * variance)
    # The MSE matches the interval.
    np.testing.assert_allclose(np.sqrt(after.mse), (after.upper - after.lower) / 2 / Z, rtol=0.05)

    moves = line(term.correct_draws(np.full((5000, 30), 0.2), np.random.default_rng(0)))
    moves -= line(before.estimate) + share * mean
    assert_mean(moves, 0, errors=4.5)
    assert_mean(moves**2, share**2 * variance, errors=4.5)


def test_the_doubt_about_a_gap_does_not_inflate_a_mean():
    gaps, target = usual_gaps()
    term, before = NormalTerm(MEAN, gaps, target), eb_values(4.0)
    # Far more doubt than these data leave, so that its effect would show.
    term.smoothed = replace(term.smoothed, variance=term.smoothed.variance + 0.1)
    mean, variance = term.smoothed.moments(weights=1 - target.sampled / 300)
    after = term.correct_values(before, 0.95)
    np.testing.assert_allclose(after.estimate, 4 * np.exp(mean))
    expected = np.exp(2 * mean) * (before.mse * np.exp(variance) + 16 * np.expm1(variance))
    np.testing.assert_allclose(after.mse, expected)
    draws = term.correct_draws(np.full((5000, 30), 4.0), np.random.default_rng(0))
    assert_mean(draws, after.estimate, errors=4.5)


def test_a_region_gains_its_areas_variance_and_the_gap_that_smoothing_left():
    gaps, areas = usual_gaps()
    term, regions = NormalTerm(RATE, gaps, areas), areas.regions("all")
    rates = term.correct_estimates(np.full(30, 0.2))
    parts = areas.nonsampled / 9000 * term._link.slope(term._link.to_line(rates))
    left = (parts @ term.smoothed.residual) ** 2 + parts**2 @ term.smoothed.residual_variance
    left *= 1 - parts @ parts / parts.sum() ** 2
    variance = term.smoothed.moments(np.zeros(30, int), parts)[1][0] + left
    found = term.regional_values(
        regions, Values.without_error(np.array([0.2])), np.full(30, 0.2), 0.95
    )
    assert found.estimate[0] == pytest.approx(rates.mean())
    assert found.mse[0] == pytest.approx(variance, rel=0.02)
    draws = term.regional_draws(regions, np.tile(rates, (20_000, 1)), np.random.default_rng(0))
    assert draws.mean() == pytest.approx(rates.mean())
    assert draws.var() == pytest.approx(left, rel=0.06)


def test_the_gap_that_smoothing_left_is_the_raw_one_less_the_smoothed_one():
    found = smoothed(GAP, 0.05)
    np.testing.assert_allclose(found.residual, GAP - found.moments()[0])
    shrunk = 1 - found.probability @ found.own[:, 0] / GAP[0]
    np.testing.assert_allclose(found.residual_variance, shrunk**2 * 0.05)


def test_a_regions_mean_allows_for_effects_that_lean_one_way():
    gaps, areas = usual_gaps()
    term, fit = (
        NormalTerm(MEAN, gaps, areas),
        frequentist.fit(NestedError(FORMULA, SAMPLE, area="area")),
    )
    residuals = np.log(SAMPLE["y"]) - fit.beta.iloc[0] - fit.beta.iloc[1] * SAMPLE["x"]
    shrunk_away = residuals.groupby(SAMPLE["area"]).mean() - fit.area_effects.squeeze()
    # A region of the sampled areas with high effects.
    parts = 1.0 * np.isin(np.arange(30), shrunk_away.index[shrunk_away > 0])
    row = np.zeros(30, int)
    assert term._lean_of_effects(row, parts)[0] == pytest.approx(shrunk_away.clip(0).sum())
    left = (parts @ term.smoothed.residual + shrunk_away.clip(0).sum()) ** 2
    left += parts @ term.smoothed.residual_variance
    assert term._shared_variance(row, parts)[0] == pytest.approx(left * (1 - 1 / parts.sum()))
    # Unsampled areas join it, and are taken to lean as the sampled ones do.
    shown = residuals.groupby(SAMPLE["area"]).mean().reindex(range(30)).fillna(0) @ parts
    shown = (shown + parts @ term.smoothed.residual) * 6 / (6 + parts.sum())
    more = term._lean_of_effects(row, parts + (areas.sampled == 0)) - term._lean_of_effects(
        row, parts
    )
    assert more[0] == pytest.approx(shown)


def test_a_quantile_lies_on_a_heap_where_the_heap_reaches_it():
    heaped = (SAMPLE["area"] < 10) & (np.arange(len(SAMPLE)) % 10 > 0)
    sample = SAMPLE.assign(y=SAMPLE["y"].mask(heaped, 0))
    gaps, target = gaps_in(sample, formula="log(y + 1) ~ x", link="unlinked")
    term, (on, off) = QuantileTerm(quantile(0.5), gaps, target), (4, 14)
    values = term.correct_values(eb_values(3.0), 0.95)
    assert values.estimate[on] < 0.01 and values.lower[on] == 0 < values.lower[off]
    draws = term.correct_draws(np.full((500, 30), 3.0), np.random.default_rng(0))
    assert (draws[:, on] == 0).mean() > 0.99 and (draws[:, off] > 0).all()
