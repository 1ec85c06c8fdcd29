"""A posterior as labelled arrays, in the groups that ArviZ knows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayessae.errors import Rank, warn
from bayessae.models.base import Model
from bayessae.numerics.arrays import Array, chunks
from bayessae.numerics.seeds import batch_stream
from bayessae.posterior import observations
from bayessae.posterior.draws import Draws
from bayessae.posterior.layout import coordinates, dims_of_effects, in_data_order
from bayessae.results.estimates import KEYS, Estimates, check_draw_limit

_REPLICATES_STREAM = 10
_ARVIZ_NAMES = {"depth": "tree_depth"}

Variables = dict[str, tuple[list[str], Array]]  # Each with the draws first, and its further dims.


def trace_of(model: Model, draws: Draws) -> xr.DataTree:
    """`beta` and the variance parameters, with any statistics of the sampler."""
    variables: Variables = {}
    labels: dict[str, Any] = {"coefficient": list(model.survey.design.names)}
    for name, values in {"beta": draws.beta, **model.variances.named(draws.theta)}.items():
        dims = [[], ["coefficient"], ["response", "other_response"]][values.ndim - 1]
        variables[name] = dims, values.copy()
        labels = dict.fromkeys(dims, model.response_names) | labels
    groups = {"posterior": _dataset(draws, variables, labels)}
    if draws.sampler:
        groups["sample_stats"] = _statistics(draws, draws.sampler)
    return xr.DataTree.from_dict(groups)


def arviz_groups(
    model: Model, draws: Draws, trace: xr.DataTree, estimates: Estimates | None, seed: int
) -> dict[str, xr.Dataset]:
    survey, labels, order = model.survey, coordinates(model), in_data_order(model)
    check_draw_limit(len(draws.beta), survey.y.size, "draws")
    effects = observations.sampled_effects(model, draws, seed)
    posterior = trace["posterior"].to_dataset().copy(deep=True)
    if draws.effects is None:
        named = {name: (dims, effects[name]) for name, dims in dims_of_effects(model).items()}
        posterior = posterior.merge(_dataset(draws, named, labels))
    # Independent draws cannot diverge, and ArviZ's plots look for that.
    statistics = {_ARVIZ_NAMES.get(name, name): one for name, one in draws.sampler.items()}
    statistics = statistics or {"diverging": np.zeros(len(draws.beta), dtype=bool)}
    observed = {
        _allowed(name): ("observation", survey.values[order, k])
        for k, name in enumerate(model.response_names)
    }
    groups = {
        "posterior": posterior,
        "sample_stats": _statistics(draws, statistics),
        "observed_data": xr.Dataset(observed, {"observation": labels["observation"]}),
    }
    by_observation = {
        "log_likelihood": _log_likelihood(model, draws),
        "posterior_predictive": _replicates(model, replace(draws, effects=effects), seed),
    }
    for group, found in by_observation.items():
        if found:
            variables = {_allowed(k): (["observation"], one[:, order]) for k, one in found.items()}
            groups[group] = _dataset(draws, variables, labels)
    if estimates is not None:
        groups["predictions"] = _predictions(draws, estimates)
    # A user's trace keeps its own labels, which after slicing do not count from 0.
    leading = {dim: posterior[dim] for dim in ("chain", "draw")}
    return {
        name: group.assign_coords(leading) if "draw" in group.dims else group
        for name, group in groups.items()
    }


def _allowed(name: str) -> str:
    """A DataTree takes no slash in the name of a variable, nor the name of a dimension."""
    is_dimension = name in ("chain", "draw", "observation", *KEYS)
    return f"{name}_value" if is_dimension else name.replace("/", "_per_")


def _dataset(draws: Draws, variables: Variables, labels: dict[str, Any]) -> xr.Dataset:
    coords = {"chain": range(draws.chains), "draw": range(len(draws.beta) // draws.chains)}
    coords |= {dim: labels[dim] for dims, _ in variables.values() for dim in dims}
    shaped = {}
    for name, (dims, values) in variables.items():
        dims = ["chain", "draw", *dims]
        shaped[name] = dims, values.reshape([len(coords[dim]) for dim in dims])
    return xr.Dataset(shaped, coords)


def _statistics(draws: Draws, statistics: dict[str, Array]) -> xr.Dataset:
    return _dataset(draws, {name: ([], one.copy()) for name, one in statistics.items()}, {})


def _log_likelihood(model: Model, draws: Draws) -> dict[str, Array]:
    """One variable, which with several responses is of them all together."""
    found = draws.log_likelihood
    if found is None and (found := observations.log_densities(model, draws)) is not None:
        jacobian, note = observations.log_jacobian(model.survey)
        found += jacobian
        if note:
            warn(note, Rank.MINOR)
    if found is None:
        warn(
            "There is no group log_likelihood, since only your PyMC model knows its density. For "
            "LOO, call pm.compute_log_likelihood(trace) before from_pymc.",
            Rank.MINOR,
        )
        return {}
    return {", ".join(model.response_names): found}


def _replicates(model: Model, draws: Draws, seed: int) -> dict[str, Array]:
    survey = model.survey
    found = np.empty((len(draws.beta), *survey.y.shape))
    try:
        for batch, part in enumerate(chunks(len(found), survey.y.size)):
            rng = batch_stream(seed, _REPLICATES_STREAM, batch=batch)
            found[part] = observations.replicates(model, draws.take(part), rng)
    except observations.CannotReplicate as error:
        warn(f"There is no group posterior_predictive. {error}", Rank.MINOR)
        return {}
    found[:, ~survey.seen] = np.nan
    return {name: found[..., k] for k, name in enumerate(model.response_names)}


def _predictions(draws: Draws, estimates: Estimates) -> xr.Dataset:
    """A variable for each indicator. A period that an area lacks is NaN."""
    assert estimates.draws is not None
    table = estimates.table
    dims = [key for key in estimates._keys if key != "indicator"]
    codes, labels = zip(*(pd.factorize(table[dim].astype(str)) for dim in dims), strict=True)
    variables: Variables = {}
    for name, rows in table.groupby("indicator", sort=False).indices.items():
        values = np.full((len(draws.beta), *map(len, labels)), np.nan)
        values[:, *(one[rows] for one in codes)] = estimates.draws[:, rows]
        variables[_allowed(str(name))] = dims, values
    return _dataset(draws, variables, dict(zip(dims, map(list, labels), strict=True)))
