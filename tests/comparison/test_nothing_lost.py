"""A study keeps every warning and every scenario, and its scenarios hold real samples."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from support.designs import example

import frequentist
from bayessae import EstimationWarning, NestedError
from bayessae.errors import muted, warn
from comparisons import Scenario, coverage
from comparisons.report import coverage_page
from comparisons.study import methods as study_methods
from comparisons.study.scenario import SIMULATED


def warning_with(category):
    def method(model, population):
        if category is not None:
            warnings.warn("Something is amiss.", category, stacklevel=1)
        return frequentist.fit(model).predict(population).table

    return method


def test_the_warnings_of_a_users_method_are_counted():
    def noted(model, population):
        with muted():
            return replace(frequentist.fit(model).predict(population), notes=(warn("Amiss."),))

    kinds = {"quiet": None, "ours": EstimationWarning, "any": UserWarning, "news": FutureWarning}
    methods = {name: warning_with(kind) for name, kind in kinds.items()} | {"noted": noted}
    scenario = Scenario.named("nested-error", areas=30, var_area=4)
    with pytest.warns(FutureWarning), pytest.warns(UserWarning, match="amiss"):
        study = coverage(scenario, methods=methods, replicates=3, seed=1, jobs=1)
    assert study.summary["warned"].tolist() == [0, 3, 3, 0, 3]
    assert "warned" in repr(study)


def test_the_warnings_of_a_posteriors_prediction_are_counted(monkeypatch):
    finished = study_methods.finished
    monkeypatch.setattr(
        study_methods, "finished", lambda *given: finished(*given).noting(warn("Misfit."))
    )
    scenario = Scenario.named("nested-error", areas=30)
    study = coverage(scenario, methods=["corrected", "bayes"], replicates=2, seed=1, jobs=1)
    assert study.summary["warned"].tolist() == [2, 2]


def test_the_warnings_of_direct_estimates_are_counted():
    data = example("nested")
    sample = data.sample.assign(stratum=data.sample["area"])  # One has a single unit.
    fit = frequentist.fit(NestedError("y ~ x", sample, area="area", strata="stratum"))
    study = coverage(Scenario.from_fit(fit, data.census), methods="direct", replicates=2, jobs=1)
    assert study.summary["warned"].item() == 2


def test_every_scenario_is_plotted_though_two_have_one_label():
    grid = Scenario.grid("fay-herriot", areas=[5], var_area=[1, *range(1, 9)])
    study = coverage(grid, methods=["direct"], replicates=2, seed=1, jobs=1)
    assert study.summary["scenario"].nunique() == 9 and len(study.plot().axes) == 18


def test_methods_beyond_the_palette_look_different():
    assert len({tuple(coverage_page._style(i).values()) for i in range(20)}) == 20


def test_the_report_says_when_its_table_is_cut(monkeypatch, tmp_path):
    monkeypatch.setattr(coverage_page, "_MOST_ROWS", 4)
    study = coverage(Scenario.named("fay-herriot"), methods="direct", replicates=2, seed=1, jobs=1)
    study.to_html(tmp_path / "study.html")
    assert "the first 4 of 15 rows" in (tmp_path / "study.html").read_text("utf-8")


def test_a_named_scenarios_model_has_a_sample_of_its_truth():
    options = {"areas": 200, "var_area": 25, "beta": (10, 3)}
    model = Scenario.named("nested-error", **options).model
    fit = frequentist.fit(model)
    np.testing.assert_allclose([*fit.beta, fit.variances["var_area"]], [10, 3, 25], rtol=0.3)
    assert model.data.equals(Scenario.named("nested-error", **options).model.data)
    logged = Scenario.named("nested-lognormal", formula="y ~ x", beta=(5, 0.5)).model
    assert 4 < np.log(logged.data["y"]).mean() < 6


@pytest.mark.parametrize("name", SIMULATED)
def test_no_scenario_shows_its_placeholders(name):
    scenario = Scenario.named(name)
    assert not np.array_equal(scenario.model.survey.y, scenario._world.model.survey.y)
