"""Codes for missing values, top and bottom codes, in any column of numbers."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.districts import (
    CENSUS,
    SURVEY,
    WHOLE,
    judged,
    model_of,
    predicted,
    replaced,
    warnings_of,
)
from support.villages import no_warning

import bayessae
import frequentist
from bayessae import FayHerriot, File, InputError, Population
from bayessae.data.screening.codes import RESPONSE, codes_in
from bayessae.data.screening.heaps import check_for_heaps, heaps_in
from bayessae.data.screening.tally import Tally
from bayessae.errors import Rank
from bayessae.indicators import poverty_gap, poverty_rate, quantile

AREAS = WHOLE.groupby("district", as_index=False)[["school", "y"]].mean().assign(v=1e6)
CAP = round(SURVEY["y"].quantile(0.8), -3)
CAPPED = SURVEY.assign(y=SURVEY["y"].clip(upper=CAP))


def in_areas(values):
    return np.asarray(values, dtype=float), np.arange(len(values)) % 37


def test_the_sound_tables_are_published():
    with no_warning():
        assert judged(model_of(weights="weight"), indicators="total").verdict == "publish"


@pytest.mark.parametrize(
    ("code", "every"),
    [(999999, 6), (999999, 5000), (99999, 20), (888888, 50), (-10001, 6), (-1, 20), (1e12, 5000)],
)
def test_a_code_in_the_response_is_named(code, every):
    (note, *_) = warnings_of(model_of(replaced(SURVEY, "y", code, every), "y ~ school"))
    assert f"'y' is {code:.0f}, which looks like a code" in note and "(row" in note
    assert note.rank == Rank.FAULT


def test_a_code_decides_the_verdict_before_its_symptoms_and_declaring_it_lifts_that(tmp_path):
    survey = replaced(replaced(SURVEY, "y", 999999, 6), "y", 999998, 25)
    spoiled = judged(model_of(survey))
    assert spoiled.verdict == "withhold" and "999998 or 999999" in spoiled.reasons[0]
    assert len(spoiled.reasons) > 1
    survey.to_csv(tmp_path / "survey.csv", index=False)
    declared = File(tmp_path / "survey.csv", missing={"y": [999998, 999999]})
    assert judged(model_of(declared)).verdict == "caution"


@pytest.mark.parametrize(
    ("column", "code"), [("age", 99), ("school", 88), ("age", -1), ("age", 200), ("age", 500)]
)
def test_a_code_in_a_covariate_of_either_table_is_named(column, code):
    (in_survey, *_) = warnings_of(model_of(replaced(SURVEY, column, code)))
    (in_census, *_) = warnings_of(predicted(census=replaced(CENSUS, column, code)))
    for note, table in ((in_survey, "96 rows of the survey"), (in_census, "960 rows of the pop")):
        assert f"{column!r} is {code}, which" in note and table in note and note.rank == Rank.FAULT


def test_a_code_is_found_across_the_batches_of_a_census(monkeypatch):
    census = replaced(CENSUS, "age", 99)
    whole = warnings_of(predicted(census=census))[0]
    monkeypatch.setattr("bayessae.data.census.records._BATCH_ROWS", 1000)
    assert warnings_of(predicted(census=census))[0] == whole


def test_a_code_that_has_a_term_of_its_own_is_no_fault():
    survey, census = replaced(SURVEY, "age", 99), replaced(CENSUS, "age", 99)
    with no_warning():
        predicted(
            model_of(survey, "log(y) ~ school + age + I(age == 99)"),
            Population(census, sample="unlinked"),
        )


@pytest.mark.parametrize("code", [-666666666, -3.4028235e38, -271.3, 65535])
def test_a_code_in_an_areas_covariate_names_the_area(code):
    areas = AREAS.assign(level=AREAS["school"].mask(AREAS["district"] == 7, code))
    means = Population.from_means(areas.assign(school=areas["level"]))
    unsampled = areas.assign(y=areas["y"].mask(areas["district"] == 7))
    for result in (
        model_of().with_context(covariates=areas[["district", "level"]]),
        FayHerriot("y ~ level", areas, area="district", variance="v"),
        FayHerriot("y ~ level", unsampled, area="district", variance="v"),
        predicted(model_of(formula="y ~ school"), means),
    ):
        assert any("(area 7)" in note and "like a code" in note for note in warnings_of(result))


def test_a_code_among_sampling_variances_is_named_and_their_own_piles_are_not():
    variances = 1 / np.resize([1, 1, 20, 25, 30, 40, 50], 40)
    with no_warning():
        FayHerriot("school ~ 1", AREAS.assign(v=variances), area="district", variance="v")
    areas = replaced(AREAS.assign(v=variances), "v", 9999, 20)
    (note,) = warnings_of(FayHerriot("school ~ 1", areas, area="district", variance="v"))
    assert "(areas 4, 24), 'v' is 9999" in note


def test_a_pile_of_nines_among_real_values_is_a_code_unless_such_endings_are_usual():
    prices = np.random.default_rng(0).integers(20, 300, 900) * 10.0
    for ending, codes in ((0, [999]), (9, [])):
        values = np.where(np.arange(900) % 10, prices + ending, 999)
        assert codes_in(Tally.of(*in_areas(values))) == codes


ORDINARY = {
    "zeros": lambda rng: rng.lognormal(9, 1, 900).round() * (rng.random(900) < 0.4),
    "round numbers": lambda rng: [float(f"{y:.1g}") for y in rng.lognormal(9, 1, 900)],
    "a long tail": lambda rng: rng.pareto(1, 900),
    "losses": lambda rng: rng.standard_t(2, 900).round(1) * 1000,
    "a centred scale": lambda rng: rng.integers(-3, 4, 900),
    "percentages": lambda rng: rng.integers(0, 100, 900),
    "counts": lambda rng: rng.geometric(0.2, 900),
    "prices": lambda rng: (rng.lognormal(6.8, 0.5, 900) / 100).round() * 100 - 1,
    "a measure of places": lambda rng: rng.lognormal(5, 1, 37).round()[np.arange(900) % 37],
}


@pytest.mark.parametrize("kind", ORDINARY)
def test_ordinary_columns_seldom_raise_an_alarm(kind):
    columns = [in_areas(ORDINARY[kind](np.random.default_rng(seed))) for seed in range(50)]
    assert (
        sum(
            bool(
                codes_in(Tally.of(*column), RESPONSE)
                or check_for_heaps(*column, np.ones((900, 1)), "", "")
            )
            for column in columns
        )
        <= 1
    )


@settings(max_examples=20)
@given(st.integers(0, 1000), st.sampled_from([1e-3, 0.7, 12, 1e4]))
def test_a_heap_is_found_whatever_the_order_and_the_units(seed, unit):
    (heap,) = heaps_in(*in_areas(np.random.default_rng(seed).permutation(CAPPED["y"]) * unit))
    (usual,) = heaps_in(*in_areas(CAPPED["y"]))
    assert len(heap.rows) == (SURVEY["y"] >= CAP).sum()
    np.testing.assert_allclose(heap.uncensored, unit * usual.uncensored)


def test_a_top_code_withholds_means_and_says_about_how_far_they_are_off():
    found = judged(model_of(CAPPED))
    assert found.verdict == "withhold" and f"'y' is {CAP:.0f}, its highest" in found.reasons[0]
    lost = 1 - CAPPED["y"].mean() / SURVEY["y"].mean()
    assert 0.8 * lost < found.reasons[0].size < 1.6 * lost


@pytest.mark.parametrize(
    ("side", "indicator", "is_moved"),
    [
        ("upper", poverty_rate(15000), False),
        ("upper", quantile(0.1), False),
        ("upper", poverty_rate(1.2 * CAP), True),
        ("upper", "gini", True),
        ("upper", "total", True),
        ("lower", poverty_rate(20000), False),
        ("lower", poverty_gap(20000), True),
    ],
)
def test_a_heap_decides_the_verdict_only_of_indicators_that_it_can_move(side, indicator, is_moved):
    survey = CAPPED if side == "upper" else SURVEY.assign(y=SURVEY["y"].clip(lower=15000))
    notes = warnings_of(predicted(model_of(survey), indicators=indicator, simulations=2))
    (heap,) = (note for note in notes if "Such a heap" in note)
    assert (heap.rank < Rank.MINOR) == is_moved


def test_a_top_code_reaches_a_model_of_the_surveys_direct_estimates():
    areas = AREAS[["district", "school"]]
    model = FayHerriot.from_survey("log(y) ~ school", CAPPED, areas, area="district")
    assert warnings_of(frequentist.fit(model).predict())[0].rank == Rank.FAULT


def test_a_heap_at_a_natural_limit_calls_for_caution_at_most():
    survey = SURVEY.assign(y=(100 * SURVEY["y"] / CAP).clip(upper=100))
    (heap,) = (note for note in warnings_of(predicted(model_of(survey))) if "heap" in note)
    assert heap.rank == Rank.WRONG


@pytest.mark.parametrize("centre", ["mean", "median"])
@pytest.mark.parametrize("group", [0 * SURVEY["age"], SURVEY["district"], SURVEY["age"] > 50])
def test_gaps_that_were_filled_with_a_centre_are_named(centre, group):
    y = replaced(SURVEY, "y", np.nan, 4)["y"]
    survey = SURVEY.assign(y=y.fillna(y.groupby(group).transform(centre)))
    (note, *_) = warnings_of(model_of(survey, "log(y) ~ school + I(age > 50)"))
    assert "were filled in" in note and note.rank == Rank.FAULT


def test_a_real_mode_at_a_round_number_and_a_scale_of_change_are_ordinary():
    rng = np.random.default_rng(0)
    hours = np.where(rng.random(960) < 0.4, 40, rng.normal(40, 10, 960).round())
    ages = np.minimum(rng.integers(18, 106, 960), 99)
    with no_warning():
        model_of(
            SURVEY.assign(y=hours, change=rng.integers(-1, 2, 960), age=ages), "y ~ change + age"
        )


@pytest.mark.parametrize("code", [1, 98])
def test_a_code_near_zero_in_a_logged_response_is_named(code):
    (note,) = warnings_of(model_of(replaced(SURVEY, "y", code, 70)))
    assert f"'y' is {code}, which" in note and note.rank == Rank.FAULT


def test_a_top_code_that_differs_between_areas_is_named():
    caps = SURVEY.groupby("district")["y"].transform("quantile", 0.8).round()
    (note, *_) = warnings_of(predicted(model_of(SURVEY.assign(y=SURVEY["y"].clip(upper=caps)))))
    assert "tied at its area's highest" in note and note.rank == Rank.FAULT


@pytest.mark.parametrize("works", [2 - SURVEY["works"], replaced(SURVEY, "works", 2, 25)["works"]])
def test_answers_that_are_not_coded_as_one_and_zero_are_questioned(works):
    (note,) = warnings_of(model_of(SURVEY.assign(works=works), "works ~ school"))
    assert "look like codes of answers" in note


@pytest.mark.parametrize(
    ("name", "count"), [("se", 1), ("Std. Error", 1), ("cv_y", 1), ("se2", 0), ("sense", 0)]
)
def test_standard_errors_that_are_given_as_variances_are_questioned(name, count):
    model = FayHerriot("y ~ 1", AREAS.assign(**{name: 1e3}), area="district", variance=name)
    assert sum("named like a standard error" in note for note in warnings_of(model)) == count


def test_a_code_among_sizes_or_counts_is_named():
    areas = replaced(AREAS.assign(n=240), "n", 99999, 100)
    model = FayHerriot("y ~ 1", areas, area="district", variance="v", size="n")
    assert "(area 4), 'n' is 99999" in warnings_of(model)[0]
    cells = replaced(
        CENSUS.value_counts(["district", "school", "age"]).reset_index(), "count", 99, 100
    )
    (note, *_) = warnings_of(predicted(census=Population(cells, count="count", sample="unlinked")))
    assert "'count' is 99" in note and note.rank == Rank.FAULT


@pytest.mark.parametrize("capped", ["the survey", "the population"])
def test_a_covariate_that_is_capped_in_one_table_is_named_and_clip_mends_it(capped):
    survey, census = (
        frame.assign(age=frame["age"].clip(upper=65)) if name == capped else frame
        for name, frame in (("the survey", SURVEY), ("the population", CENSUS))
    )
    unlinked = Population(census, sample="unlinked")
    (note,) = warnings_of(predicted(model_of(survey), unlinked))
    assert note.startswith(f"In {capped}, 'age' piles up at 65") and note.rank == Rank.WRONG
    assert "clip(age, upper=65)" in note
    with no_warning():
        predicted(model_of(survey, "log(y) ~ school + clip(age, upper=65)"), unlinked)


def test_a_covariate_that_is_capped_in_both_tables_is_ordinary():
    survey, census = (frame.assign(age=frame["age"].clip(upper=65)) for frame in (SURVEY, CENSUS))
    with no_warning():
        predicted(model_of(survey), census)


@pytest.mark.parametrize("words", [("no", "yes"), ("N", "Y"), ("Non", "Oui")])
@pytest.mark.parametrize("form", ["text", "categories", "file"])
def test_answers_of_yes_and_no_are_read_as_one_and_zero(words, form, tmp_path):
    survey = SURVEY.assign(works=np.array(words)[SURVEY["works"]])
    survey.to_csv(tmp_path / "a.csv", index=False)
    source = {"text": survey, "categories": survey.astype({"works": "category"})}
    model = model_of(source.get(form, tmp_path / "a.csv"), "logit(works) ~ school")
    assert f"{words[1]!r} as 1" in " ".join(model.notes)
    expected = frequentist.direct(model_of(formula="logit(works) ~ school"), weights="weight")
    pd.testing.assert_frame_equal(frequentist.direct(model, weights="weight").table, expected.table)


def test_other_words_in_a_response_are_refused_with_the_way_out():
    words = pd.Series(np.array(["no", "yes"])[SURVEY["works"]])
    with pytest.raises(InputError, match=r"holds \"don't know\"\. Recode it as 1 and 0"):
        model_of(replaced(SURVEY.assign(works=words), "works", "don't know"), "logit(works) ~ 1")
    with pytest.raises(InputError, match="recode it as 1 and the other as 0"):
        model_of(SURVEY.assign(works=words.map({"no": "idle", "yes": "busy"})), "logit(works) ~ 1")


@pytest.mark.parametrize("was_noticed", [True, False])
def test_a_loaded_posterior_names_a_code_also_if_its_fit_did_not(was_noticed, tmp_path):
    model = model_of(replaced(SURVEY, "y", 999999))
    posterior = bayessae.fit(model, engine="exact", draws=50, seed=1)
    (posterior if was_noticed else replace(posterior, notes=())).save(tmp_path / "posterior.nc")
    notes = warnings_of(bayessae.load(tmp_path / "posterior.nc"))
    assert [note.rank for note in notes if "999999" in note] == [Rank.FAULT]


def test_an_unsampled_area_of_an_unknown_category_still_lets_the_model_be_fitted():
    areas = AREAS.assign(kind=["new", *"ab" * 19, "a"], y=AREAS["y"].mask(AREAS.index == 0))
    assert frequentist.fit(FayHerriot("y ~ kind", areas, area="district", variance="v")).converged
