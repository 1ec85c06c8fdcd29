"""The covariate columns of a model, and which of them each response uses."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayessae.data.formula.coding import Coding
from bayessae.data.formula.parsing import Formula
from bayessae.data.formula.rank import check_blocks
from bayessae.errors import InputError, listing, suggestion
from bayessae.numerics.arrays import Array


class Design:
    """Turns rows into covariates.

    The q distinct columns of all formulas are stored once. `placement` (r, q, p) places them among
    the p coefficients: response k has the design matrix `x @ placement[k]`.
    """

    def __init__(
        self,
        formulas: Sequence[Formula],
        frame: pd.DataFrame,
        table: str,
        *,
        common: Sequence[str] = (),
    ) -> None:
        self.formulas = tuple(formulas)
        self.covariates = tuple(dict.fromkeys(c for f in formulas for c in f.covariates))
        self.codings = tuple(Coding(f, frame[list(f.covariates)], table) for f in formulas)
        self.categorical = tuple(dict.fromkeys(c for k in self.codings for c in k.categorical))
        self.amounts = tuple(name for name in self.covariates if name not in self.categorical)
        self.columns = tuple(dict.fromkeys(name for k in self.codings for name in k.names))
        if not all(coding.names for coding in self.codings):
            raise InputError("A formula needs an intercept or a covariate, as in 'y ~ 1'.")

        shared = self._common_columns(common)
        owners = [
            [(None if name in shared else k, name) for name in coding.names]
            for k, coding in enumerate(self.codings)
        ]
        keys = list(dict.fromkeys(key for row in owners for key in row))
        keys.sort(key=lambda key: key[0] is None)
        self.names = tuple(
            name if k is None or len(formulas) == 1 else f"{formulas[k].response}: {name}"
            for k, name in keys
        )
        self.placement = np.zeros((len(formulas), len(self.columns), len(keys)))
        for k, row in enumerate(owners):
            for key in row:
                self.placement[k, self.columns.index(key[1]), keys.index(key)] = 1

    def _common_columns(self, common: Sequence[str]) -> set[str]:
        names: set[str] = set()
        for term in common:
            for formula, coding in zip(self.formulas, self.codings, strict=True):
                if term not in coding.terms:
                    raise InputError(
                        f"The common term {term!r} is not in {formula.text!r}, whose terms are "
                        f"{listing(coding.terms)}.{suggestion(term, coding.terms)}"
                    )
                names.update(coding.names[i] for i in coding.terms[term])
        return names

    def matrix(self, frame: pd.DataFrame, table: str, notes: list[str]) -> Array:
        """The distinct covariate columns of these rows, (rows, q)."""
        if len(self.codings) == 1:
            return self.codings[0].matrix(frame, table, notes)
        x = np.empty((len(frame), len(self.columns)))
        for coding in {coding.names: coding for coding in self.codings}.values():
            x[:, [self.columns.index(name) for name in coding.names]] = coding.matrix(
                frame, table, notes
            )
        return x

    def expand(self, x: Array) -> Array:
        """Distinct columns (rows, q) as one design row a response, (rows, r, p)."""
        return np.ascontiguousarray((x @ self.placement).transpose(1, 0, 2))

    def slopes(self, beta: Array) -> Array:
        """Coefficients (..., p) as slopes of the distinct columns, (..., q, r)."""
        return np.einsum("kqp,...p->...qk", self.placement, beta)

    def check_rank(self, x: Array, table: str, seen: Array | None = None) -> None:
        """Refuse collinear covariates. `seen` (rows, r) marks the rows that have each response."""
        rows = [
            x if seen is None or seen[:, k].all() else x[seen[:, k]]
            for k in range(len(self.placement))
        ]
        check_blocks(list(zip(rows, self.placement, strict=True)), self.names, table)
