"""What `choose` keeps, and what it says of all that it drops, holds in range or recodes."""

import numpy as np
import pytest
from support.districts import CENSUS, SURVEY, WHOLE, predicted, replaced, two_stage, warnings_of

from bayessae import Population
from bayessae.errors import Rank
from comparisons import choose

RNG = np.random.default_rng(1)
ALTITUDE = RNG.integers(100, 3000, 41)
ROOF = np.where(SURVEY["y"] * RNG.lognormal(0, 0.5, len(SURVEY)) > 22000, "tile", "straw")
ROOFS = RNG.choice(["tile", "straw"], len(CENSUS))


def chosen(survey=SURVEY, census=CENSUS, response="y", **design):
    return choose(response, survey, census, area="district", seed=1, **design)


def with_both(**columns):
    return SURVEY.assign(**columns), CENSUS.assign(**columns)


def test_measures_are_kept_and_codes_of_places_are_named():
    survey, census = with_both(
        altitude=lambda rows: ALTITUDE[rows["district"]],
        wealth_index=lambda rows: rows["school"] * 3,
        ward=lambda rows: 1000 * rows["district"] + 2 * (rows["village"] % 12),
    )
    survey["y"] *= np.exp(survey["altitude"] / 2000)
    model = chosen(survey, census, exclude="school")
    assert set(model.survey.design.covariates) >= {"altitude", "wealth_index"}
    assert "look like identifiers, and are no covariates: 'village', 'ward'." in " ".join(
        model.notes
    )


def test_age_is_kept_from_a_table_with_a_cell_for_each_age():
    cells = Population(CENSUS.value_counts(["district", "age"]).reset_index(), count="count")
    survey = SURVEY.assign(y=SURVEY["y"] * np.exp(SURVEY["age"] / 100))
    assert chosen(survey, cells).survey.design.covariates == ("age",)


@pytest.mark.parametrize(
    ("survey", "census", "cause"),
    [
        (replaced(SURVEY.astype({"school": str}), "school", "DK", 5000), CENSUS, "'DK'"),
        (SURVEY, replaced(CENSUS.astype({"school": str}), "school", "DK", 5000), "'DK'"),
        (replaced(SURVEY, "school", np.nan), CENSUS, "missing in 96 rows"),
        (SURVEY, replaced(CENSUS, "school", np.nan), "missing in 10%"),
        (SURVEY, replaced(CENSUS, "school", np.inf, 5000), "infinite"),
        (*with_both(school=lambda rows: "job " + rows["age"].astype(str)), "Merge some"),
        (
            *(replaced(t, "school", -999, 4) for t in with_both(school=lambda r: r.index % 7)),
            "-999",
        ),
    ],
    ids=["text", "text there", "gaps", "gaps there", "infinite", "many categories", "a code"],
)
def test_a_column_that_could_be_mended_is_not_dropped_in_silence(survey, census, cause):
    (note,) = warnings_of(chosen(survey, census))
    assert note.startswith("The model does without 'school'") and cause in note


@pytest.mark.parametrize(("every", "rank"), [(5000, Rank.MINOR), (70, Rank.WRONG)])
def test_holding_far_values_in_range_is_warned_of(every, rank):
    far = np.where(np.arange(len(CENSUS)) % every == 3, RNG.uniform(100, 120, len(CENSUS)), 0)
    model = chosen(census=CENSUS.assign(school=CENSUS["school"] + far))
    (note,) = warnings_of(model)
    assert "clip(school" in model.formulas[0] and "far outside" in note and note.rank == rank


def test_clip_does_not_hide_a_code_in_the_census():
    census = replaced(CENSUS, "school", 99, 200)
    assert "'school' is 99" in warnings_of(predicted(chosen(census=census), census))[0]


def test_recoding_a_category_that_the_survey_lacks_is_warned_of():
    census = replaced(CENSUS.assign(roof=ROOFS), "roof", "none", 100)
    (note,) = warnings_of(chosen(SURVEY.assign(roof=ROOF), census))
    assert "survey lacks: 'none'" in note and note.rank == Rank.DOUBTFUL


def test_a_yes_or_a_no_that_is_the_same_in_each_village_gets_a_model():
    whole = WHOLE.assign(grid=1 * (RNG.random(480) < 0.6)[WHOLE["village"]])
    model = chosen(two_stage(whole, 3, 4), response="grid", cluster="village")
    assert model.formulas[0].startswith("logit(grid)")


def test_a_census_of_one_province_gets_a_model_without_its_context():
    part = CENSUS[CENSUS["district"] <= 12]
    model = chosen(census=part)
    assert model.survey.context is None and "lacks most of the sampled" in " ".join(model.notes)
    assert len(predicted(model, part).table) == 12
