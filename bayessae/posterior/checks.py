"""The diagnostics that only a posterior has: predictive checks, PSIS-LOO and the chains."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayessae.data.groups import Groups
from bayessae.diagnostics import Diagnostics, Subject, diagnose
from bayessae.diagnostics.check import SIGNIFICANCE, Check, remedy_for_shape, shape_of, simulated_p
from bayessae.errors import listing
from bayessae.models.base import Model
from bayessae.models.precision import Precision, own_coupling
from bayessae.numerics.arrays import Array, chunks
from bayessae.numerics.seeds import batch_stream
from bayessae.posterior import arviz_bridge, psis
from bayessae.posterior.draws import Draws, at_posterior_means, parameter_table
from bayessae.runtime.threads import in_order, using

_MOST_DRAWS = 1000
_STATISTICS = ("mean", "standard deviation", "skewness", "largest value")
_UNRELIABLE_K = 0.7
_SHOWN_REPLICATES = 30


@using(None)
def diagnose_posterior(draws: Draws, seed: int, subject: Subject) -> Diagnostics:
    """Most checks assume normal errors, and are left out for a law of the user's own."""
    model = subject.model
    chains = parameter_table(model, draws).iloc[:, draws.beta.shape[1] :]
    convergence = arviz_bridge.convergence(chains, draws.chains)
    of_sampler = [
        Check("sampler", "largest R-hat", convergence["r_hat"].max()),
        Check("sampler", "fewest effective draws", convergence.iloc[:, 1:].min(axis=None)),
        Check("sampler", "divergences", np.sum(draws.sampler.get("diverging", 0))),
    ]
    panels: dict[str, Any] = {}
    if draws.sampler or draws.law:  # Draws from a grid are independent, and have no chains to show.
        panels["chains"] = {k: v.to_numpy().reshape(draws.chains, -1) for k, v in chains.items()}
    if draws.law is not None:
        unchecked = (
            "The checks of residuals and predictions assume normal errors, so they were left out "
            "for this law. Check it with pm.sample_posterior_predictive and ArviZ."
        )
        left_out = Check("law", type(draws.law).__name__, np.nan, warning=unchecked, topic="law")
        return replace(diagnose(None, subject, [*of_sampler, left_out]), _posterior=panels)
    phi = model.variances.space.components(draws.theta)
    thin = slice(None, None, -(-len(phi) // _MOST_DRAWS))
    predictive, replicates = _predictive_checks(subject, draws.beta[thin], phi[thin], seed)
    loo = _loo(model, draws.beta[thin], phi[thin])
    checks = [*predictive, *_loo_checks(loo), *of_sampler]
    panels["predictive"] = {
        name: (model.survey.y[seen, k], replicates[:, seen, k])
        for k, (name, seen) in enumerate(
            zip(model.response_names, model.survey.seen.T, strict=True)
        )
    }
    found = diagnose(at_posterior_means(model, draws), subject, checks)
    return replace(found, loo=loo, _posterior=panels)


def _loo_checks(loo: pd.DataFrame) -> list[Check]:
    # In a small survey an ordinary row can have a high k, so it must also be predicted badly.
    surprising = loo["elpd"].median() - loo["elpd"] > ndtri(SIGNIFICANCE / len(loo)) ** 2 / 2
    unreliable, warning = loo["row"][(loo["pareto_k"] > _UNRELIABLE_K) & surprising].tolist(), ""
    if unreliable:
        rows = "rows" if len(unreliable) > 1 else "row"
        warning = (
            f"The fit leans heavily on survey {rows} {listing(unreliable)} (Pareto k above "
            f"{_UNRELIABLE_K}). Look for an outlier or unusual covariates there."
        )
    return [
        Check("PSIS-LOO", "elpd", loo["elpd"].sum()),
        Check("PSIS-LOO", "standard error", loo["elpd"].std() * np.sqrt(len(loo))),
        Check("PSIS-LOO", "largest Pareto k", loo["pareto_k"].max(), warning=warning),
    ]


def _summaries(model: Model, y: Array) -> Array:
    """(batch, r, statistics). The mean is in the response's units, which is what is estimated."""
    found = []
    for k, scale in enumerate(model.survey.responses.transforms):
        own = y[:, model.survey.seen[:, k], k]
        mean = scale.inverse(own).mean(axis=1)
        found.append([mean, own.std(axis=1), shape_of(own)[..., 0], own.max(axis=1)])
    return np.moveaxis(np.array(found), -1, 0)


def _predictive_checks(
    checked: Subject, beta: Array, phi: Array, seed: int
) -> tuple[list[Check], Array]:
    """Compare the sample with new ones, drawn with new effects."""
    model, survey = checked.model, checked.model.survey
    remedy = remedy_for_shape(has_units=survey.needs_population, is_corrected=checked.is_corrected)

    def simulate(batch: tuple[int, slice]) -> tuple[Array, Array]:
        rng, part = batch_stream(seed, 5, batch=batch[0]), batch[1]
        y = model.simulate(beta[part], phi[part], Groups.of_survey(survey), rng)[0]
        return _summaries(model, y), y[: max(_SHOWN_REPLICATES - part.start, 0)].copy()

    batches = in_order(simulate, enumerate(chunks(len(beta), survey.y.size)))
    summaries, shown = zip(*batches, strict=True)
    observed = _summaries(model, survey.y[None])[0]
    p_values, checks = simulated_p(observed, np.concatenate(summaries)), []
    for (k, j), p in np.ndenumerate(p_values):
        subject = f"{_STATISTICS[j]} of {model.response_names[k]!r}"
        warning = f"Samples drawn from the posterior almost never reproduce the {subject}. {remedy}"
        topic = f"shape of {model.response_names[k]}"
        checks.append(
            Check(
                "predictive", subject, observed[k, j], p, warning if p < SIGNIFICANCE else "", topic
            )
        )
    return checks, np.concatenate(shown)


def _loo(model: Model, beta: Array, phi: Array) -> pd.DataFrame:
    """The effects are integrated out, so that only β and θ need importance weights."""
    survey, coupling = model.survey, own_coupling(model)
    density = np.empty((len(beta), len(survey.y)), dtype=np.float32)

    def fill(part: slice) -> None:
        residuals = survey.y - model.fixed.of_units(beta[part])
        density[part] = Precision(model, phi[part], coupling).leave_one_out(residuals)

    def smooth(block: slice) -> Array:
        return np.array(psis.leave_one_out(np.ascontiguousarray(density[:, block].T, dtype=float)))

    list(in_order(fill, chunks(len(beta), coupling.width + survey.y.size * survey.y.shape[1])))
    elpd, shape = np.hstack(list(in_order(smooth, chunks(len(survey.y), len(beta)))))
    found = pd.DataFrame({"elpd": elpd, "pareto_k": shape})
    found.insert(0, "area", np.array(survey.areas, dtype=object)[survey.area])
    found.insert(0, "row", survey.rows + 1)
    return found.sort_values("row", ignore_index=True)
