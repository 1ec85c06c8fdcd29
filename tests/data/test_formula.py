import builtins
import contextlib
import time
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayessae.data.files.tables import open_table
from bayessae.data.formula.coding import Coding
from bayessae.data.formula.parsing import parse_formula
from bayessae.errors import InputError

NAMES = ["y", "x", "z", "api.stu", "área", "net income", "class", "log", "a~b|c", *"abcdefhijk"]
FRAME = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (12, len(NAMES))), columns=NAMES)
FRAME["g"] = list("uvw") * 4


def parse(text):
    return parse_formula(text, open_table(FRAME, "survey"))


@pytest.mark.parametrize(
    ("left", "expected"),
    [
        ("y", ("y", False, 0)),
        ("log(api.stu)", ("api.stu", True, 0)),
        ("np.log(Y + 3500)", ("y", True, 3500)),
        ("log(y - 5)", ("y", True, -5)),
        ("log(3.5e+3 + `net income`)", ("net income", True, 3500)),
        ("log1p(y)", ("y", True, 1)),
    ],
)
def test_responses(left, expected):
    formula = parse(f"{left} ~ x")
    assert (formula.response, *formula.transform.closed_form) == expected


def test_column_names():
    formula = parse("y ~ log(api.stu) + factor(ÁREA) + C(class):log + `a~b|c` + z - z")
    assert formula.covariates == ("api.stu", "área", "class", "log", "a~b|c")
    assert formula.categorical == ("área", "class")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y", "needs a response"),
        ("~ x", "needs a response"),
        ("y ~ x ~ z", "needs a response"),
        ("sqrt(y) ~ x", r"must be y, log\(y\)"),
        ("log(5 - y) ~ x", r"must be y, log\(y\)"),
        ("log(y, 10) ~ x", "nothing else"),
        ("y ~ x + log(y)", "cannot also be on the right"),
        ("y ~ x + (1|g)", "area="),
        ("y ~ api.st", "Did you mean 'api.stu'"),
        ("y ~ lg(x)", "Did you mean 'log'"),
        ("y ~ log(x", "brackets"),
        ("y ~ x z", "operator is missing"),
        ("y ~ x +", "operator is missing"),
        ("y ~ .", "Name each covariate"),
        ("y ~ 2:x", "inside I"),
        ("y ~ x > 1", "inside I"),
        ("y ~ x^2", r"I\(x\^2\)"),
        ("y ~ 0", "no terms"),
        ("y ~ I(3)", "uses no column"),
        ("y ~ log(C(g))", "inside another"),
        (None, "must be text"),
    ],
)
def test_mistakes_are_explained(text, message):
    with pytest.raises(InputError, match=message):
        parse(text)


@pytest.mark.parametrize(
    "term",
    [
        "__import__('os').getcwd()",
        "I(x.__class__)",
        "I((x).real)",
        "I(x[0])",
        "I((lambda: x)())",
        "I([x for x in z])",
        "{print(x)}",
        "I(f'{x}')",
        "I((x := z))",
        "I(x if x else z)",
        "np.load('a')",
        "C(g, levels=print())",
        "C(g, **x)",
        "poly(*x)",
        "I(x + 'a' * 99)",
        "I(x * 9**9**9)",
        "poly(x, 10**6)",
        "poly(x, 1000000)",
        "bs(x, df=1000000)",
        "(a+b+c+d+e+f+h+i+j+k)**20",
        "((a+b+c)**9)**9",
        "(a+b)**(9**9)",
        pytest.param("*".join(f"I(x+{k})" for k in range(40)), id="product"),
        pytest.param("(" * 900 + "x" + ")" * 900, id="brackets"),
        pytest.param("I(" + "-" * 9000 + "x)", id="signs"),
        pytest.param("+".join(["x"] * 20_000), id="length"),
    ],
)
def test_code_and_bombs_are_refused_quickly(term):
    parse("y ~ x")
    start = time.process_time()
    with pytest.raises(InputError):
        parse(f"y ~ {term}")
    assert time.process_time() - start < 1


def test_a_long_sum_is_no_bomb():
    assert len(parse("y ~ " + " + ".join(f"I(x + {k})" for k in range(600))).terms) == 601


PIECES = [
    *"xzgy012+-*/:^()(){}[],.=<|&!`'\\#;",
    *("1e999", "**", "==", "%in%", "log(", "I(", "C(", "poly(", "bs(", "scale(", "df=", "raw="),
    *("'u'", "lambda", "for", "eval(", "open(", "__class__", "np."),
]
CALLS = ["log", "I", "C", "poly", "bs", "scale", "exp", ""]
EXPRESSIONS = st.recursive(
    st.sampled_from(["x", "z", "g", "0", "1", "4", "'u'"]),
    lambda inner: (
        st.builds("{}({})".format, st.sampled_from(CALLS), inner)
        | st.builds("{} {} {}".format, inner, st.sampled_from([*"+-*/:^,<&", "=="]), inner)
    ),
    max_leaves=6,
)


@settings(derandomize=True, deadline=None, database=None, max_examples=500)
@given(st.lists(st.sampled_from(PIECES), max_size=9).map(" ".join) | EXPRESSIONS | st.text())
def test_any_text_gives_a_design_or_a_message_and_is_never_evaluated(right):
    evaluated = []

    def spy(source, *scopes, original=eval):
        evaluated.append(source)
        return original(source, *scopes)

    with mock.patch.object(builtins, "eval", spy), contextlib.suppress(InputError):
        coding = Coding(parse(f"y ~ {right}"), FRAME, "the survey")
        assert np.isfinite(coding.matrix(FRAME, "the survey")).all()
    # A first import may build named tuples, which Python does with eval.
    assert all(str(source).startswith("lambda _cls") for source in evaluated)
