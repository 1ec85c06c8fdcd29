"""The PyMC form of any model: marginalised, or hierarchical with explicit effects."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import graph_inputs

from bayessae.errors import InputError, blaming, listing
from bayessae.models.base import Model
from bayessae.models.logistic import LogisticLikelihood
from bayessae.models.shrinkage import ShrunkenStructure
from bayessae.models.strata_likelihood import StrataLikelihood
from bayessae.models.structure import CONTEXT, Effect
from bayessae.numerics.arrays import Array
from bayessae.posterior.layout import (
    LIKELIHOOD,
    context_dims,
    coordinates,
    effect_dims,
    in_data_order,
    owners_of,
    record_name,
    replaced_mark,
)
from bayessae.posterior.likelihood_op import IntegratedLikelihood, RestrictedLikelihood
from bayessae.posterior.prior_model import Attached, PriorModel
from bayessae.posterior.stand_in import stand_in
from bayessae.posterior.tabulated import interpolate

_ARRAYS = ("layout", "df", "basis", "x", "y")


def _prior_data(prior: PriorModel) -> dict[str, Array]:
    return {f"{one.component.name}_prior": one.numbers for one in prior.attached}


def data_of(prior: PriorModel, arrays: tuple[Array, ...] | None = None) -> dict[str, Array]:
    """Every number in the marginalised model, so that one compiled graph serves other data."""
    data = _prior_data(prior)
    if not isinstance(prior.likelihood, StrataLikelihood):
        return data | prior.table
    arrays = arrays or (*prior.likelihood.arrays, prior.statistics.values[0])
    return data | {f"statistics_{name}": one for name, one in zip(_ARRAYS, arrays, strict=True)}


def marginalised(prior: PriorModel, *, named: bool = True) -> pm.Model:
    """Only the variance parameters are free. `named` adds them as deterministic variables."""
    if prior.model.logistic is not None:
        return _marginalised_logistic(prior, prior.model.logistic)
    with pm.Model() as model:
        data = {name: pytensor.shared(values, name) for name, values in data_of(prior).items()}
        phi = _components(prior, data, named=named)
        if prior.table:
            value = interpolate(phi, **{name: data[name] for name in prior.table}, xp=pt)
        else:
            value = RestrictedLikelihood()(phi, *(data[f"statistics_{one}"] for one in _ARRAYS))[0]
            value += prior.likelihood.constant(True) if named else 0
        pm.Potential("likelihood", value)
    return model


def _marginalised_logistic(prior: PriorModel, likelihood: LogisticLikelihood) -> pm.Model:
    """The effects are integrated out, but β and any context's coefficients are free."""
    with pm.Model(coords=coordinates(prior.model)) as model:
        theta = _components(prior, _prior_data(prior), named=True)
        _logistic_coefficients(prior, likelihood)
        coefficients = [model["beta_z"]]
        if len(likelihood.block):
            coefficients.append(_context(prior.model, theta[likelihood.levels + likelihood.block]))
        point = pt.concatenate([pt.sqrt(theta[: likelihood.levels]), *coefficients])
        pm.Potential("likelihood", IntegratedLikelihood(likelihood)(point)[0])
    return model


class CompiledDensity:
    """The marginalised model's log density and gradient, as a function of one free vector."""

    def __init__(self, prior: PriorModel) -> None:
        model = marginalised(prior, named=False)
        logp = model.logp()
        inputs = graph_inputs([logp])
        self._data = {one.name: one for one in inputs if isinstance(one, SharedVariable)}
        ends = np.cumsum([one.numbers[0].size for one in prior.attached])
        self._parts = [
            (slice(end - one.numbers[0].size, end), one.component.shape)
            for end, one in zip(ends, prior.attached, strict=True)
        ]
        # Splitting the vector here, and not in the graph, saves seconds of compilation.
        gradients = pt.grad(logp := rewrite_pregrad(logp), model.value_vars)
        outputs = [logp, pt.concatenate([pt.atleast_1d(one) for one in gradients])]
        self._function = pm.compile(model.value_vars, outputs, mode="NUMBA")
        self._function.trust_input = True
        self._apart: PriorModel | None = None

    def with_data(self, prior: PriorModel) -> CompiledDensity:
        """Swap in the numbers of another model of the same form."""
        arrays, likelihood, self._apart = stand_in(prior), prior.likelihood, None
        if arrays is None and isinstance(likelihood, StrataLikelihood) and likelihood.is_wide:
            # The graph's kernel is slow for such a design. It gets no rows, and keeps the prior.
            arrays = tuple(one[:0] for one in (*likelihood.arrays, prior.statistics.values[0]))
            arrays, self._apart = (*arrays[:3], np.empty((0, 0)), arrays[4]), prior
        for name, values in data_of(prior, arrays).items():
            self._data[name].set_value(values)
        return self

    def __call__(self, point: Array) -> tuple[float, Array]:
        value, gradient = self._function(*(point[at].reshape(to) for at, to in self._parts))
        if self._apart is not None:
            loglik, score = self._apart.loglik_and_score(point)
            value, gradient = value + loglik, gradient + score
        return float(value), gradient


def _scaled_variable(one: Attached, numbers: Any, dims: str | None) -> Any:
    shape = one.component.shape
    rows = [numbers[i] for i in range(len(one.numbers))]
    return pm.CustomDist(
        f"{one.component.name}_scaled",
        *rows,
        logp=lambda value, *given: one.log_density(value, given, pt),
        random=lambda *given, rng, size: one.draw(np.array(np.broadcast_arrays(*given)), rng, size),
        support_point=lambda rv, size, *given: pt.full(shape, 0.3, dtype="float64"),
        default_transform=transforms.logodds if one.bounded else transforms.log,
        shape=shape,
        dims=dims,
    )


def _components(prior: PriorModel, data: dict[str, Any], *, named: bool) -> Any:
    """Declare the variance parameters, and return φ."""
    values = {}
    for one in prior.attached:
        name = one.component.name
        numbers = data[f"{name}_prior"]
        dims = "response_pair" if one.component.scale is None else "response"
        own_dims = dims if one.component.shape and dims in pm.modelcontext(None).coords else None
        values[name] = one.value(_scaled_variable(one, numbers, own_dims), numbers)
        if named:
            values[name] = pm.Deterministic(name, values[name], dims=own_dims)
    variances = prior.model.variances
    return variances.space.components(variances.compose(values, pt), pt)


def hierarchical(
    prior: PriorModel, effects: Mapping[str, Callable[..., Any]], *, likelihood: bool
) -> pm.Model:
    """β, the non-centred effects and the variance parameters are all free.

    Its areas are named as text. If a user's function finds none of them under those names, it
    gets the survey's own labels, which may be numbers.
    """
    labels, areas = coordinates(prior.model), list(prior.model.survey.areas)
    if "area_effect" in effects and areas != labels["area"]:
        with suppress(InputError):
            built = _with_effects(prior, labels, effects, likelihood=likelihood)
            if not _finds_no_area(built["area_effect"], len(areas)):
                return built
        labels["area"] = areas
    return _with_effects(prior, labels, effects, likelihood=likelihood)


def _finds_no_area(effect: Any, areas: int) -> bool:
    """Whether it rests on a failed look-up, for which pandas gives each area −1 or NaN."""
    constants = (np.asarray(one.data) for one in graph_inputs([effect]) if hasattr(one, "data"))
    by_area = (one for one in constants if one.shape[:1] == (areas,) and one.dtype.kind in "if")
    return any(
        np.isnan(one).all() or (one.dtype.kind == "i" and (one == -1).all()) for one in by_area
    )


def _with_effects(
    prior: PriorModel,
    labels: Mapping[str, list[Any]],
    effects: Mapping[str, Callable[..., Any]],
    *,
    likelihood: bool,
) -> pm.Model:
    model = prior.model
    survey, structure, order = model.survey, model.structure, in_data_order(model)
    several = len(survey.responses) > 1
    dims = ("observation", "response") if several else ("observation",)
    with pm.Model(coords=labels) as built:
        phi = _components(prior, _prior_data(prior), named=True)
        mean = pt.tensordot(model.fixed.x[order], _coefficients(prior), 1)
        for effect in structure.effects:
            owner, period = owners_of(model, effect)
            weights = structure.neighbour_weights
            if weights is None:
                values = _effect(effect, phi, effects.get(effect.name))
            else:
                values = _spatial_effect(weights, phi)
            mean = mean + effect.at(values, owner[order], period[order])
        if isinstance(structure, ShrunkenStructure):
            design = structure.design[survey.group[order]]
            mean = mean + pt.tensordot(design, _context(model, phi[structure.component]), 1)
        mu = pm.Deterministic("mu", mean if several else mean[:, 0], dims=dims)
        y = pm.Data("y_observed", survey.y[order] if several else survey.y[order, 0], dims=dims)
        replaced = [*effects, *([] if likelihood else [LIKELIHOOD])]
        pm.Deterministic(record_name(replaced), ((y - mu) ** 2).sum())
        errors = pt.tensordot(phi, structure.error_basis, 1)
        if likelihood and model.logistic is not None:
            pm.Bernoulli("y", logit_p=mu, observed=y, dims=dims)
            if ((powers := model.logistic.powers[order]) != 1).any():
                pm.Potential("design", (powers - 1) @ -pt.softplus(mu * (1 - 2 * y)))
        elif likelihood and several and not survey.needs_population:
            # A missing estimate is its own mean, so that its density is a constant.
            seen, covariance = survey.seen[order], survey.sampling_covariance[order]
            pm.MvNormal(
                "y",
                pt.where(seen, mu, y),
                chol=np.linalg.cholesky(covariance),
                observed=y,
                dims=dims,
            )
        elif likelihood and several:
            pm.MvNormal("y", mu, chol=pt.linalg.cholesky(errors), observed=y, dims=dims)
        elif likelihood:
            # Units have only the first of these variances, and direct estimates only the second.
            sampling = survey.sampling_variance[order]
            sd = np.sqrt(sampling) if sampling.any() else pt.sqrt(errors[0, 0])
            pm.Normal("y", mu, sd, observed=y, dims=dims)
    return built


def _effect(effect: Effect, phi: Any, own: Callable[..., Any] | None) -> Any:
    """Declare an effect, by default as standard normals times its scale. Return it (owners, K)."""
    dims, covariance = effect_dims(effect), pt.tensordot(phi, effect.basis, 1)
    scale = pt.sqrt(covariance[0, 0]) if len(dims) == 1 else pt.linalg.cholesky(covariance)
    if own is None:
        standard = pm.Normal(f"{effect.name}_z", dims=dims)
        values = scale * standard if len(dims) == 1 else standard @ scale.T
    else:
        # `pm.sample` keeps this even if its var_names leave the record out.
        pm.Data(replaced_mark(effect.name), np.ones(1))
        with blaming(f"The function for {effect.name}, given (scale, dims),"):
            values = own(scale, tuple(dims))
        if getattr(values, "ndim", None) != len(dims):
            raise InputError(
                f"The function for {effect.name} must return a variable with the dimensions "
                f"({', '.join(dims)})."
            )
    if values.name != effect.name:
        values = pm.Deterministic(effect.name, values, dims=dims)
    return values[:, None] if len(dims) == 1 else values


def _context(model: Model, variances: Any) -> Any:
    """Declare the shrunken coefficients in the same way, and return them in one vector."""
    dims = context_dims(model)
    standard = pm.Normal(f"{CONTEXT}_z", dims=dims)
    values = pt.sqrt(variances).reshape(standard.shape) * standard
    return pm.Deterministic(CONTEXT, values, dims=dims).flatten()


def _spatial_effect(weights: Any, phi: Any) -> Any:
    """The solve is dense, so this form suits some hundreds of areas. Unsampled ones come last."""
    size, sampled = weights.shape[0], len(pm.modelcontext(None).coords["area"])
    standard = pm.Normal("area_effect_z", shape=size)
    values = pt.sqrt(phi[0]) * pt.linalg.solve(np.eye(size) - phi[1] * weights.toarray(), standard)
    return pm.Deterministic("area_effect", values[:sampled], dims="area")[:, None]


def _logistic_coefficients(prior: PriorModel, likelihood: LogisticLikelihood) -> Any:
    """Those of the orthogonal basis are sampled, since they are nearly uncorrelated."""
    precision, pull = prior.of_coefficients
    mean, start = np.linalg.solve(precision, pull), likelihood.regression.start
    free = pm.MvNormal("beta_z", mean, tau=precision, dims="coefficient", initval=start)
    return pm.Deterministic("beta", pt.dot(likelihood.regression.back, free), dims="coefficient")


def _coefficients(prior: PriorModel) -> Any:
    mean, sd = prior.beta
    if (logistic := prior.model.logistic) is not None:
        return _logistic_coefficients(prior, logistic)
    if np.isfinite(sd).all():
        return pm.Normal("beta", mean, sd, dims="coefficient")
    # Flat in β is flat in any linear map of it, so sample one that is nearly uncorrelated.
    variances = prior.model.variances
    phi = variances.space.components(variances.starts()[:1])
    guess = prior.likelihood.evaluate(phi, prior.statistics, restricted=True)
    flat = [
        name for name, one in zip(prior.model.survey.design.names, sd, strict=True) if one == np.inf
    ]

    def refuse(*given: Any, rng: Any, size: Any) -> Array:
        raise InputError(
            f"The prior of beta is flat for {listing(flat)}, so nothing can be drawn from it. "
            "For a prior predictive check, make it proper: "
            "pymc_model(..., priors={'beta': bayessae.priors.Normal(0, 10)})."
        )

    free = pm.CustomDist(
        "beta_z",
        logp=pt.zeros_like,
        random=refuse,
        support_point=lambda rv, size: pt.zeros(len(mean)),
        dims="coefficient",
    )
    beta = pm.Deterministic(
        "beta", guess.beta[0] + pt.dot(guess.beta_root[0], free), dims="coefficient"
    )
    if len(proper := np.flatnonzero(np.isfinite(sd))):
        pm.Potential(
            "beta_prior", pm.logp(pm.Normal.dist(mean[proper], sd[proper]), beta[proper]).sum()
        )
    return beta
