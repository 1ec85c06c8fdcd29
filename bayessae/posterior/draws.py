"""Draws of the parameters by either engine, and of the areas' values given them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayessae.arrays import Array, chunks
from bayessae.estimates import check_draw_limit
from bayessae.indicators import Indicator
from bayessae.models.base import Model
from bayessae.posterior import nuts
from bayessae.posterior.prior_model import PriorModel
from bayessae.posterior.quadrature import Quadrature
from bayessae.prediction.draws import Drawer, draw_conditional_effects
from bayessae.prediction.sums import Sums
from bayessae.prediction.target import Target
from bayessae.prediction.units import State
from bayessae.progress import track
from bayessae.seeds import stream

ENGINES = ("pymc", "exact")


@dataclass(frozen=True)
class Draws:
    """Parameter draws, chain after chain."""

    theta: Array  # (draws, t)
    beta: Array  # (draws, p)
    chains: int
    sampler: dict[str, Array]  # (chains, draws in each); empty for independent draws


def draw_parameters(
    prior: PriorModel, engine: str, draws: int, chains: int, seed: int
) -> tuple[Draws, list[str]]:
    """θ from its marginal posterior, then β from its exact conditional; and doubts on the prior."""
    rng = stream(seed, 3)
    if engine == "exact":
        with track("Integrating over the variances"):
            scaled, sampler = Quadrature(prior).draw(draws * chains, rng), dict[str, Array]()
    else:
        scaled, sampler = nuts.sample(prior, draws, chains, rng)
    theta = prior.theta(scaled)
    phi = prior.model.variances.space.components(theta)
    beta = rng.standard_normal((len(theta), prior.model.x.shape[-1]))
    for part in chunks(len(theta), beta.shape[1] ** 2):
        given = prior.likelihood.evaluate(phi[part], prior.statistics, restricted=True)
        beta[part] = given.beta + (given.beta_root @ beta[part, :, None])[..., 0]
    return Draws(theta, beta, chains, sampler), prior.doubts(scaled)


def draw_indicators(
    model: Model, draws: Draws, target: Target, indicators: tuple[Indicator, ...], seed: int
) -> Array:
    """One value of every row's indicators for each parameter draw: (draws, R, r, indicators)."""
    shape = (len(draws.beta), len(target.size), model.x.shape[1], len(indicators))
    check_draw_limit(shape[0], int(np.prod(shape[1:])), "draws")
    y, phi = model.survey.y[None], model.variances.space.components(draws.theta)
    error_cov = model.structure.error_cov(phi)
    values = np.empty(shape)
    with track("Drawing area values", len(values)) as advance:
        sums = Sums(target.census, model.survey.design, draws.beta.mean(axis=0)).checked(draws.beta)
        drawer = Drawer(target, sums, indicators, error_cov.mean(axis=0))
        for i, part in enumerate(chunks(len(values), target.width, drawer.budget)):
            rng, beta = stream(seed, 4, i), draws.beta[part]
            effects = draw_conditional_effects(target, beta, phi[part], y, rng)
            values[part] = drawer.draw(State(beta, error_cov[part], effects, y), rng)
            advance(len(beta))
    return values
