"""The places in a population whose units share their random effects."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayessae.data.context import Loadings
from bayessae.data.observations import Survey
from bayessae.numerics.arrays import Array


class Groups(NamedTuple):
    """G areas, clusters or periods of an area, in the survey's numbering."""

    area: Array  # (G,) numbers past the survey's areas are unsampled areas
    sampled: Array  # (G,) the survey group at the same place, or −1
    period: Array  # (G,)
    # (G,) the share of the clusters' variance that is common to a group's units. It is below 1 for
    # a group that stands for many unsampled clusters, and about one over their number.
    common: Array | None = None
    context: Loadings | None = None

    @classmethod
    def of_survey(cls, survey: Survey) -> Groups:
        """The survey's own groups."""
        own = np.arange(len(survey.group_area))
        context = None if survey.context is None else survey.context.sampled
        return cls(survey.group_area, own, survey.group_period, context=context)
