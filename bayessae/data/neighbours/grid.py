"""The cells of a table of neighbours, before its layout is known."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayessae.data.labels import loose_key
from bayessae.errors import InputError, listing
from bayessae.numerics.arrays import Array

MUTUAL = 0.9  # A full list of each area's neighbours has every pair twice, bar a few slips.
# What fills up the short rows of a table, unless an area has that label.
PADDING = ("na", "n/a", "nan", "none", "null", "-", ".", "0", "-1")
_ACCEPTED = (
    "Neighbours may be given as a table with a pair of areas in each row; as a table with a row "
    "for each area, followed by its neighbours; as a square 0/1 matrix with the areas' labels on "
    "its rows and columns; as a GAL file; or as a map."
)


class Grid(NamedTuple):
    """`cells` is an array of objects (rows, columns), with None for an empty cell."""

    name: str
    cells: Array
    headings: list[str]  # Empty if the source has none.
    # Whether the headings are only the first line of a file, and so may be data.
    may_lack_headings: bool = False
    # Whether the source itself says that each row is an area, followed by its neighbours.
    is_listing: bool = False

    def heading(self, column: int) -> str:
        return self.headings[column] if self.headings else ""

    def title(self, column: int) -> str:
        """What messages call a column."""
        return repr(self.heading(column)) if self.heading(column) else str(column + 1)

    def with_headings_as_row(self) -> Grid:
        row = cells_of([self.headings], self.cells.shape[1])
        return Grid(self.name, np.r_[row, self.cells], [])


class AreaLabels:
    """The model's areas. `in` ignores the differences of spelling that matching does."""

    def __init__(self, areas: list[Any]) -> None:
        self.areas, self.keys = areas, set(map(loose_key, areas))

    def __contains__(self, label: object) -> bool:
        return label is not None and loose_key(label) in self.keys

    def none_in(self, name: str, labels: Iterable[Any]) -> InputError:
        return refusal(
            f"No label in the first two columns of {name} ({listing(labels, 3)}) is one of the "
            f"model's areas ({listing(self.areas, 3)})."
        )


def refusal(seen: str) -> InputError:
    return InputError(f"{seen} {_ACCEPTED}")


def cells_of(rows: Sequence[Sequence[Any]], width: int = 0) -> Array:
    """Rows of any lengths, filled up with empty cells."""
    cells = np.full((len(rows), max([width, *map(len, rows)])), None, dtype=object)
    for at, row in enumerate(rows):
        for column, cell in enumerate(row):
            if not isinstance(cell, Hashable):
                raise refusal(
                    f"The neighbours hold {cell!r:.60} where an area's label is expected."
                )
            cells[at, column] = cell.item() if isinstance(cell, np.generic) else cell
    return with_empty_as_none(cells)


def with_empty_as_none(cells: Array) -> Array:
    cells = cells.copy()
    cells[pd.isna(cells)] = None
    cells[cells == ""] = None
    return cells


def keys_of(cells: Array) -> Array:
    """Each cell in the one spelling by which labels are compared, and "" if it is empty."""
    codes, distinct = pd.factorize(cells.ravel())
    return np.array([*map(loose_key, distinct), ""], dtype=object)[codes].reshape(cells.shape)


def mutual_share(keys: Array) -> float:
    """Of the neighbours that each row lists for its first cell, the share that list it back."""
    pairs = {(row[0], one) for row in keys for one in row[1:] if one and one != row[0]}
    return sum((second, first) in pairs for first, second in pairs) / max(len(pairs), 1)
