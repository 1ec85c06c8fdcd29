"""The design matrix: learnt once from the survey, then applied to it and to any census batch."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayessae.data.formula.evaluation import Rows, is_numeric, level_position
from bayessae.data.formula.expressions import Node
from bayessae.data.formula.parsing import Formula
from bayessae.data.limits import MAX_DESIGN_COLUMNS
from bayessae.errors import InputError, counted
from bayessae.numerics.arrays import Array, chunks

# The matrix is filled in blocks of this many numbers, which stay in the processor's cache. In
# smaller ones, threads would wait for the interpreter.
_BLOCK = 1 << 18


class _Part(NamedTuple):
    """One factor within a block of design columns."""

    factor: int
    names: list[str]
    # For a category, each level's position in `names`, or -1 for the baseline.
    slots: Array | None


class Coding:
    """How a formula turns rows of data into rows of the design matrix.

    `names` are the design columns and `terms` their positions by term. For each design column,
    `variables` has the data columns that it uses, and `is_plain` whether it is the intercept or
    a bare numeric column. `categorical` has the data columns that hold labels.
    """

    def __init__(self, formula: Formula, frame: pd.DataFrame, table_name: str) -> None:
        if not len(frame):
            raise InputError(f"There are no complete rows in {table_name}.")
        self._factors = formula.factors
        self.categorical = tuple(
            name
            for name in formula.covariates
            if name in formula.categorical or not is_numeric(frame[name])
        )
        # What the survey fixes: each category's levels, and the state of each transform.
        self._state: dict[Node, Any] = {}
        self._text = set(self.categorical) - set(formula.categorical)
        rows = Rows(frame, table_name, self._state, [], self._text)
        self._is_category = [
            node.op == "C" or (node.op == "column" and node.value in self._text)
            for _, node in self._factors
        ]
        widths = [self._learn(index, rows) for index in range(len(self._factors))]
        names: list[str] = []
        variables: list[tuple[str, ...]] = []
        plain: list[bool] = []
        self._blocks: list[tuple[int, list[_Part]]] = []
        self.terms: dict[str, tuple[int, ...]] = {}
        for term, blocks in zip(formula.terms, _contrasts(formula, self._is_category), strict=True):
            title = ":".join(self._factors[index].name for index in term) or "Intercept"
            start = len(names)
            for block in blocks:
                parts = [self._part(index, widths[index], reduced) for index, reduced in block]
                width = math.prod(len(part.names) for part in parts)
                if len(names) + width > MAX_DESIGN_COLUMNS:
                    raise InputError(
                        f"The term {title} needs {counted(width, 'column')}, which takes the "
                        f"model past the limit of {MAX_DESIGN_COLUMNS:,}. Merge categories or "
                        "drop terms."
                    )
                self._blocks.append((len(names), parts))
                # The first factor varies fastest, as in R and formulaic.
                cells = itertools.product(*(part.names for part in reversed(parts)))
                names += [":".join(reversed(cell)) or "Intercept" for cell in cells]
                nodes = [self._factors[part.factor].node for part in parts]
                variables += [tuple(dict.fromkeys(c for n in nodes for c in n.columns))] * width
                bare = all(node.op == "column" and node.value not in self._text for node in nodes)
                plain += [bare and len(nodes) <= 1] * width
            self.terms[title] = tuple(range(start, len(names)))
        if repeated := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
            raise InputError(f"Two coefficients would be called {repeated[0]!r}. Rename one.")
        self.names, self.variables, self.is_plain = tuple(names), tuple(variables), tuple(plain)

    def matrix(self, frame: pd.DataFrame, table_name: str, notes: list[str] | None = None) -> Array:
        """The (rows, p) design matrix of a frame without missing values."""
        out = np.zeros((len(frame), len(self.names)))
        if not len(frame):
            return out
        rows = Rows(frame, table_name, self._state, [] if notes is None else notes, self._text)
        values = [self._values(index, rows) for index in range(len(self._factors))]
        for span in chunks(len(out), min(len(self.names), 32), _BLOCK):
            for start, parts in self._blocks:
                _fill(out[span], start, parts, [values[part.factor][..., span] for part in parts])
        for start, parts in self._blocks:
            if sum(part.slots is None for part in parts) > 1:
                end = start + math.prod(len(part.names) for part in parts)
                rows.term = ":".join(self._factors[part.factor].name for part in parts)
                rows.finite(out[:, start:end].T)
        return out

    def _values(self, index: int, rows: Rows) -> Array:
        """A category's codes (rows,), or a numeric factor's (columns, rows)."""
        rows.term, node = self._factors[index]
        if self._is_category[index]:
            return rows.codes(node.args[0] if node.op == "C" else node)
        with np.errstate(all="ignore"):
            return np.atleast_2d(rows.numbers(node))

    def _learn(self, index: int, rows: Rows) -> int:
        """Fix a factor's state from the survey, and count its columns or levels."""
        values = self._values(index, rows)
        if not self._is_category[index]:
            return len(values)
        count = int(values.max()) + 1
        if count == 1:
            raise InputError(
                f"{rows.term} has only one category in {rows.table}, {self._levels(index)[0]!r}, "
                "so its effect cannot be estimated. Drop it from the formula."
            )
        if count > MAX_DESIGN_COLUMNS or count == len(values) > 20:
            raise InputError(
                f"{rows.term} has {count:,} categories in {counted(len(values), 'row')} of "
                f"{rows.table}, so it looks like an identifier. Drop it or merge categories: a "
                f"model may have {MAX_DESIGN_COLUMNS:,} columns at most, and fewer than its rows."
            )
        return count

    def _levels(self, index: int) -> list[Any]:
        node = self._factors[index].node
        return self._state[Node("levels", node.args or (node,))]

    def _part(self, index: int, width: int, reduced: bool) -> _Part:
        name, node = self._factors[index]
        if not self._is_category[index]:
            several = node.op in ("poly", "bs")
            return _Part(
                index, [f"{name}[{k + 1}]" if several else name for k in range(width)], None
            )
        levels = self._levels(index)
        base = (
            level_position(dict(node.value)["base"], levels, name)
            if node.args and node.value
            else 0
        )
        kept = [k for k in range(width) if not reduced or k != base]
        slots = np.full(width, -1)
        slots[kept] = np.arange(len(kept))
        return _Part(index, [f"{name}[{'T.' * reduced}{levels[k]}]" for k in kept], slots)


def _contrasts(formula: Formula, is_category: list[bool]) -> list[list[list[tuple[int, bool]]]]:
    """For each term, its blocks of (factor, whether it drops its baseline), for full rank."""
    if not any(is_category):
        return [[[(index, False) for index in term]] for term in formula.terms]
    from formulaic import Formula as Algebra

    # The choice depends only on which factors are categories, so two made-up rows settle it.
    toy = {
        f"f{k}": pd.Categorical(["a", "b"]) if c else [0.0, 1.0] for k, c in enumerate(is_category)
    }
    terms = [":".join(f"f{index}" for index in term) or "1" for term in formula.terms]
    algebra: Any = Algebra(terms, _ordering="none")
    spec = algebra.get_model_matrix(pd.DataFrame(toy), context={}, output="numpy").model_spec
    return [
        [
            [(int(f.factor.expr[1:]), f.reduced) for f in block.factors]
            for block in term.scoped_terms
        ]
        for term in spec.structure
    ]


def _fill(out: Array, start: int, parts: list[_Part], values: list[Array]) -> None:
    """Write one block of columns. Of a category's columns, only each row's own is touched."""
    stride, place, present = 1, None, None
    columns: list[tuple[int, Any]] = [(start, None)]
    for part, value in zip(parts, values, strict=True):
        if part.slots is None:
            with np.errstate(all="ignore"):
                columns = [
                    (at + stride * k, row if product is None else product * row)
                    for at, product in columns
                    for k, row in enumerate(value)
                ]
        else:
            if place is None:
                place = np.arange(0, out.size, out.shape[1])
            place += (stride * np.maximum(part.slots, 0))[value]
            here = (part.slots >= 0)[value]
            present = here if present is None else present & here
        stride *= len(part.names)
    for at, product in columns:
        if place is None:
            out[:, at] = 1.0 if product is None else product
        else:
            out.reshape(-1)[at:][place] = present if product is None else present * product
