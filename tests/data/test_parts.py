"""Tables that come as several files, and dates."""

import datetime
import shutil

import numpy as np
import pandas as pd
import pytest
from support.command import run
from support.villages import CENSUS, FORMULA, SURVEY, assert_same, predicted

import bayessae
import frequentist
from bayessae import EstimationWarning, FayHerriot, InputError, RaoYu
from bayessae.data.files.tables import open_table


@pytest.fixture
def parts(tmp_path):
    (folder := tmp_path / "parts").mkdir()
    CENSUS[:300].to_csv(folder / "a.csv", index=False)
    CENSUS[300:].iloc[:, ::-1].rename(columns=str.upper).to_csv(
        folder / "b.csv", sep=";", index=False
    )
    (folder / "README.txt").write_text("Two parts.")
    return folder


def test_parts_as_a_folder_a_pattern_a_list_or_a_zip(parts, tmp_path):
    archive = shutil.make_archive(tmp_path / "all", "zip", tmp_path, "parts")
    for census in (parts, parts / "*.csv", [parts / "b.csv", parts / "a.csv"], archive):
        assert_same(result := predicted(census=census))
        assert any("from 2 files" in note for note in result.notes)
    batches = open_table(parts, "population").batches(["x"], rows=250)
    assert pd.concat(batches)["x"].equals(CENSUS["x"])


def test_faults_of_one_part_are_named(parts):
    shutil.copy(parts / "a.csv", parts / "c.csv")
    with pytest.raises(InputError, match="are the same, so their rows would count twice"):
        predicted(census=parts)
    CENSUS[:5].drop(columns="x").to_csv(parts / "c.csv", index=False)
    with pytest.raises(InputError, match=r"'x' is missing from c\.csv"):
        predicted(census=parts)
    CENSUS[:5].assign(x=[1, 2, "oops", 4, 5]).to_csv(parts / "c.csv", index=False)
    with pytest.raises(InputError, match=r"'oops' in line 4 of c\.csv"):
        predicted(census=parts)
    CENSUS.to_parquet(parts / "d.parquet")
    with pytest.warns(EstimationWarning, match="not Parquet were left out"):
        assert_same(predicted(census=parts))


@pytest.mark.parametrize("log", ["_delta_log/0.json", "metadata/v1.metadata.json", ".hoodie/a"])
def test_tables_with_a_log_are_refused(tmp_path, log):
    CENSUS.to_parquet(tmp_path / "data", partition_cols=["school"])
    for name in ("a", "b"):
        CENSUS[:0].drop(columns="school").to_parquet(tmp_path / f"data/school=1/{name}.parquet")
    assert_same(predicted(census=tmp_path))
    (tmp_path / log).parent.mkdir()
    (tmp_path / log).write_text("{}")
    for census in (tmp_path, tmp_path / "data", tmp_path / "**/*.parquet"):
        with pytest.raises(InputError, match="rows that were replaced or deleted"):
            predicted(census=census)


def test_the_command_takes_patterns_and_missing_codes(parts, tmp_path):
    SURVEY.assign(y=SURVEY["y"].where(SURVEY.index > 0, -9)).to_csv(tmp_path / "s.csv", index=False)
    model = ["--formula", FORMULA, "--area", "area", "--population", parts / "*.csv"]
    run(
        "estimate",
        tmp_path / "s.csv",
        *model,
        "--missing-code",
        "y=-9",
        "--method",
        "frequentist",
        "--out",
        tmp_path / "out",
    )
    table = pd.read_csv(tmp_path / "out/estimates.csv").query("method == 'frequentist'")
    np.testing.assert_allclose(table["estimate"], predicted(SURVEY[1:]).table["estimate"])
    assert "b.csv" in (tmp_path / "out/run.json").read_text()


MILK = bayessae.datasets.milk()
AREAS = {"area": "area", "variance": "variance"}
PANEL = MILK.loc[MILK.index.repeat(4)].assign(year=[2010, 2011, 2013, 2014] * len(MILK))
PANEL["expenditure"] += np.random.default_rng(0).normal(0, 0.2, (len(MILK), 4)).cumsum(1).ravel()


def of(model):
    return frequentist.fit(model).predict()


def test_covariates_in_a_second_table(tmp_path):
    formula, own = "expenditure ~ factor(major_area)", ["area", "expenditure", "variance"]
    covariates = MILK[["area", "major_area"]][::-1]
    covariates.assign(area=covariates["area"].map("{:03}".format)).to_csv(tmp_path / "x.csv")
    result = of(FayHerriot(formula, MILK[own][2:], covariates=tmp_path / "x.csv", **AREAS))
    blank = MILK.assign(expenditure=MILK["expenditure"].where(MILK.index > 1))
    assert_same(result, of(FayHerriot(formula, blank, **AREAS)))
    tables = [one.assign(country="US") for one in (MILK[own][2:], covariates)]
    keys = {"area": ["country", "area"], "variance": "variance"}
    assert_same(of(FayHerriot(formula, tables[0], covariates=tables[1], **keys)), result)
    joined = RaoYu(formula, PANEL[[*own, "year"]][4:], time="year", covariates=covariates, **AREAS)
    blank = PANEL.assign(expenditure=PANEL["expenditure"].where(PANEL["area"] != MILK["area"][0]))
    assert_same(of(joined), of(RaoYu(formula, blank, time="year", **AREAS)))
    for data, second, cause in (
        (MILK[own], covariates[1:], "no row in the covariates for 43"),
        (MILK[own], pd.concat([covariates, covariates[:1]]), "repeats it: 43"),
        (MILK, covariates, "Both the survey and the covariates have a column 'major_area'"),
    ):
        with pytest.raises(InputError, match=cause):
            FayHerriot(formula, data, covariates=second, **AREAS)


def test_years_and_dates_are_times_and_can_be_saved(tmp_path):
    dates = pd.to_datetime(PANEL["year"].map("{}-06-30".format))
    PANEL.assign(year=dates).to_stata(tmp_path / "years", convert_dates={"year": "ty"})
    PANEL.assign(year=dates).to_stata(tmp_path / "days", convert_dates={"year": "td"})
    PANEL.assign(year=dates).to_csv(tmp_path / "text")
    waves = {i: str(year) for i, year in enumerate(PANEL["year"][:4], 1)}
    PANEL.assign(year=[1, 2, 3, 4] * len(MILK)).to_stata(
        tmp_path / "waves", value_labels={"year": waves}
    )
    PANEL.assign(year=dates.dt.date).to_parquet(tmp_path / "parquet")
    expected = of(RaoYu("expenditure ~ 1", PANEL, time="year", **AREAS))
    for name in ("years", "days", "text", "waves", "parquet"):
        model = RaoYu("expenditure ~ 1", tmp_path / name, time="year", **AREAS)
        assert_same(of(model), expected)
    assert "over 12 months" in " ".join(model.notes)

    days = [datetime.date(2020, 1, day) for day in MILK["major_area"]]
    MILK.assign(day=days).to_parquet(tmp_path / "milk")
    model = FayHerriot("expenditure ~ C(day)", tmp_path / "milk", **AREAS)
    posterior = bayessae.fit(model, engine="exact", draws=50, seed=1)
    posterior.save(tmp_path / "p.nc")
    assert_same(bayessae.load(tmp_path / "p.nc").predict(), posterior.predict())
