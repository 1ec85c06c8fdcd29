"""The places in a population whose units share their random effects."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayessae.arrays import Array
from bayessae.data.survey import Survey


class Groups(NamedTuple):
    """G areas, clusters or periods of an area, in the survey's numbering."""

    area: Array  # (G,) numbers past the survey's areas are unsampled areas
    cell: Array  # (G,) the survey cell at the same place, or −1
    period: Array  # (G,)

    @classmethod
    def of_cells(cls, survey: Survey) -> Groups:
        """The survey's own cells."""
        return cls(survey.cell_area, np.arange(len(survey.cell_area)), survey.cell_period)
