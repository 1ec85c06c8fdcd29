"""Lists of neighbours as spdep keeps them: row i has the row numbers of the neighbours of i."""

from __future__ import annotations

import numpy as np

from bayessae.data.neighbours.grid import MUTUAL, PADDING, Grid, keys_of, mutual_share, refusal
from bayessae.numerics.arrays import Array

_FEWEST_ROWS = 4  # The pairs of a triangle are also its lists.
# Lists of each area's few nearest are only partly mutual, so it takes more rows to tell.
_MOSTLY, _FEWEST_FOR_NEAREST = 0.5, 10


def refuse_lists_by_position(grid: Grid) -> None:
    """Their numbers pass for the labels of numbered areas, and their rows for pairs."""
    readings = [grid.cells]
    if grid.may_lack_headings:
        readings.append(grid.with_headings_as_row().cells)
    for keys in map(keys_of, readings):
        lists = keys[:, 1:] if grid.is_listing else keys
        share = max(_mutual_by_position(lists, first) for first in (0, 1))
        if share and share > mutual_share(keys):
            raise refusal(
                f"Each row of {grid.name} seems to list one area's neighbours by their row "
                "numbers, as spdep does, and areas are never matched by position. Start each row "
                "with its own area, and write all areas by their labels. In R, spdep's "
                "write.nb.gal(nb, file, oldstyle = FALSE) writes those of region.id."
            )


def _mutual_by_position(lists: Array, first: int) -> float:
    """The share of mutual pairs if rows count from `first`, or 0 if that could be by chance."""
    numbers = np.arange(first, first + len(lists)).astype(str).astype(object)[:, None]
    listed = set(numbers.ravel()).intersection(lists.ravel())
    if len(lists) < _FEWEST_ROWS or 2 * len(listed) <= len(lists):
        return 0
    # spdep gives an island the neighbour 0, and a table pads its short rows.
    lists = np.where(np.isin(lists, list(set(PADDING) - listed)), "", lists)
    has_itself = (lists == numbers).any(axis=1)
    if has_itself.any() != has_itself.all():
        return 0
    share = mutual_share(np.c_[numbers, lists])
    are_nearest = lists.shape[1] > 2 and len(lists) >= _FEWEST_FOR_NEAREST and (lists != "").all()
    return share if share > (_MOSTLY if are_nearest else MUTUAL) else 0
