"""Coded census rows, kept in memory while they are few and in a temporary file beyond that."""

from __future__ import annotations

import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from bayessae.numerics.arrays import Array

MEMORY_BYTES = 200_000_000


class Cells(NamedTuple):
    """Rows that each stand for some number of units."""

    group: Array  # (rows,) int64
    units: Array  # (rows,) float
    x: Array  # (rows, q)
    size: Array | None = None  # (rows,) the persons in each unit, where persons are counted

    @property
    def persons(self) -> Array:
        """What each row counts for in an indicator."""
        return self.units if self.size is None else self.units * self.size

    @property
    def traits(self) -> Array:
        """All that tells two units of a group apart."""
        return self.x if self.size is None else np.column_stack([self.x, self.size])

    def take(self, rows: Array | slice) -> Cells:
        size = None if self.size is None else self.size[rows]
        return Cells(self.group[rows], self.units[rows], self.x[rows], size)

    @classmethod
    def joined(cls, batches: Iterable[Cells]) -> Cells:
        fields = zip(*(batch.arrays() for batch in batches), strict=True)
        return cls(*map(np.concatenate, fields))

    def arrays(self) -> list[Array]:
        return [part for part in self if part is not None]


class Store:
    """Batches of cells that can be read again without parsing or coding them again."""

    def __init__(self, batches: Iterable[Cells] = ()) -> None:
        self._batches: list[Cells | tuple[int, int, int, bool]] = []
        self._removed: dict[int, tuple[Array, Array]] = {}
        self._numbers: Array | None = None
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()
        self._bytes = self.rows = 0
        for batch in batches:
            self.append(batch)

    def append(self, cells: Cells) -> None:
        self.rows += len(cells.group)
        self._bytes += sum(part.nbytes for part in cells.arrays())
        if self._bytes <= MEMORY_BYTES:
            self._batches.append(cells)
            return
        if self._file is None:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        self._batches.append(
            (self._file.seek(0, 2), len(cells.x), cells.x.shape[1], cells.size is not None)
        )
        for part in cells.arrays():
            self._file.write(np.ascontiguousarray(part).data)

    def renumber(self, numbers: Array) -> None:
        """From now on group g is read as numbers[g]."""
        self._numbers = numbers

    def remove(self, removed: dict[int, tuple[Array, Array]]) -> None:
        """From now on, in each batch named, these rows count these many units fewer."""
        self._removed = removed

    def __iter__(self) -> Iterator[Cells]:
        for position, batch in enumerate(self._batches):
            group, count, x, size = batch if isinstance(batch, Cells) else self._load(*batch)
            if position in self._removed:
                rows, amounts = self._removed[position]
                count = count.copy()
                count[rows] -= amounts
            yield Cells(group if self._numbers is None else self._numbers[group], count, x, size)

    def _load(self, offset: int, rows: int, width: int, sized: bool) -> Cells:
        assert self._file is not None
        cells = Cells(
            np.empty(rows, np.int64),
            np.empty(rows),
            np.empty((rows, width)),
            np.empty(rows) if sized else None,
        )
        with self._lock:
            self._file.seek(offset)
            for part in cells.arrays():
                self._file.readinto(part.data)  # type: ignore[attr-defined]
        return cells

    def select(self, wanted: Array) -> Cells:
        """The occupied cells of the groups where `wanted` (G,) is true, sorted by group."""
        cells = Cells.joined(one.take(wanted[one.group] & (one.units > 0)) for one in self)
        return cells.take(np.argsort(cells.group, kind="stable"))

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process cannot open the temporary file, so it gets the cells themselves."""
        return Store, (list(self),)
