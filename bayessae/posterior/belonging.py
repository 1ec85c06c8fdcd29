"""Whether a user's trace is of this model, this survey and the law that will predict from it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from bayessae.errors import InputError, listing
from bayessae.laws.simulated import Simulated
from bayessae.models.base import Model
from bayessae.numerics.arrays import Array, matrix_root, sum_by
from bayessae.numerics.seeds import stream
from bayessae.posterior.draws import Draws
from bayessae.posterior.layout import LIKELIHOOD, RECORD, in_data_order, replaced_in, replaced_mark
from bayessae.posterior.observations import CannotReplicate, predictors, replicates
from bayessae.posterior.traces import group_of, posterior_of

# The tests use so many draws, and fewer where the survey is large.
_MOST_DRAWS, _FEWEST_DRAWS, _MOST_VALUES = 200, 20, 2_000_000
# A misfit counts if it is both this unlikely and this large. Large surveys make any unlikely.
_DOUBTFUL_CHANCE, _DOUBTFUL_RATIO, _DOUBTFUL_SHARE = 1e-3, 1.15, 0.05
_REFUSED_CHANCE, _REFUSED_RATIO, _REFUSED_SHARE = 1e-5, 1.3, 0.25
# A variance that moves this many times more, or less, than the data allow follows its prior.
_UNINFORMED = 2.5
# An area's value is mu whatever its sampling error, so a robust likelihood may leave outliers.
_OUTLYING, _REFUSED_RATIO_OF_AREAS = 3, 3

_REMEDY = (
    "If your likelihood is not the one that prediction assumes, describe it with simulate= or "
    "law=. If it is, the trace is of another response, formula or survey, or has not converged."
)


class _Misfit(NamedTuple):
    sign: str
    is_gross: bool


def check_belongs(model: Model, trace: Any, draws: Draws) -> list[str]:
    """Refuse a trace that is surely of something else. Return a doubt if it probably is."""
    record = next((str(name) for name in posterior_of(trace) if str(name).startswith(RECORD)), "")
    _check_effects(trace, record, draws)
    _check_same_data(model, trace, record, draws)
    if record and LIKELIHOOD not in replaced_in(record) and draws.law is None:
        return []  # Our own likelihood of this very survey: any misfit is the priors' doing.
    if isinstance(draws.law, Simulated):
        return []  # A user's function may keep state, so a trial run could change its results.
    count = int(np.clip(_MOST_VALUES // model.survey.y.size, _FEWEST_DRAWS, _MOST_DRAWS))
    some = draws.take(slice(None, None, max(len(draws.beta) // count, 1)))
    if draws.law is None and model.logistic is None:
        misfits = list(_normal_misfits(model, some, is_same_data=bool(record)))
    else:
        misfits = list(_law_misfits(model, some))
    if not misfits:
        return []
    gravest = max(misfits, key=lambda misfit: misfit.is_gross)
    message = f"This trace does not account for the survey's responses: {gravest.sign}. {_REMEDY}"
    # Plain arrays may hold values that were chosen on purpose, and that no sampler gave.
    if gravest.is_gross and (record or group_of(trace, "posterior") is not None):
        raise InputError(message)
    return [message]


def _check_effects(trace: Any, record: str, draws: Draws) -> None:
    assert draws.effects is not None
    constants = group_of(trace, "constant_data") or ()
    replaced = [
        name
        for name in draws.effects
        if name in replaced_in(record) or replaced_mark(name) in constants
    ]
    if replaced and draws.new_effects is None:
        raise InputError(
            f"Your model gives {listing(replaced)} a prior of its own, so unsampled places cannot "
            "have normal effects. Say how to draw theirs, with new_effects=."
        )
    for name in replaced:
        values = draws.effects[name]
        if values.shape[1] > 1 and values.any() and not np.ptp(values, axis=1).any():
            raise InputError(
                f"The trace's {name} is the same in every place, as when get_indexer gives −1 for "
                "labels that it cannot find. In the model's coords an area has the label that the "
                "survey gives it, a cluster is the text 'area:cluster', and a period is text."
            )


def _check_same_data(model: Model, trace: Any, record: str, draws: Draws) -> None:
    """Against whatever the trace has kept of its data."""
    survey, order, posterior = model.survey, in_data_order(model), posterior_of(trace)
    first = draws.take(slice(1))
    assert first.effects is not None
    mu = predictors(model, first.beta, first.effects)[0]

    def differs(theirs: Any, ours: Array, tolerance: Array | float) -> bool:
        return theirs.size != ours.size or not np.allclose(
            theirs.to_numpy().reshape(ours.shape), ours, rtol=1e-6, atol=tolerance
        )

    def refuse(what: str) -> InputError:
        return InputError(
            f"The trace's {what} in this model, so the trace was sampled for another formula or "
            "survey, or for its rows in another order. A term that you add to mu needs a name of "
            "its own, and a place in simulate=. New responses must also replace y_observed."
        )

    tolerance = 1e-4 * survey.y.std(axis=0)
    # PyMC files data that a likelihood observes apart from the rest.
    for group in (group_of(trace, name) for name in ("constant_data", "observed_data")):
        if "y_observed" in (group or ()) and differs(
            group["y_observed"], survey.y[order], tolerance
        ):
            raise refuse("y_observed is not the survey's response")
    has_mu = "mu" in posterior and "observation" in posterior["mu"].dims
    if has_mu and differs(posterior["mu"][0, 0], mu[order], tolerance):
        raise refuse("mu is not x'β plus the effects")
    squares = ((survey.y - mu) ** 2).sum()
    if record and differs(posterior[record][0, 0], squares, 1e-4 * squares):
        raise refuse(
            f"y_observed is not the survey's response{'' if has_mu else ', or its mu not'}"
        )


def _normal_misfits(model: Model, draws: Draws, *, is_same_data: bool) -> Iterator[_Misfit]:
    """At each draw of a sound trace, the standardised errors are standard normal."""
    assert draws.effects is not None
    survey, count = model.survey, int(model.survey.seen.sum())
    covariance = model.structure.error_cov(model.variances.space.components(draws.theta))
    if survey.needs_population and np.linalg.eigvalsh(covariance).min() <= 0:
        yield _Misfit("its errors have no variance", True)
        return
    residuals = survey.y - predictors(model, draws.beta, draws.effects)
    errors = (matrix_root(survey.error_precision(covariance)).mT @ residuals[..., None])[..., 0]
    if not survey.needs_population:
        errors = errors.clip(-_OUTLYING, _OUTLYING)
    squares, expected_spread = (errors**2).sum(axis=(1, 2)), np.sqrt(2 / count)
    ratio = float(np.median(squares)) / count
    if survey.needs_population:
        # Steps from draw to draw, so that chains which merely disagree do not count.
        steps = np.diff(np.log(squares))
        if stats.median_abs_deviation(steps, scale="normal") > (
            _UNINFORMED * np.sqrt(2) * expected_spread
        ):
            yield _Misfit("its variance of the errors was not learned from them", True)
        chance = min(stats.chi2.sf(ratio * count, count), stats.chi2.cdf(ratio * count, count))
        # Censoring makes the errors look smaller than they are.
        factor, is_far = max(ratio, 1 / ratio), not 1 / _REFUSED_RATIO**4 < ratio < _REFUSED_RATIO
    else:  # Sampling variances that are too large are the survey's own fault.
        chance = stats.chi2.sf(ratio * count, count)
        factor, is_far = ratio, ratio > _REFUSED_RATIO_OF_AREAS
    if chance < _DOUBTFUL_CHANCE and factor > _DOUBTFUL_RATIO:
        variances = draws.theta[:, [name.startswith("var_") for name in model.variances.names]]
        is_held = variances.std(axis=0) < variances.mean(axis=0) * expected_spread / _UNINFORMED
        yield _Misfit(
            f"their errors have {'' if survey.needs_population else 'at least '}{ratio:.3g} times "
            "the variance that it gives them",
            chance < _REFUSED_CHANCE and is_far and not is_held.any(),
        )
    if not is_same_data:
        yield from _patterns(model, errors, _REFUSED_SHARE)


def _law_misfits(model: Model, draws: Draws) -> Iterator[_Misfit]:
    """By the normal score of each response's rank among its replicates, with ties broken by lot.

    A law may merely suit the data badly, so no such misfit is gross.
    """
    rng, values = stream(0), model.survey.values
    try:
        drawn = replicates(model, draws, rng)
    except CannotReplicate:
        return
    below, tied = (drawn < values).sum(axis=0), (drawn == values).sum(axis=0)
    scores = stats.norm.ppf((below + rng.random(values.shape) * (tied + 1)) / (len(drawn) + 1))
    yield from _patterns(model, scores[None], np.inf)


def _patterns(model: Model, errors: Array, gross_share: float) -> Iterator[_Misfit]:
    """What covariates and places still explain of errors (draws, n, r) that should be noise."""
    survey, count = model.survey, model.survey.seen.sum()
    scaled = errors / np.sqrt((errors**2).sum(axis=(1, 2), keepdims=True) / count)
    # Each response has covariates of its own.
    bases = [np.linalg.qr(x[:, x.any(axis=0)])[0] for x in np.moveaxis(model.fixed.x, 1, 0)]
    by_covariate = np.hstack([scaled[..., k] @ basis for k, basis in enumerate(bases)])
    sizes = survey.group_size
    by_place = sum_by(scaled, survey.group, len(sizes)) / np.sqrt(sizes)[:, None]
    for parts, what, limit in (
        (by_covariate, "the intercept and the covariates", gross_share),
        # A tight prior on the effects leaves such a pattern too.
        (by_place.reshape(len(errors), -1), "the places", np.inf),
    ):
        explained, df = float(np.median((parts**2).sum(axis=1))), parts.shape[1]
        chance, share = stats.chi2.sf(explained, df), (explained - df) / count
        if chance < _DOUBTFUL_CHANCE and share > _DOUBTFUL_SHARE:
            sign = f"{what} still explain {share:.0%} of the variation that it leaves"
            yield _Misfit(sign, chance < _REFUSED_CHANCE and share > limit)
