"""Formulas: from text to a response and terms, with no way to run code.

Each variable of a formula is translated into a tree of listed operations, which `coding`
computes with NumPy. formulaic does the algebra of terms on placeholders, and never sees the text.
"""

from __future__ import annotations

import ast
import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bayessae.data import limits
from bayessae.errors import InputError, listing, suggestion

if TYPE_CHECKING:
    from bayessae.data.tables import Table

_FUNCTIONS = ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "sin", "cos", "floor", "ceil")
# The arguments that may follow a function's first, in their order.
_OPTIONS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys((*_FUNCTIONS, "I", "center", "scale"), ()),
    **dict.fromkeys(("C", "factor"), ("base",)),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "lower_bound", "upper_bound", "extrapolation"),
}
# Python's operators, by the names of the NumPy functions that compute them.
_OPERATORS = {
    ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide",
    ast.Pow: "power", ast.FloorDiv: "floor_divide", ast.Mod: "mod",
    ast.USub: "negative", ast.UAdd: "positive",
    ast.Lt: "less", ast.LtE: "less_equal", ast.Gt: "greater", ast.GtE: "greater_equal",
    ast.Eq: "equal", ast.NotEq: "not_equal",
    ast.And: "logical_and", ast.Or: "logical_or", ast.Not: "logical_not",
}  # fmt: skip
# R's spellings. Python would bind ^, & and | in another order, and so compute something else.
_SPELLINGS = {
    "^": "**", "&": "and", "|": "or", "!": "not", "%%": "%", "TRUE": "True", "FALSE": "False",
    **{word: word for word in ("and", "or", "not", "True", "False")},
}  # fmt: skip
_NAME = r"\.?(?:[A-Za-z_]|[^\x00-\x7f\s])(?:[\w.]|[^\x00-\x7f\s])*"
_TOKEN = re.compile(
    rf"""`[^`]+`|"[^"\\\n]*"|'[^'\\\n]*'|{_NAME}|[0-9.]+(?:[eE][+-][0-9])?[\w.]*"""
    r"|%in%|%%|\*\*|//|[<>=!]=|\S"
)
_EXAMPLE = "such as 'log(income) ~ age + region'"


class Node(NamedTuple):
    """An operation on other nodes, or a leaf: a "column", "number" or "text" with its value."""

    op: str
    args: tuple[Node, ...] = ()
    value: Any = None

    def walk(self) -> list[Node]:
        return [self, *(node for arg in self.args for node in arg.walk())]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(node.value for node in self.walk() if node.op == "column"))


class Factor(NamedTuple):
    """One variable of a formula, such as `age` or `C(region)`."""

    name: str
    node: Node


@dataclass(frozen=True)
class Formula:
    """A checked formula. Columns have the names that they have in the survey."""

    text: str
    response: str
    log: bool
    shift: float
    covariates: tuple[str, ...]
    categorical: tuple[str, ...]
    factors: tuple[Factor, ...] = field(repr=False)
    # Each term's positions in `factors`. The intercept is the empty term.
    terms: tuple[tuple[int, ...], ...] = field(repr=False)


def parse_formula(text: str, table: Table) -> Formula:
    """Check a formula and find its columns in the table."""
    if not isinstance(text, str):
        raise InputError(f"The formula must be text, {_EXAMPLE}, not {type(text).__name__}.")
    if len(text) > limits.MAX_FORMULA_LENGTH:
        raise InputError(f"The formula is longer than {limits.MAX_FORMULA_LENGTH:,} characters.")
    tokens = _TOKEN.findall(text)
    if tokens.count("~") != 1 or "~" in (tokens[0], tokens[-1]):
        raise InputError(
            f"The formula {text!r} needs a response, one ~ and covariates, {_EXAMPLE}. "
            "Write 'y ~ 1' for no covariates."
        )
    _check_brackets(tokens)
    split = tokens.index("~")
    response, log, shift = _response(_factor(tokens[:split], table))
    skeleton, found = _skeleton(tokens[split + 1 :], table)
    terms = _terms(skeleton, text)
    used = sorted({index for term in terms for index in term})
    factors = tuple(found[index] for index in used)
    covariates = tuple(dict.fromkeys(name for _, node in factors for name in node.columns))
    if response in covariates:
        raise InputError(f"The response {response!r} cannot also be on the right of the formula.")
    wrapped = [node.args[0] for _, node in factors if node.op == "C"]
    categorical = tuple(dict.fromkeys(node.value for node in wrapped if node.op == "column"))
    terms = [tuple(map(used.index, term)) for term in terms]
    return Formula(text, response, log, shift, covariates, categorical, factors, tuple(terms))


def _check_brackets(tokens: list[str]) -> None:
    depth = np.cumsum([(token in ("(", "{")) - (token in (")", "}")) for token in tokens])
    if depth.min() < 0 or depth[-1] or depth[tokens.index("~")]:
        raise InputError("The brackets in the formula do not pair up.")
    if depth.max() > limits.MAX_NESTING:
        raise InputError(f"The formula has brackets more than {limits.MAX_NESTING} deep.")


def _response(factor: Factor) -> tuple[str, bool, float]:
    match factor.node:
        case Node("column", _, name):
            return name, False, 0.0
        case Node("log" | "log1p" as op, (Node("column", _, name),)):
            return name, True, float(op == "log1p")
        case Node(
            "log", (Node("add" | "subtract" as op, (Node("column") as y, Node("number") as c)),)
        ):
            return y.value, True, c.value if op == "add" else -c.value
        case Node("log", (Node("add", (Node("number") as c, Node("column") as y)),)):
            return y.value, True, c.value
    raise InputError(
        f"The left of the formula must be y, log(y) or log(y + 3500), not {factor.name}. "
        "Compute any other response as a column first."
    )


def _skeleton(tokens: list[str], table: Table) -> tuple[list[str], list[Factor]]:
    """The right side with a placeholder (f0, f1, ...) for each variable, and the variables."""
    skeleton: list[str] = []
    factors: dict[Factor, int] = {}
    at = 0
    while at < len(tokens):
        token, end = tokens[at], at + 1
        power = skeleton[-1:] in (["**"], ["^"]) and re.fullmatch("[1-9][0-9]?", token)
        if power and re.fullmatch("f[0-9]+", "".join(skeleton[-2:-1])):
            name = list(factors)[int(skeleton[-2][1:])].name
            raise InputError(
                f"In a formula, {name}^{token} means just {name}. For the power, write "
                f"I({name}^{token})."
            )
        if power or token in ("+", "-", "*", "/", ":", "**", "^", "%in%", "(", ")", "0", "1"):
            skeleton.append(token)
        elif token == "{" or _is_name(token):
            if token == "{" or tokens[end : end + 1] == ["("]:
                end, depth = end + (token != "{"), 1
                while depth:
                    depth += (tokens[end] in ("(", "{")) - (tokens[end] in (")", "}"))
                    end += 1
            own = ["I", "(", *tokens[at + 1 : end - 1], ")"] if token == "{" else tokens[at:end]
            skeleton.append(f"f{factors.setdefault(_factor(own, table), len(factors))}")
        elif token == "|":
            raise InputError(
                "Random effects such as (1 | area) do not go in the formula. Leave them out, and "
                "name the columns with area= and cluster= (--area and --cluster)."
            )
        else:
            raise InputError(
                f"The formula cannot have {token!r} there. Name each covariate, put arithmetic "
                "and comparisons inside I(), and put unusual column names in `backticks`."
            )
        at = end
    return skeleton, list(factors)


def _terms(skeleton: list[str], text: str) -> list[tuple[int, ...]]:
    from formulaic import Formula as Algebra
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    too_many = InputError(
        f"The formula expands to too many terms. The limits are {limits.MAX_DESIGN_COLUMNS:,} "
        f"coefficients and {limits.MAX_INTERACTION} variables in one interaction."
    )
    source = " ".join(skeleton)
    try:
        if _work(DefaultFormulaParser().get_ast(source)) > 20 * limits.MAX_DESIGN_COLUMNS:
            raise too_many
        parsed: Any = Algebra(source)
        terms = [tuple(int(f.expr[1:]) for f in term.factors if f != "1") for term in parsed]
    except InputError:
        raise
    except (FormulaicError, ValueError, TypeError, LookupError, StopIteration) as error:
        raise InputError(
            f"Cannot read the formula {text!r}: an operator is missing or out of place. "
            "Join covariates with +, and put column names that hold spaces in `backticks`."
        ) from error
    if not terms:
        raise InputError(f"The formula {text!r} has no terms. Write 'y ~ 1' for no covariates.")
    if len(terms) > limits.MAX_DESIGN_COLUMNS or max(map(len, terms)) > limits.MAX_INTERACTION:
        raise too_many
    return list(dict.fromkeys(terms))


def _work(tree: Any) -> int:
    """A bound on the number of terms that formulaic would list before it merges equal ones."""
    nodes = [tree]
    sizes: dict[int, int] = {}
    for node in nodes:
        nodes.extend(getattr(node, "args", ()))
    for node in reversed(nodes):
        size = 1
        if args := getattr(node, "args", ()):
            left, right = sizes[id(args[0])], sizes[id(args[-1])] * (len(args) > 1)
            if node.operator.symbol in ("**", "^"):
                size = left ** int(args[1].token if hasattr(args[1], "token") else "")
            else:
                size = left + right + left * right * (node.operator.symbol in ("*", ":"))
        sizes[id(node)] = min(size, 10**9)
    return sizes[id(tree)]


def _is_name(token: str) -> bool:
    return (token[0] == "`" and len(token) > 2) or bool(re.fullmatch(_NAME, token))


def _factor(tokens: list[str], table: Table) -> Factor:
    """Translate one variable. Python only parses it, with its columns as c0, c1, ..."""
    columns: dict[str, str] = {}
    source = []
    for token, following in zip(tokens, [*tokens[1:], ""], strict=True):
        if token in _SPELLINGS and not (token.isalpha() and token in table.columns):
            token = _SPELLINGS[token]
        elif _is_name(token) and following == "(":
            token = re.sub(r"^(np\.|numpy\.|as\.(?=factor))", "", token)
            if token not in (*_OPTIONS, "contr.treatment", "Treatment", "c"):
                raise InputError(
                    f"A formula cannot call {token}().{suggestion(token, _OPTIONS)} "
                    f"The functions allowed are {listing(_OPTIONS, len(_OPTIONS))}."
                )
        elif _is_name(token) and following != "=":
            name = table.find(token.strip("`"))
            token = f"c{len(columns)}"
            columns[token] = name
        source.append(token)
    try:
        tree = ast.parse(" ".join(source), mode="eval").body
        with np.errstate(all="ignore"):
            node = _translate(tree, columns, 0)
        if not node.columns:
            raise ValueError("it uses no column")
    except (
        SyntaxError,
        RecursionError,
        MemoryError,
        OverflowError,
        TypeError,
        ValueError,
    ) as error:
        reason = error if type(error) is ValueError else "it is not a valid expression"
        raise InputError(f"A formula cannot hold {''.join(tokens)[:200]}: {reason}.") from None
    if isinstance(tree, ast.Name):
        return Factor(node.value, node)
    for leaf in ast.walk(tree):
        if isinstance(leaf, ast.Name) and (column := columns.get(leaf.id)):
            leaf.id = column if re.fullmatch(_NAME, column) else f"`{column}`"
    return Factor(ast.unparse(tree), node)


def _translate(tree: ast.expr, columns: dict[str, str], depth: int) -> Node:
    """The guard: syntax that is not listed here has no translation."""
    if depth > limits.MAX_NESTING:
        raise ValueError(f"it is more than {limits.MAX_NESTING} operations deep")
    op: str | None = None
    operands: list[ast.expr] = []
    options = None
    match tree:
        case ast.Name(id=name) if name in columns:
            return Node("column", value=columns[name])
        case ast.Constant(value=int() | float() as number):
            return _number(float(number))
        case ast.Constant(value=str() as text):
            return Node("text", value=text)
        case ast.UnaryOp(op=sign, operand=operand):
            op, operands = _OPERATORS.get(type(sign)), [operand]
        case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]):
            op, operands = _OPERATORS.get(type(operator)), [left, right]
        case ast.BoolOp(op=word, values=[first, *rest]):
            others = ast.BoolOp(word, rest) if rest[1:] else rest[0]
            op, operands = _OPERATORS[type(word)], [first, others]
        case ast.Call(func=ast.Name(id=name), args=[first, *_]) if name in _OPTIONS:
            op, operands = "C" if name == "factor" else name, [first]
            options = _options(name, tree)
            if depth and op in ("C", "poly", "bs"):
                raise ValueError(f"{name}() cannot be inside another function")
    if op is None:
        raise ValueError("only columns, numbers, arithmetic and single comparisons are allowed")
    args = tuple(_translate(operand, columns, depth + 1) for operand in operands)
    kinds = {arg.op for arg in args}
    if "text" in kinds and (op not in ("equal", "not_equal") or "column" not in kinds):
        raise ValueError("quoted text can only be compared with a column; names take `backticks`")
    if kinds == {"number"} and (op in _FUNCTIONS or op in _OPERATORS.values()):
        return _number(float(getattr(np, op)(*(arg.value for arg in args))))
    return Node(op, args, options)


def _number(value: float) -> Node:
    if not np.isfinite(value):
        raise ValueError("a number in it is too large or undefined")
    return Node("number", value=value)


def _options(name: str, call: ast.Call) -> tuple[tuple[str, Any], ...]:
    """The constant arguments of a call, checked."""
    allowed = _OPTIONS[name]
    given = dict(zip(allowed, call.args[1:], strict=False))
    for keyword in call.keywords:
        key = str(keyword.arg)
        given["base" if key in ("contrasts", "ref", "reference") else key] = keyword.value
    if len(given) < len(call.args) + len(call.keywords) - 1 or set(given) - set(allowed):
        raise ValueError(f"{name}() takes {listing(('one variable', *allowed))} and nothing else")
    options = {key: _constant(value) for key, value in given.items()}
    for key, value in options.items():
        most = limits.MAX_DEGREE if key == "degree" else limits.MAX_DESIGN_COLUMNS
        if key in ("degree", "df") and not (type(value) is int and 1 <= value <= most):
            raise ValueError(f"{key} must be a whole number from 1 to {most:,}")
        if key == "extrapolation" and value not in ("raise", "clip", "extend"):
            raise ValueError("extrapolation must be 'raise', 'clip' or 'extend'")
        if key == "knots":
            options[key] = value = value if isinstance(value, tuple) else (value,)
        numbers = value if key == "knots" else (value,)
        if key not in ("base", "extrapolation") and (
            len(numbers) > most or not all(isinstance(number, int | float) for number in numbers)
        ):
            raise ValueError(f"{key} cannot be {value!r:.40}")
    return tuple(options.items())


def _constant(tree: ast.expr) -> Any:
    match tree:
        case ast.Constant(value=int() | float() | str() as value):
            return value
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as value)):
            return -value
        case ast.List(items) | ast.Tuple(items) | ast.Call(ast.Name("c"), items, []):
            return tuple(map(_constant, items))
        case ast.Call(func, [base], []) | ast.Call(func, [], [ast.keyword(_, base)]) if ast.unparse(
            func
        ) in ("contr.treatment", "Treatment"):
            return _constant(base)
    raise ValueError("options must be numbers or quoted text")
