"""Signs that a survey's weights, household sizes or PSUs are not what they were given as."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayessae.data import cleaning
from bayessae.data.roles import Roles
from bayessae.data.sampling import SamplingDesign
from bayessae.data.screening.coded import Source, check_for_codes
from bayessae.data.screening.codes import OF_DESIGN
from bayessae.errors import Rank, counted, warn
from bayessae.numerics.arrays import Array


def design_doubts(design: SamplingDesign, roles: Roles, table: str) -> list[str]:
    used, said, doubts = design.responds, [], []
    psu, area = design.psu[used], design.area[used]
    if design.weights is not None:
        weights = pd.Series(design.weights, design.rows, name=design.weights_column)[used]
        said += check_for_codes(weights, area, OF_DESIGN, Source(table, "survey"))
    if design.household_size is not None:
        sizes = pd.Series(design.household_size, design.rows, name=roles.household_size)[used]
        limit = cleaning.largest_likely_household(sizes.to_numpy())
        said += cleaning.warn_of_huge_households(sizes[sizes > limit], table)
    if design.weights is not None and design.household_size is not None:
        logs = np.log([design.household_size[used], design.weights[used]])
        slope, error = _slope_within(logs[0], logs[1], psu if roles.psu or roles.cluster else area)
        if slope > max(0.6, 4 * error):
            doubts.append(
                f"The weights {design.weights_column!r} rise in step with "
                f"{roles.household_size!r}, so they look like person weights. household_size "
                "multiplies them by the size again, and large households then count twice over. "
                "Give the households' own weights."
            )
    if roles.psu not in (None, roles.cluster):
        areas_of_psu = np.unique(np.unique([psu, area], axis=1)[0], return_counts=True)[1]
        if (spanning := areas_of_psu > 1).mean() > 0.5:
            doubts.append(
                f"{spanning.sum():,} of {counted(len(spanning), 'PSU')} in {roles.psu!r} lie in "
                "several areas. If the codes start again in each area, different PSUs are being "
                "taken as one: give each a code of its own."
            )
    return said + [warn(doubt, Rank.WRONG) for doubt in doubts]


def _slope_within(x: Array, y: Array, group: Array) -> tuple[float, float]:
    """The slope of y on x with an intercept for each group, and its standard error."""
    sizes = np.maximum(np.bincount(group), 1)
    x, y = (values - (np.bincount(group, values) / sizes)[group] for values in (x, y))
    if x @ x < 1e-12:
        return 0, np.inf
    slope = float(x @ y / (x @ x))
    return slope, float(np.linalg.norm(x * (y - slope * x)) / (x @ x))
