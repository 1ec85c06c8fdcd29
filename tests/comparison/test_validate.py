"""Errors of areas' estimates, judged by the survey alone."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import areas, country
from support.command import run
from support.households import FORMULA, LINE, census_of, sample_of
from support.monte_carlo import assert_mean

import bayessae
import frequentist
from bayessae import FayHerriot, InputError, NestedError, Population, TwoFold
from bayessae.indicators import number_of_poor, poverty_rate
from bayessae.numerics.seeds import stream
from bayessae.request.options import Question
from comparisons import validate
from comparisons.validation import folds
from comparisons.validation.entrants import entrants
from comparisons.validation.holdout import Refits
from comparisons.validation.scores import as_rmse, average, scores_of
from comparisons.validation.yardstick import yardsticks
from frequentist.options import Estimation

WHOLE = census_of(40, 300)
CENSUS, SURVEY = WHOLE.drop(columns=["y", "w"]), sample_of(WHOLE)
RATE = poverty_rate(LINE)
ERRORS = ["rmse", "rmse_sampled", "rmse_unsampled", "rmse_direct"]


def nested(formula=FORMULA, survey=SURVEY, **design):
    return NestedError(formula, survey, area="area", **design)


def entrant(model, population=None, **question):
    return entrants({"a": model}, population and Population(*population), Question(**question))["a"]


def only(found):
    return found.table.iloc[0]


@pytest.fixture(scope="module")
def three():
    models = {"log": nested(), "linear": nested("y ~ x"), "corrected": nested(weights="weight")}
    return validate(models, CENSUS, indicators=["mean", RATE], seed=1)


@pytest.mark.parametrize("sample", ["included", "excluded", "unlinked"])
@pytest.mark.parametrize("context", [False, True])
def test_a_fold_gives_what_a_model_of_the_smaller_survey_gives(sample, context):
    whole = country.census_of(0, villages=6, households=20).reset_index(names="row")
    survey, known = country.survey_of(whole, 0), whole.drop(columns=["income", "rent", "works"])
    design = {
        "area": "district",
        "cluster": "village",
        "weights": "weight",
        "household_size": "members",
    }
    asked = ["mean", poverty_rate("line"), number_of_poor(800)]

    def built(rows):
        model = TwoFold("log(income) ~ rooms", rows, **design)
        return model.with_context(Population(known, sample="unlinked")) if context else model

    def census(rows):
        return Population(known.drop(rows["row"]) if sample == "excluded" else known, sample=sample)

    model = built(survey)
    own = entrants({"a": model}, census(survey), Question(indicators=asked))["a"]
    masks = (
        folds.of_psus(model.survey, 3, stream(1))[0] | folds.of_areas(model.survey, 3, stream(1))[0]
    )
    found = Refits(own, Estimation(), 1)._without(masks)
    rest = survey.iloc[model.survey.rows[~masks]]
    table = (
        frequentist.fit(built(rest)).predict(census(rest), indicators=asked, replicates=39).table
    )
    np.testing.assert_allclose(found.ravel(), table["estimate"], rtol=1e-5)


def test_the_score_of_a_linear_predictor_is_its_design_unbiased_squared_error():
    """For m = γw + (1 − γ)s it is (1 − γ)²((s − w)² − d) + γ²d, however the folds fall."""
    rng = np.random.default_rng(0)
    w, s, d, gamma = rng.uniform(0.1, 0.9, (4, 7))
    moves = rng.normal(size=(5, 7))
    without = w + moves - moves.mean(axis=0)
    rows = pd.DataFrame({"direct": w, "variance": d, "is_scored": True})
    found = scores_of(gamma * without + (1 - gamma) * s, without, s, rows)
    np.testing.assert_allclose(
        found["sampled"], (1 - gamma) ** 2 * ((s - w) ** 2 - d) + gamma**2 * d
    )
    np.testing.assert_allclose(found["unsampled"], (s - w) ** 2 - d)


def test_scores_are_averaged_by_sample_size_and_mixed_by_the_share_of_unsampled_areas():
    rows = pd.DataFrame({"n": [10, 50, 400, 0], "variance": 1.0, "is_scored": [True] * 3 + [False]})
    scores = pd.DataFrame({"sampled": [1, 2, 4, np.nan], "unsampled": [8, 8, 19, np.nan]})
    assert average(scores, rows, "sampled").value == pytest.approx(310 / 110)
    assert average(scores, rows).value == pytest.approx(0.75 * 310 / 110 + 0.25 * 13)
    equal = average(scores, rows.assign(n=[9, 9, 9, 0]), "sampled")
    assert equal.se == pytest.approx(scores["sampled"].sem())
    rmse = [as_rmse(mse, rows) for mse in (-3, -1, 0, 0.2, 4)]
    assert 0 < rmse[0] < rmse[1] < rmse[2] < rmse[3] < rmse[4] == 2


@pytest.mark.parametrize("clustered", [False, True])
def test_the_direct_variance_is_that_of_repeated_samples_even_of_half_the_population(clustered):
    whole, rng = census_of(6, 150), np.random.default_rng(0)
    whole["y"] = np.log(whole["y"]) + clustered * 0.3 * np.sin(whole["cluster"])
    truth, gaps = whole.groupby("area")["y"].mean().to_numpy(), []
    for _ in range(40):
        if clustered:
            chosen = whole[whole["cluster"].isin(rng.choice(20, 10, replace=False))]
            rows = chosen.groupby(["area", "cluster"]).sample(6, random_state=rng)
            model = TwoFold("y ~ x", rows, area="area", cluster="cluster")
        else:
            model = nested("y ~ x", whole.groupby("area").sample(75, random_state=rng))
        (found,) = yardsticks(entrant(model, [whole])).values()
        gaps.append(((found["direct"] - truth) ** 2).mean() - found["variance"].mean())
    assert_mean(gaps, 0, errors=3)


def test_the_direct_variance_of_two_stages_is_the_textbook_one():
    whole = census_of(6, 200).assign(cluster=np.arange(1200) % 200 // 10)
    rows = whole[whole["cluster"] < 15].groupby(["area", "cluster"]).head(4)
    model = TwoFold("y ~ x", rows, area="area", cluster="cluster")
    (found,) = yardsticks(entrant(model, [whole])).values()
    clusters = rows.groupby(["area", "cluster"])["y"]
    between, within = clusters.mean().groupby("area").var(), clusters.var().groupby("area").mean()
    expected = (1 - 0.75) * between / 15 + 0.75 * (1 - 0.4) * within / 60
    np.testing.assert_allclose(found["variance"], expected, rtol=0.02)


def test_estimated_errors_are_the_true_ones_on_average_for_a_biased_model():
    truth, gaps = (WHOLE["y"] < LINE).groupby(WHOLE["area"]).mean().to_numpy(), []
    for seed in range(8):
        model = nested(survey=sample_of(WHOLE, seed=seed))
        found = validate(model, CENSUS, indicators=RATE, weights="weight", seed=seed)
        table = frequentist.fit(model).predict(CENSUS, indicators=RATE, replicates=39).table
        gaps.append(only(found)["rmse"] / np.sqrt(((table["estimate"] - truth) ** 2).mean()))
    assert_mean(gaps, 1, errors=3, slack=0.05)


def test_an_area_level_models_errors_are_the_true_ones():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(
        {"area": range(2000), "x": rng.normal(size=2000), "d": rng.uniform(0.5, 2, 2000)}
    )
    truth = data["x"] + rng.normal(size=2000)
    data["y"] = truth + rng.normal(0, data["d"] ** 0.5)
    model = FayHerriot("y ~ x", data, area="area", variance="d")
    row, errors = (
        only(validate(model, seed=1)),
        frequentist.fit(model).predict().table["estimate"] - truth,
    )
    assert row["rmse_lower"] < np.sqrt((errors**2).mean()) < row["rmse_upper"] < 1.15 * row["rmse"]
    assert row["rmse_unsampled"] == pytest.approx(1, abs=0.1)
    assert row["rmse_direct"] == pytest.approx(data["d"].mean() ** 0.5)


def test_a_bad_model_is_surely_worse_and_the_findings_say_so(three):
    assert three.best == "corrected" and len(three.table) == 6
    found, rmse = (
        three.difference("linear", "corrected"),
        three.table.set_index(["model", "indicator"])["rmse"],
    )
    assert list(found) == ["indicator", "mse_difference", "se", "sure"] and found["sure"][1]
    np.testing.assert_allclose(
        found["mse_difference"], rmse["linear"] ** 2 - rmse["corrected"] ** 2
    )
    assert "surely better than" in three.findings[1] and "points" in three.findings[1]
    assert "rmse_direct" in repr(three) and len(three.plot().axes) == 2


def test_it_says_when_it_cannot_tell():
    found = validate({"a": nested(), "b": nested(FORMULA + " + members")}, CENSUS, seed=1)
    assert not found.difference("a", "b")["sure"].any()
    assert "cannot tell whether it is better" in found.findings[0]


def test_an_indicator_that_no_sampled_unit_shows_is_left_out_with_a_warning():
    with pytest.warns(bayessae.EstimationWarning, match="No area's sample varies"):
        found = validate(nested(), CENSUS, indicators=[poverty_rate(1e-6), "mean"], seed=1)
    assert found.table["indicator"].tolist() == ["mean"] and len(found.findings) == 1


def test_a_column_of_logs_is_the_same_response_under_another_name():
    logs = nested("logs ~ x", SURVEY.assign(logs=np.log(SURVEY["y"])), logged=True)
    found = validate({"a": nested(), "b": logs}, CENSUS, seed=1).difference("a", "b")
    assert abs(found["mse_difference"][0]) < 1e-9 and not found["sure"][0]


def test_a_models_result_does_not_depend_on_its_rivals_or_the_cores(three):
    alone = validate(nested(), CENSUS, indicators=RATE, weights="weight", seed=1, jobs=1)
    np.testing.assert_allclose(alone.table[ERRORS].iloc[0], three.table[ERRORS].iloc[1])


@settings(max_examples=3)
@given(st.integers(0, 99), st.floats(0.01, 1000))
def test_row_order_labels_and_units_change_nothing(three, seed, factor):
    names = dict(enumerate(f"d{i}" for i in np.random.default_rng(seed).permutation(40)))
    survey, census = (
        one.sample(frac=1, random_state=seed).replace({"area": names}) for one in (SURVEY, CENSUS)
    )
    survey = survey.assign(y=survey["y"] * factor, weight=survey["weight"] / factor)
    found = validate(nested(survey=survey), census, weights="weight", seed=1)
    np.testing.assert_allclose(
        found.table[ERRORS].iloc[0] / factor, three.table[ERRORS].iloc[0], 1e-4
    )


def test_psus_are_left_out_whole_also_of_a_model_that_ignores_them():
    models = {
        "nested": nested(),
        "two-fold": TwoFold(FORMULA, SURVEY, area="area", cluster="cluster"),
    }
    survey = entrants(models, Population(CENSUS), Question())["nested"].designed
    masks = folds.of_psus(survey, 5, stream(1))
    rows = SURVEY.iloc[survey.rows].assign(fold=masks.argmax(axis=0))
    assert (masks.sum(axis=0) == 1).all()
    assert (rows.groupby(["area", "cluster"])["fold"].nunique() == 1).all()
    psus = rows.groupby(["area", "fold"])["cluster"].nunique().unstack(fill_value=0)
    assert (psus.max(axis=1) - psus.min(axis=1) <= 1).all()
    assert validate(models, CENSUS, seed=1).table["rmse_direct"].nunique() == 1


def test_a_category_of_one_unit_stays_in_every_fit():
    def marked(frame):
        return frame.assign(rare=1 * (frame.index == SURVEY.index[7]))

    found = validate(nested(FORMULA + " + rare", marked(SURVEY)), marked(CENSUS), seed=1)
    usual = validate(nested(), CENSUS, seed=1)
    np.testing.assert_allclose(found.table[ERRORS], usual.table[ERRORS], rtol=0.1)


def test_unit_level_and_area_level_models_share_a_table():
    means = CENSUS.groupby("area", as_index=False)["x"].mean()
    design = {"area": "area", "weights": "weight", "household_size": "members"}
    models = {
        "areas": FayHerriot.from_survey("arcsine(y) ~ x", SURVEY, means, indicator=RATE, **design),
        "units": NestedError(FORMULA, SURVEY, **design),
        "both": bayessae.Multivariate([FORMULA, "w ~ x"], SURVEY.eval("w = w - 7"), **design),
    }
    table = validate(models, CENSUS, indicators=RATE, seed=1).table
    assert table[["model", "response"]].agg(" ".join, axis=1).tolist() == [
        "areas y",
        "units y",
        "both y",
        "both w",
    ]
    assert table["rmse_direct"][:3].nunique() == 1 and (table["rmse"][:3] < 0.15).all()
    with pytest.raises(InputError, match="ask for the indicator that an area-level model is of"):
        validate(models, CENSUS, indicators="mean")


def test_every_kind_of_area_level_model_is_served():
    data, pairs, _ = areas.lattice(log=True)
    plain = FayHerriot("log(y) ~ x", data, area="area", variance="d", size="size")
    models = {
        "spatial": areas.spatial(data, pairs, "log(y)"),
        "context": plain.with_context(neighbours=pairs),
    }
    found = [
        validate(models, indicators=["mean", "total"], seed=1),
        validate(areas.joint(areas.two_responses()), seed=1),
    ]
    panel = pd.concat(
        [data.assign(year=t, y=data["y"] * (1 + np.sin(t + data["x"]) / 3)) for t in range(4)]
    )
    found.append(
        validate(
            bayessae.RaoYu("log(y) ~ x", panel, area="area", time="year", variance="d"), seed=1
        )
    )
    assert [len(one.table) for one in found] == [4, 2, 1]
    assert all((one.table[ERRORS] > 0).all(axis=None) for one in found)
    assert only(found[2])["areas"] == data["y"].count()


def test_other_indicators_scales_and_fits_are_served():
    asked = {
        "median": "median",
        "gini": "gini",
        "top": lambda y, weights=None: np.average(y > 5, weights=weights),
        "total": "total",
    }
    found = validate(
        nested("boxcox(y) ~ x", weights="weight"), CENSUS, indicators=asked, folds=2, seed=1
    )
    assert found.table["indicator"].tolist() == list(asked) and (found.table[ERRORS] > 0).all(
        axis=None
    )
    weighted = validate(nested(weights="weight"), CENSUS, weighted=True, robust=False, seed=1)
    unweighted = validate(nested(weights="weight"), CENSUS, robust=False, seed=1)
    assert only(weighted)["rmse"] < only(unweighted)["rmse"]


@pytest.mark.parametrize(
    ("models", "options", "words"),
    [
        ({}, {}, "needs a model"),
        ({"a": "y ~ x"}, {}, "Expected a model"),
        (nested(), {"folds": 1}, "folds must be"),
        ({"a": nested(), "b": nested(survey=SURVEY[::2])}, {}, "same direct estimates"),
        ({"a": nested(), "b": nested("w ~ x")}, {}, "same direct estimates"),
        ({"a": nested(), "b": nested(household_size="members")}, {}, "count persons"),
        ({"a": nested(weights="weight"), "b": nested(weights="chance")}, {}, "same weights="),
        (nested(survey=SURVEY[SURVEY["area"] < 4]), {}, "needs 4 areas or more"),
        (nested(), {"indicators": poverty_rate(1e-6)}, "No area's sample varies"),
        (nested(), {"indicators": []}, "indicator"),
    ],
)
def test_what_cannot_be_compared_is_refused(models, options, words):
    with pytest.raises(InputError, match=words):
        validate(models, CENSUS, **options)


def test_the_command_compares_formulas_and_writes_what_python_gives(three, tmp_path, capsys):
    SURVEY.to_csv(survey := tmp_path / "survey.csv", index=False)
    CENSUS.to_csv(census := tmp_path / "census.csv", index=False)
    given = [survey, "--population", census, "--area", "area", "--weights", "weight", "--seed", 1]
    given += ["--poverty-line", LINE, "--formula", FORMULA, "--out", tmp_path / "out"]
    for flag in ("--rival", "--formula"):
        assert run("validate", *given, flag, "y ~ x") == 0
        assert "model 2: y ~ x" in capsys.readouterr().out
        table = pd.read_csv(tmp_path / "out" / "validation.csv")
        np.testing.assert_allclose(table[ERRORS], three.table[ERRORS][:4], rtol=1e-6)
    written = json.loads((tmp_path / "out" / "run.json").read_text())["outputs"]
    assert {"differences.csv", "validation.png"} <= written.keys()


def test_criteria_in_units_rank_a_model_as_itself_on_any_scale():
    def fitted(formula, survey=SURVEY, **options):
        return frequentist.fit(nested(formula, survey, **options))

    log, linear = fitted(FORMULA), fitted("y ~ x")
    logged = fitted("y ~ x", SURVEY.assign(y=np.log(SURVEY["y"])), logged=True)
    for same in (logged, fitted("boxcox(y, 0) ~ x")):
        assert dict(same.criteria_in_units) == pytest.approx(dict(log.criteria_in_units))
    for name, value in log.criteria_in_units.items():
        assert value == pytest.approx(log.statistics[name] + 2 * np.log(SURVEY["y"]).sum())
        power = fitted("boxcox(y, 1) ~ x").criteria_in_units[name]
        assert value < linear.criteria_in_units[name] == pytest.approx(power)
