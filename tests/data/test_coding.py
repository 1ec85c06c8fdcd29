import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest

from bayessae.data.files.tables import open_table
from bayessae.data.formula.coding import Coding
from bayessae.data.formula.parsing import parse_formula
from bayessae.data.formula.rank import check_rank
from bayessae.errors import InputError


def make(rows, seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "y": rng.normal(size=rows),
            "x": rng.uniform(1, 9, rows),
            "z": rng.integers(1, 50, rows),
            "g": rng.choice(["b", "a", "c"], rows),
            "h": rng.choice(["u", "v"], rows),
            "k": rng.choice([1, 2, 10], rows),
            "flag": rng.random(rows) < 0.5,
        }
    )


SURVEY, CENSUS = make(60, 0), make(20_000, 1)


def code(right, survey=SURVEY):
    return Coding(parse_formula(f"y ~ {right}", open_table(survey, "survey")), survey, "the survey")


@pytest.mark.parametrize(
    "right",
    [
        "1",
        "x + g + C(k) + flag",
        "0 + g + h",
        "g:h",
        "g * h * x",
        "g / x",
        "(x + z + g) ** 2 - 1",
        "log(x) + I(x ** 2 / z) + exp(-x) + I(z > 20)",
        "center(x):scale(z) + poly(x, 3):g",
        "poly(x, 2):poly(z, 2)",
        "bs(x, df=5, lower_bound=0, upper_bound=10) + h",
        "bs(x, knots=[3, 5], degree=2, extrapolation='clip')",
        "C(g, contr.treatment('b')) + C(k, contr.treatment(base=10))",
    ],
)
def test_the_design_is_that_of_formulaic(right):
    spec = formulaic.model_matrix(right, SURVEY).model_spec
    coding = pickle.loads(pickle.dumps(code(right)))
    assert coding.names == tuple(spec.column_names)
    for frame in (SURVEY, CENSUS, CENSUS[:1]):
        x = coding.matrix(frame, "the population")
        assert x.flags.c_contiguous
        np.testing.assert_allclose(x, spec.get_model_matrix(frame).astype(float), atol=1e-12)


def test_what_a_coding_says_of_itself():
    survey = SURVEY.rename(columns={"x": "api.stu", "z": "hh size"})
    coding = code("api.stu + factor(k) + log(`hh size`) + h:api.stu", survey)
    assert coding.names == (
        *("Intercept", "api.stu", "factor(k)[T.2]", "factor(k)[T.10]"),
        *("log(`hh size`)", "h[T.v]:api.stu"),
    )
    assert coding.terms["Intercept"] == (0,)
    assert coding.terms["factor(k)"] == (2, 3)
    assert coding.categorical == ("k", "h")
    assert coding.variables == ((), ("api.stu",), ("k",), ("k",), ("hh size",), ("h", "api.stu"))
    assert coding.is_plain == (True, True, False, False, False, False)


def test_operators_mean_what_they_do_in_r():
    x = code("0 + {2 * x^2} + I(x > 3 & z < 20 | !flag) + I(g == 'b')").matrix(CENSUS, "it")
    c = CENSUS
    expected = [2 * c.x**2, ((c.x > 3) & (c.z < 20)) | ~c.flag, c.g == "b"]
    np.testing.assert_allclose(x, np.array(expected, dtype=float).T)


def test_a_pandas_categorical_sets_the_baseline():
    survey = SURVEY.assign(g=pd.Categorical(SURVEY.g, ["unused", "c", "a", "b"]))
    coding = code("g", survey)
    assert coding.names == ("Intercept", "g[T.a]", "g[T.b]")
    np.testing.assert_array_equal(coding.matrix(CENSUS, "it")[:, 1], CENSUS.g == "a")


def test_two_spellings_of_a_category_are_noted():
    survey, notes = SURVEY.replace({"g": {"c": "A"}}), []
    code("g", survey).matrix(survey, "the survey", notes)
    assert "'A' and 'a'" in notes[0]


def test_categories_match_by_label_whatever_their_type():
    coding, notes = code("g + C(k) + flag + C(flag):x + I(k ** 2)"), []
    other = CENSUS.assign(
        g=pd.Categorical(CENSUS.g.str.upper(), ["C", "B", "A"]),
        k=CENSUS.k.map("{:02}".format),
        flag=CENSUS.flag.astype(int),
    )
    x = np.vstack([coding.matrix(part, "it", notes) for part in (other[:1], other[1:])])
    np.testing.assert_array_equal(x, coding.matrix(CENSUS, "it"))
    assert len(notes) == 2


@pytest.mark.parametrize(
    ("right", "change", "message"),
    [
        ("g", {"g": ["a", "d", "e"]}, "absent from the survey: 'd', 'e'"),
        ("C(k)", {"k": [1, 2, 3]}, "absent from the survey: 3"),
        ("g", {"g": [1, 2, 3]}, "text in the survey .* numeric in the population"),
        ("x", {"x": ["low", "high", "low"]}, "numeric, but it is text in the population"),
        ("x", {"x": pd.Categorical(["low"] * 3)}, "numeric, but it is text in the population"),
        ("log(x)", {"x": [1, 0, -1]}, r"log\(x\) is .* 2 rows of the population \(rows 9, 10\)"),
        ("I(log(x) > 1)", {"x": [1, 1, -1]}, "undefined in 1 row"),
        ("x", {"x": [1, np.inf, 1]}, "infinite"),
        ("x:z", {"x": 1e200, "z": 1e200}, "x:z is infinite"),
        ("g", {"g": ["a", None, "a"]}, "missing in 1 row"),
        ("bs(x, df=4)", {"x": [2, 3, 50]}, "leaves out 1 row .* lower_bound"),
    ],
)
def test_a_census_that_does_not_fit_is_refused(right, change, message):
    with pytest.raises(InputError, match=message):
        code(right).matrix(CENSUS[7:10].assign(**change), "the population")


@pytest.mark.parametrize(
    ("right", "survey", "message"),
    [
        ("g", SURVEY.assign(g="a"), "only one category"),
        ("log(g)", SURVEY, "needs numbers"),
        ("C(g, Treatment('d'))", SURVEY, "'d', which is not among"),
        ("I(g == 'd')", SURVEY, "'d', which is not among"),
        ("poly(k, 3)", SURVEY, "at least 4 distinct"),
        ("x", SURVEY.assign(x=pd.date_range("2020", periods=60)), "Turn them into numbers"),
        ("C(x)", SURVEY, "identifier"),
        ("C(x)", CENSUS, "identifier"),
        ("C(z):C(x)", CENSUS.round(1), "limit of 1,000"),
    ],
)
def test_a_survey_that_cannot_be_coded_is_refused(right, survey, message):
    with pytest.raises(InputError, match=message):
        code(right, survey)


def rank(right, survey):
    coding = code(right, survey)
    check_rank(coding.matrix(survey, "the survey"), coding.names, "the survey")


def test_rank_does_not_depend_on_scale():
    rank("x + z + g", SURVEY.assign(x=SURVEY.x + 1e9, z=SURVEY.z * 1e-9))
    rank("x + I(x**2) + I(x**3)", SURVEY.assign(x=SURVEY.z + 1970))


@pytest.mark.parametrize(
    ("survey", "message"),
    [
        (SURVEY.assign(k=1e-9 * SURVEY.x), r"k is determined by x\."),
        (SURVEY.assign(k=SURVEY.x - SURVEY.z + 1e6), "k is determined by Intercept, x, z"),
        (SURVEY.assign(k=0.1), "k is constant"),
        (SURVEY.assign(k=0), "zero in every row .*: k"),
        (SURVEY[:3], "4 coefficients .* 3 usable rows"),
    ],
)
def test_collinear_columns_are_named(survey, message):
    with pytest.raises(InputError, match=message):
        rank("x + z + k", survey)
