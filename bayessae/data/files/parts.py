"""One table that comes as several files, each with its own header."""

from __future__ import annotations

import filecmp
import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from bayessae.data.files.digits import widened
from bayessae.data.files.options import File
from bayessae.data.files.reader import Block, Reader
from bayessae.data.labels import fold
from bayessae.errors import InputError, counted, listing


def check_distinct(paths: Sequence[Path], name: str) -> None:
    """A part that is there twice would count its units twice."""
    by_size = sorted(paths, key=lambda path: path.stat().st_size)
    for _, alike in itertools.groupby(by_size, key=lambda path: path.stat().st_size):
        for one, other in itertools.combinations(alike, 2):
            if filecmp.cmp(one, other, shallow=False):
                raise InputError(
                    f"{one.name} and {other.name} in {name} are the same, so their rows would "
                    "count twice. Remove one."
                )


class PartsReader(Reader):
    """The rows of each part in turn. Columns are matched by name, in any order."""

    def __init__(self, parts: Mapping[str, Reader], name: str, file: File, role: str) -> None:
        super().__init__(name, file, role)
        self._parts, first = parts, next(iter(parts.values()))
        self.advice, self.delimiter = first.advice, first.delimiter
        self.note(f"Read {name} from {counted(len(parts), 'file')}: {listing(parts)}.")
        self.columns = list(first.columns)
        for part in parts.values():
            known = set(map(fold, self.columns))
            self.columns += [column for column in part.columns if fold(column) not in known]
            self.notes += part.notes
            part.notes = self.notes

    def _in_parts(self, column: str) -> Iterator[tuple[Reader, str]]:
        """Each part, with its own name for the column."""
        for part in self._parts.values():
            similar = [name for name in part.columns if fold(name) == fold(column)]
            matches = [name for name in similar if name == column] or similar
            if len(matches) != 1:
                fault = "is repeated in" if matches else "is missing from"
                raise InputError(f"Column {column!r} {fault} {part.name}.")
            yield part, matches[0]

    def is_text(self, column: str) -> bool:
        kinds = {part.is_text(own): part.name for part, own in self._in_parts(column)}
        if len(kinds) > 1:
            raise InputError(
                f"Column {column!r} is stored as text in {kinds[True]}, but not in {kinds[False]}. "
                "Save all the parts in one way."
            )
        return True in kinds

    def is_typed(self, column: str) -> bool:
        return all(part.is_typed(own) for part, own in self._in_parts(column))

    def exact_below(self, column: str) -> float:
        return min(part.exact_below(own) for part, own in self._in_parts(column))

    def value_labels(self, column: str) -> Mapping[Any, str]:
        names: dict[Any, str] = {}
        for part, own in self._in_parts(column):
            for code, name in part.value_labels(own).items():
                if fold(names.setdefault(code, name)) != fold(name):
                    raise InputError(
                        f"In column {column!r}, the code {code!r} is {name!r} in {part.name}, but "
                        f"{names[code]!r} in an earlier part. Code all the parts in one way."
                    )
        return names

    def place(self, row: int) -> str:
        for title, part in self._parts.items():
            size = sum(map(_length, part.blocks(part.columns[:1], 262_144)))
            if row < size:
                return f"{part.place(row)} of {title}"
            row -= size
        raise IndexError(row)

    def blocks(self, columns: list[str], rows: int) -> Iterator[Block]:
        held: list[Block] = []
        for found in zip(*map(self._in_parts, columns), strict=True):
            names = [own for _, own in found]
            for block in found[0][0].blocks(names, rows):
                if sum(map(_length, held)) + _length(block) > rows:
                    yield _joined(held)
                    held = []
                held.append(
                    {column: block[own] for column, own in zip(columns, names, strict=True)}
                )
        if held:
            yield _joined(held)


def _length(block: Block) -> int:
    return len(next(iter(block.values())))


def _joined(blocks: list[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    return {column: _concatenated([block[column] for block in blocks]) for column in blocks[0]}


def _concatenated(pieces: list[Any]) -> Any:
    if isinstance(pieces[0], pd.Series):
        return pd.concat(map(widened, pieces), ignore_index=True)
    texts = (piece.cast(pa.string()) for piece in pieces)
    return pa.chunked_array([chunk for one in texts for chunk in getattr(one, "chunks", [one])])
