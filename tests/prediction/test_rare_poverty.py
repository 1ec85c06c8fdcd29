"""The misfit correction where hardly anyone is poor, or hardly anyone is not."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support.households import FORMULA, census_of, sample_of
from support.monte_carlo import assert_mean

import bayessae
import frequentist
from bayessae import NestedError
from bayessae.data.census.population import bind
from bayessae.indicators import poverty_gap, poverty_rate
from bayessae.misfit import counted_gaps, smoothing
from bayessae.misfit.gaps import Gaps
from bayessae.misfit.rare import rare_term
from bayessae.misfit.sampled import Sampled
from bayessae.misfit.twins import Twins
from bayessae.targets.target import Target
from comparisons import Bayes, Frequentist, Scenario, coverage

CENSUS = census_of()
SAMPLE = sample_of(CENSUS)
LINE = CENSUS["y"].quantile(0.01)


def model_of(sample=SAMPLE, **options):
    return NestedError(FORMULA, sample, area="area", weights="weight", **options)


def both_sides(model, census=CENSUS, **options):
    eb = frequentist.fit(model).predict(census, replicates=59, seed=1, **options)
    return eb, bayessae.fit(model, engine="exact", draws=250, seed=1).predict(census, **options)


def term_of(model, indicator, census=CENSUS):
    target = Target.of(model.survey, bind(census, model.survey))
    twins = Twins(frequentist.fit(model)._empirical_best().fitted, 0)
    return rare_term(indicator, Gaps(twins, Sampled(target.for_survey(model.survey))), target)


def test_the_grid_gives_the_posterior_of_a_binomial_model():
    events, trials = np.array([0, 0, 3, 1, 0]), np.array([0, 40, 60, 25, 200])
    centre, prior = (
        np.array([-2, -2.5, -2.2, -1.8, -3])[:, None],
        smoothing.GapPrior(0.5, 2.0, False),
    )
    found = counted_gaps.CountedGaps(
        events, trials, stats.norm.cdf(centre + counted_gaps.GRID), prior
    )

    # The same posterior by weighting draws from the prior.
    rng, count = np.random.default_rng(0), 200_000
    tau, log_prior, precision = smoothing.prior_at(prior, counted_gaps.RARE_TAUS)
    node = rng.choice(len(tau), count, p=np.exp(log_prior) / np.exp(log_prior).sum())
    shift = rng.normal(size=count) / np.sqrt(precision[node, 0, 0])
    gaps = shift + tau[node] * rng.normal(size=(5, count))
    weights = stats.binom.pmf(events[:, None], trials[:, None], stats.norm.cdf(centre + gaps))
    weights = weights.prod(axis=0) / weights.prod(axis=0).mean()
    mean, second = (found.by_row @ counted_gaps.GRID**power for power in (1, 2))
    assert_mean(((gaps - mean[:, None]) * weights).T, 0)
    assert_mean(((gaps**2 - second[:, None]) * weights).T, 0)
    assert_mean((shift - found.common[0]) * weights, 0)
    assert_mean(((shift - found.common[0]) ** 2 - found.common[1] ** 2) * weights, 0)
    drawn = np.array([found.draw(200, rng) for _ in range(25)])
    assert_mean(drawn.mean(axis=1), mean, errors=4.5)
    assert_mean((drawn**2).mean(axis=1), second, errors=4.5)


@pytest.mark.parametrize("factor", [0.3, 4])
def test_thinning_and_adding_give_the_new_mean_in_whole_units(factor):
    term, rng = term_of(model_of(), poverty_rate(LINE)), np.random.default_rng(0)
    units = term._target.nonsampled
    rates = rng.binomial(units.astype(int), 0.01, (4000, len(units))) / units
    before = rates.mean(axis=0)
    drawn = term._redrawn(term._target, rates, before, factor * before + 0 * rates, rng)
    assert_mean(drawn, factor * before, errors=4.5)
    np.testing.assert_allclose(drawn * units, np.round(drawn * units), atol=1e-9)


def test_a_count_is_worth_less_in_clusters_and_an_ordinary_rate_is_left_to_the_normal_model():
    model = model_of()
    assert term_of(model, poverty_rate(CENSUS["y"].quantile(0.2))) is None
    assert term_of(model, poverty_gap(1e6)) is None
    first = SAMPLE[SAMPLE["y"] < LINE].index
    together = SAMPLE.assign(psu=np.where(SAMPLE.index.isin(first), -1, SAMPLE.index))
    together.loc[first, "area"] = 4
    loose, clustered = (
        term_of(model_of(together, **options), poverty_rate(LINE)).found
        for options in ({}, {"psu": "psu"})
    )
    assert loose.variance_ratio == pytest.approx(1, abs=0.05) and clustered.variance_ratio > 3
    assert clustered.shift_se > loose.shift_se


@pytest.mark.parametrize(("line", "truth"), [(1e-3, 0), (1e6, 1)])
def test_a_line_beyond_everyone_gives_a_rate_of_nearly_none_or_all(line, truth):
    for result in both_sides(model_of(), indicators=poverty_rate(line), by=["area", "all"]):
        off = (result.table[["estimate", "lower", "upper"]] - truth).abs()
        assert off["estimate"].max() < 1e-3 and (off.min(axis=1) < 1e-3).all()
        # The rule of three bounds a rate of which the survey has no case.
        assert off.iloc[-1].max() < 3 / len(SAMPLE)


def test_poor_whom_the_model_does_not_expect_are_found():
    destitute = np.random.default_rng(1).random(len(CENSUS)) < 0.03
    census = CENSUS.assign(y=CENSUS["y"].mask(destitute, 0.3))
    sample = sample_of(census, informative=False)
    model = model_of(sample, household_size="members")
    wanted = [poverty_rate(0.4), poverty_gap(0.4)]
    direct = frequentist.direct(model, indicators=wanted, by="all").table
    for plain, robust in zip(
        *(both_sides(model, census, indicators=wanted, by="all", robust=r) for r in (False, True)),
        strict=True,
    ):
        assert (plain.table["upper"] < direct["lower"]).iloc[0]
        assert ((robust.table["estimate"] - direct["estimate"]).abs() < direct["se"]).all()
        assert (robust.table["se"] / direct["se"]).between(0.7, 1.5).all()


def test_observed_poor_stay_and_regions_add_up():
    census = CENSUS[(CENSUS["area"] != 4) | CENSUS.index.isin(SAMPLE.index)]
    census = census.assign(line=LINE * (1 + census["area"] % 2 / 10))
    sample = SAMPLE.assign(line=census["line"])
    seen = (sample["y"] < sample["line"]).groupby(sample["area"]).sum()
    seen = seen.reindex(range(30), fill_value=0).to_numpy()
    for areas, country in zip(
        *(
            both_sides(model_of(sample), census, indicators=poverty_rate("line"), by=by)
            for by in (None, "all")
        ),
        strict=True,
    ):
        table = areas.table
        assert seen.any() and (table["lower"] * table["N"] > seen - 1e-9).all()
        assert table.loc[4, "se"] == 0
        assert table.loc[4, "estimate"] == pytest.approx(seen[4] / table.loc[4, "N"])
        whole = np.average(table["estimate"], weights=table["N"])
        assert country.table["estimate"].item() == pytest.approx(whole)


@pytest.mark.parametrize("by", [None, "region"])
def test_intervals_for_a_rate_of_one_percent_cover(by):
    scenario = Scenario.from_population(model_of(), CENSUS, chance="chance")
    methods = {"eb": Frequentist(replicates=39), "bayes": Bayes(draws=200)}
    methods["plain"] = Bayes(draws=200, robust=False)
    summary = coverage(
        scenario,
        methods=methods,
        indicators=poverty_rate(LINE),
        by=by,
        replicates=12,
        seed=1,
        jobs=1,
    ).summary
    robust, plain = summary[:2], summary.iloc[2]
    assert (robust["coverage"] > 0.95 - 3 * robust["coverage_se"]).all()
    assert (robust["interval_score"] < plain["interval_score"]).all()


@settings(max_examples=3)
@given(st.integers(0, 99), st.sampled_from([1e-3, 1e4]))
def test_order_labels_and_units_do_not_change_the_estimates(seed, factor):
    names = np.random.default_rng(seed).permutation(30)

    def estimates(sample, census, line):
        fit = frequentist.fit(model_of(sample))
        return fit.predict(census, indicators=poverty_rate(line), replicates=39, seed=1).table

    def changed(frame):
        frame = frame.assign(area=names[frame["area"]], y=factor * frame["y"])
        return frame.sample(frac=1, random_state=seed)

    other = estimates(changed(SAMPLE), changed(CENSUS), factor * LINE)["estimate"][names]
    np.testing.assert_allclose(other, estimates(SAMPLE, CENSUS, LINE)["estimate"], rtol=1e-4)
