"""One place has one label, two places have two, and codes are not taken for amounts."""

import unicodedata

import numpy as np
import pandas as pd
import pytest
from support.command import run
from support.country import CENSUS, SURVEY, VALUES, estimates, model_of, no_warning, predict

import bayessae
import frequentist
from bayessae import Benchmark, EstimationWarning

SPELLINGS = ["CÔTE NORD", unicodedata.normalize("NFD", "Côte Nord"), "Côte\u00a0Nord", "Côte Nord "]
KEY = ["province", "code", "village"]


def respelt(frame, spelling, rows):
    return frame.assign(province=frame["province"].mask(rows, spelling))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_region_spelt_two_ways_is_one(spelling):
    expected = predict("eb", model_of(), by="province")
    for rows in (CENSUS["district"] == "d01", CENSUS.index == 0):
        found = predict("eb", model_of(), respelt(CENSUS, spelling, rows), by="province")
        pd.testing.assert_frame_equal(found.table, expected.table)
        assert any("read as one region" in note for note in found.notes)
    mapping = CENSUS.groupby("district")["province"].first().to_dict() | {"d01": spelling}
    pd.testing.assert_frame_equal(predict("eb", model_of(), by=mapping).table, expected.table)


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("role", ["strata", "psu"])
def test_a_stratum_or_psu_spelt_two_ways_is_one(spelling, role):
    clean, spoilt = (
        frequentist.direct(model_of(one, weights="weight", **{role: "province"}), by="all")
        for one in (SURVEY, respelt(SURVEY, spelling, SURVEY.index < 3))
    )
    pd.testing.assert_frame_equal(spoilt.table, clean.table)


def test_short_codes_that_look_alike_stay_apart_with_a_warning():
    census = CENSUS.assign(zone=CENSUS["zone"].map({"east": "a", "west": "A"}))
    with pytest.warns(EstimationWarning, match="region labels.*'a'"):
        assert len(predict("eb", model_of(), census, by="zone").table) == 2


def test_a_part_of_the_key_whose_codes_start_again_is_read_within_the_larger_parts():
    model, villages = model_of(area=KEY), CENSUS.groupby(KEY).ngroups
    districts = predict("eb", model, by="code")
    by_name = predict("eb", model, by="district")
    np.testing.assert_allclose(districts.table[VALUES], by_name.table[VALUES])
    assert districts.table["area"][6] == "Delta / 2" and "start again" in " ".join(districts.notes)
    assert len(predict("eb", model, by="village").table) == villages
    assert len(frequentist.direct(model, by="code").table) == 18
    # Codes that are unique need no more.
    unique = predict("eb", model_of(area=["province", "district", "village"]), by="district")
    pd.testing.assert_frame_equal(unique.table, by_name.table)


def test_such_regions_can_be_benchmarked(tmp_path):
    published = CENSUS.groupby(["province", "code"])["income"].mean()
    for benchmark in (published, Benchmark(published.to_dict(), "code")):
        found = predict("eb", model_of(area=KEY), by="code", benchmark=benchmark)
        np.testing.assert_allclose(estimates(found), published)
    for name, frame in {"s": SURVEY, "c": CENSUS, "b": published.reset_index(name="value")}.items():
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    files = [
        tmp_path / "s.csv",
        "--population",
        tmp_path / "c.csv",
        "--benchmark",
        tmp_path / "b.csv",
    ]
    model = ["--formula", "log(income) ~ rooms", *(word for one in KEY for word in ("--area", one))]
    options = ["--by", "code", "--method", "frequentist", "--out", tmp_path / "out"]
    assert run("estimate", *files, *model, *options) == 0
    table = pd.read_csv(tmp_path / "out/estimates.csv").query("method == 'frequentist'")
    np.testing.assert_allclose(table["estimate"], published)


def coded(frame, column, code):
    return frame.assign(**{column: frame[column].mask(frame.index % 70 == 5, code)})


@pytest.mark.parametrize("code", [8, 99, -1])
@pytest.mark.parametrize("formula", ["works ~ rooms", "log(income) ~ works"])
def test_a_code_in_a_column_of_yes_and_no_draws_a_warning(formula, code):
    with no_warning():
        model_of(formula=formula)
    with pytest.warns(EstimationWarning, match=f"'works' is {code}, which looks like a code"):
        model_of(coded(SURVEY, "works", code), formula)


@pytest.mark.parametrize("code", [8, 2])
def test_from_survey_checks_the_values_before_it_averages_them(code):
    areas = CENSUS.groupby("district", as_index=False)["rooms"].mean()
    survey = coded(SURVEY, "works", code)
    with pytest.warns(EstimationWarning, match=f"is {code}") as caught:
        model = bayessae.FayHerriot.from_survey(
            "arcsine(works) ~ rooms", survey, areas, area="district"
        )
    assert len(caught) == 1 and str(caught[0].message) in frequentist.fit(model).notes


@pytest.mark.parametrize(("column", "code"), [("rooms", 99), ("rooms", -9), ("weight", 9999)])
def test_a_run_of_nines_in_a_covariate_or_a_weight_draws_a_warning(column, code):
    survey = coded(SURVEY.assign(weight=SURVEY["weight"] + SURVEY["village"]), column, code)
    with pytest.warns(EstimationWarning, match=f"'{column}' is {code}"):
        model_of(survey, weights="weight")


def test_counts_that_are_mostly_zero_or_one_draw_none():
    cars = np.minimum(np.random.default_rng(0).poisson(0.4, len(SURVEY)), 3)
    with no_warning():
        model_of(SURVEY.assign(cars=np.r_[7, cars[1:]]), "log(income) ~ cars")


@pytest.mark.parametrize("code", [99, 999])
def test_a_huge_household_draws_a_warning_in_either_table(code):
    model, census = model_of(household_size="members"), CENSUS.copy()
    census.loc[25, "members"] = 24
    with no_warning():
        predict("eb", model, census)
    census.loc[25, "members"] = code
    with pytest.warns(EstimationWarning, match=f"row 26 of the population.*'members' is {code}"):
        predict("eb", model, census)
    with pytest.warns(EstimationWarning, match=f"rows 6, 76.*the survey.*'members' is {code}"):
        model_of(coded(SURVEY, "members", code), household_size="members")
