"""The inputs that once gave wrong numbers, where they are at hand."""

import numpy as np
import pandas as pd
import pytest
from support.reference import ROOT, needs_reference

import frequentist
from bayessae import EstimationWarning, FayHerriot, File, InputError, NestedError, RaoYu

pytestmark = needs_reference
FAULTS = ROOT.parent / "faults"


def means(survey, census, formula="log(y) ~ x + hh", area="area", **options):
    survey, census = (FAULTS / one if isinstance(one, str) else one for one in (survey, census))
    result = frequentist.fit(NestedError(formula, survey, area=area)).predict(census, **options)
    return result.table["estimate"].to_numpy()


def test_rounded_codes():
    for kind in ("csv", "dta"):
        with pytest.raises(InputError, match="Different codes may have become one"):
            means(f"rounded_area_codes/survey.{kind}", f"rounded_area_codes/census.{kind}")
    assert (
        len(means("rounded_area_codes/decimal.dta", "rounded_area_codes/decimal_census.csv")) == 12
    )


def test_a_labelled_missing_code():
    survey, census = FAULTS / "labelled_missing_code/survey.dta", "labelled_missing_code/census.csv"
    with pytest.warns(EstimationWarning, match="9999999 = 'N/A'"):
        means(survey, census)
    assert means(File(survey, missing=[9999999]), census)[0] == pytest.approx(3930.17, abs=0.01)


def test_partial_labels():
    folder, formula = FAULTS / "stata_partial_labels", "log(y) ~ x + hh + ed"
    labelled = means(folder / "labelled.dta", folder / "census.csv", formula)
    with pytest.warns(EstimationWarning, match="codes 76 have no label"):
        np.testing.assert_allclose(
            means(folder / "stray.dta", folder / "census.csv", formula), labelled, rtol=0.05
        )
    codes = File(folder / "areas.dta", labels="codes")
    np.testing.assert_allclose(
        means(folder / "areas.dta", folder / "census_areas.dta"),
        means(codes, folder / "census.csv"),
    )


def test_warnings_of_predict():
    with pytest.warns(EstimationWarning, match=r"'x' lies far outside.*see rows \d"):
        means("census_out_of_range/survey.csv", "census_out_of_range/census_99.csv")
    with pytest.warns(EstimationWarning, match="logistic"):
        means("proportions/survey.csv", "proportions/census.csv", "p ~ x + hh")
    zeros = ("zero_incomes/survey.csv", "zero_incomes/census.csv")
    with pytest.warns(EstimationWarning, match="misses the survey's own mean") as said:
        means(*zeros, "log(y + 1) ~ x + hh")
    remedy = next(str(one.message) for one in said if "try log" in str(one.message)).split("try ")[
        1
    ]
    own = pd.read_csv(FAULTS / zeros[0])["y"].mean()
    assert means(*zeros, f"{remedy[:-1]} ~ x + hh", robust=True).mean() == pytest.approx(
        own, rel=0.1
    )


def test_area_level_guards():
    data = pd.read_csv(FAULTS / "near_zero_variance/direct.csv")
    with pytest.raises(InputError, match="counts as zero"):
        FayHerriot("y ~ x", data, area="area", variance="var")
    data = pd.read_csv(FAULTS / "ml_local_maximum/direct.csv")
    model = FayHerriot("yi ~ x", data, area="SmallArea", variance="var")
    assert frequentist.fit(model, method="ml").variances["var_area"] == pytest.approx(
        0.0425, rel=0.02
    )


def test_rows_and_spellings():
    model = NestedError("log(y) ~ x", FAULTS / "direct_drops_rows/survey.csv", area="area")
    assert frequentist.direct(model).table["estimate"][0] == pytest.approx(4264, abs=1)
    survey = pd.read_csv(FAULTS / "category_case/survey.csv")
    rest = ("category_case/census.csv", "log(income) ~ age + land + tenure", "district")
    clean = survey.replace({"tenure": {"OTHER": "other"}})
    np.testing.assert_allclose(means(survey, *rest), means(clean, *rest))


def test_split_and_joined():
    folder = FAULTS / "split_and_joined"
    found = [
        means(folder / "survey.csv", folder / name, area=["prov", "area"])
        for name in ("parts", "parts.zip")
    ]
    assert len(found[0]) == 12 and (found[0] == found[1]).all()
    columns = {"area": "area", "variance": "var"}
    joined = FayHerriot(
        "y ~ x", folder / "direct.csv", covariates=folder / "covariates.csv", **columns
    )
    assert len(joined.data) == len(pd.read_csv(folder / "covariates.csv"))
    assert RaoYu("y ~ x", folder / "panel.dta", time="year", **columns).survey.periods[0] == 2011
