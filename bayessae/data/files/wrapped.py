"""The base of tables that add columns to another."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from bayessae.data.files.tables import Table


class WrappedTable(Table):
    """It shares the name, the notes and the reader of the `inner` table."""

    def __init__(self, inner: Table) -> None:
        vars(self).update(vars(inner))
        self._inner = inner

    def _owner(self, column: str) -> Table:
        return self._inner

    def as_read(self, column: str, labels: list[Any]) -> list[Any]:
        return self._owner(column).as_read(column, labels)

    def parts_of(self, labels: list[Any]) -> dict[str, list[Any]]:
        return self._inner.parts_of(labels)

    def value_labels(self, column: str) -> Mapping[Any, str]:
        return self._owner(column).value_labels(column)

    def check_measures(self, column: str) -> None:
        self._owner(column).check_measures(column)
