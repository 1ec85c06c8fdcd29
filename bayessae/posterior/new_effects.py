"""The effects of unsampled areas and clusters, from a user's own function."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayessae.errors import InputError, blaming, listing
from bayessae.models.base import Model
from bayessae.numerics.arrays import Array
from bayessae.posterior.draws import Draws
from bayessae.targets.target import Target


def check_replaceable(model: Model, argument: str) -> None:
    if model.structure.neighbour_weights is not None:
        raise InputError(
            f"A spatial model's effects have their prior already, so it takes no {argument}. For "
            "a spatial prior of your own, start from FayHerriot."
        )


def unsampled_places(model: Model, target: Target) -> dict[str, pd.DataFrame]:
    """For each effect that has any: their labels in the population, in the order of its draws."""
    places, found = target.census.places, {}
    for effect in model.structure.effects:
        sampled, owners = effect.owners(model.survey, target.groups)
        numbers, members = np.unique(owners, return_index=True)
        if len(members := members[numbers > sampled.max()]):
            labels = {"area": [places.areas[i] for i in places.group_area[members]]}
            if effect.by_cluster:
                labels["cluster"] = [places.group_clusters[i] for i in members]
            found[effect.name] = pd.DataFrame(labels)
    return found


def with_new_effects(
    draws: Draws, places: dict[str, pd.DataFrame], rng: np.random.Generator
) -> dict[str, Array]:
    """Each effect of the sampled places, followed by any that the user's function draws."""
    assert draws.effects is not None
    effects, function = dict(draws.effects), draws.new_effects
    if function is None:
        return effects
    each = [{k: one[i] for k, one in draws.variables.items()} for i in range(len(draws.beta))]
    for name, labels in places.items():
        shape = len(labels), effects[name].shape[-1]
        with blaming("new_effects"):
            new = [_called(function, name, labels, draw, rng) for draw in each]
        if any(one is not None for one in new):
            drawn = np.array([_checked(name, one, shape) for one in new])
            effects[name] = np.concatenate([effects[name], drawn], axis=1)
    return effects


def _called(
    function: Callable[..., Any],
    name: str,
    labels: pd.DataFrame,
    draw: dict[str, Array],
    rng: np.random.Generator,
) -> Any:
    try:
        return function(name, labels.copy(deep=False), draw, rng)
    except KeyError as error:
        raise InputError(
            f"new_effects asked for {error}. A draw has {listing(draw, 20)}, and the places of "
            f"{name} have {listing(labels.columns)}."
        ) from error


def _checked(name: str, returned: Any, shape: tuple[int, int]) -> Array:
    with blaming("Reading numbers from what new_effects returned"):
        values = np.asarray(returned, dtype=float)
    wanted = shape if shape[1] > 1 else shape[:1]
    if values.shape != wanted or not np.isfinite(values).all():
        raise InputError(
            f"For {name}, new_effects must return None or finite values of shape {wanted}, with a "
            f"row for each place. It returned some of shape {values.shape}, or missing ones."
        )
    return values.reshape(shape)
