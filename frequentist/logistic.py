"""Empirical best shares under a logistic model, with their MSEs and intervals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayessae.errors import InputError, warn
from bayessae.indicators import MEAN, Indicator
from bayessae.integration.chances import expected_shares
from bayessae.integration.draws import Drawer
from bayessae.integration.state import State
from bayessae.integration.summary import Summary
from bayessae.integration.worlds import Worlds, draw_values
from bayessae.models.base import Model
from bayessae.models.logistic.importance import Approximation
from bayessae.models.logistic.maximum import Maximum, maximise
from bayessae.numerics.arrays import Array
from bayessae.numerics.seeds import stream
from bayessae.numerics.values import Values, normal_quantile, tail_quantiles
from bayessae.results.estimates import check_draw_limit
from bayessae.runtime.progress import track
from bayessae.runtime.threads import in_order
from bayessae.scales.links import RangeLink
from bayessae.targets.answers import Answer
from bayessae.targets.target import Target
from frequentist.bootstrap import (
    bootstrap_note,
    check_failures,
    check_interval_replicates,
    fewest_replicates,
)
from frequentist.options import Inference, Settings

_DRAWS_A_REPLICATE, _FEWEST_DRAWS = 4, 400
_LEAST_EFFECTIVE = 100


def check_inference(options: Inference) -> None:
    if options.mse not in ("analytic", "naive", "bootstrap") or options.interval == "kubokawa":
        raise InputError(
            "Under logit(y), mse must be 'analytic', 'naive' or 'bootstrap', and interval "
            "'corrected', 'wald' or 'bootstrap'. The others are formulas for normal errors."
        )


@dataclass(frozen=True, eq=False)
class LogisticFit:
    """What all of a fit's predictions share."""

    model: Model
    maximum: Maximum

    @cached_property
    def _approximation(self) -> Approximation:
        likelihood, variances = self.model.logistic, self.model.variances
        assert likelihood is not None
        effects = variances.priors()[: likelihood.levels]

        def of_variances(logs: Array) -> tuple[Array, Array]:
            """The default priors: with few cases the likelihood allows absurdly large variances."""
            theta = np.exp(logs)
            density = np.sum([one.default_density(logs[:, i]) for i, one in enumerate(effects)], 0)
            penalty = variances.penalty(theta)
            return theta, density + (0 if penalty is None else penalty.value)

        return Approximation(likelihood, variances, of_variances, likelihood.prior_of_fit)

    @cached_property
    def _drawn(self) -> dict[int, tuple[Worlds, float]]:
        return {}

    def likely_worlds(self, count: int) -> tuple[Worlds, float]:
        """Parameters in proportion to their likelihood, and how many draws they are worth."""
        if count not in self._drawn:
            found = self._approximation.draw(count, stream(0))
            worlds = Worlds.of_logistic(self.model, found.coefficients, found.theta)
            self._drawn[count] = worlds, found.effective
        return self._drawn[count]


def _shares(model: Model, maximum: Maximum, target: Target) -> tuple[Array, Array]:
    """Their means and variances given the sample, at the fitted parameters: (R, 1)."""
    assert model.logistic is not None
    mean, variance = expected_shares(model.logistic, maximum.coefficients, maximum.theta, target)
    return mean[:, None], variance[:, None]


class LogisticPrediction:
    """Of one target. Its only indicator is the mean, which is the share."""

    def __init__(self, fit: LogisticFit, target: Target) -> None:
        self._fit, self._model, self._target = fit, fit.model, target
        self._estimate, self._variance = _shares(fit.model, fit.maximum, target)
        # Half a unit's worth gives a share of exactly 0 or 1 a place on the line.
        self._link = RangeLink(np.zeros(()), np.ones(()), 0.5 / target.size[:, None])
        self._draws: dict[int, Array] = {}

    def estimates_alone(self, indicators: tuple[Indicator, ...], settings: Settings) -> Answer:
        values = dict.fromkeys(indicators, Values.without_error(self._estimate))
        return Answer(self._target, values, has_errors=False)

    def terms(self) -> dict[str, Array]:
        return {"g1": self._variance}

    def answer(self, indicators: tuple[Indicator, ...], settings: Settings) -> Answer:
        options, notes, estimate = settings.inference, list[str](), self._estimate
        check_inference(options)
        check_draw_limit(options.replicates, estimate.size, "replicates")
        if options.interval == "bootstrap":
            check_interval_replicates(options.replicates, settings.level)
        kinds, found = {options.mse, options.interval}, {}
        if kinds & {"analytic", "corrected"}:
            found["analytic"] = found["corrected"] = self._over_likely_worlds(settings, notes)
        if "bootstrap" in kinds:
            found["bootstrap"] = self._bootstrapped(settings, notes)
        mse = self._variance if options.mse == "naive" else found[options.mse].mse
        ends = found.get(options.interval) or Values.symmetric(
            estimate, mse, normal_quantile(settings.level)
        )
        lower, upper = ends.lower.clip(0, estimate), ends.upper.clip(estimate, 1)
        unknown = self._target.nonsampled[:, None] > 0
        values = Values(estimate, mse, lower, upper).where(unknown, Values.without_error(estimate))
        return Answer(self._target, dict.fromkeys(indicators, values), tuple(notes))

    def _over_likely_worlds(self, settings: Settings, notes: list[str]) -> Values:
        """The error given the sample, with the parameters as uncertain as their likelihood says.

        Its stream is fixed, so that no seed is needed to repeat a result.
        """
        fewest = max(_FEWEST_DRAWS, fewest_replicates(settings.level))
        count = max(_DRAWS_A_REPLICATE * settings.inference.replicates, fewest)
        check_draw_limit(count, self._estimate.size, "draws")
        worlds, effective = self._fit.likely_worlds(count)
        if count not in self._draws:
            self._draws[count] = draw_values(self._model, worlds, self._target, (MEAN,), 0)[..., 0]
        if effective < _LEAST_EFFECTIVE:
            notes.append(
                warn(
                    "The likelihood is so far from normal that the MSEs and intervals rest on "
                    f"only about {effective:.0f} values of the parameters, and are rough. Use "
                    "fewer covariates, or the posterior with engine='pymc'."
                )
            )
        draws = self._draws[count]
        mse = ((draws - self._estimate) ** 2).mean(axis=0)
        return Values(self._estimate, mse, *tail_quantiles(draws, settings.level))

    def _bootstrapped(self, settings: Settings, notes: list[str]) -> Values:
        """From populations of the fitted model, whose samples are fitted again."""
        model, target, maximum, link = self._model, self._target, self._fit.maximum, self._link
        assert model.logistic is not None
        beta, phi = model.logistic.beta(maximum.coefficients[None]), maximum.theta[None]
        law, spread = model.law(phi), model.structure.spread_in(phi, target.groups)
        drawer = Drawer(target, Summary(target, beta[0], law, spread=spread), (MEAN,))

        def replicate(number: int) -> tuple[Array, Array] | None:
            rng = stream(settings.seed, 1, number)
            y, effects = model.simulate(beta, phi, target.groups, rng)
            other = model.with_survey(replace(model.survey, y=y[0], values=y[0]))
            assert other.logistic is not None
            if not np.ptp(y) or not (fit := maximise(other.logistic, other.variances)).converged:
                return None
            truth = drawer.draw(State(beta, effects, law, y, spread), rng)[0, ..., 0]
            return _shares(other, fit, target.for_survey(other.survey))[0], truth

        count, pairs = settings.inference.replicates, list[tuple[Array, Array]]()
        with track("Bootstrap", count, slow=True) as advance:
            for one in in_order(replicate, range(count)):
                pairs += filter(None, [one])
                advance(1)
        check_failures(failed := count - len(pairs), count)
        notes.append(bootstrap_note(count, settings.seed, failed, count))
        if model.variances.boundary(maximum.theta):
            notes.append(
                warn(
                    "The bootstrap simulates from a fit with a variance of zero, so its errors are "
                    "probably too small. Prefer the default MSE and intervals."
                )
            )
        estimates, truth = map(np.array, zip(*pairs, strict=True))
        errors = link.to_line(truth) - link.to_line(estimates)
        ends = link.to_line(self._estimate) + tail_quantiles(errors, settings.level)
        mse = ((estimates - truth) ** 2).mean(axis=0)
        return Values(self._estimate, mse, *link.from_line(ends))
