"""Totals among a census's cells, stacked imputations, and weights that do not fit the census."""

import numpy as np
import pandas as pd
import pytest
from support.districts import (
    CENSUS,
    FORMULA,
    SURVEY,
    WHOLE,
    judged,
    model_of,
    predicted,
    warnings_of,
)
from support.villages import no_warning

import frequentist
from bayessae import FayHerriot, Population, TwoFold
from bayessae.errors import Rank

PLACE = np.where(np.random.default_rng(0).random(len(CENSUS)) < 0.3, "urban", "rural")
CELLS = CENSUS.assign(place=PLACE).value_counts(["district", "school", "place"]).reset_index()
MODEL = model_of(formula="log(y) ~ school", weights="weight")


def summed(**labels):
    """Cells for the totals over the columns that get these labels."""
    relabelled = CELLS.assign(**labels)
    return relabelled.groupby(["district", "school", "place"], dropna=False).sum().reset_index()


def with_cells(*more):
    return Population(pd.concat([CELLS, *more]).sample(frac=1, random_state=0), count="count")


def test_sound_cells_draw_no_warning():
    with no_warning():
        predicted(MODEL, with_cells(), indicators="total")


@pytest.mark.parametrize(
    ("labels", "named"),
    [
        ({"place": "OVERALL"}, "'place' is 'OVERALL'"),
        ({"place": "U+R"}, "'place' is 'U+R'"),
        ({"place": None}, "'place' is blank"),
        ({"district": 0}, "areas: 0."),
        ({"district": 100 * ((CELLS["district"] + 9) // 10)}, "areas: 100, 200, 300, 400."),
    ],
)
def test_rows_of_totals_are_named(labels, named):
    (note, *_) = warnings_of(predicted(MODEL, with_cells(summed(**labels)), indicators="total"))
    assert named in note and "add up to about half" in note and note.rank < Rank.DOUBTFUL


def test_totals_withhold_also_without_weights():
    found = judged(model_of(formula="log(y) ~ school"), with_cells(summed(place="Total")))
    assert found.verdict == "withhold" and "'Total' look like totals" in found.reasons[0]


def test_a_category_with_half_of_each_area_is_no_total_if_the_weights_agree():
    shares = {"a": 2, "b": 1, "c": 1}
    cells = pd.concat([CELLS.assign(kind=k, count=CELLS["count"] * n) for k, n in shares.items()])
    model = model_of(
        SURVEY.assign(weight=4 * SURVEY["weight"]), "log(y) ~ school", weights="weight"
    )
    with no_warning():
        predicted(model, Population(cells, count="count"), indicators="total")


def test_a_row_for_the_country_among_direct_estimates_is_named():
    areas = WHOLE.astype({"district": str}).groupby("district", as_index=False)["y"].mean()
    areas = pd.concat([areas, pd.DataFrame({"district": ["All"], "y": [WHOLE["y"].mean()]})])
    model = FayHerriot("y ~ 1", areas.assign(v=1e6), area="district", variance="v")
    assert "'All'" in warnings_of(frequentist.fit(model).predict())[0]


@pytest.mark.parametrize(("indicator", "rank"), [("total", Rank.WRONG), ("mean", Rank.MINOR)])
def test_weights_that_add_up_to_half_the_census_matter_to_totals(indicator, rank):
    census = pd.concat([CENSUS, CENSUS.assign(school=np.roll(CENSUS["school"], 1))])
    (note,) = warnings_of(predicted(MODEL, census, indicators=indicator))
    assert "add up to 0.5 times" in note and note.rank == rank


@pytest.mark.parametrize(
    "survey",
    [
        SURVEY.assign(weight=1.0),
        SURVEY.assign(weight=1e6),
        SURVEY[SURVEY["district"] > 20],
        SURVEY[SURVEY["district"] > 20].assign(weight=2 * SURVEY["weight"]),
    ],
    ids=["normalised", "in millionths", "to the sampled areas", "to the country"],
)
def test_weights_that_are_normalised_or_expand_to_some_areas_are_no_evidence(survey):
    with no_warning():
        predicted(model_of(survey, weights="weight"), indicators="total")


def test_a_part_of_the_census_is_set_against_its_own_part_of_the_weights():
    result = predicted(MODEL, CENSUS[CENSUS["district"] < 15], indicators="total")
    assert not any("add up to" in note for note in result.notes)


def stacked(name, copies=5, imputed=("y",)):
    rng = np.random.default_rng(0)
    noise = {
        column: lambda rows, c=column: rows[c] * rng.lognormal(0, 0.1, len(rows))
        for column in imputed
    }
    parts = (SURVEY.assign(**{name: number}, **noise) for number in range(copies))
    return pd.concat(parts).sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    ("survey", "formula", "named"),
    [
        (stacked("draw"), "log(y) ~ school + age", "5 rows in the survey, numbered by 'draw'"),
        (stacked("draw", 2).drop(columns="draw"), "log(y) ~ school", "2 rows in the survey, as"),
        (stacked("draw", 10), "logit(works) ~ age", "10 rows in the survey, numbered by 'draw'"),
        (stacked("_mi_m", 3, ("y", "age")), "log(y) ~ age", "numbered by '_mi_m'"),
        (stacked("implicate"), "log(y) ~ 1", "numbered by 'implicate'"),
    ],
    ids=["any name", "no column", "a yes or a no", "imputed covariates", "no covariates"],
)
def test_stacked_imputations_are_named(survey, formula, named):
    (note,) = warnings_of(model_of(survey, formula))
    assert named in note and "pool the draws" in note and note.rank == Rank.FAULT


def test_fixed_takes_and_quotas_are_no_copies():
    quota = SURVEY.assign(sex=SURVEY.index % 2, imputation=1 * (SURVEY["age"] > 70))
    with no_warning():
        for formula in ("log(y) ~ 1", "log(y) ~ sex", "log(y) ~ district"):
            model_of(quota, formula)
        model_of(formula="log(y) ~ village", psu="village")


def test_areas_whose_records_are_all_listed_twice_withhold_totals():
    census = pd.concat([CENSUS, CENSUS[CENSUS["district"] < 4]])
    (note,) = warnings_of(predicted(census=census, indicators="total"))
    assert "(1, 2, 3), every record has a duplicate" in note and note.rank == Rank.FAULT


@pytest.mark.parametrize(
    ("table", "count"), [(CELLS, "count"), (CENSUS, None)], ids=["cells", "records"]
)
def test_a_census_of_two_years_is_named(table, count):
    census = Population(pd.concat([table.assign(Year=2010), table.assign(Year=2020)]), count=count)
    (note,) = warnings_of(predicted(model_of(formula="log(y) ~ school"), census))
    assert "for each 'Year' (2010, 2020)" in note and note.rank == Rank.FAULT


def test_persons_with_covariates_of_their_own_and_stacked_waves_are_named():
    rng = np.random.default_rng(0)
    rows = SURVEY.assign(hhid=SURVEY.index).loc[SURVEY.index.repeat(rng.integers(1, 7, 960))]
    persons = rows.assign(age=rng.integers(18, 81, len(rows))).drop(columns="hhid")
    waves = rows.assign(y=rows["y"] * rng.lognormal(0, 0.2, len(rows)))
    assert "repeat another row's place and response" in warnings_of(model_of(persons))[0]
    (note,) = warnings_of(model_of(waves))
    assert "only 960 values of 'hhid'" in note and note.rank == Rank.FAULT
    with no_warning():
        TwoFold(FORMULA, waves, area="district", cluster="hhid", psu="hhid")
        model_of(SURVEY.assign(hhid=SURVEY.index % 2))  # Numbers that start again in each village.
