"""From draws of β, the variances and the effects, whoever made them, to draws of rows' values."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayessae.errors import InputError, listing, warn
from bayessae.integration.draws import Drawer
from bayessae.integration.effects import GroupEffects
from bayessae.integration.pooling import pooled
from bayessae.integration.state import State
from bayessae.integration.summary import Summary
from bayessae.models.base import Model
from bayessae.numerics.arrays import Array, chunks
from bayessae.numerics.seeds import stream
from bayessae.numerics.values import Values
from bayessae.posterior.draws import Draws
from bayessae.posterior.new_effects import unsampled_places, with_new_effects
from bayessae.request.request import Request, Task
from bayessae.results.estimates import check_draw_limit
from bayessae.runtime.progress import track
from bayessae.runtime.threads import in_order
from bayessae.targets.answers import Answer, Answers, covariance_of_draws

# One draw should not make up this share of a posterior variance. Few draws cannot show that.
_DOMINANT_DRAW, _FEWEST_TO_JUDGE = 0.5, 400


def predicted(request: Request, draws: Draws, seed: int) -> Answers:
    """A region's averages are sums of its parts' draws, wherever finer ones are drawn anyway."""

    def answer(task: Task, parts: Answer | None) -> Answer:
        found = {}
        if parts is not None:
            sums = (one for one in task.indicators if one.adds_up)
            found = {
                one: task.target.combine(parts.target, _draws_of(parts.values[one])) for one in sums
            }
        if rest := tuple(one for one in task.indicators if one not in found):
            drawn = draw_indicators(request.model, draws, task._replace(indicators=rest), seed)
            found |= dict(zip(rest, np.moveaxis(drawn, -1, 0), strict=True))
        values = {one: Values.of_draws(found[one], request.level) for one in task.indicators}
        means = [found[one] for one in found if one.is_mean and request.model.vector_valued]
        covariance = covariance_of_draws(*means) if means else None
        return Answer(task.target, values, has_errors=task.needs_errors, covariance=covariance)

    finest = areas = request.area_task and answer(request.area_task, None)
    regions = {}
    for name, task in request.region_tasks.items():
        regions[name] = answer(task, finest)
        finest = finest or regions[name]
    return Answers(areas, regions)


def _draws_of(values: Values) -> Array:
    assert values.draws is not None
    return values.draws


def draw_indicators(model: Model, draws: Draws, task: Task, seed: int) -> Array:
    """One value of every row's indicators for each parameter draw: (draws, R, r, indicators)."""
    target, indicators, y = task.target, task.indicators, model.survey.y[None]
    shape = (len(draws.beta), len(target.size), len(model.response_names), len(indicators))
    check_draw_limit(shape[0], int(np.prod(shape[1:])), "draws")
    if draws.law is not None and not target.census.has_units:
        raise InputError(
            "simulate= and law= draw single units, so they need a population of records or cells."
        )
    phi, order = model.structure.shared(model.variances.space.components(draws.theta))
    law, values = draws.law or model.law(phi), np.empty(shape)
    if draws.are_normal:
        target = pooled(model, target, indicators, draws.beta.mean(axis=0), phi.mean(axis=0)[None])
    effects = GroupEffects(model, target)
    places = {} if draws.new_effects is None else unsampled_places(model, target)
    summary = Summary(target, draws.beta.mean(axis=0), law.typical(), draws.beta)
    slow = not all(map(summary.serves, indicators))
    with track("Drawing area values", len(values), slow=slow) as advance:
        drawer = Drawer(target, summary, indicators)

        def draw(batch: tuple[int, slice]) -> int:
            rng, part = stream(seed, 4, batch[0]), order[batch[1]]
            beta = draws.beta[part]
            if draws.effects is None:
                drawn = effects.draw(beta, phi[part], y, rng)
            else:
                given = with_new_effects(draws.take(part), places, rng)
                _, drawn = model.structure.draw_effects(phi[part], target.groups, rng, given=given)
            spread = model.structure.spread_in(phi[part], target.groups)
            values[part] = drawer.draw(State(beta, drawn, law.take(part), y, spread), rng)
            return len(beta)

        batches = chunks(len(values), 1, drawer.batch_size(effects.width))
        for count in in_order(draw, enumerate(batches)):
            advance(count)
    return values


def with_doubts(answer: Answer) -> Answer:
    """With a warning if the draws cannot be summed up by a mean and a variance."""
    areas = answer.target.keys["area"]
    if not answer.has_errors:
        return answer
    undefined, wild = np.zeros((2, len(areas)), dtype=bool)
    for values in answer.values.values():
        draws, estimate, mse = _draws_of(values), values.estimate, values.mse
        undefined |= ~np.isfinite(mse).all(axis=1)
        if len(draws) >= _FEWEST_TO_JUDGE and not undefined.any():
            furthest = np.maximum(draws.max(axis=0) - estimate, estimate - draws.min(axis=0))
            dominated = furthest**2 > _DOMINANT_DRAW * len(draws) * mse
            wild |= (dominated & (mse > estimate**2) & (estimate != 0)).any(axis=1)
    if undefined.any():
        doubt = (
            f"Some draws are infinite or undefined in {listing(areas[undefined].unique())}. Check "
            "that the indicator is defined there, and the population's covariates."
        )
    elif wild.any():
        doubt = (
            f"A single draw dominates the posterior variance of {listing(areas[wild].unique())}. "
            "The tail is so long that the mean and MSE are unstable; trust the interval."
        )
    else:
        return answer
    return replace(answer, notes=(*answer.notes, warn(doubt)))
