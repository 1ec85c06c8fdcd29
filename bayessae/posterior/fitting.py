"""The Bayesian fit of a model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from bayessae import seeds
from bayessae.errors import check_choice, check_count, counted, listing, warn
from bayessae.estimates import check_draw_limit
from bayessae.models.base import Model, check_model
from bayessae.posterior.draws import ENGINES, Draws, draw_parameters
from bayessae.posterior.prior_model import PriorModel
from bayessae.posterior.result import Posterior, parameter_table
from bayessae.priors import Priors

_HIGHEST_RHAT = 1.01
_LEAST_EFFECTIVE_DRAWS = 400


def fit(
    model: Model,
    *,
    engine: str = "pymc",
    priors: Priors | Mapping[str, Any] | None = None,
    draws: int = 1000,
    chains: int = 4,
    seed: int | None = None,
) -> Posterior:
    """Draw `draws` × `chains` times from the posterior.

    "pymc" samples the variance parameters with NUTS, and "exact" integrates over them on a grid.
    Either way β and the effects are then drawn from their exact conditional distribution.
    """
    check_model(model)
    check_choice("engine", engine, ENGINES)
    check_count("draws", draws, 10)
    check_count("chains", chains, 1)
    check_draw_limit(draws * chains, len(model.survey.areas) + model.x.shape[-1], "draws")
    prior, seed = PriorModel(model, priors), seeds.resolve(seed)
    sampled, doubts = draw_parameters(prior, engine, draws, chains, seed)
    doubts = [*model.doubts(), *doubts, *_sampling_doubts(model, sampled)]
    notes = (*model.survey.notes, *map(warn, doubts))
    return Posterior(model, engine, prior.describe(), seed, notes, sampled)


def pymc_model(
    model: Model, *, priors: Priors | Mapping[str, Any] | None = None, marginalize: bool = True
) -> Any:
    """The `pm.Model` that `fit` samples, in which only the variance parameters are free.

    `marginalize=False` gives the hierarchical form, with `beta`, the effects and the observed `y`
    as ordinary PyMC variables to extend.
    """
    from bayessae.posterior import pymc_models

    check_model(model)
    build = pymc_models.marginalised if marginalize else pymc_models.hierarchical
    return build(PriorModel(model, priors))


def _sampling_doubts(model: Model, draws: Draws) -> list[str]:
    """Independent draws have no chains to disagree, so only their number is checked."""
    doubts, least = [], float(len(draws.theta))
    if draws.sampler:
        from bayessae.posterior.arviz_bridge import convergence

        # β is drawn exactly given θ, so it can mix no worse.
        table = parameter_table(model, draws).iloc[:, draws.beta.shape[1] :]
        checks = convergence(table, draws.chains)
        least = checks[["ess_bulk", "ess_tail"]].min(axis=None)
        if divergences := int(draws.sampler["diverging"].sum()):
            doubts.append(
                f"The sampler had {counted(divergences, 'divergence')}, so it may have missed part "
                "of the posterior. Compare with engine='exact', or use tighter priors."
            )
        if (apart := ~(checks["r_hat"] <= _HIGHEST_RHAT)).any():
            doubts.append(
                f"The chains disagree on {listing(checks.index[apart])} (R-hat up to "
                f"{checks['r_hat'].max():.3f}), so the results are not reliable. Use more draws."
            )
    if least < _LEAST_EFFECTIVE_DRAWS:
        doubts.append(
            f"The effective sample size is only {least:.0f}, so the ends of intervals are "
            "imprecise. Use more draws."
        )
    return doubts
