"""The parametric bootstrap, for every model: draw a population, refit its sample, predict."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from joblib import Parallel, delayed

from bayessae.arrays import Array, chunks, divide
from bayessae.errors import InputError
from bayessae.indicators import MEAN
from bayessae.prediction.draws import Drawer
from bayessae.prediction.units import State
from bayessae.progress import track
from bayessae.seeds import stream
from frequentist import mse
from frequentist.intervals import WorkingScale
from frequentist.other_indicators import OtherIndicators
from frequentist.parameters import Parameters, estimate
from frequentist.predictor import Predictor

BOOTSTRAPS = ("bootstrap", "bootstrap-corrected", "double-bootstrap", "double-bootstrap-corrected")
SECOND_LEVEL_DRAWS = 2
_LARGEST_BATCH = 100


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
    ratio = divide(mse.diagonal(change), mse.diagonal(matrix))
    return matrix * mse.outer(np.sqrt(np.where(ratio < 0, np.exp(np.minimum(ratio, 0)), 1 + ratio)))


class Bootstrap:
    """`kind` is the MSE estimator to prepare, and `pivots` says whether means need an interval."""

    def __init__(
        self,
        predictor: Predictor,
        others: OtherIndicators | None,
        kind: str,
        *,
        pivots: bool,
        seed: int,
    ) -> None:
        self._base, self._others, self._seed, self._pivots = predictor, others, seed, pivots
        self._target, fitted = predictor.target, predictor.fitted
        self._double, self._corrected = kind.startswith("double"), kind.endswith("-corrected")
        self._needs_truth = pivots or others is not None or not self._corrected

        # The refitted β will be spread like these, so they show where exact sums are needed.
        spread = (
            stream(seed, 0).standard_normal((1000, fitted.beta.shape[1])) @ fitted.beta_root[0].T
        )
        self._sums = predictor.sums.checked(fitted.beta + np.sqrt(1 + self._double) * spread)
        indicators = (MEAN, *(others.indicators if others else ()))
        self._drawer = Drawer(self._target, self._sums, indicators, predictor.error_cov[0])
        self._mean_drawer = self._drawer
        if others and self._double:
            self._mean_drawer = Drawer(self._target, self._sums, (MEAN,), predictor.error_cov[0])

    def run(self, replicates: int, jobs: int) -> Replicates:
        """Batches are cut by the problem's size alone, so `jobs` cannot change the result."""
        target = self._target
        width = target.width * (target.model.x.shape[-1] + self._base.fitted.theta.shape[1])
        width += 3 * self._base.y.size
        parts = chunks(replicates, width, min(width * _LARGEST_BATCH, 8 << 20))
        sizes = [part.stop - part.start for part in parts]
        sums: dict[str, Array] = defaultdict(lambda: np.zeros(()))
        counts: dict[str, int] = defaultdict(int)
        pivots, fits, failed = defaultdict(list), 0, 0
        workers = Parallel(n_jobs=jobs, backend="threading", return_as="generator")
        with track("Bootstrap", replicates) as advance:
            batches = workers(delayed(self._batch)(i, size) for i, size in enumerate(sizes))
            for size, (found, converged) in zip(sizes, batches, strict=True):
                for name, values in found.items():
                    if name.startswith("pivots"):
                        pivots[name].append(values)
                    else:
                        sums[name] = sums[name] + values.sum(axis=0)
                        counts[name] += len(values)
                fits, failed = fits + len(converged), failed + int((~converged).sum())
                advance(size)
        if 2 * failed > fits:
            raise InputError(
                f"{failed:,} of {fits:,} bootstrap refits failed, too many for a result. The data "
                "barely identify this model: simplify it, or use the posterior."
            )
        averages = {name: total / counts[name] for name, total in sums.items()}
        return Replicates(averages, {k: np.concatenate(v) for k, v in pivots.items()}, fits, failed)

    def _batch(self, position: int, size: int) -> tuple[dict[str, Array], Array]:
        rng, found = stream(self._seed, 1, position), dict[str, Array]()
        world = self._base.fitted.take(np.zeros(size, dtype=int))
        first, truth, converged = self._replicate(world, self._drawer, rng)
        if first is None:
            return found, converged
        found |= self._measure(first, truth, 1)
        if self._pivots or self._others:
            scale = WorkingScale(first, mse.terms(first))
            found["pivots"] = scale.pivots(truth[..., 0])
            if others := self._others:
                guess, actual = others.estimate(first, rng), truth[..., 1:]
                found["other squares"] = (guess - actual) ** 2
                errors = others.to_line(actual) - others.to_line(guess)
                found["pivots of others"] = divide(errors, others.spread(scale.variance))
        if self._double:
            world = first.fitted.take(np.arange(len(first.y)).repeat(SECOND_LEVEL_DRAWS))
            second, truth, again = self._replicate(world, self._mean_drawer, rng)
            converged = np.r_[converged, again]
            if second is not None:
                found |= self._measure(second, truth, 2)
        return found, converged

    def _replicate(
        self, world: Parameters, drawer: Drawer, rng: np.random.Generator
    ) -> tuple[Predictor | None, Array, Array]:
        """For one population from each world: the predictor, the truth, and which refits held."""
        target, base, model = self._target, self._base, self._target.model
        y, effects = model.simulate(world.beta, world.phi, target.groups, rng)
        fitted = estimate(model, y, base.method, near=world.theta)
        ok, truth = fitted.converged, np.zeros(0)
        if not ok.any():
            return None, truth, ok
        if self._needs_truth:
            error_cov = model.structure.error_cov(world.phi[ok])
            truth = drawer.draw(State(world.beta[ok], error_cov, effects[ok], y[ok]), rng)
        predictor = Predictor(
            target, self._sums, fitted.take(ok), y[ok], base.method, base.correction
        )
        return predictor, truth, ok

    def _measure(self, predictor: Predictor, truth: Array, depth: int) -> dict[str, Array]:
        if self._corrected:
            return {f"m1 {depth}": mse.first_order(predictor)}
        return {f"squares {depth}": mse.outer(predictor.means - truth[..., 0])}
