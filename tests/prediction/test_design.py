"""The sampling design on the model: direct estimates, persons, and areas of several columns."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support.households import FORMULA, LINE, census_of, sample_of
from support.monte_carlo import assert_mean
from support.reference import Case, cases, needs_reference

import bayessae
import frequentist
from bayessae import EstimationWarning, InputError, NestedError, Population, TwoFold
from bayessae.indicators import poverty_gap, poverty_rate, resolve
from comparisons import Scenario, compare, coverage

CENSUS = census_of(10, 150)
SAMPLE = sample_of(CENSUS).assign(psu=lambda s: 100 * s["area"] + s["cluster"])
VALUES = ["estimate", "se", "lower", "upper"]
DESIGN = {"weights": "weight", "strata": "region", "psu": "psu"}
EVERY = ["mean", "total", poverty_rate(LINE), poverty_gap(LINE), "median", "gini"]


@needs_reference
@cases("design_*")
@pytest.mark.parametrize("persons", [False, True])
def test_reference_cases(name, persons):
    case = Case(name)
    spec, prefix = case.spec, "person_" * persons
    design = {"weights": spec["weights"], "strata": spec["strata"], "psu": spec["cluster"]}
    size = spec["size"] if persons else None
    model = NestedError(
        spec["formula"], case.data, area=spec["area"], household_size=size, **design
    )
    wanted = {"mean": "mean", "rate": poverty_rate(spec["poverty_line"])}
    for stages in range(len(spec["fpc"]) + 1):
        result = frequentist.direct(model, indicators=wanted, fpc=spec["fpc"][:stages] or None)
        assert f"{case.expected['df_design']} degrees of freedom" in " ".join(result.notes)
        for which, table in result.table.set_index("area").groupby("indicator"):
            for key, column in (("n", "n"), ("df", "df"), (prefix + which, "estimate")):
                case.check(key, table[column])
            key = f"{prefix}{which}_se_{f'fpc{stages}' if stages else 'wr'}"
            # R reports a number for an area inside one PSU, and its notes call that unusable.
            single = table["se"].isna()
            assert (table["df"][single] == 0).all() and single.mean() < 0.6
            theirs = pd.Series(case.expected[key]).reindex(table.index.astype(str)).to_numpy()
            case.check(key, table["se"].where(~single, theirs))


def test_the_variance_is_that_of_psu_totals_within_strata():
    frame = SAMPLE.assign(psus=400, units=40)
    model = NestedError("y ~ 1", frame, area="stratum", household_size="members", **DESIGN)
    w, inside = frame["weight"] * frame["members"], frame["stratum"] == "town"
    mean = np.average(frame["y"][inside], weights=w[inside])
    z = inside * w * (frame["y"] - mean) / w[inside].sum()
    totals = z.groupby([frame["region"], frame["psu"]]).sum().groupby("region")
    n, units = totals.size(), z.groupby([frame["region"], frame["psu"]])
    second = ((1 - units.size() / 40) * units.size() * units.var()).groupby("region").sum()
    first = n * totals.var()
    expected = [first.sum(), (1 - n / 400) @ first, (1 - n / 400) @ first + n / 400 @ second]
    df = frame[inside]["psu"].nunique() - 3
    for fpc, variance in zip((None, "psus", ["psus", "units"]), expected, strict=True):
        row = frequentist.direct(model, fpc=fpc).table.set_index("area").loc["town"]
        assert row[["estimate", "mse", "df"]].tolist() == pytest.approx([mean, variance, df])
        assert row["upper"] == pytest.approx(mean + stats.t.ppf(0.975, df) * variance**0.5)


def test_direct_intervals_cover_in_repeated_stratified_samples():
    census = census_of(4, 1200)
    sample = census.groupby(["area", "stratum"]).head(75).assign(weight=1.0)
    design = {"weights": "weight", "strata": "stratum", "household_size": "members"}
    scenario = Scenario.from_population(
        NestedError(FORMULA, sample, area="area", **design), census, chance="chance"
    )
    summary = coverage(
        scenario, methods=["direct"], indicators=EVERY, replicates=100, seed=1, jobs=1
    ).summary
    assert (summary["relative_bias"].abs() < 4 * summary["relative_bias_se"] + 0.02).all()
    # Samples of 150 often miss a long tail, so the mean's linearised interval falls a little
    # short of its level, and Gini's by more.
    expected = np.where(summary["indicator"] == "gini", 0.88, 0.92)
    assert (summary["coverage"] > expected - 3 * summary["coverage_se"]).all()
    assert (summary["mse_bias"].abs() < 0.25 + 3 * summary["mse_bias_se"]).all()


def test_a_rates_interval_is_binomial_and_has_width_at_zero():
    frame = SAMPLE.assign(weight=5.0)
    model = NestedError("y ~ 1", frame, area="area", weights="weight")
    for line in (0.01, LINE, 1000):
        row = frequentist.direct(model, indicators=poverty_rate(line), by="all").table.iloc[0]
        exact = stats.binomtest(int((frame["y"] < line).sum()), len(frame)).proportion_ci()
        np.testing.assert_allclose(row[["lower", "upper"]].tolist(), exact, rtol=2e-3)
    released = frequentist.direct(
        NestedError("y ~ 1", frame, area="area"), indicators=poverty_rate(0.01)
    )
    assert (released.table["upper"] > 0.04).all()


def test_direct_estimates_use_rows_that_lack_a_covariate():
    frame = SAMPLE.assign(x=SAMPLE["x"].where((SAMPLE["y"] < 5) & (SAMPLE["area"] != 1)))
    expected = frame.groupby("area").apply(
        lambda rows: np.average(rows["y"], weights=rows["weight"])
    )
    for model, weights in (
        (NestedError(FORMULA, frame, area="area", weights="weight"), None),
        (NestedError(FORMULA, frame, area="area"), "weight"),
    ):
        compared = compare(model, CENSUS, weights=weights, methods=["direct", "frequentist"])
        for result in (frequentist.direct(model, weights=weights), compared.estimates["direct"]):
            np.testing.assert_allclose(result.table["estimate"], expected)
            assert result.table["n"].tolist() == frame.groupby("area").size().tolist()


def test_zero_weights_leave_a_row_out_with_a_note():
    frame = SAMPLE.assign(weight=SAMPLE["weight"] * (SAMPLE.index % 7 > 0))
    one, other = (
        frequentist.fit(NestedError(FORMULA, rows, area="area", weights="weight")).predict(CENSUS)
        for rows in (frame, frame[frame["weight"] > 0])
    )
    pd.testing.assert_frame_equal(one.table, other.table)
    assert any("whose weight is zero" in note for note in one.notes)


def test_bad_designs_are_refused_or_doubted(tmp_path):
    for frame, design, message in (
        (SAMPLE.assign(weight=-1), DESIGN, "must be above zero"),
        (SAMPLE.assign(weight=0), DESIGN, "Every weight"),
        (
            SAMPLE.assign(psu=SAMPLE["psu"].where(SAMPLE["y"] < 9)),
            DESIGN,
            "given as psu, is missing",
        ),
        (SAMPLE, {"weights": SAMPLE["weight"]}, "name of a column"),
        (SAMPLE, {"household_size": "y"}, "cannot also be given"),
    ):
        with pytest.raises(InputError, match=message):
            NestedError(FORMULA, frame, area="area", **design)
    model = NestedError(FORMULA, SAMPLE.assign(few=2), area="area", **DESIGN)
    for options, message in (
        ({"weights": "chance"}, "The model has the weights"),
        ({"fpc": "few"}, "less than the number sampled"),
        ({"fpc": "members"}, "differs within one"),
    ):
        with pytest.raises(InputError, match=message):
            frequentist.direct(model, **options)
    with pytest.warns(EstimationWarning, match="lie in several areas"):
        NestedError(FORMULA, SAMPLE, area="area", psu="cluster")
    with pytest.warns(EstimationWarning, match="have a single PSU"):
        frequentist.direct(NestedError(FORMULA, SAMPLE, area="area", strata="psu", psu="psu"))

    SAMPLE.to_csv(path := tmp_path / "survey.csv", index=False)
    model = NestedError(FORMULA, path, area="area")
    assert len(frequentist.direct(model, weights="weight").table) == 8
    SAMPLE[::-1].to_csv(path, index=False)
    with pytest.raises(InputError, match="has changed since"):
        frequentist.direct(model, weights="weight")


def test_person_weights_and_person_rows_draw_warnings_and_clean_data_none():
    def notes(frame, formula=FORMULA):
        return " ".join(
            NestedError(
                formula, frame, area="area", weights="weight", household_size="members"
            ).notes
        )

    assert "look like person weights" in notes(SAMPLE.eval("weight = weight * members"))
    persons = SAMPLE.loc[SAMPLE.index.repeat(SAMPLE["members"])]
    assert "repeat another row" in notes(persons)
    assert "repeat another row" in notes(persons.assign(y=persons["y"].round(1)))
    heaped = SAMPLE.assign(y=SAMPLE["y"].round(), poor=1.0 * (SAMPLE["y"] < LINE))
    assert not notes(SAMPLE) + notes(heaped, "y ~ stratum") + notes(heaped, "poor ~ region")


@pytest.mark.parametrize("left", ["y", "log(y + 1)", "boxcox(y, 0.3)"])
def test_persons_are_counted_as_if_each_had_a_row_of_the_census(left):
    """The estimates are the same, and the errors larger, since a household shares its error."""
    formula, wanted = f"{left} ~ x", EVERY[:4]
    options = {"indicators": wanted, "replicates": 39, "seed": 1}
    counted = NestedError(formula, SAMPLE, area="area", household_size="members")
    one = frequentist.fit(counted).predict(Population(CENSUS, sample="unlinked"), **options).table
    persons = Population(CENSUS, count="members", sample="unlinked")
    other = (
        frequentist.fit(NestedError(formula, SAMPLE, area="area")).predict(persons, **options).table
    )
    np.testing.assert_allclose(one[["N", "estimate"]], other[["N", "estimate"]], rtol=1e-6)
    assert (one["mse"] > other["mse"])[one["indicator"] == "mean"].all()


def test_observed_households_count_for_their_persons():
    whole = CENSUS[CENSUS["area"] == 0].assign(members=lambda c: c["members"] / 2 + 0.25)
    census = pd.concat([whole, CENSUS[CENSUS["area"] > 0]])
    model = NestedError(FORMULA, pd.concat([whole, SAMPLE]), area="area", household_size="members")
    expected = [
        one.compute(whole["y"].to_numpy(), whole["members"].to_numpy()) for one in resolve(EVERY)
    ]
    for result in (
        frequentist.fit(model).predict(
            census, indicators=EVERY, replicates=39, simulations=4, seed=1
        ),
        bayessae.fit(model, engine="exact", draws=10, seed=1).predict(
            census, indicators=EVERY, robust=True
        ),
    ):
        first = result.table[result.table["area"] == 0]
        np.testing.assert_allclose(first["estimate"], expected)
        assert first[["n", "N"]].iloc[0].tolist() == [150, whole["members"].sum()]


@pytest.mark.parametrize("left", ["w", "log(y)", "boxcox(y, 0.3)"])
def test_the_errors_of_person_means_are_right_in_simulation(left):
    census = census_of(25, 45, normal=True).assign(members=lambda c: 1 + 9 * (c.index % 6 == 0))
    sample = census[census.index % 45 < 15]
    fit = frequentist.fit(NestedError(f"{left} ~ x", sample, area="area", household_size="members"))
    study = coverage(
        Scenario.from_fit(fit, census),
        methods=["corrected", "bayes"],
        replicates=40,
        seed=1,
        jobs=1,
    )
    for name, expected in (("coverage", 0.95), ("mse_bias", 0)):
        assert ((study.summary[name] - expected).abs() < 4 * study.summary[f"{name}_se"]).all()


def test_a_value_on_the_poverty_line_is_not_poor():
    line = next(v for v in np.arange(1.0, 9, 0.25) if np.exp(np.log(v)) < v)
    census = CENSUS.assign(y=CENSUS["y"].where(CENSUS["area"] > 0, line))
    model = NestedError(FORMULA, pd.concat([census[census["area"] == 0], SAMPLE]), area="area")
    posterior = bayessae.fit(model, engine="exact", draws=10, seed=1)
    for result in (
        frequentist.direct(model, indicators=poverty_rate(line)),
        posterior.predict(census, indicators=poverty_rate(line)),
    ):
        assert result.table["estimate"][0] == 0


def two_columns(frame):
    return frame.assign(
        province=np.array(["North", "South"])[frame["area"] // 5], district=frame["area"] % 5 * 3
    )


@pytest.mark.parametrize("from_file", [False, True])
def test_several_columns_name_an_area(from_file, tmp_path):
    sample, census = two_columns(SAMPLE), two_columns(CENSUS)
    if from_file:
        written = census.assign(district=census["district"].map("{:02}".format))
        written.to_csv(census := tmp_path / "census.csv", index=False)
    joined = TwoFold(
        FORMULA, sample, area=["province", "district"], cluster="cluster", weights="weight"
    )
    single = TwoFold(FORMULA, sample, area="area", cluster="cluster", weights="weight")
    table = frequentist.fit(joined).predict(census).table
    np.testing.assert_allclose(table[VALUES], frequentist.fit(single).predict(census).table[VALUES])
    assert list(table)[:4] == ["area", "province", "district", "indicator"]
    last = ["South / 12", "South", "12" if from_file else 12]
    assert table.iloc[-1, :3].tolist() == last
    assert frequentist.direct(joined).table.iloc[0, :3].tolist() == ["North / 3", "North", 3]
    assert frequentist.fit(joined).predict(census, by="province").table["area"].tolist() == [
        "North",
        "South",
    ]
    wide = compare(joined, census, methods=["direct", "frequentist"]).wide()
    assert wide["direct_estimate"].notna().sum() == 8 and "province" in wide


def test_several_columns_serve_area_level_models_and_cannot_be_ambiguous():
    milk = bayessae.datasets.milk().assign(within=lambda m: m.groupby("major_area").cumcount())
    one, other = (
        frequentist.fit(
            bayessae.FayHerriot("expenditure ~ n", milk, area=area, variance="variance")
        ).predict()
        for area in (["major_area", "within"], "area")
    )
    np.testing.assert_allclose(one.table[VALUES], other.table[VALUES])
    odd = SAMPLE.assign(
        a=np.where(SAMPLE["area"] < 5, "p / q", "p"), b=np.where(SAMPLE["area"] < 5, "r", "q / r")
    )
    with pytest.raises(InputError, match="would both be called"):
        NestedError(FORMULA, odd, area=["a", "b"])


@settings(max_examples=5)
@given(st.integers(0, 99), st.sampled_from([1e-3, 1.0, 250.0]))
def test_row_order_labels_and_the_scale_of_weights_do_not_matter(seed, factor):
    changed = (
        SAMPLE.sample(frac=1, random_state=seed)
        .eval("psu = -psu")
        .eval(f"weight = weight * {factor}")
    )
    wanted = [one for one in EVERY if one != "total"]
    one, other = (
        frequentist.direct(
            NestedError(FORMULA, frame, area="area", **DESIGN), indicators=wanted
        ).table
        for frame in (SAMPLE, changed)
    )
    np.testing.assert_allclose(one[VALUES], other[VALUES], rtol=1e-8)


@pytest.mark.pymc
def test_a_saved_posterior_holds_the_design(tmp_path):
    sample = two_columns(SAMPLE).assign(x=SAMPLE["x"].where(SAMPLE["y"] < 9))
    model = NestedError(
        FORMULA, sample, area=["province", "district"], household_size="members", **DESIGN
    )
    posterior = bayessae.fit(model, engine="exact", draws=25, seed=1)
    posterior.save(tmp_path / "posterior.nc")
    loaded = bayessae.load(tmp_path / "posterior.nc")
    for result in (lambda p: p.predict(two_columns(CENSUS)), lambda p: frequentist.direct(p.model)):
        pd.testing.assert_frame_equal(result(loaded).table, result(posterior).table)


@pytest.mark.pymc
def test_a_file_of_format_2_opens():
    posterior = bayessae.load(Path(__file__).parents[1] / "formats" / "posterior-2.nc")
    assert posterior.model.transformation["lambda"] == pytest.approx(0.0, abs=0.5)
    table = posterior.predict(bayessae.datasets.schools()[1], by="all")
    assert table.misfit["corrected"].all() and table.table["N"].item() > 6157


def test_unequal_chances_give_exact_weights():
    sample = CENSUS.groupby(["area", "stratum"]).head(12)
    world = Scenario.from_population(
        NestedError(FORMULA, sample, area="area"), CENSUS, strata="stratum", chance="chance"
    )._world
    rng, frame = np.random.default_rng(0), world._frame
    draws = [world.draw_rows(rng) for _ in range(300)]
    assert_mean([w @ frame["y"].to_numpy()[rows] for rows, w in draws], frame["y"].sum())
    drawn = frame.iloc[draws[0][0]]
    assert (
        drawn.groupby(["area", "stratum"]).size().equals(sample.groupby(["area", "stratum"]).size())
    )
    assert (drawn["chance"] == 3).mean() > 0.65 and "chance" not in world.population.data
