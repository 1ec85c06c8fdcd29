"""PSUs and regions whose effects the model lacks, and surveys of one PSU in each area."""

import shlex

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support.command import run
from support.districts import (
    FORMULA,
    census_of,
    country,
    covered,
    judged,
    model_of,
    predicted,
    two_stage,
    warnings_of,
)
from support.villages import no_warning

import bayessae
import frequentist
from bayessae import Population, TwoFold
from bayessae.errors import Rank
from bayessae.misfit.dependence import Means
from comparisons import choose

WHOLE = country(village_sd=0.3)
CENSUS, TRUTH = census_of(WHOLE), WHOLE.groupby("district")["y"].mean()
TWO, LONE = two_stage(WHOLE), two_stage(WHOLE, 1)
DESIGN = {"area": "district", "weights": "weight", "psu": "village"}


def of_psus(result):
    return [note for note in warnings_of(result) if "PSU" in note]


def test_the_moments_are_those_of_a_one_way_analysis_of_variance():
    rng, group = np.random.default_rng(0), np.arange(9).repeat(np.arange(3, 12))
    values, n = rng.normal(size=9)[group] + rng.normal(size=len(group)), np.bincount(group)
    means = np.bincount(group, values) / n
    within = ((values - means[group]) ** 2).sum() / (n.sum() - 9)
    between = n @ (means - values.mean()) ** 2 / 8
    units, everything = Means(values, np.full(n.sum(), within), np.arange(n.sum())), 0 * group
    expected = (between - within) / ((n.sum() - n @ n / n.sum()) / 8)
    assert units.pooled(group).effect_variance(everything) == pytest.approx(expected)
    p = stats.f_oneway(*(values[group == g] for g in range(9))).pvalue
    for scale in (1, 3):  # The test does not need the units' variance to be known.
        scaled = units._replace(variance=scale * units.variance)
        assert scaled.p_value(group, everything) == pytest.approx(p, rel=1e-6, abs=0)


def test_psus_without_an_effect_are_withheld_and_the_remedy_lifts_that():
    found = judged(model_of(TWO, **DESIGN), CENSUS)
    assert found.verdict == "withhold" and "cluster='village'" in found.reasons[0]
    assert not of_psus(predicted(TwoFold(FORMULA, TWO, cluster="village", **DESIGN), CENSUS))


@pytest.mark.parametrize("kind", ["PSUs", "regions"])
def test_the_coverage_that_is_foretold_is_the_real_one(kind):
    """Districts have so many villages that the three sampled ones are no part to speak of."""
    gaps, village = [], np.arange(60 * 60).repeat(10)
    for rng in map(np.random.default_rng, range(10)):
        effects = rng.normal(0, 0.3, 60)[village // 60] + rng.normal(0, 0.25, 3600)[village]
        whole = pd.DataFrame({"district": village // 60, "village": village})
        whole["y"] = effects + rng.normal(0, 0.5, len(village))
        design, by = (
            ({"psu": "village"}, None) if kind == "PSUs" else ({"area": "village"}, "district")
        )
        model = model_of(whole[village % 60 < 3], "y ~ 1", **design)
        result = predicted(model, Population(whole, sample="unlinked"), by=by)
        (note,) = (note for note in warnings_of(result) if "perhaps only" in note)
        gaps.append(0.95 - note.size - covered(result.table, whole.groupby("district")["y"].mean()))
    assert abs(np.mean(gaps)) < 3 * stats.sem(gaps) < 0.09


@pytest.mark.parametrize(
    "model",
    [
        lambda: model_of(LONE, **DESIGN),
        lambda: model_of(TWO, "logit(works) ~ school", psu="village"),
        lambda: model_of(TWO, psu="village").with_context(CENSUS),
        lambda: bayessae.Multivariate(
            ["age ~ 1", "log(y) ~ school"], TWO, area="district", psu="village"
        ),
        lambda: TwoFold(FORMULA, TWO.assign(pair=TWO.index // 2), **DESIGN, cluster="pair"),
    ],
    ids=["one PSU an area", "logistic", "context", "two responses", "PSUs above the clusters"],
)
def test_every_kind_of_model_is_warned_of_its_psus(model):
    (note,) = of_psus(predicted(model(), Population(CENSUS, cluster_size=2)))
    assert note.rank < Rank.DOUBTFUL


def test_psus_that_only_the_replicate_weights_show_are_warned_of():
    group = pd.factorize(TWO["village"])[0]
    columns = {f"r{k}": TWO["weight"] * (group != k) * 80 / 79 for k in range(80)}
    design = {"weights": "weight", "replicate_weights": bayessae.ReplicateWeights("r*", "jk1")}
    (shown,) = of_psus(predicted(model_of(TWO.assign(**columns), **design), CENSUS))
    (named,) = of_psus(predicted(model_of(TWO, **DESIGN), CENSUS))
    assert "as its replicate weights show" in shown and shown.size == pytest.approx(named.size)


def test_psus_within_the_clusters_are_warned_of():
    """The survey has every half of a district, and two of its six villages."""
    halves = WHOLE.assign(half=WHOLE["village"] // 6)
    survey = halves[halves["village"] % 3 == 0].groupby("village").head(12)
    model = TwoFold(FORMULA, survey, area="district", cluster="half", psu="village")
    assert of_psus(predicted(model, census_of(halves)))


def test_regions_of_mostly_unsampled_areas_get_no_benefit_of_the_doubt():
    notes = []
    for seed in range(8):
        whole = country(0.25, 0.08, seed)
        model = model_of(two_stage(whole, seed=seed), area="village")
        notes += warnings_of(predicted(model, census_of(whole), by="district"))
    assert {note.rank for note in notes if "cannot rule out" in note} == {Rank.WRONG}


def test_psus_and_regions_that_have_no_effect_seldom_draw_a_warning():
    alarms = 0
    for seed in range(8):
        whole = country(seed=seed)
        model, regions = model_of(two_stage(whole, seed=seed), psu="village"), np.arange(41) // 5
        result = predicted(model, census_of(whole), by=["district", dict(enumerate(regions))])
        alarms += any("perhaps only" in note for note in result.notes)
    assert alarms <= 1


def test_areas_that_share_their_regions_effect_are_withheld_only_for_regions():
    whole = country(0.1, 0.35)
    model = model_of(two_stage(whole), area="village", weights="weight", psu="village")
    found = judged(model, census_of(whole), by=["village", "district"])
    assert found.verdict == "withhold" and "'district' share an effect" in found.reasons[0]
    assert not any("share an effect" in note for note in predicted(model, census_of(whole)).notes)
    mended = model_of(two_stage(whole), f"{FORMULA} + C(district)", area="village")
    result = predicted(mended, census_of(whole), by="district")
    assert not any("share an effect" in note for note in result.notes)


def test_direct_estimates_that_share_their_regions_effect_are_warned_of():
    areas = country(0.1, 0.3).groupby(["district", "village"], as_index=False)["y"].mean()
    areas = areas.assign(y=np.log(areas["y"]).where(areas["village"] % 4 == 0), v=0.005, n=20)
    model = bayessae.FayHerriot("y ~ 1", areas, area="village", variance="v", size="n")
    assert "share an effect" in warnings_of(frequentist.fit(model).predict(by="district"))[0]


@settings(max_examples=4)
@given(st.integers(0, 100), st.sampled_from([0.01, 30]))
def test_order_labels_and_units_do_not_change_the_warning(seed, unit):
    survey = TWO.sample(frac=1, random_state=seed)
    survey = survey.assign(y=unit * survey["y"], village=(seed - survey["village"]).astype(str))
    sizes = [
        of_psus(predicted(model_of(one, psu="village"), CENSUS))[0].size for one in (TWO, survey)
    ]
    assert sizes[1] == pytest.approx(sizes[0])


@pytest.mark.parametrize("formula", [FORMULA, "logit(works) ~ school"])
def test_lone_psus_get_half_of_the_variance_that_a_nested_error_model_gives_the_areas(formula):
    lone = frequentist.fit(
        TwoFold(formula, LONE, area="district", cluster="village", psu="village")
    )
    nested = frequentist.fit(model_of(LONE, formula))
    assert 2 * lone.variances["var_area"] == pytest.approx(nested.variances["var_area"], rel=2e-3)
    np.testing.assert_allclose(lone.beta, nested.beta, rtol=2e-3)
    np.testing.assert_allclose(2 * lone.area_effects, nested.area_effects, atol=5e-3)
    assert "Each sampled area has one PSU" in warnings_of(lone)[0]


@pytest.mark.parametrize(("village_sd", "district_sd"), [(0.3, 0.05), (0.05, 0.3)])
def test_lone_psus_cover_whichever_level_has_the_variance(village_sd, district_sd):
    shares = []
    for seed in range(6):
        whole = country(village_sd, district_sd, seed)
        survey = two_stage(whole, 1, seed=seed)
        model = TwoFold(FORMULA, survey, area="district", cluster="village", psu="village")
        table = predicted(model, census_of(whole)).table
        shares.append(covered(table, whole.groupby("district")["y"].mean()))
    assert np.mean(shares) > 0.95 - 3 * np.sqrt(0.05 * 0.95 / 240)


@pytest.mark.parametrize("formula", [FORMULA, "logit(works) ~ school"])
def test_both_sides_of_a_model_of_lone_psus_agree_and_it_can_be_saved(formula, tmp_path):
    model = TwoFold(formula, LONE, cluster="village", **DESIGN)
    census = CENSUS.drop(columns="village")
    posterior = bayessae.fit(model, engine="exact", draws=200, seed=1)
    drawn, best = posterior.predict(census).table, predicted(model, census).table
    assert (np.abs(drawn["estimate"] - best["estimate"]) < 0.3 * best["se"]).all()
    np.testing.assert_allclose(drawn["se"].mean(), best["se"].mean(), rtol=0.12)
    posterior.save(tmp_path / "posterior.nc")
    again = bayessae.load(tmp_path / "posterior.nc").predict(census).table
    np.testing.assert_allclose(again["estimate"], drawn["estimate"])


@pytest.mark.slow
@pytest.mark.pymc
@pytest.mark.parametrize("formula", [FORMULA, "logit(works) ~ school"])
def test_nuts_agrees_with_the_exact_posterior_of_lone_psus(formula):
    model = TwoFold(formula, LONE, cluster="village", **DESIGN)
    nuts, exact = (bayessae.fit(model, engine=e, seed=1).summary() for e in ("pymc", "exact"))
    assert abs(nuts["mean"] - exact["mean"])["var_area"] < 0.15 * exact["sd"]["var_area"]


@pytest.mark.parametrize("role", ["psu", "cluster"])
@pytest.mark.parametrize(
    ("survey", "has_codes"),
    [(TWO, True), (TWO, False), (LONE, True)],
    ids=["two", "no codes", "one"],
)
def test_choose_models_the_psus_that_it_is_told_of(role, survey, has_codes):
    census = CENSUS if has_codes else CENSUS.drop(columns="village")
    design = {"area": "district", "weights": "weight", role: "village"}
    model = choose("y", survey.drop(columns="works"), census, seed=1, **design)
    result = predicted(model, census)
    assert isinstance(model, TwoFold) and covered(result.table, TRUTH) > 0.95 - 3 * 0.035
    assert any("That size is a guess" in note for note in result.notes) != has_codes


def test_choose_takes_no_psus_for_clusters_that_are_areas_or_single_units():
    survey = two_stage(country(), 12, 2).drop(columns="works").assign(row=lambda rows: rows.index)
    for psu in ("district", "row"):
        with no_warning():
            model = choose("y", survey, census_of(country()), area="district", psu=psu, seed=1)
        assert isinstance(model, bayessae.NestedError)


def test_the_command_prints_the_flags_that_repeat_a_chosen_two_fold_model(tmp_path, capsys):
    TWO.drop(columns="works").to_csv(tmp_path / "survey.csv", index=False)
    CENSUS.drop(columns="village").to_csv(tmp_path / "census.csv", index=False)
    given = [tmp_path / "survey.csv", "--population", tmp_path / "census.csv", "--psu", "village"]
    given += ["--area", "district", "--method", "frequentist", "--seed", 1, "--jobs", 1]
    assert run("estimate", *given, "--response", "y", "--out", tmp_path / "chosen") == 0
    flags = capsys.readouterr().out.split("in place of --response:")[1].split("\n\n")[0]
    assert "--cluster village" in " ".join(flags.split())
    assert run("estimate", *given, *shlex.split(flags), "--out", tmp_path / "written") == 0
    tables = (pd.read_csv(tmp_path / name / "estimates.csv") for name in ("chosen", "written"))
    pd.testing.assert_frame_equal(*tables)
