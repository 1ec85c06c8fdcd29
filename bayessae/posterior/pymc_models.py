"""The PyMC form of any model: marginalised, or hierarchical with explicit effects."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import graph_inputs

from bayessae.arrays import Array
from bayessae.data.groups import Groups
from bayessae.posterior.likelihood_op import RestrictedLikelihood
from bayessae.posterior.prior_model import Attached, PriorModel

_ARRAYS = ("layout", "df", "basis", "x", "y")


def data_of(prior: PriorModel) -> dict[str, Array]:
    """Every number in the marginalised model, so that one compiled graph serves other data."""
    arrays = (*prior.likelihood.arrays, prior.statistics.values[0])
    data = {f"statistics_{name}": values for name, values in zip(_ARRAYS, arrays, strict=True)}
    return data | {f"{one.component.name}_prior": one.numbers for one in prior.attached}


def marginalised(prior: PriorModel, *, named: bool = True) -> pm.Model:
    """Only the variance parameters are free. `named` adds them as deterministic variables."""
    with pm.Model() as model:
        data = {name: pytensor.shared(values, name) for name, values in data_of(prior).items()}
        phi = _components(prior, data, named=named)
        result = RestrictedLikelihood()(phi, *(data[f"statistics_{name}"] for name in _ARRAYS))
        constant = prior.likelihood.constant(True) if named else 0
        pm.Potential("likelihood", result[0] + constant)
    return model


class CompiledDensity:
    """The marginalised model's log density and gradient, as a function of one free vector."""

    def __init__(self, prior: PriorModel) -> None:
        model = marginalised(prior, named=False)
        logp = model.logp()
        inputs = graph_inputs([logp])
        self._data = {one.name: one for one in inputs if isinstance(one, SharedVariable)}
        pairs = zip(model.value_vars, prior.attached, strict=True)
        shapes = {value.name: np.zeros(one.component.shape) for value, one in pairs}
        (logp,), point = join_nonshared_inputs(shapes, [logp], model.value_vars)
        logp = rewrite_pregrad(logp)
        self._function = pm.compile([point], [logp, pt.grad(logp, point)], mode="NUMBA")
        self._function.trust_input = True

    def with_data(self, prior: PriorModel) -> CompiledDensity:
        """Swap in the numbers of another model of the same form."""
        for name, values in data_of(prior).items():
            self._data[name].set_value(values)
        return self

    def __call__(self, point: Array) -> tuple[float, Array]:
        value, gradient = self._function(point)
        return float(value), gradient


def _scaled_variable(one: Attached, numbers: Any) -> Any:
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
    )


def _components(prior: PriorModel, data: dict[str, Any], *, named: bool) -> Any:
    """Declare the variance parameters, and return φ."""
    values = {}
    for one in prior.attached:
        name = one.component.name
        numbers = data[f"{name}_prior"]
        values[name] = one.value(_scaled_variable(one, numbers), numbers)
        if named:
            values[name] = pm.Deterministic(name, values[name])
    variances = prior.model.variances
    return variances.space.components(variances.compose(values, pt), pt)


def hierarchical(prior: PriorModel) -> pm.Model:
    """β, the non-centred effects and the variance parameters are all free."""
    model = prior.model
    survey, structure = model.survey, model.structure
    clusters = zip(survey.cell_area, survey.cell_cluster, strict=True)
    coords = {
        "coefficient": list(survey.design.names),
        "area": [str(label) for label in survey.areas],
        "cluster": [f"{survey.areas[i]}:{survey.clusters[j]}" for i, j in clusters],
        "response": model.response_names,
        "time": [str(label) for label in survey.periods],
    }
    with pm.Model(coords=coords) as built:
        phi = _components(prior, data_of(prior), named=True)
        mean = pt.tensordot(model.x, _coefficients(prior), 1)
        for effect in structure.effects:
            owner = effect.owners(survey, Groups.of_cells(survey))[0]
            dims = ["cluster" if effect.by_cluster else "area"]
            covariance = pt.tensordot(phi, effect.basis, 1)
            if effect.basis.shape[-1] == 1:
                values = pt.sqrt(covariance[0, 0]) * pm.Normal(f"{effect.name}_z", dims=dims)
                values = pm.Deterministic(effect.name, values, dims=dims)[:, None]
            else:
                dims.append("time" if effect.by_period else "response")
                values = pm.Normal(f"{effect.name}_z", dims=dims) @ pt.linalg.cholesky(covariance).T
                values = pm.Deterministic(effect.name, values, dims=dims)
            mean = mean + effect.at(values, owner[survey.cell], survey.cell_period[survey.cell])
        errors = pt.tensordot(phi, structure.error_basis, 1)
        if survey.y.shape[1] > 1:
            pm.MvNormal("y", mean, chol=pt.linalg.cholesky(errors), observed=survey.y)
        else:
            sd = np.sqrt(survey.known) if survey.area_level else pt.sqrt(errors[0, 0])
            pm.Normal("y", mean[:, 0], sd, observed=survey.y[:, 0])
    return built


def _coefficients(prior: PriorModel) -> Any:
    mean, sd = prior.beta
    if np.isfinite(sd).all():
        return pm.Normal("beta", mean, sd, dims="coefficient")
    # Flat in β is flat in any linear map of it, so sample one that is nearly uncorrelated.
    variances = prior.model.variances
    phi = variances.space.components(variances.starts()[:1])
    guess = prior.likelihood.evaluate(phi, prior.statistics, restricted=True)
    free = pm.Flat("beta_z", shape=len(mean))
    beta = pm.Deterministic(
        "beta", guess.beta[0] + pt.dot(guess.beta_root[0], free), dims="coefficient"
    )
    if len(proper := np.flatnonzero(np.isfinite(sd))):
        pm.Potential(
            "beta_prior", pm.logp(pm.Normal.dist(mean[proper], sd[proper]), beta[proper]).sum()
        )
    return beta
