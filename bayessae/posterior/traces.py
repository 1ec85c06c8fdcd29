"""Reading the trace of a user's PyMC model: by name and by label."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from bayessae.errors import InputError, counted, listing
from bayessae.models.base import Model
from bayessae.numerics.arrays import Array
from bayessae.posterior.draws import Draws, added_variables
from bayessae.posterior.layout import RECORD, coordinates, dims_of_effects, in_data_order
from bayessae.posterior.nuts import STATISTICS
from bayessae.posterior.observations import log_jacobian, predictors
from bayessae.posterior.own_code import OwnCode
from bayessae.posterior.prior_model import leaning_on_bound

if TYPE_CHECKING:
    import xarray as xr

OWN_MODEL = "from_pymc"  # The `engine` of such a posterior.
_LEADING = ("chain", "draw")
_NEAR_ZERO = 0.1


class Read(NamedTuple):
    draws: Draws
    tree: xr.DataTree  # The trace, without what has a value for each observation.
    notes: list[str]
    doubts: list[str]


def read_trace(model: Model, trace: Any, code: OwnCode) -> Read:
    import xarray as xr

    make_law = code.law_maker(model)
    posterior, notes = posterior_of(trace), list[str]()
    effects = dims_of_effects(model)
    variances, unused = _variance_names(model, posterior, make_law is not None)
    wanted = ["beta", *variances, *effects]
    if lacking := [name for name in wanted if name not in posterior and name not in unused]:
        raise InputError(
            f"The trace lacks {listing(lacking)}. It has {listing(posterior.data_vars, 20)}. "
            "Prediction needs beta, the variances and the effects, under the names that "
            "pymc_model(model, marginalize=False) gives them."
        )
    labels = coordinates(model)

    def aligned(name: str, dims: Sequence[str]) -> Array:
        # A user's new_effects may read the labels that the model lacks.
        has_use = code.new_effects is not None and name in effects
        return _aligned(posterior[name], {dim: labels[dim] for dim in dims}, notes, has_use)

    def effect_values(name: str) -> Array:
        values = aligned(name, effects[name])
        return values.reshape(*values.shape[:2], -1)

    records = [name for name in posterior if str(name).startswith(RECORD)]
    small = posterior.drop_dims("observation", errors="ignore").drop_vars(records)
    statistics = _at_same_draws(trace, "sample_stats", posterior, notes)
    diverging = {} if statistics is None else statistics.get(["diverging"], {})
    kept = [name for name in (*STATISTICS, "tree_depth") if name in (statistics or ())]
    variables = {str(name): _flat(values) for name, values in small.data_vars.items()}
    draws = Draws(
        _theta(model, {name: _flat(posterior[name]) for name in variances if name not in unused}),
        aligned("beta", ["coefficient"]),
        posterior.sizes["chain"],
        {name: statistics[name].to_numpy() for name in kept},
        {name: effect_values(name) for name in effects},
        variables,
        None if make_law is None else make_law(variables, model.survey.responses),
        tuple(unused),
        code.new_effects,
    )
    draws = replace(draws, log_likelihood=_log_likelihood(model, trace, posterior, draws, notes))
    groups = {"posterior": small} | ({"sample_stats": diverging} if len(diverging) else {})
    return Read(draws, xr.DataTree.from_dict(groups), notes, _doubts(model, draws))


def group_of(trace: Any, name: str) -> Any:
    """A group of an InferenceData or a DataTree as a Dataset, or None."""
    group: Any = getattr(trace, name, None)
    return group.to_dataset() if hasattr(group, "children") else group


def posterior_of(trace: Any) -> xr.Dataset:
    import xarray as xr

    posterior = trace if isinstance(trace, xr.Dataset) else group_of(trace, "posterior")
    if posterior is None and isinstance(trace, dict):
        arrays = {name: np.asarray(values) for name, values in trace.items()}
        if len({one.shape[:2] for one in arrays.values()}) == 1 and all(
            one.ndim > 1 for one in arrays.values()
        ):
            posterior = xr.Dataset(
                {
                    name: ((*_LEADING, *(f"{name}_dim_{i}" for i in range(one.ndim - 2))), one)
                    for name, one in arrays.items()
                }
            )
    if not isinstance(posterior, xr.Dataset) or not set(_LEADING) <= set(posterior.dims):
        raise InputError(
            "The trace must be what pm.sample returns, with a posterior group, or a dictionary of "
            "arrays that all start with (chains, draws)."
        )
    if posterior.sizes["draw"] < 10:
        raise InputError(f"The trace has only {counted(posterior.sizes['draw'], 'draw')} a chain.")
    # nutpie also stores each variable on the scale that it sampled, with a name that ends in __.
    kept = [
        name
        for name, values in posterior.data_vars.items()
        if set(_LEADING) <= set(values.dims) and not str(name).endswith("__")
    ]
    return posterior[kept].transpose(*_LEADING, ...)


def _flat(values: xr.DataArray) -> Array:
    """Chain after chain."""
    return values.to_numpy().reshape(-1, *values.shape[2:])


def _variance_names(model: Model, posterior: Any, simulates: bool) -> tuple[list[str], list[str]]:
    """The names to read θ from, and those of them that a user's own errors make needless."""
    names = [component.name for component in model.variances.priors()]
    reported = list(dict.fromkeys(model.variances.names))
    if not set(names) <= set(posterior) and not set(reported) <= set(names):
        names = reported if set(reported) - set(names) <= set(posterior) else names
    errors = [name for name in names if "error" in name and name not in posterior]
    return names, errors if simulates else []


def _theta(model: Model, values: dict[str, Array]) -> Array:
    """From the parameters that have priors, or from those that a fit reports."""
    variances, count = model.variances, len(next(iter(values.values())))
    components = {component.name: component for component in variances.priors()}
    for name, drawn in values.items():
        component = components.get(name)
        shape = component.shape if component else variances.named(variances.starts()[0])[name].shape
        if drawn.shape[1:] != shape:
            raise InputError(
                f"A draw of {name} must have shape {shape}, not {drawn.shape[1:]}. Give a "
                "variance that differs between units another name, and use it in simulate=."
            )
        if not np.isfinite(drawn).all() or (name.startswith("var_") and drawn.min() < 0):
            raise InputError(f"The trace's {name} holds negative, missing or infinite values.")
    if set(values) <= set(components):
        zeros = {name: np.zeros((count, *one.shape)) for name, one in components.items()}
        return np.asarray(variances.compose(zeros | values))
    zeros = {name: 0 * one for name, one in variances.named(variances.starts()[0]).items()}
    each = (zeros | {name: drawn[i] for name, drawn in values.items()} for i in range(count))
    return np.array([variances.from_named(one) for one in each])


def _aligned(
    values: xr.DataArray, labels: Mapping[str, list[Any]], notes: list[str], others_have_use: bool
) -> Array:
    """(draws, ...) with each further axis in the order of the model's `labels`."""
    name = values.name
    if values.ndim != 2 + len(labels):
        raise InputError(
            f"The trace's {name} must have the dimensions (chain, draw, {', '.join(labels)}), not "
            f"({', '.join(map(str, values.dims))})."
        )
    if set(labels) <= set(values.dims):
        values = values.transpose(*_LEADING, *labels)
    for dim, (what, wanted) in zip(values.dims[2:], labels.items(), strict=True):
        found = pd.Index([str(label) for label in values[dim].to_numpy().tolist()])
        positions = found.get_indexer(wanted) if found.is_unique else np.array([-1])
        if (positions >= 0).all():
            values = values.isel({dim: positions})
            if (unused := len(found) - len(wanted)) and not others_have_use:
                notes.append(
                    f"The trace's {name} has {counted(unused, f'{what} label')} that the model "
                    "lacks, and those are not used."
                )
        elif found.tolist() == list(map(str, range(len(wanted)))):
            notes.append(
                f"The trace's {name} has no {what} labels, so it is taken to be in the model's "
                f"order: {listing(wanted, 3)}."
            )
        else:
            lacking = [label for label in wanted if label not in found] or wanted
            raise InputError(
                f"The trace's {name} has no value, or two, for the {what} {listing(lacking)}. It "
                f"has {listing(found)}. Was it sampled for another model or survey?"
            )
    drawn = _flat(values).astype(float)
    if not np.isfinite(drawn).all():
        raise InputError(f"The trace's {name} holds missing or infinite values.")
    return drawn


def _at_same_draws(trace: Any, name: str, posterior: xr.Dataset, notes: list[str]) -> Any:
    """A group at the draws of the posterior, which may have been sliced or thinned alone."""
    group = group_of(trace, name)
    if group is None or not set(_LEADING) <= set(group.dims):
        return None
    for dim in _LEADING:
        labels, wanted = group.get_index(dim), posterior.get_index(dim)
        if labels.is_unique and wanted.isin(labels).all():
            group = group.isel({dim: labels.get_indexer(wanted)})
        elif len(labels) != len(wanted):
            notes.append(
                f"The trace's {name} lacks some of the posterior's draws, and is not used."
            )
            return None
    return group.assign_coords({dim: posterior[dim] for dim in _LEADING}).transpose(*_LEADING, ...)


def _log_likelihood(
    model: Model, trace: Any, posterior: xr.Dataset, draws: Draws, notes: list[str]
) -> Array | None:
    """The trace's own, if it is of the survey's response: on the model's scale or in its units."""
    survey, order = model.survey, in_data_order(model)
    group = _at_same_draws(trace, "log_likelihood", posterior, notes)
    if group is None:
        return None
    densities = {
        name: _flat(values).reshape(len(draws.beta), -1)[:, np.argsort(order)]
        for name, values in group.data_vars.items()
        if values.size == len(draws.beta) * len(order)
    }
    observed, jacobian = group_of(trace, "observed_data") or (), log_jacobian(survey)[0]
    for name in (name for name in densities if name in observed):
        values = observed[name].to_numpy()
        for ours, to_units in ((survey.values, 0), (survey.y, jacobian)):
            if values.size == ours.size and np.allclose(
                values.reshape(ours.shape), ours[order], rtol=1e-6
            ):
                return densities[name] + to_units
    # nutpie.sample keeps no observed data, which would say what a density is of.
    unknown = [name for name in densities if name not in observed]
    if len(unknown) != 1 and "y" not in unknown:
        notes.append(
            "The trace's log_likelihood is not used: it needs a variable y, with a density for "
            "each of the survey's responses."
        )
        return None
    density = densities["y" if "y" in unknown else unknown[0]]
    if not jacobian.any():
        return density
    is_in_units = _is_in_units(model, draws, density.mean(axis=0), jacobian)
    notes.append(
        "The trace has no observed_data. By its values, its log_likelihood is taken to be of the "
        f"response {'in its own units' if is_in_units else 'on the scale of y_observed'}."
    )
    return density if is_in_units else density + jacobian


def _is_in_units(model: Model, draws: Draws, density: Array, jacobian: Array) -> bool:
    """Whether the Jacobian brings a normal density of the residuals nearer to this one."""
    assert draws.effects is not None
    effects = {name: values.mean(axis=0)[None] for name, values in draws.effects.items()}
    residuals = model.survey.y - predictors(model, draws.beta.mean(axis=0)[None], effects)[0]
    centre, sd = residuals.mean(axis=0), residuals.std(axis=0)
    gap = density - stats.norm.logpdf(residuals, centre, sd).sum(axis=1)
    return bool(np.median(np.abs(gap - jacobian)) < np.median(np.abs(gap)))


def _doubts(model: Model, draws: Draws) -> list[str]:
    doubts = []
    for component in model.variances.priors():
        scaled = draws.variables.get(f"{component.name}_scaled")
        # The scaled variable of a variance without a bound would pass 1 if it came that near.
        if component.scale is None or scaled is None or scaled.max() >= 1:
            continue
        # One that the user's model leaves unused follows its prior, and so fills its whole range.
        if draws.follow_model or (scaled < _NEAR_ZERO).mean() < _NEAR_ZERO:
            doubts += leaning_on_bound(component.prior, scaled)
    added = added_variables(model, draws)
    if added and draws.follow_model and model.survey.needs_population:
        doubts.append(
            f"The trace has {listing(added)}, which prediction does not use: it assumes the "
            "built-in model, with normal errors of the variance var_error. If your model differs "
            "from that, the estimates are wrong until you give simulate= or new_effects=."
        )
    return doubts
