"""What is drawn before the units' own values."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from bayessae.data.responses import Responses
from bayessae.laws.law import Law
from bayessae.numerics.arrays import CHUNK, Array, chunks


class State(NamedTuple):
    """A batch of worlds, each known but for the values of the units to predict."""

    beta: Array  # (batch, p)
    effects: Array  # (batch, G, r)
    law: Law
    y: Array  # (samples, n, r). Each sample serves an equal run of the batch, often all of it.

    @property
    def responses(self) -> Responses:
        """The scale of all the above. A bootstrap replicate that refits the scale has its own."""
        return self.law.responses

    def parts(self, width: int) -> Iterator[slice]:
        """Cut the batch, of `width` numbers a world, into parts that `take` accepts."""
        run = 1 if len(self.y) == 1 else len(self.beta) // len(self.y)
        for part in chunks(len(self.beta) // run, width * run, CHUNK // 4):
            yield slice(part.start * run, part.stop * run)

    def take(self, part: slice) -> State:
        run = len(self.beta) // len(self.y)
        y = self.y if len(self.y) == 1 else self.y[part.start // run : part.stop // run]
        return State(self.beta[part], self.effects[part], self.law.take(part), y)
