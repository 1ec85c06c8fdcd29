"""A table whose responses of "yes" and "no" are read as 1 and 0."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

from bayessae.data.files.options import option
from bayessae.data.files.tables import Table
from bayessae.data.files.wrapped import WrappedTable
from bayessae.data.labels import fold
from bayessae.errors import InputError, listing

_YES = {"yes", "y", "oui", "sí", "si", "sim", "ja", "да"}
_NO = {"no", "n", "non", "não", "nao", "nein", "nee", "nej", "нет"}


def with_answers_as_numbers(table: Table, responses: pd.DataFrame) -> Table:
    """The table itself if none of its `responses`, as they were read, holds such answers."""
    numbers = {name: _numbers_for(table, responses[name]) for name in responses}
    return _Answers(table, numbers) if any(numbers.values()) else table


def _numbers_for(table: Table, column: pd.Series) -> dict[str, float]:
    """The 1 or 0 of each word. There are none for a column that holds something else."""
    name, words = str(column.name), column.dropna().unique().tolist()
    if not all(isinstance(word, str) for word in words):
        return {}
    numbers = {word: float(fold(word) in _YES) for word in words if fold(word) in _YES | _NO}
    others = [word for word in words if word not in numbers]
    if others and len(set(numbers.values())) == 2:
        raise InputError(
            f"Beside a yes and a no, column {name!r} of {table.name} holds "
            f"{listing(map(repr, others), 4)}. Recode it as 1 and 0, or if those are no answers, "
            f"blank them or give {option('missing', {name: others[:4]}, 'survey')}."
        )
    if others and len(words) == 2:
        raise InputError(
            f"Column {name!r} of {table.name} must hold numbers, but holds {words[0]!r} and "
            f"{words[1]!r}. For the share of one of them, recode it as 1 and the other as 0."
        )
    if others or not numbers:
        return {}
    pairs = sorted(f"{word!r} as {number:g}" for word, number in numbers.items())
    note = f"In column {name!r} of {table.name}, answers were read as numbers: {listing(pairs)}."
    if note not in table.notes:
        table.notes.append(note)
    return numbers


class _Answers(WrappedTable):
    def __init__(self, table: Table, numbers: Mapping[str, Mapping[str, float]]) -> None:
        super().__init__(table)
        self._numbers = {name: by_value for name, by_value in numbers.items() if by_value}

    def _frames(
        self,
        columns: Iterable[str],
        labels: Collection[str],
        numbers: Collection[str],
        rows: int | None,
    ) -> Iterator[pd.DataFrame]:
        for frame in self._inner._frames(columns, labels, numbers, rows):
            for name in self._numbers.keys() & set(frame):
                frame[name] = np.asarray(frame[name].astype(object).map(self._numbers[name]), float)
            yield frame
