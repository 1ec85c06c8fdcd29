import numpy as np
import pytest
from support.designs import example

import bayessae
import frequentist
from bayessae import InputError

DATA = example("nested", log=True)
GROUPS = DATA.sample.groupby("area")


def test_without_weights():
    table = frequentist.direct(DATA.model()).table
    np.testing.assert_allclose(
        table[["n", "estimate", "se"]], GROUPS["y"].agg(["size", "mean", "sem"])
    )
    assert table.query("n == 1")[["mse", "lower", "upper"]].isna().all(axis=None)


def test_with_weights():
    table = frequentist.direct(DATA.model(), weights="w", indicators=["mean", "total"]).table
    n, rows = len(DATA.sample), GROUPS.get_group("a004")
    mean = np.average(rows["y"], weights=rows["w"])
    variance = n / (n - 1) * (((rows["y"] - mean) * rows["w"]) ** 2).sum() / rows["w"].sum() ** 2
    parts = DATA.sample["w"] * DATA.sample["y"] * (DATA.sample["area"] == "a004")
    expected = [[mean, variance], [parts.sum(), n * parts.var()]]
    np.testing.assert_allclose(table.query("area == 'a004'")[["estimate", "mse"]], expected)


def test_a_two_fold_model_takes_the_variance_from_its_clusters():
    model = bayessae.TwoFold("y ~ x", DATA.sample, area="area", cluster="cluster")
    rows = GROUPS.get_group("a004")
    totals = (rows["y"] - rows["y"].mean()).groupby(rows["cluster"]).sum()
    table = frequentist.direct(model).table.set_index("area")
    assert table.loc["a004", "mse"] == pytest.approx(len(totals) * totals.var() / len(rows) ** 2)
    assert table["se"].isna().equals(GROUPS["cluster"].nunique() == 1)


@pytest.mark.parametrize("kind", ["nested", "two-fold"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_resampling_reproduces_the_variance_of_a_mean(kind, weights):
    def average(values, weights=None):
        return np.average(values, weights=weights)

    model = example(kind, areas=40).model()
    mean, again = frequentist.direct(
        model, weights=weights, indicators=["mean", average], by="all"
    ).table.itertuples()
    assert again.estimate == pytest.approx(mean.estimate)
    # A variance from 200 resamples has a relative standard error of 10%.
    assert again.mse == pytest.approx(mean.mse, rel=0.35)


def test_area_level_data_are_their_own_direct_estimates():
    data = example("fay-herriot", log=True)
    table = frequentist.direct(data.model()).table
    np.testing.assert_allclose(table[["estimate", "mse"]], data.sample[["y", "variance"]].dropna())
    south = data.sample.query("region == 'south'")
    region = frequentist.direct(data.model(), by="region").table
    shares = south["size"] / south["size"].sum()
    np.testing.assert_allclose(
        region.iloc[1][["estimate", "mse"]].tolist(),
        [shares @ south["y"], shares**2 @ south["variance"]],
    )


def test_bad_weights():
    with pytest.raises(InputError, match="must be above zero"):
        frequentist.direct(DATA.model(), weights="x")
    with pytest.raises(InputError, match="total needs weights"):
        frequentist.direct(DATA.model(), indicators="total")
