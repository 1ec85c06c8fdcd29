"""Telling a table of pairs from one with a row for each area, and both from any other table."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np
import pandas as pd

from bayessae.data.boundaries.properties import counts_up, is_row_name
from bayessae.data.labels import is_number, loose_key
from bayessae.data.neighbours.grid import (
    MUTUAL,
    PADDING,
    AreaLabels,
    Grid,
    cells_of,
    keys_of,
    mutual_share,
    refusal,
)
from bayessae.data.neighbours.matrix import numbers_of, pairs_in_matrix
from bayessae.data.neighbours.pair_checks import check_pairs
from bayessae.data.neighbours.positions import refuse_lists_by_position
from bayessae.errors import counted, listing, warn
from bayessae.numerics.arrays import Array

# Headings that could also be the labels of two areas.
_USUAL_HEADINGS = (["0", "1"], ["a", "b"], ["i", "j"], ["x", "y"])
_MEASURE = re.compile(r"weight|len|^dist(ance)?(_|$)|km|share|^w(ij|t|gt)?$", re.IGNORECASE)


def pairs_in(grid: Grid, areas: AreaLabels, notes: list[str]) -> Array:
    """The pairs of labels (pairs, 2) that the table holds. The second is None for an island."""
    if not len(grid.cells) or grid.cells.shape[1] < 2:
        raise refusal(f"There are no rows, or fewer than two columns, in {grid.name}.")
    if (pairs := pairs_in_matrix(grid, areas, notes)) is not None:
        return pairs
    refuse_lists_by_position(grid)
    if grid.is_listing:
        return _unfolded(grid.cells)
    grid = _with_first_line(grid, areas, notes)
    grid = grid._replace(cells=grid.cells[pd.notna(grid.cells).any(axis=1)])
    if not any(one in areas for one in pd.unique(grid.cells[:, :3].ravel())):
        raise areas.none_in(grid.name, filter(None, pd.unique(grid.cells[:, :2].ravel())))
    grid = _without_row_numbers(grid, areas, notes)
    grid = _with_repeats_filled(grid, notes)
    grid = _with_lists_split(grid, areas)
    cells = _without_padding(grid.cells, areas)
    columns = _neighbour_columns(grid._replace(cells=cells), areas, notes)
    if columns == [1]:
        check_pairs(grid, areas, notes)
        if grid.cells.shape[1] > 2:
            notes.append(
                f"Of {grid.name}, only the first two columns are used: neighbours count alike."
            )
        return grid.cells[:, :2]
    unused = [grid.title(at) for at in range(1, cells.shape[1]) if at not in columns]
    notes.append(
        f"Read each row of {grid.name} as an area, followed by its neighbours."
        + (f" These columns are not used: {listing(unused)}." if unused else "")
    )
    return _unfolded(cells[:, [0, *columns]])


def _unfolded(cells: Array) -> Array:
    return np.c_[cells[:, 0].repeat(cells.shape[1] - 1), cells[:, 1:].ravel()]


def _with_first_line(grid: Grid, areas: AreaLabels, notes: list[str]) -> Grid:
    """With the headings as a row, if they are areas."""
    if not grid.may_lack_headings:
        return grid
    body = {str(one) for one in grid.cells.ravel() if one is not None}
    listed = set(map(loose_key, body))
    # The heading "a" is not the area that the rows spell "A".
    is_area = [
        one in areas and (one in body or loose_key(one) not in listed or is_number(one))
        for one in grid.headings[:2]
    ]
    is_first_listed = grid.headings[0] in body
    if not (is_area[0] or (is_area[1] and (is_first_listed or len(grid.headings) == 2))):
        return grid
    first = [one.lower() for one in grid.headings[:2]]
    if first in _USUAL_HEADINGS and not (is_area[0] and _is_completed_by_headings(grid)):
        pairs = set(map(frozenset, keys_of(grid.cells[:, :2])))
        if all(is_area) and frozenset(first) not in pairs:
            notes.append(
                warn(
                    f"The first line of {grid.name} ({listing(grid.headings)}) is taken as its "
                    "headings, but could be a pair of areas. If it is one, add a line of headings "
                    "above it, such as 'area,neighbour'. If not, rename the columns that way."
                )
            )
        return grid
    notes.append(f"The first line of {grid.name} holds areas, so it is read as data.")
    return grid.with_headings_as_row()


def _is_completed_by_headings(grid: Grid) -> bool:
    """Whether the other rows give every pair both ways, but for those of the first line."""
    share = mutual_share(keys_of(grid.with_headings_as_row().cells))
    return share == 1 and mutual_share(keys_of(grid.cells)) < 1


def _without_row_numbers(grid: Grid, areas: AreaLabels, notes: list[str]) -> Grid:
    """R and pandas write a column of row numbers before the pairs."""
    if grid.cells.shape[1] < 3:
        return grid
    keys, heading = keys_of(grid.cells), grid.heading(0)
    first = keys[:, 0]
    if not all(one.isdigit() for one in first) or len(set(first)) < len(first):
        return grid
    is_unnamed = bool(grid.headings) and (not heading or is_row_name(heading))
    has_more_rows = counts_up(list(first)) and len(first) > len(set(keys[:, 1:3].ravel()))
    if not (is_unnamed or has_more_rows or areas.keys.isdisjoint(first)):
        return grid
    if mutual_share(keys) > MUTUAL or areas.keys.isdisjoint(keys[:, 2]):
        return grid
    if not areas.keys.isdisjoint(first) and (keys[:, 1:3] == "").any():
        return grid
    notes.append(f"The first column of {grid.name} numbers its rows, and is not used.")
    return grid._replace(cells=grid.cells[:, 1:], headings=grid.headings[1:])


def _with_repeats_filled(grid: Grid, notes: list[str]) -> Grid:
    """Printed tables name an area once, and leave it blank beside its further neighbours."""
    blank = pd.isna(grid.cells[:, 0])
    if not blank.any():
        return grid
    named = keys_of(grid.cells[~blank, 0])
    if blank[0] or len(set(named)) < len(named):
        row = grid.cells[blank.argmax()]
        raise refusal(
            f"The first column of {grid.name} is empty in {counted(blank.sum(), 'row')}, such as "
            f"the one with {next(one for one in row if one is not None)!r}. A blank is read as "
            "the area above it only in a table that names each area once. Fill in those cells."
        )
    cells = grid.cells.copy()
    cells[:, 0] = cells[np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank)))), 0]
    notes.append(
        f"In {counted(blank.sum(), 'row')} of {grid.name} the first cell is empty, and is read as "
        "the area above it."
    )
    return grid._replace(cells=cells)


def _with_lists_split(grid: Grid, areas: AreaLabels) -> Grid:
    """The second column may hold all of an area's neighbours, as in "A, B, C"."""
    texts = [one for one in grid.cells[:, 1] if isinstance(one, str) and one not in areas]
    for mark in ";|, ":
        if not any(mark in one for one in texts):
            continue
        rows = [
            [first, *(one.strip(" '\"") for one in str(second).strip("[]").split(mark))]
            if second is not None and second not in areas
            else [first, second]
            for first, second in grid.cells[:, :2]
        ]
        # Labels and decimal numbers have commas too, and cutting those gives no mutual pairs.
        if (cells := cells_of(rows)).shape[1] > 2 and mutual_share(keys_of(cells)) > MUTUAL:
            return Grid(grid.name, cells, [])
    return grid


def _without_padding(cells: Array, areas: AreaLabels) -> Array:
    keys = keys_of(cells)
    marks = set(PADDING) - areas.keys - set(keys[:, 0])
    cells = cells.copy()
    cells[pd.DataFrame(keys).isin(marks).to_numpy()] = None
    return cells


def _neighbour_columns(grid: Grid, areas: AreaLabels, notes: list[str]) -> list[int]:
    """The columns that hold neighbours of the first. Only the second does in a table of pairs."""
    keys = keys_of(grid.cells)
    labels = areas.keys | set(keys[:, 0])
    columns = [
        at
        for at in range(1, keys.shape[1])
        if _has_labels(keys[:, at], labels)
        and not _MEASURE.search(grid.heading(at))
        and not _counts_the_rest(grid.cells, at)
    ]
    columns = _headed_alike(grid, keys, columns)
    if len(columns) < 2:
        return [1]
    listed = keys[:, [0, *columns]]
    if mutual_share(listed) > max(MUTUAL, mutual_share(listed[:, :2])):
        return columns
    further = listed[:, 2:]
    is_numeric = all(map(is_number, set(further.ravel()) - {""}))
    is_ragged = (further == "").any()
    # A weight of 1 in every row, or the code of a province, can be an area's label by chance.
    if not is_ragged and all(len(set(column)) == 1 for column in further.T) and len(keys) > 1:
        return [1]
    titles = listing(grid.title(at) for at in columns[1:])
    if len(set(keys[:, 0])) < len(keys):
        is_flag = set(further.ravel()) <= {"", "1"}  # Its zeros have passed for padding.
        is_doubtful = not is_numeric or (is_ragged and not is_flag)
        if is_doubtful and not all(_describes_an_area(listed[:, :2], one) for one in further.T):
            notes.append(
                warn(
                    f"Areas repeat in the first column of {grid.name}, so each row is read as one "
                    f"pair. The areas in its other columns ({titles}) are not taken as "
                    "neighbours. If they are, give each its own row. If not, remove those columns."
                )
            )
        return [1]
    if is_ragged or not is_numeric or len({_stem(grid.heading(at)) for at in columns} - {""}) == 1:
        return columns
    raise refusal(
        f"Cannot tell whether the numbers in the later columns of {grid.name} ({titles}) are "
        "further neighbours or something else, such as weights. Keep only the two columns of the "
        "pairs, or head all columns of neighbours alike, as in 'neighbour1' and 'neighbour2'."
    )


def _describes_an_area(pairs: Array, column: Array) -> bool:
    """Whether it is the same whenever one side of the pair is, as that side's province is."""
    return any(
        len(set(zip(side, column, strict=True))) == len(set(side)) < len(side) for side in pairs.T
    )


def _has_labels(keys: Array, labels: set[str]) -> bool:
    filled = [one for one in keys if one]
    found = [one for one in filled if one in labels]
    # A name is an area by no accident, but a few numbers in any column may be.
    return 2 * len(found) > len(filled) or not all(map(is_number, found))


def _counts_the_rest(cells: Array, column: int) -> bool:
    """Whether the column has each area's number of neighbours, which follow it or precede it."""
    counts, filled = numbers_of(cells[:, column]), pd.notna(cells)
    sides = (filled[:, column + 1 :], filled[:, 1:column])
    return any(one.shape[1] > 1 and (one.sum(axis=1) == counts).all() for one in sides)


def _headed_alike(grid: Grid, keys: Array, columns: list[int]) -> list[int]:
    """Beside "nb1" and "nb2", a column "province" has no neighbours, whatever its values."""
    stems = Counter(filter(None, (_stem(grid.heading(at)) for at in columns)))
    if not stems or stems.most_common(1)[0][1] < 2:
        return columns
    alike = [at for at in columns if _stem(grid.heading(at)) == stems.most_common(1)[0][0]]
    share = mutual_share(keys[:, [0, *alike]])
    return [at for at in columns if at in alike or mutual_share(keys[:, [0, at, *alike]]) >= share]


def _stem(heading: str) -> str:
    """The heading without its number. All that are only a number are alike."""
    return re.sub(r"[\W_]*[0-9]*$", "", heading.lower()) or ("#" if heading else "")
