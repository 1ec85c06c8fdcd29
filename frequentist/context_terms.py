"""The part of the MSE that comes from a context's shrunken coefficients."""

from __future__ import annotations

import numpy as np

from bayessae.models.structure import Conditional
from bayessae.numerics.arrays import Array, gram
from frequentist.predictors import Predictor

_STEP = 1e-3  # In standard errors of θ̂.


def of_context(predictor: Predictor, shares: Array, *, moves: bool) -> tuple[Array, Array, Array]:
    """What the shrunken coefficients add to g1, to its slope and to g3.

    V is linear in φ, so g3 is −½ tr(C∇²g1), and differences of g1 give both. Without `moves`
    those are left at zero.
    """
    phi, directions = predictor.fitted.phi, predictor.uncertainty.directions

    def added(conditional: Conditional) -> Array:
        root = conditional.context_root(shares, predictor.target.group_row)
        assert root is not None
        return gram(root)

    g1 = added(predictor.conditional)
    slopes, bends = np.zeros((2, *g1.shape, directions.shape[1]))
    for d in np.flatnonzero(directions.any(axis=(0, 2)) & moves):
        below, above = (
            added(predictor.setup.effects.coupling.conditional(phi + step * directions[:, d]))
            for step in (-_STEP, _STEP)
        )
        slopes[..., d] = (above - below) / (2 * _STEP)
        bends[..., d] = (above - 2 * g1 + below) / _STEP**2
    return g1, slopes, -0.5 * bends[..., :-2].sum(axis=-1)
