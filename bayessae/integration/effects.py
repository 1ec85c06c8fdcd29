"""The random effects of a target's groups, given the sample."""

from __future__ import annotations

import numpy as np

from bayessae.models.base import Model
from bayessae.numerics.arrays import Array, sum_by
from bayessae.targets.target import Target


class GroupEffects:
    """Where a model meets a target. Replicates of the model's design can share it."""

    def __init__(self, model: Model, target: Target) -> None:
        self.model, self.target = model, target
        self.coupling = model.structure.couple(target.groups)
        self.pairs = pairs = self.coupling.pairs
        self.pair_row = target.group_row[pairs.member[pairs.left]]

    @property
    def width(self) -> int:
        """About how many numbers one draw or replicate takes, for sizing batches."""
        r = len(self.model.survey.responses)
        return (
            self.coupling.width
            + (len(self.target.group_row) * r + len(self.model.fixed.group_x)) * r
        )

    def pairs_by_row(self, values: Array) -> Array:
        """Add pairs of groups (batch, pairs, ...) into rows."""
        return sum_by(values, self.pair_row, len(self.target.keys))

    def draw(self, beta: Array, phi: Array, y: Array, rng: np.random.Generator) -> Array:
        """Given the sample `y` and the parameters, (batch, G, r)."""
        model = self.model
        residuals = model.survey.group_means(y) - model.fixed.of_groups(beta)
        return model.structure.draw_given(phi, self.target.groups, self.coupling, residuals, rng)

    def draw_deviations(self, phi: Array, rng: np.random.Generator) -> Array:
        """The effects less their conditional means, which do not depend on the sample."""
        beta = np.zeros((1, self.model.fixed.count))
        return self.draw(beta, phi, np.zeros((1, *self.model.survey.y.shape)), rng)
