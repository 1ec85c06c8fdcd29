"""x'β: the part of a model that its covariates explain."""

from __future__ import annotations

import numpy as np

from bayessae.data.observations import Survey
from bayessae.numerics.arrays import Array


class FixedPart:
    """For the p coefficients of one survey's design."""

    def __init__(self, survey: Survey) -> None:
        self._survey, self.names = survey, survey.design.names
        self.count = len(self.names)
        # The mean design row of each group, (M, r, p).
        self.group_x = survey.design.expand(survey.group_means(survey.x[None])[0])

    @property
    def x(self) -> Array:
        """The design row of each observation and response, (n, r, p)."""
        return self._survey.design.expand(self._survey.x)

    def of_units(self, beta: Array) -> Array:
        """(batch, n, r)."""
        return np.tensordot(self._survey.design.slopes(beta), self._survey.x, (1, 1)).mT

    def of_groups(self, beta: Array) -> Array:
        """Its mean in each group, (batch, M, r)."""
        return np.tensordot(beta, self.group_x, (1, 2))
