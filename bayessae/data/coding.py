"""The design matrix: learnt once from the survey, then applied to it and to any census batch."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayessae.arrays import Array, chunks
from bayessae.data.formula import Formula, Node
from bayessae.data.labels import factorize, is_number, match_labels, near_duplicates
from bayessae.data.limits import MAX_DESIGN_COLUMNS
from bayessae.errors import InputError, counted, listing, suggestion

# The matrix is filled in blocks of this many numbers, which stay in the processor's cache.
_BLOCK = 1 << 16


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
            if name in formula.categorical or not _is_numeric(frame[name])
        )
        # What the survey fixes: each category's levels, and the state of each transform.
        self._state: dict[Node, Any] = {}
        self._text = set(self.categorical) - set(formula.categorical)
        rows = _Rows(frame, table_name, self._state, [], self._text)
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
        rows = _Rows(frame, table_name, self._state, [] if notes is None else notes, self._text)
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

    def _values(self, index: int, rows: _Rows) -> Array:
        """A category's codes (rows,), or a numeric factor's (columns, rows)."""
        rows.term, node = self._factors[index]
        if self._is_category[index]:
            return rows.codes(node.args[0] if node.op == "C" else node)
        with np.errstate(all="ignore"):
            return np.atleast_2d(rows.numbers(node))

    def _learn(self, index: int, rows: _Rows) -> int:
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
        base = _level(dict(node.value)["base"], levels, name) if node.args and node.value else 0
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


def _is_numeric(values: pd.Series) -> bool:
    kind = pd.api.types.infer_dtype(values) if values.dtype == object else values.dtype.kind
    return kind in (*"biuf", "boolean", "integer", "floating", "mixed-integer-float", "decimal")


def _level(label: Any, levels: list[Any], term: str) -> int:
    position = int(match_labels([label], levels, what="category")[0][0])
    if position < 0:
        raise InputError(
            f"{term} names {label!r}, which is not among the survey's categories "
            f"({listing(map(repr, levels))}).{suggestion(label, levels)}"
        )
    return position


class _Rows:
    """Computes a formula's nodes on one frame. The first frame, the survey, fills `state`."""

    def __init__(
        self,
        frame: pd.DataFrame,
        table: str,
        state: dict[Node, Any],
        notes: list[str],
        text: set[str],
    ) -> None:
        self.frame, self.table, self.state, self.notes, self.text = frame, table, state, notes, text
        self.term = ""

    def codes(self, node: Node, strict: bool = True) -> Array:
        """Each row's position among the survey's levels, with -1 for a new one if not strict."""
        if node.op == "column":
            values = self.frame[node.value]
        else:
            with np.errstate(all="ignore"):
                numbers = self.numbers(node)
            whole = np.all(numbers % 1 == 0) and np.abs(numbers).max() < 2**53
            values = pd.Series(numbers.astype(np.int64) if whole else numbers)
        codes, labels = factorize(values)
        if codes.min() < 0:
            raise InputError(f"{self.term} is missing in {self._where(codes < 0)}.")
        key = Node("levels", (node,))
        if key not in self.state:
            if node.value in self.text and values.dtype.kind in "Mmc":
                raise InputError(
                    f"Column {node.value!r} of {self.table} holds {values.dtype} values. Turn "
                    f"them into numbers, or write C({node.value}) to use them as categories."
                )
            ordered = labels
            if isinstance(values.dtype, pd.CategoricalDtype):
                ordered = values.cat.remove_unused_categories().cat.categories.tolist()
            # A column of codes becomes floats when it has had a missing value.
            self.state[key] = [
                int(v) if type(v) is float and v.is_integer() else v for v in ordered
            ]
        levels = self.state[key]
        name = repr(node.value) if node.op == "column" else self.term
        positions, inexact = match_labels(labels, levels, what=f"{name} category", merge=True)
        if inexact:
            self._note(
                f"Categories of {name} in {self.table} were matched to the survey's by ignoring "
                "case, spaces, Unicode form or the way a number is written."
            )
        if twins := near_duplicates(levels):
            pairs = listing((" and ".join(map(repr, group)) for group in twins), 4)
            self._note(
                f"These count as different categories of {name} in the survey: {pairs}. "
                "Spell them alike if they are the same."
            )
        new = [label for label, at in zip(labels, positions, strict=True) if at < 0]
        if new and all(map(is_number, labels)) and not any(map(is_number, levels)):
            raise InputError(
                f"{name} is text in the survey ({listing(map(repr, levels), 3)}) but numeric in "
                f"{self.table} ({listing(labels, 3)}). Code it the same way in both."
            )
        if new and strict:
            raise InputError(
                f"{name} has categories in {self.table} that are absent from the survey: "
                f"{listing(map(repr, new))}. The survey has {listing(map(repr, levels))}, and "
                "says nothing about others. Merge categories in both tables, or drop the covariate."
            )
        return positions[codes]

    def numbers(self, node: Node) -> Any:
        """The node's values. Every step is checked, since a comparison would hide a NaN."""
        kinds = [arg.op for arg in node.args]
        if node.op == "number":
            return node.value
        if node.op == "column":
            return self.finite(self._column(node.value))
        if "text" in kinds:
            column, text = node.args[kinds.index("column")], node.args[kinds.index("text")]
            codes = self.codes(column, strict=False)
            level = _level(text.value, self.state[Node("levels", (column,))], self.term)
            return ((codes == level) == (node.op == "equal")).astype(float)
        args = [self.numbers(arg) for arg in node.args]
        if node.op == "I":
            return args[0]
        if node.op in ("center", "scale", "poly", "bs"):
            return self.finite(self._transform(node, args[0]))
        return self.finite(np.asarray(getattr(np, node.op)(*args), dtype=float))

    def finite(self, values: Array) -> Array:
        good = np.isfinite(values)
        if not good.all():
            bad: Any = ~np.atleast_2d(good).all(axis=0)
            raise InputError(
                f"{self.term} is infinite or undefined in {self._where(bad)}. Look for infinities, "
                "division by zero, and logarithms of zero or less (log(x + 1) allows zeros)."
            )
        return values

    def _note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def _where(self, bad: Array) -> str:
        index = self.frame.index[bad]
        first = listing(index[:6]) + ", ..." * (len(index) > 6)
        return f"{counted(len(index), 'row')} of {self.table} (index {first})"

    def _column(self, name: str) -> Array:
        values = self.frame[name]
        if _is_numeric(values):
            return values.to_numpy(dtype=float)
        codes, labels = factorize(values)
        if name in self.text:
            raise InputError(
                f"{self.term} needs numbers, but {name!r} holds categories in the survey, such "
                f"as {labels[0]!r}."
            )
        # Codes come as labels when the formula also uses them as categories.
        if all(map(is_number, labels)):
            return np.array([*map(float, labels), np.nan])[codes]
        words = listing((repr(label) for label in labels if not is_number(label)), 3)
        raise InputError(
            f"{self.term} needs {name!r} to be numeric, but it is text in {self.table} ({words}). "
            "Code it the same way in the survey and the population."
        )

    def _transform(self, node: Node, x: Array) -> Array:
        from formulaic.transforms import basis_spline, poly, scale

        options, first = dict(node.value), node not in self.state
        state = self.state.setdefault(node, {})
        least = {"poly": options.get("degree", 1) + 1, "center": 1}.get(node.op, 2)
        if first and len(np.unique(x)) < least:
            raise InputError(f"{self.term} needs at least {least} distinct values in {self.table}.")
        if node.op == "poly":
            return np.asarray(poly(x, **options, _state=state)).T
        if node.op != "bs":
            return np.asarray(scale(x, scale=node.op == "scale", _state=state))
        low = state.get("lower_bound", options.get("lower_bound", x.min()))
        high = state.get("upper_bound", options.get("upper_bound", x.max()))
        outside = (x < low) | (x > high)
        if options.get("extrapolation", "raise") == "raise" and outside.any():
            raise InputError(
                f"{self.term} is defined from {low:g} to {high:g}, and that leaves out "
                f"{self._where(outside)}. Give bs() a lower_bound and an upper_bound that cover "
                "both tables, or extrapolation='clip'."
            )
        if "knots" in options:
            options["knots"] = sorted(options["knots"])
        if not all(low < knot < high for knot in options.get("knots", ())) or low >= high:
            raise InputError(f"The knots of {self.term} must lie between {low:g} and {high:g}.")
        try:
            basis: Any = basis_spline(x, **options, _state=state)
        except ValueError as error:
            raise InputError(f"Cannot build {self.term}: {error}") from error
        return np.array([np.broadcast_to(column, x.shape) for column in basis.values()])


def check_rank(x: Array, names: tuple[str, ...] | list[str], table_name: str) -> None:
    """Refuse a design whose columns are collinear, whatever their units and origins."""
    rows, width = x.shape
    if rows < width:
        raise InputError(
            f"The model has {counted(width, 'coefficient')} but {table_name} has only "
            f"{counted(rows, 'usable row')}. Drop covariates or merge categories."
        )
    largest = np.abs(x).max(axis=0)
    if empty := [name for name, size in zip(names, largest, strict=True) if size == 0]:
        raise InputError(
            f"These columns are zero in every row of {table_name}, and so collinear with any "
            f"other: {listing(empty)}. Drop them from the formula, or merge categories."
        )
    r: Any = np.zeros((0, width))
    for span in chunks(rows, width, 1 << 22):
        r = np.linalg.qr(np.vstack([r, x[span] / largest]), mode="r")
    r /= np.linalg.norm(r, axis=0)
    # A diagonal entry is the part of a column that the columns before it leave unexplained. It
    # is rounding error if it is tiny beside the column, or small beside the column's variation.
    scaled = (x[:, k] / largest[k] for k in range(width))
    spread = np.array([column.std() / np.sqrt(np.mean(column**2)) for column in scaled])
    dependent = np.flatnonzero(np.abs(np.diag(r)) < np.maximum(1e-11, 1e-7 * spread))
    if len(dependent):
        last = dependent[0]
        weights = np.abs(np.linalg.solve(r[:last, :last], r[:last, last]))
        others = [names[k] for k in np.flatnonzero(weights > 1e-6 * weights.max())]
        relation = "is constant, like" if spread[last] < 1e-11 else "is determined by"
        raise InputError(
            f"Covariates are collinear in {table_name}: {names[last]} {relation} "
            f"{listing(others)}. Drop one of them from the formula."
        )
