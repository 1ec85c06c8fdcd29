"""A table whose responses of "yes" and "no" are read as 1 and 0."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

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


def _numbers_for(table: Table, column: pd.Series) -> dict[Any, float]:
    """The 1 or 0 of each value, whether that is a word or a code with such a label."""
    name, values = str(column.name), column.dropna().unique().tolist()
    labels = {} if table.keeps_codes or {0, 1} <= set(values) else table.value_labels(name)
    words = {value: word for value in values if isinstance(word := labels.get(value, value), str)}
    answers = {value: word for value, word in words.items() if fold(word) in _YES | _NO}
    numbers = {value: float(fold(word) in _YES) for value, word in answers.items()}
    others = [words.get(value, value) for value in values if value not in numbers]
    if others and len(set(numbers.values())) == 2:
        raise InputError(
            f"Beside a yes and a no, column {name!r} of {table.name} holds "
            f"{listing(map(repr, others), 4)}. Recode it as 1 and 0, or if those are no answers, "
            f"blank them or give {option('missing', {name: others[:4]}, 'survey')}."
        )
    if others and not labels and len(words) == len(values) == 2:
        raise InputError(
            f"Column {name!r} of {table.name} must hold numbers, but holds {values[0]!r} and "
            f"{values[1]!r}. For the share of one of them, recode it as 1 and the other as 0."
        )
    if others or not numbers:
        return {}
    pairs = sorted(f"{answers[value]!r} as {number:g}" for value, number in numbers.items())
    note = f"In column {name!r} of {table.name}, answers were read as numbers: {listing(pairs)}."
    if note not in table.notes:
        table.notes.append(note)
    return numbers


class _Answers(WrappedTable):
    def __init__(self, table: Table, numbers: Mapping[str, Mapping[Any, float]]) -> None:
        super().__init__(table)
        self._numbers = {name: by_value for name, by_value in numbers.items() if by_value}

    def value_labels(self, column: str) -> Mapping[Any, str]:
        return {} if column in self._numbers else super().value_labels(column)

    def check_measures(self, column: str) -> None:
        if column not in self._numbers:
            super().check_measures(column)

    def _frames(
        self,
        columns: Iterable[str],
        labels: Collection[str],
        numbers: Collection[str],
        rows: int | None,
    ) -> Iterator[pd.DataFrame]:
        for frame in self._inner._frames(columns, labels, [*numbers, *self._numbers], rows):
            for name in self._numbers.keys() & set(frame):
                frame[name] = np.asarray(frame[name].astype(object).map(self._numbers[name]), float)
            yield frame
