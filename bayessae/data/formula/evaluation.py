"""Computing a formula's variables on some rows, with the survey's categories and transforms."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bayessae.data.columns import row_numbers
from bayessae.data.formula.expressions import Node
from bayessae.data.labels import factorize, is_number, match_labels, near_duplicates
from bayessae.errors import InputError, counted, listing, suggestion
from bayessae.numerics.arrays import Array


def is_numeric(values: pd.Series) -> bool:
    kind = pd.api.types.infer_dtype(values) if values.dtype == object else values.dtype.kind
    return kind in (*"biuf", "boolean", "integer", "floating", "mixed-integer-float", "decimal")


def level_position(label: Any, levels: list[Any], term: str) -> int:
    position = int(match_labels([label], levels, what="category")[0][0])
    if position < 0:
        raise InputError(
            f"{term} names {label!r}, which is not among the survey's categories "
            f"({listing(map(repr, levels))}).{suggestion(label, levels)}"
        )
    return position


class Rows:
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
        if lookalikes := near_duplicates(levels):
            pairs = listing((" and ".join(map(repr, group)) for group in lookalikes), 4)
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
            level = level_position(text.value, self.state[Node("levels", (column,))], self.term)
            return ((codes == level) == (node.op == "equal")).astype(float)
        args = [self.numbers(arg) for arg in node.args]
        if node.op == "I":
            return args[0]
        if node.op == "clip":
            return np.clip(args[0], *map(dict(node.value).get, ("lower", "upper")))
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
        return f"{counted(bad.sum(), 'row')} of {self.table} ({row_numbers(self.frame, bad)})"

    def _column(self, name: str) -> Array:
        values = self.frame[name]
        if is_numeric(values):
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
        # Scaling would blow mere rounding up into a covariate.
        flat = least > 1 and np.ptp(x) <= 1e-13 * np.abs(x).max()
        if first and (flat or len(np.unique(x)) < least):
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
