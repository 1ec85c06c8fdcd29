"""A correction must not make estimates worse, and a message must show labels as they are."""

import numpy as np
import pytest
from support.districts import CENSUS, SURVEY, census_of, country, model_of, predicted, two_stage

import bayessae
from bayessae import InputError
from bayessae.indicators import poverty_gap, poverty_severity


@pytest.mark.parametrize("depth", [poverty_gap, poverty_severity])
def test_a_few_deep_shortfalls_do_not_blow_up_an_areas_corrected_value(depth):
    """One household in a hundred has a third of what the model expects."""
    ratios = []
    for seed in range(6):
        whole, rng = country(0.15, seed=seed), np.random.default_rng(seed)
        whole = whole.assign(y=whole["y"] / np.where(rng.random(len(whole)) < 0.01, 3, 1))
        indicator = depth(float(whole["y"].quantile(0.07)))
        truth = whole.assign(part=indicator.per_unit(whole["y"])).groupby("district")["part"].mean()
        survey = two_stage(whole, 2, 6, seed)
        model = bayessae.TwoFold("log(y) ~ school", survey, area="district", cluster="village")
        posterior = bayessae.fit(model, engine="exact", draws=50, seed=seed)
        tables = (
            posterior.predict(census_of(whole), indicators=indicator, robust=r).table
            for r in (True, False)
        )
        corrected, plain = (
            np.mean((table["estimate"] - truth.to_numpy()) ** 2) for table in tables
        )
        ratios.append(np.sqrt(corrected / plain))
    print(ratios)
    assert np.mean(ratios) < 1.1 and max(ratios) < 1.3


def test_codes_of_subgroups_that_differ_are_shown_plainly():
    model = model_of(SURVEY.assign(sex=1 + SURVEY["age"] % 2))
    with pytest.raises(InputError, match="1, 2 against 0, 1"):
        predicted(model, CENSUS.assign(sex=CENSUS["age"] % 2), subgroups="sex")
