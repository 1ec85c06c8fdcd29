"""The logistic fit over group sizes, rates, variances and designs, against sums on a grid."""

import numpy as np
import pandas as pd
import pytest
from support.binary_surveys import GridLikelihood, Setting

import bayessae
import comparisons
import frequentist
from bayessae.models.logistic.maximum import LARGEST_SD

pytestmark = pytest.mark.filterwarnings("ignore::bayessae.EstimationWarning")
SMALL_GROUPS = [
    Setting(0),
    Setting(1, design="trials"),
    Setting(2, design="weights", sd_cluster=0.4),
    Setting(3, design="context"),
    Setting(4, rate=0.98, group_rate=0.3, sd_area=0),
    Setting(5, rate=0.01, group_rate=0.9, group_share=0.02, sd_area=1.5),
]
# The first search stops short: beside a variance of zero, on a ridge, and under wide effects.
STALLING = [Setting.at_random(seed) for seed in (679, 1075, 1848, 2023, 1282)]


def _assert_is_the_maximum(fit, errors):
    """Within so many standard errors. A context or a weak prior moves it from the grid's."""
    if fit.model.survey.context is not None or fit.model.logistic.separated:
        return
    loglik, summary = GridLikelihood(fit.model), fit.summary().fillna(0.05)
    point = summary["estimate"].to_numpy()
    for k, step in enumerate(0.02 * np.diag(summary["se"])):
        if k >= len(fit.beta) and point[k] < step[k]:
            assert loglik(point + step) - loglik(point) < 0.02 * errors
        else:
            assert abs(loglik(point + step) - loglik(point - step)) < 0.04 * errors


@pytest.mark.parametrize("setting", SMALL_GROUPS + STALLING)
def test_the_fit_finds_the_maximum(setting):
    fit = frequentist.fit(setting.model_and_census()[0])
    assert fit.converged
    _assert_is_the_maximum(fit, errors=0.05)


def test_a_small_group_at_risk_serves_the_posterior_and_choose():
    setting = SMALL_GROUPS[0]
    model, survey = setting.model_and_census()[0], setting.survey()
    assert not model.logistic.separated
    summary = frequentist.fit(model).summary().loc["group"]
    posterior = bayessae.fit(model, engine="exact", draws=100, seed=1)
    assert abs(posterior.summary().loc["group", "mean"] - summary["estimate"]) < summary["se"] / 2
    # Every area has the same mix, so the census has no context to give.
    cells = pd.DataFrame({"area": np.arange(40) // 2, "group": [0, 1] * 20, "n": [9600, 400] * 20})
    census = bayessae.Population(cells, count="n")
    chosen = comparisons.choose("y", survey[["area", "group", "y"]], census, area="area", seed=1)
    assert chosen.formulas[0].startswith("logit(y) ~ ") and "group" in chosen.formulas[0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(150))
def test_any_survey_gets_its_maximum_and_its_shares(seed):
    setting = Setting.at_random(seed)
    if setting.survey()["y"].nunique() == 1:
        return
    model, census = setting.model_and_census()
    fit = frequentist.fit(model)
    if fit.converged:
        _assert_is_the_maximum(fit, errors=0.3)
    else:
        assert fit.summary().filter(like="var_", axis=0)["estimate"].max() > 0.99 * LARGEST_SD**2
    for fitted in (fit, bayessae.fit(model, engine="exact", draws=250, seed=1)):
        table = fitted.predict(census, robust=False, seed=1).table
        assert table[["estimate", "se", "lower", "upper"]].stack().between(0, 1).sum() == 4 * len(
            table
        )
