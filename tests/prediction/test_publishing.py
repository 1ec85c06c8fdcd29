"""Several levels, poverty lines of every kind, the number of poor, and benchmarks of rates."""

import numpy as np
import pandas as pd
import pytest
from support.monte_carlo import assert_mean

import bayessae
import frequentist
from bayessae import Benchmark, InputError
from bayessae.indicators import number_of_poor, poverty_gap, poverty_rate

VALUES = ["estimate", "mse", "lower", "upper"]


@pytest.fixture(scope="module")
def tables():
    """Two provinces, and a district small enough to be simulated unit by unit."""
    found = []
    for table in bayessae.datasets.households():
        table = table[table["province"].isin(["Coast", "Lakes"])]
        found.append(table.assign(line=np.where(table["province"] == "Coast", 900, 1300)))
    survey, census = found
    small = census["district"] == survey["district"].iloc[0]
    return survey, census[~small | census["village"].isin(survey["village"].unique()[:2])].pipe(
        lambda kept: pd.concat(
            [
                kept,
                survey[~survey["village"].isin(kept["village"])].drop(
                    columns=["income", "weight", "stratum"]
                ),
            ]
        )
    )


def predictor(tables, side, kind=bayessae.NestedError, **options):
    survey, census = tables
    model = kind(
        "log(income) ~ schooling + rooms",
        survey,
        area="district",
        weights="weight",
        household_size="members",
        **options,
    )
    population = bayessae.Population(census)
    if side == "eb":
        return lambda **more: frequentist.fit(model).predict(
            population, **{"replicates": 39, "simulations": 4, "seed": 1} | more
        )
    return lambda **more: bayessae.fit(model, engine="exact", draws=100, seed=1).predict(
        population, **more
    )


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("side", ["eb", "bayes"])
def test_levels_add_up_and_counts_are_rates_times_persons(tables, side, robust):
    predict = predictor(tables, side)
    wanted = ["mean", number_of_poor(1000), poverty_rate(1000), "gini"]
    result = predict(by=["district", "province", "all"], indicators=wanted, robust=robust)
    table = result.table
    assert list(table)[:2] == ["level", "area"]
    alone = predict(indicators=wanted, robust=robust).table
    np.testing.assert_allclose(table[table["level"] == "district"][VALUES], alone[VALUES])
    own = {name: rows.reset_index() for name, rows in table.groupby("indicator")}
    for name in ("mean", "poverty_rate"):
        totals = (own[name]["estimate"] * own[name]["N"]).groupby(own[name]["level"]).sum()
        np.testing.assert_allclose(totals, totals["all"], 1e-12)
    for column in ("estimate", "se", "lower", "upper"):
        np.testing.assert_allclose(
            own["number_of_poor"][column], own["poverty_rate"][column] * own["mean"]["N"]
        )
    assert own["mean"]["N"].iloc[-1] == tables[1]["members"].sum()
    if side == "bayes":
        np.testing.assert_allclose(result.draws.mean(axis=0), table["estimate"])


def test_a_relative_line_is_a_share_of_the_weighted_median_of_persons(tables):
    survey, predict = tables[0].sort_values("income"), predictor(tables, "eb")
    persons = (survey["weight"] * survey["members"]).cumsum()
    line = 0.6 * survey["income"][persons >= persons.iloc[-1] / 2].iloc[0]
    result = predict(indicators=[poverty_rate("60% of median"), poverty_rate(line)])
    assert set(result.table["indicator"]) == {
        "poverty_rate_60%_of_median",
        f"poverty_rate_{line:g}",
    }
    np.testing.assert_allclose(result.table["estimate"][::2], result.table["estimate"][1::2])
    assert any(f"{line:,g} (60% of median)" in note for note in result.notes)


@pytest.mark.parametrize("options", [{}, {"kind": bayessae.TwoFold, "cluster": "village"}])
@pytest.mark.parametrize("side", ["eb", "bayes"])
def test_each_area_is_measured_against_its_own_line(tables, side, options):
    predict = predictor(tables, side, **options)
    wanted = {
        f"{maker.__name__} {line}": maker(line)
        for maker in (poverty_rate, poverty_gap)
        for line in ("line", 900, 1300)
    }
    result = predict(indicators=wanted, robust=False)
    high = (tables[1].groupby("district")["line"].first() == 1300).to_numpy()
    values = result.table["estimate"].to_numpy()[None] if side == "eb" else result.draws
    values = values.reshape(len(values), -1, 2, 3)
    gaps = values[..., 0] - np.where(high[:, None], values[..., 2], values[..., 1])
    if side == "eb":
        np.testing.assert_allclose(gaps, 0, atol=1e-12)
    else:
        assert_mean(gaps, 0, slack=1e-3)
    same = predictor([one.assign(line=1100) for one in tables], side, **options)
    column, number = (same(indicators=poverty_rate(line)).table for line in ("line", 1100))
    assert ((column["estimate"] - number["estimate"]).abs() < 0.2 * number["se"]).all()


def test_direct_estimates_take_lines_levels_and_counts(tables):
    survey = tables[0]
    model = bayessae.NestedError("income ~ 1", survey, area="district", weights="weight")
    table = frequentist.direct(
        model, indicators=number_of_poor("line"), by=["province", "all"]
    ).table
    poor = (
        (survey["weight"] * (survey["income"] < survey["line"])).groupby(survey["province"]).sum()
    )
    np.testing.assert_allclose(table["estimate"], [*poor, poor.sum()])


def test_lines_that_cannot_be_right_are_refused(tables):
    survey, census = tables
    for changed, line, message in (
        (census.assign(line=census["line"] + census["rooms"]), "line", "varies within one area"),
        (census.assign(line=census["line"] * 2), "line", "differs between the survey"),
        (census, "60 % of medain", "neither a column"),
    ):
        with pytest.raises(InputError, match=message):
            predictor((survey, changed), "eb")(indicators=poverty_rate(line))


@pytest.mark.parametrize("side", ["eb", "bayes"])
def test_rates_are_benchmarked_within_their_range_at_every_level(tables, side):
    predict, published = predictor(tables, side), {"Coast": 0.02, "Lakes": 0.9}
    options = {
        "indicators": ["mean", poverty_rate(1000), number_of_poor(1000)],
        "by": ["district", "province"],
    }
    benchmarks = [
        Benchmark(published, "province", "poverty_rate"),
        Benchmark(1500, indicator="mean"),
    ]
    result = predict(benchmark=benchmarks, **options)
    rates, counts, means = (result.table[i::3].set_index("area") for i in (1, 2, 0))
    np.testing.assert_allclose(rates.loc[list(published), "estimate"], list(published.values()))
    np.testing.assert_allclose(np.average(means["estimate"], weights=means["N"]), 1500)
    np.testing.assert_allclose(counts["estimate"][:-2].sum(), counts["estimate"][-2:].sum())
    assert (
        (rates["lower"] >= 0) & (rates["lower"] < rates["estimate"]) & (rates["upper"] <= 1)
    ).all()
    before = predict(**options).table[1::3].set_index("area")["estimate"][:-2]
    odds = (rates["estimate"] / (1 - rates["estimate"]))[:-2] * (1 - before) / before
    assert odds.round(6).nunique() == 2
    with pytest.raises(InputError, match="say which"):
        predict(benchmark=0.3, **options)
    with pytest.raises(InputError, match="between 0 and 1"):
        predict(benchmark=30, indicators=poverty_rate(1000))
