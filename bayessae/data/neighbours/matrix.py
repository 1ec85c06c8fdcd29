"""A matrix with a row and a column for each area, in which neighbours are not zero."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from bayessae.data.boundaries.properties import counts_up
from bayessae.data.labels import loose_key
from bayessae.data.neighbours.grid import AreaLabels, Grid, cells_of, keys_of, refusal
from bayessae.errors import InputError, listing
from bayessae.numerics.arrays import Array

_FEWEST_AREAS = 3


def pairs_in_matrix(grid: Grid, areas: AreaLabels, notes: list[str]) -> Array | None:
    """The pairs of labels (pairs, 2), or None if the table is not a matrix."""
    if grid.is_listing or min(grid.cells.shape) < _FEWEST_AREAS - 1:
        return None
    if grid.may_lack_headings and _are_weights(numbers_of(cells_of([grid.headings[1:]]))):
        grid = grid.with_headings_as_row()
    numbers, (rows, width) = numbers_of(grid.cells), grid.cells.shape
    is_headed = grid.heading(0) in areas and width == rows
    start = 0 if is_headed or _are_weights(numbers[:, :1]) else 1
    numbers, headings = numbers[:, start:], grid.headings[start:]
    if min(numbers.shape) < _FEWEST_AREAS:
        return None
    down = grid.cells[:, 0] if start else None
    labels = areas.keys | (set() if down is None else set(keys_of(down)))
    is_across = 2 * sum(loose_key(one) in labels for one in headings) > max(len(headings), 1)
    across = np.array(headings, dtype=object) if is_across else None
    is_square = rows == numbers.shape[1]
    if not _are_weights(numbers) and not (is_square and is_across and not (numbers > 0).all()):
        return None
    if not _are_weights(numbers) and _holds_labels(grid.cells[:, start:], labels):
        return None
    _check_entries(grid, numbers, start)
    linked = numbers > 0
    if down is None or across is None:
        one_side = across if down is None else down
        # R and pandas number the rows of a matrix that has no labels.
        is_numbered = down is not None and counts_up(list(down)) and not grid.heading(0)
        if one_side is None or is_numbered:
            raise unlabelled(grid.name)
        if not is_square or (linked != linked.T).any():
            raise refusal(
                f"The matrix in {grid.name} has the areas' labels on one side only. It is not "
                "symmetric, so the other side may be in another order. Label both sides."
            )
        down = across = one_side
    first, second = np.nonzero(linked)
    pairs = np.c_[down[first], across[second]]
    if pd.isna(pairs).any() or (pairs == "").any():
        raise refusal(f"A row or a column of the matrix in {grid.name} has no label.")
    alike = "" if np.isin(numbers, (0, 1)).all() else ", and all neighbours count alike"
    notes.append(f"Read {grid.name} as a matrix: an entry above 0 marks neighbours{alike}.")
    return pairs


def unlabelled(name: str) -> InputError:
    return refusal(
        f"What is given as {name} looks like a matrix of neighbours, but neither its rows nor its "
        "columns have the areas' labels, and areas are never matched by position. Label it, as in "
        "pandas.DataFrame(matrix, index=labels, columns=labels)."
    )


def numbers_of(cells: Array) -> Array:
    """An empty cell is 0, and text that is no number is NaN."""
    codes, distinct = pd.factorize(cells.ravel())
    texts = pd.Series([re.sub("^na$", "0", loose_key(one)) for one in distinct], dtype=object)
    numbers = pd.to_numeric(texts, errors="coerce").to_numpy(dtype=float)
    return np.r_[numbers, 0.0][codes].reshape(cells.shape)


def _are_weights(numbers: Array) -> bool:
    """Whether they are 0 or 1, or shares of a row's total."""
    return bool(numbers.size > 1 and ((numbers >= 0) & (numbers <= 1)).all())


def _holds_labels(cells: Array, labels: set[str]) -> bool:
    """A small table of areas and their neighbours can be square by chance."""
    filled = set(keys_of(cells).ravel()) - {"", "0", "1"}
    return bool(filled) and filled <= labels


def _check_entries(grid: Grid, numbers: Array, start: int) -> None:
    if len(odd := grid.cells[:, start:][~(numbers >= 0)]):
        raise refusal(
            f"The matrix in {grid.name} holds {listing(map(repr, dict.fromkeys(odd)), 3)}, where "
            "0 or a positive number is expected."
        )
    if len(numbers) > _FEWEST_AREAS and ((numbers > 0).sum(axis=1) >= numbers.shape[1] - 1).all():
        raise refusal(
            f"The matrix in {grid.name} links every area to every other, as one of distances "
            "does. Put 1 for neighbours, and 0 elsewhere."
        )
