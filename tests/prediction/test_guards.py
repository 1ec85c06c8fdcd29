"""What `predict` and the fits say, unasked, of numbers that cannot be right."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.villages import CENSUS, FORMULA, SCHOOLS, SURVEY, assert_same, no_warning, predicted

import bayessae
import frequentist
from bayessae import EstimationWarning, FayHerriot, InputError, NestedError, Population, TwoFold
from bayessae.data.files.tables import saved_table


def test_clean_data_draw_no_warning():
    with no_warning():
        assert "sample='included'" in " ".join(predicted().notes)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"x": CENSUS["x"].where(CENSUS.index != 41, 99)}, r"'x' lies far outside.*rows 42\)"),
        ({"x": CENSUS["x"] + 1}, "mean of 'x' differs from the survey's by"),
        ({"x": CENSUS["x"] * 12}, "'x' lies far outside"),
    ],
)
def test_a_census_unlike_the_survey(change, cause):
    with pytest.warns(EstimationWarning, match=cause):
        predicted(census=CENSUS.assign(**change))


def test_a_dummy_coded_otherwise_in_a_fifth_of_the_census():
    survey, census = (one.assign(x=1 * (one["school"] == 2)) for one in (SURVEY, CENSUS))
    with pytest.warns(EstimationWarning, match="'x' lies far outside"):
        predicted(survey, census.assign(x=census["x"].where(census.index % 5 > 0, 2)), "y ~ x")


def test_a_census_with_seven_digits_still_holds_the_sample():
    survey, census = (one.assign(x=np.exp(one["x"] / 7)) for one in (SURVEY, CENSUS))
    rounded = census.assign(x=census["x"].map("{:.7g}".format).astype(float))
    formula = "log(y) ~ x + log(x)"
    assert_same(predicted(survey, rounded, formula), predicted(survey, census, formula), rtol=1e-5)


def test_a_few_units_that_are_not_found_are_named():
    with pytest.warns(EstimationWarning, match="1 of 180 sampled units.*rows of the survey: 8\\."):
        predicted(SURVEY.assign(x=SURVEY["x"] + 0.0005 * (SURVEY.index == 7)))


def test_cluster_codes_that_only_coincide():
    fit = frequentist.fit(TwoFold(FORMULA, SURVEY, area="area", cluster="village"))
    census = CENSUS.assign(village=CENSUS["village"] ^ 1)
    with pytest.warns(EstimationWarning, match="hardly a sampled unit is found under its code"):
        fit.predict(census)
    with no_warning():
        fit.predict(Population(census, sample="unlinked"))


def test_a_linear_model_of_a_rare_event_names_the_right_model():
    survey = SURVEY.assign(y=1 * (SURVEY["y"] < SURVEY["y"].quantile(0.06)))
    with pytest.warns(EstimationWarning, match="outside 0 to 1.*logistic"):
        predicted(survey, formula="y ~ x")
    advice = " ".join(
        frequentist.fit(NestedError("y ~ x", survey, area="area")).diagnostics().warnings
    )
    assert "logistic" in advice and "log(" not in advice


def test_a_negative_estimate_of_what_is_never_negative():
    census = CENSUS.assign(x=CENSUS["x"] - 7 * (CENSUS["area"] == 3))
    with pytest.warns(EstimationWarning, match="For 3, the mean of 'y' is estimated below zero"):
        predicted(census=census, formula="y ~ x")


def test_two_spellings_of_a_category_are_one():
    survey, census = (one.assign(school=one["school"].map(SCHOOLS)) for one in (SURVEY, CENSUS))
    survey.loc[0, "school"] = f" {survey['school'][0].upper()}"
    assert_same(result := predicted(survey, census))
    assert sum("read as one category" in note for note in result.notes) == 1
    # A posterior that was saved with both keeps its coefficients.
    assert len(NestedError(FORMULA, saved_table(survey, {}), area="area").survey.design.names) == 5


def test_rounding_error_is_no_variance():
    milk = bayessae.datasets.milk()
    milk.loc[3, "variance"] = 1e-33
    with pytest.raises(InputError, match=r"areas 4\. One as small as rounding"):
        FayHerriot("expenditure ~ 1", milk, area="area", variance="variance")
    with pytest.raises(InputError, match="needs at least 2 distinct"):
        predicted(SURVEY.assign(x=0.3 + 1e-16 * (SURVEY["x"] > 0)), formula="y ~ scale(x)")
    agreeing = NestedError(
        "y ~ 1", SURVEY.assign(y=SURVEY["y"].where(SURVEY["area"] > 1, 0.7)), area="area"
    )
    assert frequentist.direct(agreeing).table["se"][0] == 0


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_the_fit_finds_the_highest_of_several_peaks(method):
    rng, grid = np.random.default_rng(0), np.r_[0, np.geomspace(1e-5, 1e3, 600)][:, None]
    for _ in range(60):
        d = np.exp(rng.normal(-2, 2.5, 10))
        y = rng.normal(0, np.sqrt(d + 0.05))
        w = 1 / (grid + d)
        squares = (w * (y - (w @ y / w.sum(1))[:, None]) ** 2).sum(1)
        loglik = np.log(w).sum(1) - squares - (method == "reml") * np.log(w.sum(1))
        data = pd.DataFrame({"area": range(10), "y": y, "d": d})
        fit = frequentist.fit(FayHerriot("y ~ 1", data, area="area", variance="d"), method=method)
        assert fit.variances["var_area"] == pytest.approx(
            grid[loglik.argmax(), 0], rel=0.04, abs=2e-5
        )


def test_arguments_of_a_derived_indicator_are_not_guessed():
    survey = SURVEY.assign(income=SURVEY["y"], spend=SURVEY["y"][::-1].to_numpy() / 2)
    model = bayessae.Multivariate(["income ~ x", "spend ~ x"], survey, area="area")
    means = frequentist.fit(model).predict(CENSUS)
    for swapped in (lambda spending, income: spending / income, lambda s, i: s / i):
        with pytest.raises(InputError, match="income, spend, in that order"):
            means.derive(swapped)
    assert_same(
        means.derive(lambda a, b: b / a), means.derive(lambda spend, income: spend / income)
    )


@pytest.mark.parametrize("right", ["x %in% school", "I(x * school %% 2)"])
def test_operators_that_r_reads_otherwise_are_refused(right):
    with pytest.raises(InputError, match="%"):
        predicted(formula=f"y ~ {right}")


@pytest.mark.parametrize("right", ["(x - 1)", "(0 + x):school", "(1 + x):school", "x + 1:school"])
def test_an_intercept_that_r_reads_otherwise_is_refused(right):
    with pytest.raises(InputError, match="a 0 or a 1 in brackets or in a product"):
        predicted(formula=f"y ~ {right}")


def test_an_intercept_in_brackets_that_changes_nothing_is_allowed():
    assert_same(predicted(formula="y ~ (1 + x)"), predicted(formula="y ~ x"))


def test_it_runs_where_nothing_can_be_written(tmp_path):
    home = Path(bayessae.__file__).parent
    shutil.copytree(home, tmp_path / "bayessae", ignore=shutil.ignore_patterns("__pycache__"))
    # A file in a folder's place stops even the superuser.
    for package in tmp_path.rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    blocked = str(tmp_path / "bayessae/__pycache__/home")
    env = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    code = (
        "import bayessae; bayessae.NestedError, bayessae.fit; import pymc; print(bayessae.__file__)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True,
        env=env | {"HOME": blocked, "XDG_CACHE_HOME": blocked},
    )  # fmt: skip
    assert done.stdout.startswith(str(tmp_path)), done.stderr
