import numpy as np
import pandas as pd
import pytest
from support.designs import example

import frequentist
from bayessae import InputError

VALUES = ["estimate", "mse", "lower", "upper"]


def test_rows_without_an_estimate_are_predicted_and_absent_rows_noted():
    data = example("rao-yu")
    result = frequentist.fit(data.model()).predict()
    assert (
        result.table[["area", "time"]].to_numpy().tolist()
        == data.sample[["area", "year"]].to_numpy().tolist()
    )
    assert result.table["n"].tolist() == data.sample["y"].notna().tolist()
    assert result.table.query("n == 0")["mse"].min() > result.table.query("n == 1")["mse"].max()
    assert any("no row for 1 pair" in note for note in result.notes)


@pytest.mark.parametrize("step", [5, 0.25])
def test_the_unit_of_time_does_not_matter(step):
    data = example("rao-yu", areas=25)
    expected = frequentist.fit(data.model())
    found = frequentist.fit(data.model(data.sample.assign(year=data.sample["year"] * step)))
    np.testing.assert_allclose(found.predict().table[VALUES], expected.predict().table[VALUES])
    assert any(f"correlation over {step}" in note for note in found.notes)


def test_a_negative_autocorrelation_is_found():
    rng, time = np.random.default_rng(0), np.array([1, 2, 3, 5, 6, 9])
    effects = rng.multivariate_normal(
        0 * time, 1 + (-0.7) ** np.abs(time[:, None] - time), 200, method="cholesky"
    )
    panel = pd.DataFrame(
        {"area": np.arange(200).repeat(6), "year": np.tile(time, 200), "variance": 0.1, "size": 1}
    )
    panel = panel.assign(x=rng.normal(size=1200), y=effects.ravel() + rng.normal(0, 0.1**0.5, 1200))
    estimate, se = frequentist.fit(example("rao-yu").model(panel)).summary().loc["rho"]
    assert abs(estimate + 0.7) < 3 * se < 0.1


def test_a_panel_without_time_effects_keeps_a_sane_mse():
    data, seen = example("rao-yu"), set()
    for seed in range(20):
        noise = np.random.default_rng(seed).normal(0, np.sqrt(data.sample["variance"].fillna(0)))
        y = data.sample.groupby("area")["y"].transform("mean") + noise
        fit = frequentist.fit(data.model(data.sample.assign(y=y)))
        table = fit.predict().table
        assert (
            fit.converged and (table["mse"] > 0).all() and table.query("n == 1")["mse"].max() < 0.25
        )
        seen.add(fit.boundary)
    assert seen == {True, False}


@pytest.mark.parametrize("kind", ["fay-herriot", "rao-yu"])
@pytest.mark.parametrize("value", [0, -1, np.nan])
def test_a_bad_sampling_variance_names_the_areas(kind, value):
    data = example(kind)
    data.sample.loc[data.sample["area"].isin(["a004", "a007"]), "variance"] = value
    with pytest.raises(InputError, match="areas a004, a007"):
        data.model()


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("fay-herriot", lambda d: pd.concat([d, d[3:4]]), "repeats a003"),
        ("rao-yu", lambda d: pd.concat([d, d[5:6]]), "repeats a001 in 2001"),
        ("rao-yu", lambda d: d[d["year"] < 2003], "fewer than three periods"),
        ("rao-yu", lambda d: d.assign(year="Q" + d["year"].astype(str)), "must hold numbers"),
        ("rao-yu", lambda d: d.assign(year=np.exp(d["year"] - 2000)), "whole multiples"),
        ("fay-herriot", lambda d: d[:3], "too few"),
    ],
)
def test_bad_layouts(kind, change, message):
    data = example(kind)
    with pytest.raises(InputError, match=message):
        data.model(change(data.sample))


def test_a_population_or_weights_are_refused():
    data = example("fay-herriot")
    with pytest.raises(InputError, match="takes no population"):
        frequentist.fit(data.model()).predict(data.sample)
    with pytest.raises(InputError, match="takes no weights"):
        frequentist.direct(data.model(), weights="size")
