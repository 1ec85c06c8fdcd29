"""From draws of β, the variances and the effects, whoever made them, to draws of areas' values."""

from __future__ import annotations

import numpy as np

from bayessae.indicators import Indicator, is_mean
from bayessae.models.base import Model
from bayessae.numerics.arrays import Array, chunks
from bayessae.numerics.seeds import stream
from bayessae.posterior.draws import Draws
from bayessae.posterior.simulator import SimulatedUnits
from bayessae.prediction.draws import Drawer, draw_conditional_effects
from bayessae.prediction.pooling import PooledClusters
from bayessae.prediction.state import State
from bayessae.prediction.summary import Summary
from bayessae.prediction.target import Target
from bayessae.results.estimates import check_draw_limit
from bayessae.runtime.progress import track
from bayessae.runtime.threads import in_order


def draw_indicators(
    model: Model, draws: Draws, target: Target, indicators: tuple[Indicator, ...], seed: int
) -> Array:
    """One value of every row's indicators for each parameter draw: (draws, R, r, indicators)."""
    shape = (len(draws.beta), len(target.size), len(model.response_names), len(indicators))
    check_draw_limit(shape[0], int(np.prod(shape[1:])), "draws")
    y = model.survey.y[None]
    phi, order = model.structure.shared(model.variances.space.components(draws.theta))
    error_cov, values = model.structure.error_cov(phi), np.empty(shape)
    own = draws.simulator is not None or any(one.family == "custom" for one in indicators)
    with track("Drawing area values", len(values), slow=own) as advance:
        pooled = None
        if not own and all(map(is_mean, indicators)) and PooledClusters.pays_for(target):
            pooled = PooledClusters(target, draws.beta, phi)
            target = pooled.target
        drawer: Drawer | SimulatedUnits
        if draws.simulator is None:
            summary = Summary(target, draws.beta.mean(axis=0), error_cov.mean(axis=0), draws.beta)
            drawer = Drawer(target, summary, indicators)
        else:
            drawer = SimulatedUnits(target, draws.simulator, indicators)

        def draw(batch: tuple[int, slice]) -> int:
            rng, part = stream(seed, 4, batch[0]), order[batch[1]]
            beta = draws.beta[part]
            if draws.effects is None:
                effects = draw_conditional_effects(target, beta, phi[part], y, rng)
            else:
                sampled = {name: effect[part] for name, effect in draws.effects.items()}
                effects = model.structure.draw_effects(
                    phi[part], target.groups, rng, given=sampled
                )[1]
            if pooled is not None:
                pooled.add_effects(effects, phi[part], rng)
            state = State(beta, error_cov[part], effects, y, model.survey.responses)
            if isinstance(drawer, Drawer):
                values[part] = drawer.draw(state, rng)
            else:
                variables = {name: one[part] for name, one in draws.variables.items()}
                values[part] = drawer.draw(state, variables, rng)
            return len(beta)

        for count in in_order(draw, enumerate(chunks(len(values), 1, drawer.batch_size))):
            advance(count)
    return values
