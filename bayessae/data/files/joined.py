"""A table with one more column, which joins the several that name an area together."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data.files.tables import Table
from bayessae.data.files.wrapped import WrappedTable
from bayessae.data.labels import SEPARATOR, join_parts
from bayessae.errors import InputError


def joining(table: Table, columns: tuple[str, ...]) -> Table:
    """The table itself if there is nothing to join."""
    return JoinedTable(table, columns) if columns else table


class JoinedTable(WrappedTable):
    """The new column is named, and filled, like "province / district"."""

    def __init__(self, table: Table, columns: tuple[str, ...]) -> None:
        super().__init__(table)
        self._joined, self._columns = SEPARATOR.join(columns), columns
        self._parts: dict[str, tuple[Any, ...]] = {}

    def as_read(self, column: str, labels: list[Any]) -> list[Any]:
        return labels if column == self._joined else super().as_read(column, labels)

    def as_stored(self, frame: pd.DataFrame) -> pd.DataFrame:
        return self._inner.as_stored(frame)

    def parts_of(self, labels: list[Any]) -> dict[str, list[Any]]:
        parts = zip(*(self._parts[label] for label in labels), strict=True)
        return {
            name: self.as_read(name, list(values))
            for name, values in zip(self._columns, parts, strict=True)
        }

    def _frames(
        self,
        columns: Iterable[str],
        labels: Collection[str],
        numbers: Collection[str],
        rows: int | None,
    ) -> Iterator[pd.DataFrame]:
        columns = list(columns)
        if self._joined not in columns:
            yield from self._inner._frames(columns, labels, numbers, rows)
            return
        others = [name for name in columns if name != self._joined]
        # A part that is also a numeric covariate stays one.
        labels = [*labels, *(name for name in self._columns if name not in others)]
        wanted = dict.fromkeys([*others, *self._columns])
        for frame in self._inner._frames(wanted, labels, numbers, rows):
            joined = self._join(frame[list(self._columns)])
            frame[self._joined] = np.asarray(joined, dtype=object) if rows is None else joined
            yield frame[columns]

    def _join(self, frame: pd.DataFrame) -> pd.Categorical:
        """A row that lacks a part has no label."""
        complete = frame.notna().all(axis=1).to_numpy()
        codes, rows = np.full(len(frame), -1), frame[complete]
        codes[complete] = rows.groupby(list(frame), observed=True, sort=False).ngroup()
        labels = []
        for parts in rows.drop_duplicates().astype(object).itertuples(index=False, name=None):
            labels.append(label := join_parts(parts))
            earlier = self._parts.setdefault(label, parts)
            if [join_parts([part]) for part in earlier] != [join_parts([part]) for part in parts]:
                raise InputError(
                    f"The areas {earlier} and {parts} of {self.name} would both be called "
                    f"{label!r}. Take {SEPARATOR!r} out of their labels."
                )
        position, distinct = pd.factorize(pd.Series(labels, dtype=object))
        return pd.Categorical.from_codes(np.r_[position, -1][codes], distinct)
