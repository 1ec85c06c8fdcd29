"""What is drawn before the units' own errors, and what those errors add to a total."""

from __future__ import annotations

from typing import NamedTuple

from bayessae.data.responses import Responses
from bayessae.numerics.arrays import Array


class State(NamedTuple):
    """A batch of worlds, each known but for the errors of the units to predict."""

    beta: Array  # (batch, p)
    error_cov: Array  # (batch, r, r)
    effects: Array  # (batch, G, r)
    y: Array  # (batch or 1, n, r) the sample
    # The scale of all the above. A bootstrap replicate that refits the scale has its own.
    responses: Responses

    def take(self, rows: slice) -> State:
        y = self.y if len(self.y) == 1 else self.y[rows]
        return State(self.beta[rows], self.error_cov[rows], self.effects[rows], y, self.responses)


class TotalMoments(NamedTuple):
    """Of the total of each row's non-sampled units, in their own units, given a `State`."""

    mean: Array  # (batch, R, r)
    covariance: Array  # (batch, R, r, r)
    skewness: Array  # (batch, R, r)
