"""The Bayesian fit of a model: by this library, or by a user's own PyMC model."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from bayessae.diagnostics.context import gain_from_context
from bayessae.errors import InputError, Rank, check_choice, warn
from bayessae.laws.law import Law
from bayessae.models.base import Model, check_model
from bayessae.numerics import seeds
from bayessae.posterior.belonging import check_belongs
from bayessae.posterior.convergence import sampling_doubts
from bayessae.posterior.draws import start_drawing
from bayessae.posterior.new_effects import check_replaceable
from bayessae.posterior.options import Sampling
from bayessae.posterior.own_code import OwnCode
from bayessae.posterior.prior_model import PriorModel
from bayessae.posterior.result import Posterior
from bayessae.posterior.traces import OWN_MODEL, read_trace
from bayessae.priors import Priors
from bayessae.results.estimates import check_draw_limit
from bayessae.runtime.options import takes
from bayessae.runtime.threads import using


@takes(Sampling)
def fit(model: Model, *, seed: int | None = None, **options: Any) -> Posterior:
    """Draw `draws` × `chains` times from the posterior.

    "pymc" samples the variance parameters with NUTS, and "exact" integrates over them on a grid.
    Either way β and the effects are then drawn from their exact conditional distribution.
    Under `logit(y)`, NUTS samples β too, and "exact" corrects an approximation by importance
    weights, which it checks.

    >>> bayessae.fit(model, seed=1).predict(census).table

    seed: A whole number that fixes every random draw. Without it, one is drawn and reported.
    """
    check_model(model)
    return start_fit(model, seed, Sampling.of(options))()


@using(None)
def start_fit(model: Model, seed: int | None, how: Sampling) -> Callable[[], Posterior]:
    """`fit` in two steps. A command reads its census between them, while its helper samples."""
    check_draw_limit(how.draws * how.chains, len(model.survey.areas) + model.fixed.count, "draws")
    prior, seed = PriorModel(model, how.priors), seeds.resolve(seed)
    draw = start_drawing(prior, how, seed)

    @using(None)
    def finish() -> Posterior:
        sampled, doubts, said = draw()
        notes = (
            *_notes(model, [*model.doubts(), *doubts, *sampling_doubts(model, sampled)]),
            *said,
        )
        return Posterior(model, how.engine, prior.describe(), seed, notes, sampled)

    return finish


def pymc_model(
    model: Model,
    *,
    priors: Priors | Mapping[str, Any] | None = None,
    marginalize: bool = True,
    likelihood: bool = True,
    effects: Mapping[str, Callable[..., Any]] | None = None,
) -> Any:
    """The model as a `pm.Model`. By default it is the one that `fit` samples.

    priors: The priors that differ from the defaults, as for `fit`.
    marginalize: False gives the hierarchical form, to extend. It has `beta`, the variances and the
        effects; `mu`, which is x'β plus the effects; and `y_observed`, the response on the model's
        scale. The last two run along `observation`, in the row order of `model.data`.
    likelihood: False leaves out the observed variable `y`, so that you can write your own.
    effects: Other priors for the effects, such as {"area_effect": function}. The function takes
        (scale, dims), declares the effect, and returns it. `scale` is the root of its variance
        parameter; or for several responses or periods, the Cholesky factor of their covariance.

    >>> import pymc as pm
    >>> with bayessae.pymc_model(model, marginalize=False, likelihood=False) as mine:
    ...     pm.Normal("y", mine["mu"], mine["var_error"] ** 0.5, observed=mine["y_observed"])
    ...     trace = pm.sample(300, tune=300, chains=2, random_seed=1)
    """
    from bayessae.posterior import pymc_models

    check_model(model)
    for name, function in (effects or {}).items():
        check_replaceable(model, "effects=")
        check_choice("The name of an effect", name, [one.name for one in model.structure.effects])
        if not callable(function):
            raise InputError(f"The prior of {name} must be a function of (scale, dims).")
    if not marginalize:
        prior = PriorModel(model, priors)
        return pymc_models.hierarchical(prior, effects or {}, likelihood=likelihood)
    if effects or not likelihood:
        raise InputError(
            f"{'effects=' if effects else 'likelihood=False'} needs marginalize=False: the effects "
            "can be integrated out only if they and the errors are normal."
        )
    return pymc_models.marginalised(PriorModel(model, priors))


def from_pymc(
    model: Model,
    trace: Any,
    *,
    simulate: Callable[..., Any] | None = None,
    columns: Sequence[str] = (),
    seed: int | None = None,
    law: type[Law] | None = None,
    moments: Callable[..., Any] | None = None,
    new_effects: Callable[..., Any] | None = None,
) -> Posterior:
    """A posterior that predicts areas, from the trace of your own version of a model.

    trace: What `pm.sample` returns, or a dictionary of arrays (chains, draws, ...). It must hold
        `beta`, the variances and the effects, named as in `pymc_model(model, marginalize=False)`.
    simulate: A function of (mu, draw, units, rng) that returns the units' values on the model's
        scale. `mu` is their x'β plus the effects, `draw` maps the trace's names to one draw,
        `units` is a table of population units and `rng` a NumPy generator. Without it, the errors
        are normal with variance `var_error`.
    columns: Columns of the population that `simulate` reads, beside those of the model.
    seed: A whole number that fixes the predictions' random draws.
    law: In place of `simulate`, a class from `bayessae.laws` or a subclass of `Law` of your own.
    moments: Beside `simulate`, a function of (mu, draw, units) that returns the units' means and
        variances in the response's own units. Area means then need no draw of every unit.
    new_effects: A function of (name, places, draw, rng) that returns the effect `name`, such as
        "area_effect", for the unsampled `places`. That is a table of their `area`, and any
        `cluster`. Without it, or where it returns None, those effects are normal.

    >>> import pymc as pm
    >>> with bayessae.pymc_model(model, marginalize=False, likelihood=False) as mine:
    ...     wider = pm.math.exp(pm.Normal("gamma", 0, 0.1) * model.data["rooms"].to_numpy())
    ...     sigma = mine["var_error"] ** 0.5 * wider
    ...     pm.Normal("y", mine["mu"], sigma, observed=mine["y_observed"])
    ...     trace = pm.sample(300, tune=300, chains=2, random_seed=1)
    >>> def simulate(mu, draw, units, rng):
    ...     wider = np.exp(draw["gamma"] * units["rooms"])
    ...     return rng.normal(mu, draw["var_error"] ** 0.5 * wider)
    >>> bayessae.from_pymc(model, trace, simulate=simulate).predict(census)
    """
    check_model(model)
    columns = [columns] if isinstance(columns, str) else columns
    read = read_trace(model, trace, OwnCode(law, simulate, moments, new_effects, tuple(columns)))
    misfits = [warn(doubt, Rank.WRONG) for doubt in check_belongs(model, trace, read.draws)]
    # The model's own doubts are of its normal errors.
    doubts = model.doubts() if read.draws.law is None else []
    doubts += [*read.doubts, *sampling_doubts(model, read.draws)]
    notes = (*_notes(model, doubts), *misfits, *read.notes)
    priors = {"all": "as in your PyMC model"}
    return Posterior(model, OWN_MODEL, priors, seeds.resolve(seed), notes, read.draws, read.tree)


def _notes(model: Model, doubts: list[str]) -> tuple[str, ...]:
    notes = [*model.notes, *gain_from_context(model).notes]
    if model.survey.responses.are_fitted:
        notes.append(
            "The posterior holds the transformation's parameter fixed at that value, so its "
            "intervals leave out the uncertainty about it."
        )
    return (*notes, *map(warn, doubts))
