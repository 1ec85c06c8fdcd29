"""One variable of a formula as a tree of listed operations. Anything else is refused."""

from __future__ import annotations

import ast
import re
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bayessae.data import limits
from bayessae.errors import InputError, listing, suggestion

if TYPE_CHECKING:
    from bayessae.data.files.tables import Table

_FUNCTIONS = ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "sin", "cos", "floor", "ceil")
# The arguments that may follow a function's first, in their order.
_OPTIONS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys((*_FUNCTIONS, "I", "center", "scale"), ()),
    **dict.fromkeys(("C", "factor"), ("base",)),
    "clip": ("lower", "upper"),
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
NAME = r"\.?(?:[A-Za-z_]|[^\x00-\x7f\s])(?:[\w.]|[^\x00-\x7f\s])*"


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

    @property
    def text(self) -> str:
        """As a formula writes it. A bare column's `name` has no backticks."""
        return quoted(self.name) if self.name == self.node.value else self.name


def quoted(name: str) -> str:
    return name if re.fullmatch(NAME, name) else f"`{name}`"


def is_name(token: str) -> bool:
    return (token[0] == "`" and len(token) > 2) or bool(re.fullmatch(NAME, token))


def parse_factor(tokens: list[str], table: Table) -> Factor:
    """Translate one variable. Python only parses it, with its columns as c0, c1, ..."""
    columns: dict[str, str] = {}
    source = []
    for token, following in zip(tokens, [*tokens[1:], ""], strict=True):
        if token in _SPELLINGS and not (token.isalpha() and token in table.columns):
            token = _SPELLINGS[token]
        elif is_name(token) and following == "(":
            token = re.sub(r"^(np\.|numpy\.|as\.(?=factor))", "", token)
            if token not in (*_OPTIONS, "contr.treatment", "Treatment", "c"):
                raise InputError(
                    f"A formula cannot call {token}().{suggestion(token, _OPTIONS)} "
                    f"The functions allowed are {listing(_OPTIONS, len(_OPTIONS))}."
                )
        elif is_name(token) and following != "=":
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
            leaf.id = quoted(column)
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
    if name == "clip" and not (
        options and options.get("lower", -np.inf) < options.get("upper", np.inf)
    ):
        raise ValueError("clip() needs a lower or an upper limit, or both in that order")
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
