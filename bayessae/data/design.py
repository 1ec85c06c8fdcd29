"""The responses of a model, and the covariate columns that each of them uses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayessae.arrays import Array
from bayessae.data.coding import Coding
from bayessae.data.formula import Formula
from bayessae.data.rank import check_rank
from bayessae.errors import InputError, listing, suggestion


@dataclass(frozen=True)
class Response:
    """A variable y, modelled as y or as log(y + shift). If `logged`, the column holds log y."""

    name: str
    log: bool
    shift: float = 0.0
    logged: bool = False

    def to_units(self, modelled: Array) -> Array:
        """From the model's scale to the units in which estimates are reported."""
        return np.exp(modelled) - self.shift if self.log else modelled

    def to_column(self, modelled: Array) -> Array:
        """From the model's scale to what the survey's column holds."""
        return modelled if self.logged else self.to_units(modelled)


class Design:
    """Turns rows into covariates.

    The q distinct columns of all formulas are stored once. `spread` (r, q, p) places them among
    the p coefficients: response k has the design matrix `x @ spread[k]`.
    """

    def __init__(
        self,
        formulas: Sequence[Formula],
        frame: pd.DataFrame,
        table: str,
        *,
        logged: bool,
        common: Sequence[str] = (),
    ) -> None:
        self.formulas = tuple(formulas)
        self.responses = tuple(
            Response(f.response, f.log or logged, f.shift, logged) for f in formulas
        )
        self.log = np.array([response.log for response in self.responses])
        self.shift = np.array([response.shift for response in self.responses])
        self.covariates = tuple(dict.fromkeys(c for f in formulas for c in f.covariates))
        self.codings = tuple(Coding(f, frame[list(f.covariates)], table) for f in formulas)
        self.categorical = tuple(dict.fromkeys(c for k in self.codings for c in k.categorical))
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
            name if k is None or len(formulas) == 1 else f"{self.responses[k].name}: {name}"
            for k, name in keys
        )
        self.spread = np.zeros((len(formulas), len(self.columns), len(keys)))
        for k, row in enumerate(owners):
            for key in row:
                self.spread[k, self.columns.index(key[1]), keys.index(key)] = 1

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
        return np.ascontiguousarray((x @ self.spread).transpose(1, 0, 2))

    def slopes(self, beta: Array) -> Array:
        """Coefficients (..., p) as slopes of the distinct columns, (..., q, r)."""
        return np.einsum("kqp,...p->...qk", self.spread, beta)

    def check_rank(self, x: Array, table: str) -> None:
        """Refuse collinear covariates."""
        check_rank(self.expand(x).reshape(-1, len(self.names)), self.names, table)

    def to_units(self, modelled: Array) -> Array:
        """Values (..., r) on the model's scale, in the responses' own units."""
        columns = [one.to_units(modelled[..., k]) for k, one in enumerate(self.responses)]
        return np.stack(columns, axis=-1)
