"""Whether the first two columns of a table are pairs of neighbours, and not just two columns."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from bayessae.data.labels import is_number
from bayessae.data.neighbours.grid import MUTUAL, AreaLabels, Grid, keys_of, mutual_share, refusal
from bayessae.data.neighbours.matrix import numbers_of
from bayessae.errors import counted, listing, warn
from bayessae.numerics.arrays import Array

_NEIGHBOUR = re.compile(r"neighbo|adjacen|contig|touch|borders|^nbr?(_|[0-9]|$)|^to$", re.I)
_WEIGHT = re.compile(r"weight|^w(ij|t|gt)?$|^value$|link|^border$", re.I)
_FEWEST_TO_JUDGE = 6


def check_pairs(grid: Grid, areas: AreaLabels, notes: list[str]) -> None:
    keys = keys_of(grid.cells[:, :2])
    paired = keys[keys[:, 1] != ""]
    first, second = paired.T
    if areas.keys.isdisjoint(keys.ravel()):
        raise areas.none_in(grid.name, filter(None, pd.unique(grid.cells[:, :2].ravel())))
    labels = areas.keys | set(keys[:, 0])
    # The table may cover more than the model's areas, so only their own rows are judged.
    ours = [other in labels for one, other in paired if one in areas.keys]
    if 3 * sum(ours) <= len(ours):
        raise refusal(
            f"The first two columns of {grid.name} are not pairs of areas. Column "
            f"{grid.title(0)} holds {_examples(grid, 0)}, and column {grid.title(1)} holds "
            f"{_examples(grid, 1)}, while the model's areas are {listing(areas.areas, 3)}."
        )
    # A bare list of pairs is nothing else, and is how a saved model keeps its neighbours.
    if grid.headings:
        _refuse_attribute(grid, first, second, areas)
        _check_non_neighbours(grid, paired, notes)
    if lacking := set(keys[keys[:, 1] == "", 0]) & set(first):
        rows = zip(grid.cells[:, 0], keys[:, 0], strict=True)
        named = dict.fromkeys(label for label, key in rows if key in lacking)
        notes.append(
            warn(
                f"Some rows of {grid.name} have no second area, though their first has other "
                f"neighbours: {listing(named)}. A pair may be missing. Complete or remove those "
                "rows."
            )
        )


def _examples(grid: Grid, column: int) -> str:
    values = pd.unique(grid.cells[:, column])
    return listing((one for one in values if one is not None), 3) or "nothing"


def _refuse_attribute(grid: Grid, first: Array, second: Array, areas: AreaLabels) -> None:
    """Provinces' codes or sample sizes beside numbered areas are all labels of areas by chance."""
    rows, owners, values = len(first), set(first), set(second)
    if len(owners) < _FEWEST_TO_JUDGE or _NEIGHBOUR.search(grid.heading(1)):
        return
    has_few_values = 2 * len(values) <= len(owners)
    is_one_each = len(owners) == rows and areas.keys <= owners and all(map(is_number, values))
    is_ring = values == owners and not (first == second).any()
    # A survey's rows repeat pairs, pair areas with themselves, and give only some both ways.
    is_survey = (
        len(set(zip(first, second, strict=True))) < rows
        and (first == second).any()
        and 0 < mutual_share(np.c_[first, second]) < MUTUAL
    )
    if has_few_values or is_survey or (is_one_each and not is_ring):
        raise refusal(
            f"Column {grid.title(1)} of {grid.name} seems to describe the areas, and not to list "
            f"their neighbours: it has {counted(len(values), 'different value')} for "
            f"{counted(len(owners), 'area')} in {counted(rows, 'row')}. If it does hold "
            "neighbours, head it 'neighbour'."
        )


def _check_non_neighbours(grid: Grid, pairs: Array, notes: list[str]) -> None:
    """A table may list pairs that are not neighbours too, and tell them by a further column."""
    count = len(set(pairs.ravel()))
    distinct = {frozenset(pair) for pair in pairs if pair[0] != pair[1]}
    if count >= _FEWEST_TO_JUDGE and len(distinct) == count * (count - 1) // 2:
        raise refusal(
            f"Every area is paired with every other in {grid.name}, as in a table of distances. "
            "Keep only the rows of areas that are neighbours."
        )
    others = grid.cells[pd.notna(grid.cells[:, 1])][pairs[:, 0] != pairs[:, 1]]
    for at in range(2, others.shape[1]):
        heading = grid.heading(at)
        if not (_NEIGHBOUR.search(heading) or _WEIGHT.search(heading)):
            continue
        numbers = numbers_of(others[pd.notna(others[:, at]), at])
        if not (zeros := int((numbers == 0).sum())):
            continue
        seen = f"Column {grid.title(at)} of {grid.name} is 0 in {counted(zeros, 'row')}"
        remedy = "Remove the rows of areas that are not neighbours, or that column if all are."
        if set(numbers) == {0, 1}:
            raise refusal(f"{seen}, but every row would count as a pair of neighbours. {remedy}")
        notes.append(warn(f"{seen}, which count as pairs of neighbours all the same. {remedy}"))
