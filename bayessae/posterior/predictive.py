"""From draws of β, the variances and the effects, whoever made them, to draws of areas' values."""

from __future__ import annotations

import numpy as np

from bayessae.indicators import Indicator
from bayessae.models.base import Model
from bayessae.numerics.arrays import Array, chunks
from bayessae.numerics.seeds import stream
from bayessae.posterior.draws import Draws
from bayessae.posterior.simulator import SimulatedUnits
from bayessae.prediction.draws import Drawer, draw_conditional_effects
from bayessae.prediction.state import State
from bayessae.prediction.summary import Summary
from bayessae.prediction.target import Target
from bayessae.results.estimates import check_draw_limit
from bayessae.runtime.progress import track


def draw_indicators(
    model: Model, draws: Draws, target: Target, indicators: tuple[Indicator, ...], seed: int
) -> Array:
    """One value of every row's indicators for each parameter draw: (draws, R, r, indicators)."""
    shape = (len(draws.beta), len(target.size), model.x.shape[1], len(indicators))
    check_draw_limit(shape[0], int(np.prod(shape[1:])), "draws")
    y, phi = model.survey.y[None], model.variances.space.components(draws.theta)
    error_cov, values = model.structure.error_cov(phi), np.empty(shape)
    with track("Drawing area values", len(values)) as advance:
        drawer: Drawer | SimulatedUnits
        if draws.simulator is None:
            summary = Summary(target, draws.beta.mean(axis=0), error_cov.mean(axis=0), draws.beta)
            drawer = Drawer(target, summary, indicators)
        else:
            drawer = SimulatedUnits(target, draws.simulator, indicators)
        for i, part in enumerate(chunks(len(values), 1, drawer.batch_size)):
            rng, beta = stream(seed, 4, i), draws.beta[part]
            if draws.effects is None:
                effects = draw_conditional_effects(target, beta, phi[part], y, rng)
            else:
                sampled = {name: effect[part] for name, effect in draws.effects.items()}
                effects = model.structure.draw_effects(
                    phi[part], target.groups, rng, given=sampled
                )[1]
            state = State(beta, error_cov[part], effects, y, model.survey.responses)
            if isinstance(drawer, Drawer):
                values[part] = drawer.draw(state, rng)
            else:
                variables = {name: one[part] for name, one in draws.variables.items()}
                values[part] = drawer.draw(state, variables, rng)
            advance(len(beta))
    return values
