"""Estimates for regions, and benchmarking to them."""

import numpy as np
import pandas as pd
import pytest
from support.designs import KINDS, example

import bayessae
import frequentist
from bayessae import Benchmark, EstimationWarning, InputError


def fitted(data, side):
    return (
        frequentist.fit(data.model())
        if side == "eb"
        else bayessae.fit(data.model(), engine="exact", seed=1)
    )


def regional(table):
    keys = [
        np.where(table["area"] < "a005", "north", "south"),
        *(table[k] for k in ("time", "response") if k in table),
    ]
    totals = (
        table.assign(total=table["estimate"] * table["N"])
        .groupby(keys, sort=False)[["total", "N"]]
        .sum()
    )
    return totals["total"] / totals["N"]


@pytest.mark.parametrize("side", ["eb", "bayes"])
@pytest.mark.parametrize("kind", KINDS[:3] + KINDS[4:])
def test_regions_add_up_and_benchmarks_are_met(kind, side):
    data = example(kind, log=True, areas=20)
    fit = fitted(data, side)
    areas, regions = fit.predict(data.census), fit.predict(data.census, by="region").table
    slack = 0 if side == "eb" else 4 * regions["se"] / 4000**0.5
    assert (np.abs(regional(areas.table).to_numpy() - regions["estimate"]) <= 1e-12 + slack).all()

    targets = regional(areas.table) * np.linspace(0.95, 1.06, len(regions))
    benchmark = Benchmark(targets, by="region")
    moved = fit.predict(data.census, benchmark=benchmark)
    np.testing.assert_allclose(regional(moved.table), targets)
    np.testing.assert_allclose(
        fit.predict(data.census, benchmark=benchmark, by="region").table["estimate"], targets
    )
    shift = moved.table["estimate"] - areas.table["estimate"]
    np.testing.assert_allclose(moved.table["mse"], areas.table["mse"] + shift**2)
    assert (shift[areas.table["mse"] == 0].abs() < 1e-12).all()
    np.testing.assert_allclose(moved.adjustments["target"], targets)
    if side == "bayes":
        np.testing.assert_allclose(moved.draws.mean(axis=0), moved.table["estimate"])
        np.testing.assert_allclose(moved.draws.var(axis=0, ddof=1), moved.table["mse"], atol=1e-12)


@pytest.mark.parametrize("side", ["eb", "bayes"])
def test_a_national_mean_includes_the_covariance_between_areas(side):
    data = example("nested", areas=40)
    data = data._replace(sample=data.sample[data.sample["area"] < "a010"])
    fit = fitted(data, side)
    areas, nation = fit.predict(data.census).table, fit.predict(data.census, by="all").table
    assert nation["area"].tolist() == ["all"] and nation["N"][0] == len(data.census)
    assert nation["mse"][0] > 2 * ((areas["N"] / areas["N"].sum()) ** 2 * areas["mse"]).sum()


def test_the_ways_to_give_regions_and_benchmarks():
    data = example("nested", log=True)
    fit, census = fitted(data, "eb"), data.census
    mapping = census.groupby("area")["region"].first()
    for by in (mapping, mapping.to_dict()):
        pd.testing.assert_frame_equal(
            fit.predict(census, by=by).table, fit.predict(census, by="region").table
        )
    values = pd.Series({"south": 4.0, "north": 3.0}).rename_axis("region")
    assert fit.predict(census, benchmark=values, by="region").table[
        "estimate"
    ].tolist() == pytest.approx([3, 4])
    with pytest.warns(EstimationWarning, match="moved estimates by up to"):
        total = fit.predict(census, benchmark=9, by="all", indicators="total").table
    assert total["estimate"][0] == pytest.approx(9 * len(census))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "regoin"}, "Did you mean 'region'"),
        ({"by": "kind"}, "lie in several"),
        ({"by": {"a000": "x"}}, "No region is given for a001"),
        ({"benchmark": {"north": 1}}, "Say which regions"),
        ({"benchmark": Benchmark({"north": 3}, "region")}, "no number for south"),
        ({"benchmark": Benchmark({"north": 3, "east": 3}, "region")}, "names east"),
        ({"benchmark": -5}, "No positive factor"),
        ({"benchmark": 3, "indicators": "gini"}, "means and totals only"),
    ],
)
def test_bad_regions_and_benchmarks(options, message):
    data = example("nested", log=True)
    with pytest.raises(InputError, match=message):
        fitted(data, "eb").predict(data.census, **options)
