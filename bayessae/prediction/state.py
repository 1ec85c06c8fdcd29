"""What is drawn before the units' own errors, and what those errors add to a total."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from bayessae.data.responses import Responses
from bayessae.numerics.arrays import CHUNK, Array, chunks


class State(NamedTuple):
    """A batch of worlds, each known but for the errors of the units to predict."""

    beta: Array  # (batch, p)
    error_cov: Array  # (batch, r, r)
    effects: Array  # (batch, G, r)
    y: Array  # (samples, n, r). Each sample serves an equal run of the batch, often all of it.
    # The scale of all the above. A bootstrap replicate that refits the scale has its own.
    responses: Responses

    def parts(self, width: int) -> Iterator[slice]:
        """Cut the batch, of `width` numbers a world, into parts that `take` accepts."""
        run = 1 if len(self.y) == 1 else len(self.beta) // len(self.y)
        for part in chunks(len(self.beta) // run, width * run, CHUNK // 4):
            yield slice(part.start * run, part.stop * run)

    def take(self, part: slice) -> State:
        run = len(self.beta) // len(self.y)
        y = self.y if len(self.y) == 1 else self.y[part.start // run : part.stop // run]
        return State(self.beta[part], self.error_cov[part], self.effects[part], y, self.responses)


class TotalMoments(NamedTuple):
    """Of the total of each row's non-sampled units, in their own units, given a `State`."""

    mean: Array  # (batch, R, r)
    covariance: Array  # (batch, R, r, r)
    skewness: Array  # (batch, R, r)
