"""What the bootstrap gives one fit: MSEs, and intervals for means and for other indicators."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayessae.errors import InputError
from bayessae.indicators import Indicator
from bayessae.integration.summary import Summary
from bayessae.numerics.arrays import Array
from bayessae.numerics.seeds import stream
from bayessae.numerics.values import Values, tail_quantiles
from bayessae.results.estimates import check_draw_limit
from frequentist import mse
from frequentist.bootstrap import (
    Bootstrap,
    Replicates,
    bootstrap_note,
    check_interval_replicates,
    likely_betas,
)
from frequentist.intervals import WorkingScale, working_scale
from frequentist.options import Settings
from frequentist.other_indicators import OtherIndicators
from frequentist.predictors import Predictor


class Resampled(NamedTuple):
    replicates: Replicates
    ends: tuple[Array, Array] | None  # Of the means' intervals, if there are pivots.
    others: Values | None  # (R, r, indicators) of those that are not means.
    note: str


class Bootstrapped:
    """Choices that differ only in the interval for means share their replicates."""

    def __init__(self, predictor: Predictor, summary: Summary, scale: WorkingScale) -> None:
        self._predictor, self._summary, self._scale = predictor, summary, scale
        self._made: dict[tuple[object, ...], Resampled] = {}

    def run(self, others: tuple[Indicator, ...], settings: Settings, kind: str) -> Resampled:
        """`kind` is the MSE estimator to prepare."""
        options = settings.inference
        pivots = options.interval == "bootstrap"
        key = (kind, pivots, options.replicates, options.simulations, settings.seed, settings.level)
        if (named := (*key, *others)) not in self._made:
            self._check(others, settings, kind, pivots)
            self._made[named] = self._run(others, settings, kind, pivots)
        return self._made[named]

    def _check(
        self, others: tuple[Indicator, ...], settings: Settings, kind: str, pivots: bool
    ) -> None:
        if kind.endswith("-corrected") and not self._predictor.responses.have_closed_forms:
            raise InputError(
                f"mse={kind!r} needs the closed forms of a linear or log response. Use "
                "'analytic', 'bootstrap' or 'double-bootstrap'."
            )
        predictor = self._predictor
        is_averaged = predictor.model.survey.context is None or predictor.responses.are_linear
        if kind.endswith("-corrected") and not is_averaged:
            raise InputError(
                f"With context, mse={kind!r} serves only an untransformed response. Use "
                "'analytic', 'bootstrap' or 'double-bootstrap'."
            )
        count, kept = settings.inference.replicates, 2 + len(others) if others else 1
        check_draw_limit(count, self._predictor.means.size * kept, "replicates")
        if pivots or others:
            check_interval_replicates(count, settings.level)

    def _run(
        self, others: tuple[Indicator, ...], settings: Settings, kind: str, pivots: bool
    ) -> Resampled:
        predictor, scale, (options, level, seed) = self._predictor, self._scale, settings
        summary, simulated = self._summary.checked(likely_betas(predictor.fitted, kind, seed)), None
        if others:
            simulated = OtherIndicators(predictor.target, summary, others, options.simulations)
        made = Bootstrap(predictor, summary, simulated, kind, pivots=pivots, seed=seed).run(
            options.replicates
        )
        ends = None
        if pivots:
            lower, upper = tail_quantiles(made.pivots["pivots"], level)
            sd = np.sqrt(scale.variance)
            ends = scale.to_means(lower * sd), scale.to_means(upper * sd)
        return Resampled(
            made,
            ends,
            None if simulated is None else self._others(simulated, made, level, seed),
            bootstrap_note(options.replicates, seed, made.failed, made.fits),
        )

    def _others(
        self, others: OtherIndicators, replicates: Replicates, level: float, seed: int
    ) -> Values:
        estimate = others.estimate(self._predictor, stream(seed, 2))[0]
        # The errors are studentised here as they were in the replicates.
        scale = self._scale
        if "pivots" not in replicates.pivots:
            scale = working_scale(self._predictor, mse.terms(self._predictor, roughly=True))
        centre = others.link.to_line(estimate)
        unit = others.error_scale(scale.relative_variance[0])
        ends = tail_quantiles(replicates.pivots["pivots of others"], level)
        lower, upper = (others.link.from_line(centre + end * unit) for end in ends)
        return Values(estimate, replicates.averages["other squares"], lower, upper)
