"""A correction must not make estimates worse, and a message must show labels as they are."""

import numpy as np
import pandas as pd
import pytest
from support.districts import CENSUS, SURVEY, census_of, country, model_of, predicted, two_stage

import bayessae
from bayessae import InputError
from bayessae.indicators import poverty_severity


def test_a_few_deep_shortfalls_do_not_blow_up_corrected_severities():
    """Most of the poor are just under the line, and a few far below. Most areas have one PSU."""
    ratios = []
    for seed in range(6):
        whole, rng = country(0.15, seed=seed), np.random.default_rng(seed)
        is_destitute = rng.random(len(whole)) < 0.05 * (whole["village"] % 4 == 0)
        whole = whole.assign(y=(whole["y"] + 20000) / np.where(is_destitute, 2.5, 1))
        severity = poverty_severity(float(whole["y"].quantile(0.08)))
        truth = severity.per_unit(whole["y"]).groupby(whole["district"]).mean().to_numpy()
        few, many = (two_stage(whole, villages, 8, seed) for villages in (1, 4))
        survey = pd.concat([few.query("district > 15"), many.query("district <= 15")])
        model = bayessae.TwoFold("log(y) ~ school", survey, area="district", cluster="village")
        predict = bayessae.fit(model, engine="exact", draws=50, seed=seed).predict
        corrected, plain = (
            predict(census_of(whole), indicators=severity, robust=robust).table["estimate"] - truth
            for robust in (True, False)
        )
        ratios.append(np.linalg.norm(corrected) / np.linalg.norm(plain))
    # Normal gaps give up to 6.6.
    assert max(ratios) < 1.4


def test_codes_of_subgroups_that_differ_are_shown_plainly():
    model = model_of(SURVEY.assign(sex=1 + SURVEY["age"] % 2))
    with pytest.raises(InputError, match="1, 2 against 0, 1"):
        predicted(model, CENSUS.assign(sex=CENSUS["age"] % 2), subgroups="sex")
