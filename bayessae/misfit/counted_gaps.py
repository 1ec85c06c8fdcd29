"""The rows' gaps in a poverty indicator, from binomial counts that are too few to be normal.

The model is that of `smoothing`, without κ: row i has the probit gap δ + u_i. Its posterior is
worked out on a grid, so a sample with nobody poor counts for as much as it should.
"""

from __future__ import annotations

from functools import cache, cached_property

import numpy as np
from scipy.special import softmax, xlog1py, xlogy

from bayessae.misfit.constants import RARE_TAUS
from bayessae.misfit.smoothing import GapPrior, prior_at
from bayessae.numerics.arrays import Array

_STEP = 0.02
GRID = _STEP * np.arange(-225, 226)  # The values of δ, and of a row's gap.
_NODES_DRAWN = 200


@cache
def _gap_given_shift(tau: float) -> Array:
    """The chance of each gap (columns) for each δ (rows)."""
    chance = softmax(-0.5 * ((GRID - GRID[:, None]) / tau) ** 2, axis=1)
    return np.where(chance > 1e-30, chance, 0)  # Products of smaller numbers would underflow.


class CountedGaps:
    """From each row's effective `events` and `trials`, and its rate at each gap: (rows, grid)."""

    def __init__(self, events: Array, trials: Array, rates: Array, prior: GapPrior) -> None:
        rates = rates.clip(1e-12, 1 - 1e-12)
        logs = xlogy(events[:, None], rates) + xlog1py((trials - events)[:, None], -rates)
        # The floor keeps every row's evidence above zero.
        self._likelihood = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -500))
        self.tau = prior.scale * RARE_TAUS
        _, log_prior, precision = prior_at(prior, RARE_TAUS)
        # (taus, grid) the prior of τ and δ, with its two cases added up.
        mass = np.exp(log_prior)[:, None] * softmax(-0.5 * precision[:, :1, 0] * GRID**2, axis=1)
        mass = mass.reshape(2, len(RARE_TAUS), -1).sum(axis=0)
        evidence = [np.log(self._evidence(tau)).sum(axis=0) for tau in self.tau]
        self.probability = softmax(np.log(mass + 1e-300) + evidence)

    def _evidence(self, tau: float) -> Array:
        """The likelihood of each row's count at this τ, for each δ."""
        return self._likelihood @ _gap_given_shift(tau).T

    @cached_property
    def by_row(self) -> Array:
        """The posterior probability of each gap in each row, (rows, grid)."""
        return self._likelihood * sum(
            chance / self._evidence(tau) @ _gap_given_shift(tau)
            for tau, chance in zip(self.tau, self.probability, strict=True)
        )

    @property
    def common(self) -> tuple[float, float]:
        """The posterior mean and standard deviation of δ."""
        chance = self.probability.sum(axis=0)
        mean = chance @ GRID
        return float(mean), float(np.sqrt(chance @ (GRID - mean) ** 2))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """(count, rows). The draws share evenly spaced quantiles of δ and τ."""
        shares = (np.arange(_NODES_DRAWN) + rng.random(_NODES_DRAWN)) / _NODES_DRAWN
        nodes = np.searchsorted(self.probability.T.cumsum()[:-1], shares)
        nodes = rng.permutation(np.resize(rng.permutation(nodes), count))
        rows = np.arange(len(self._likelihood))
        drawn = np.empty((count, len(rows)))
        for node in np.unique(nodes):
            shift, tau = divmod(node, len(RARE_TAUS))
            chance = _gap_given_shift(self.tau[tau])[shift]
            below = (self._likelihood[:, chance > 0] * chance[chance > 0]).cumsum(axis=1)
            # Raising row i by i lets one search serve them all.
            below = below / below[:, -1:] + rows[:, None]
            wanted = rng.random(((nodes == node).sum(), len(rows))) + rows
            found = np.searchsorted(below.ravel(), wanted, "right") - rows * below.shape[1]
            drawn[nodes == node] = GRID[chance > 0][np.minimum(found, below.shape[1] - 1)]
        return drawn + _STEP * (rng.random((count, 1)) - 0.5)
