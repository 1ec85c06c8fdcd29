"""An area-level model's rows, on scales that have no closed form for sums."""

from __future__ import annotations

from typing import Self

import numpy as np

from bayessae.integration.state import State
from bayessae.laws.law import TotalMoments
from bayessae.numerics.arrays import Array
from bayessae.targets.target import Target


class AreaValues:
    """Each group has one row of covariates and no error of its own, so nothing is approximated."""

    exact_groups = 0

    def __init__(self, target: Target) -> None:
        self.x = target.survey.design.expand(target.census.mean)  # (G, r, p)
        self.size = target.census.nonsampled[:, None]

    def centres(self, state: State) -> Array:
        """x'β plus the effects, (batch, G, r)."""
        return np.tensordot(state.beta, self.x, (1, 2)) + state.effects

    def total_moments(self, target: Target, state: State) -> TotalMoments:
        totals = target.by_row(self.size * state.responses.to_units(self.centres(state)))
        return TotalMoments(totals, np.zeros(()), np.zeros(()))

    def for_any_beta(self) -> Self:
        return self
