"""Unsampled areas whose context is unlike that of every sampled one."""

from __future__ import annotations

import numpy as np

from bayessae.errors import Rank, counted, listing, warn
from bayessae.numerics.arrays import Array, divide
from bayessae.targets.target import Target

# In standard deviations, as a root mean square over a block's columns. Some area is the most
# extreme in each column, so a little beyond the sample is usual.
_FAR = 0.25


def beyond_context(target: Target) -> Array:
    """For each row: whether it is such an area. A region never is."""
    context, loadings, census = target.survey.context, target.groups.context, target.census
    found = np.zeros(len(target.size), dtype=bool)
    if context is None or loadings is None or target.of_regions:
        return found
    totals = target.by_row((loadings.beyond * census.nonsampled[:, None])[None])[0]
    means = divide(totals, target.nonsampled[:, None])
    for block in range(len(context.blocks)):
        found |= np.linalg.norm(means[:, context.block_of_column == block], axis=1) > _FAR
    return found


def warn_of_unlike(areas: Target) -> list[str]:
    if not len(names := areas.keys["area"][beyond_context(areas)].unique()):
        return []
    return [
        warn(
            f"The context of {counted(len(names), 'unsampled area')} lies beyond that of all "
            f"sampled ones: {listing(names)}. The model cannot know what that implies, so it "
            "treats each like the most extreme sampled area and widens its interval. Its true "
            "value may lie further out. The column beyond_context marks them.",
            Rank.MINOR,
        )
    ]
