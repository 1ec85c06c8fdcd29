"""The parametric bootstrap, for every model: draw a population, refit its sample, predict."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from bayessae.data.responses import Responses
from bayessae.errors import InputError, warn
from bayessae.indicators import MEAN
from bayessae.integration.bins import Bins
from bayessae.integration.draws import Drawer
from bayessae.integration.state import State
from bayessae.integration.summary import Summary
from bayessae.numerics.arrays import Array, chunks, diagonal, divide, outer
from bayessae.numerics.seeds import stream
from bayessae.runtime.progress import track
from bayessae.runtime.threads import in_order
from frequentist import mse
from frequentist.intervals import working_scale
from frequentist.options import BOOTSTRAPS
from frequentist.other_indicators import OtherIndicators
from frequentist.parameters import Parameters, estimate
from frequentist.predictors import Predictor, predictor_for

SECOND_LEVEL_DRAWS = 2
_LARGEST_BATCH, _BATCH_NUMBERS = 100, 2 << 20
# With fewer replicates in a batch, threads mostly wait for the interpreter. It may hold more then.
_SMALL_BATCH, _MOST_NUMBERS = 20, 8 << 20
_LONGEST_WAIT = 100_000_000  # Units simulated between two reports of progress.
_SCALE_TOLERANCE = 1e-3  # As a share of the range of a refitted transformation's parameter.


@dataclass(frozen=True)
class Replicates:
    """Averages over the replicates that could be fitted, and each one's studentised errors."""

    averages: dict[str, Array]
    pivots: dict[str, Array]
    fits: int
    failed: int

    def mse(self, kind: str, predictor: Predictor) -> Array:
        """One of the four estimators, (R, r, r)."""
        mean = self.averages
        if kind == "bootstrap":
            return mean["squares 1"]
        if kind == "double-bootstrap":
            return _adjusted(mean["squares 1"], mean["squares 1"] - mean["squares 2"])
        m1, m2 = mse.first_order(predictor)[0], mse.second_order(predictor)[0]
        if kind == "bootstrap-corrected":
            return _adjusted(m1 + m2, m1 - mean["m1 1"])
        return _adjusted(m1 + m2, 2 * m1 - 3 * mean["m1 1"] + mean["m1 2"])


def _adjusted(matrix: Array, change: Array) -> Array:
    """m + Δ on the diagonal, or m exp(Δ/m) if Δ < 0, keeping the correlations of m."""
    ratio = divide(diagonal(change), diagonal(matrix))
    return matrix * outer(np.sqrt(np.where(ratio < 0, np.exp(np.minimum(ratio, 0)), 1 + ratio)))


def fewest_replicates(level: float) -> int:
    """With fewer, the ends of an interval would lie beyond them all."""
    return round(2 / (1 - level)) - 1


def check_interval_replicates(count: int, level: float) -> None:
    if count < (least := fewest_replicates(level)):
        raise InputError(f"A bootstrap interval at this level needs at least {least} replicates.")


def check_failures(failed: int, fits: int) -> None:
    if 2 * failed > fits:
        raise InputError(
            f"{failed:,} of {fits:,} bootstrap refits failed, too many for a result. The data "
            "barely identify this model: simplify it, or use the posterior."
        )


def bootstrap_note(replicates: int, seed: int, failed: int, fits: int) -> str:
    said = f"Bootstrap with {replicates:,} replicates and seed {seed}: "
    said += f"{failed:,} of {fits:,} refits failed"
    if not failed:
        return f"{said}."
    return warn(
        f"{said} and are left out. The errors rest on the others, and may be a little too small."
    )


def likely_betas(fitted: Parameters, kind: str, seed: int) -> Array:
    """The refitted β will scatter like these, so they show where the census's summary is off."""
    normal = stream(seed, 0).standard_normal((1000, fitted.beta.shape[1]))
    return fitted.beta + np.sqrt(1 + kind.startswith("double")) * (normal @ fitted.beta_root[0].T)


class Bootstrap:
    """`kind` is the MSE estimator to prepare, and `pivots` says whether means need an interval.

    `summary` has been checked at `likely_betas`.
    """

    def __init__(
        self,
        predictor: Predictor,
        summary: Summary,
        others: OtherIndicators | None,
        kind: str,
        *,
        pivots: bool,
        seed: int,
    ) -> None:
        self._base, self._others, self._seed, self._pivots = predictor, others, seed, pivots
        self._model, self._target = predictor.model, predictor.target
        self._double, self._corrected = kind.startswith("double"), kind.endswith("-corrected")
        self._measures_means = kind in BOOTSTRAPS
        self._needs_truth = pivots or others is not None or not self._corrected

        self._search, self._summary = None, summary.of_means
        if predictor.responses.are_fitted:
            # On a scale of its own, a replicate's β may lie anywhere.
            self._search = self._model.scale_search()
            self._summary = self._summary.for_any_beta()
        self._setup = predictor.setup._replace(summary=self._summary)
        indicators = (MEAN, *(others.indicators if others else ()))
        self._drawer = self._mean_drawer = Drawer(self._target, summary, indicators, self._summary)
        if others and self._double:
            self._mean_drawer = Drawer(self._target, summary, (MEAN,), self._summary)

    def run(self, replicates: int) -> Replicates:
        bins = len(self._summary.group) if isinstance(self._summary, Bins) else 0
        width = (self._setup.effects.width + bins) * (
            self._base.fitted.beta.shape[1] + self._base.fitted.theta.shape[1]
        )
        width += 3 * self._base.y.size
        simulated = self._others.simulated_values if self._others else 0
        largest = max(min(_LARGEST_BATCH, _LONGEST_WAIT // max(simulated, 1)), 1)
        room = min(max(_SMALL_BATCH * width, _BATCH_NUMBERS), _MOST_NUMBERS)
        parts = chunks(replicates, width, min(width * largest, room))
        sizes = [part.stop - part.start for part in parts]
        sums: dict[str, Array] = defaultdict(lambda: np.zeros(()))
        counts: dict[str, int] = defaultdict(int)
        pivots, fits, failed = defaultdict(list), 0, 0
        with track("Bootstrap", replicates, slow=simulated * replicates > _LONGEST_WAIT) as advance:
            batches = in_order(lambda batch: self._batch(*batch), enumerate(sizes))
            for size, (found, converged) in zip(sizes, batches, strict=True):
                for name, values in found.items():
                    if name.startswith("pivots"):
                        pivots[name].append(values)
                    else:
                        sums[name] = sums[name] + values.sum(axis=0)
                        counts[name] += len(values)
                fits, failed = fits + len(converged), failed + int((~converged).sum())
                advance(size)
        check_failures(failed, fits)
        averages = {name: total / counts[name] for name, total in sums.items()}
        return Replicates(averages, {k: np.concatenate(v) for k, v in pivots.items()}, fits, failed)

    def _batch(self, position: int, size: int) -> tuple[dict[str, Array], Array]:
        rng, found = stream(self._seed, 1, position), defaultdict[str, list[Array]](list)
        refits, converged = self._replicate(self._base, size, self._drawer, rng)
        for first, truth in refits:
            measures = self._measure(first, truth, 1) | self._errors(first, truth, rng)
            for name, values in measures.items():
                found[name].append(values)
            if self._double:
                again, held = self._replicate(first, SECOND_LEVEL_DRAWS, self._mean_drawer, rng)
                converged = np.r_[converged, held]
                for second, second_truth in again:
                    for name, values in self._measure(second, second_truth, 2).items():
                        found[name].append(values)
        return {name: np.concatenate(parts) for name, parts in found.items()}, converged

    def _errors(
        self, predictor: Predictor, truth: Array, rng: np.random.Generator
    ) -> dict[str, Array]:
        """The studentised errors that intervals need, and the other indicators' squared errors."""
        if not (self._pivots or self._others):
            return {}
        scale = working_scale(predictor, mse.terms(predictor, roughly=not self._pivots))
        found = {"pivots": scale.pivots(truth[..., 0])} if self._pivots else {}
        if others := self._others:
            guess, actual = others.estimate(predictor, rng, replicate=True), truth[..., 1:]
            found["other squares"] = (guess - actual) ** 2
            errors = others.link.to_line(actual) - others.link.to_line(guess)
            found["pivots of others"] = divide(errors, others.error_scale(scale.relative_variance))
        return found

    def _replicate(
        self, parent: Predictor, count: int, drawer: Drawer, rng: np.random.Generator
    ) -> tuple[list[tuple[Predictor, Array]], Array]:
        """Draw `count` populations from each of the parent's fits, and refit their samples.

        Returns batches of predictors, each with its true values, and which refits converged.
        """
        target, model, weighting = self._target, self._model, self._setup.weighting
        world = parent.fitted.take(np.arange(len(parent.y)).repeat(count))
        y, effects = model.simulate(world.beta, world.phi, target.groups, rng)
        fitted, refitted_y, scales = self._refit(y, parent.responses, world.theta)
        if weighting is not None:
            fitted = weighting.refit(fitted, refitted_y)
        ok = fitted.converged
        if not ok.any():
            return [], ok
        truth = np.zeros((ok.sum(), 0))
        if self._needs_truth:
            law = model.normal_law(world.phi[ok], parent.responses)
            spread = model.structure.spread_in(world.phi[ok], target.groups)
            truth = drawer.draw(State(world.beta[ok], effects[ok], law, y[ok], spread), rng)
        kept = np.flatnonzero(ok)
        # Replicates that share a scale are predicted together.
        parts = [slice(None)] if self._search is None else list(chunks(len(kept), 1, 1))
        refits = []
        for part in parts:
            own, scale = kept[part], scales[kept[part][0]]
            predictor = predictor_for(self._setup, fitted.take(own), refitted_y[own], scale)
            refits.append((predictor, truth[part]))
        return refits, ok

    def _refit(
        self, y: Array, responses: Responses, theta: Array
    ) -> tuple[Parameters, Array, list[Responses]]:
        """Each sample's fit, with its responses on the scale of that fit, and that scale."""
        model, method = self._model, self._setup.method
        if self._search is None:
            return estimate(model, y, method, near=theta), y, [responses] * len(y)
        values = responses.to_units(y)[..., 0]
        scales = self._search.best(values, _SCALE_TOLERANCE)
        y, factor = self._search.rescaled(scales, values)
        fitted = estimate(model, y, method, near=self._base.fitted.theta).times(factor)
        return fitted, y * factor[:, None, None], [Responses([responses[0].on(s)]) for s in scales]

    def _measure(self, predictor: Predictor, truth: Array, depth: int) -> dict[str, Array]:
        if not self._measures_means:
            return {}
        if self._corrected:
            return {f"m1 {depth}": mse.first_order(predictor)}
        return {f"squares {depth}": outer(predictor.means - truth[..., 0])}
