"""The likelihood of a logistic mixed model, and its effects given the sample.

Its `coefficients` are those of the regression's basis, followed by any context's. θ holds the
variances of the area effects, of any cluster effects, and of any blocks of context.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from bayessae.data.census.linking import collapse
from bayessae.data.census.store import Cells
from bayessae.data.observations import Survey, UnitSurvey
from bayessae.errors import InputError, counted
from bayessae.models.logistic import kernels, powers
from bayessae.models.logistic.regression import WEAK_SD, NormalPrior, Regression
from bayessae.models.logistic.separation import separated_units
from bayessae.models.structure import CONTEXT
from bayessae.numerics.arrays import Array, normal_rule, sum_by
from bayessae.runtime.threads import cached

Points = tuple[int, int]  # Of the quadrature over an area's effect, and over a cluster's.
# From the coarsest that a sampler may use to those of a fit, without clusters and with them.
_POINTS = {1: ((4, 1), (8, 1), (12, 1), (25, 1)), 2: ((3, 3), (4, 4), (6, 6), (11, 11))}
_METROPOLIS_STEPS = 3
_FEWEST_CASES = 10


@cache
def _adaptive_rules(points: Points) -> tuple[Array, ...]:
    return tuple(
        np.array([z, np.log(weights) + z**2 / 2]) for z, weights in map(normal_rule, points)
    )


class Nodes(NamedTuple):
    """Each group's effects given the sample, as (groups, points) for an area's × a cluster's."""

    z: Array
    w: Array
    factors: Array  # exp(σv z + σu w)
    chances: Array


class Expansion(NamedTuple):
    """The log likelihood at one point, with what its derivatives are made of."""

    loglik: float
    score: Array  # By the coefficients.
    by_sd: Array  # By σv and σu, or by the one value that they share.
    moments: Array  # (2, cells) the means of p and of p(1 − p), given the sample
    nodes: Nodes


class SampledCells(NamedTuple):
    """The survey's distinct rows, by group. Their trials and cases carry the design's powers."""

    group: Array
    x: Array
    trials: Array
    cases: Array


class LogisticLikelihood:
    """Of one survey with its responses. Nothing is worked out before it is needed."""

    def __init__(self, survey: Survey) -> None:
        assert isinstance(survey, UnitSurvey)
        # How many levels have effects, and how many of those have a variance of their own.
        self.survey, self.depth = survey, len(survey.levels) - 1
        self.levels = 1 if survey.has_lone_psus else self.depth
        self.fixed, self.points = survey.x.shape[1], _POINTS[self.depth]
        self.context, self.block = np.zeros((len(survey.group_size), 0)), np.zeros(0, dtype=int)
        if survey.context is not None:
            self.context, self.block = survey.context.sampled.within, survey.context.block_of_column
        self.size = self.fixed + len(self.block)
        self.area_ends = np.searchsorted(survey.group_area, np.arange(len(survey.areas) + 1))

    @cached
    def regression(self) -> Regression:
        y, name = self.survey.y[:, 0], self.survey.responses[0].name
        if y.min() == y.max():
            raise InputError(
                f"{name!r} is {y[0]:g} for every sampled unit, so no model can say how its share "
                "varies. frequentist.direct gives an interval for it."
            )
        return Regression(self.survey.x, y, powers.relative_weights(self.survey))

    @cached
    def design_effect(self) -> float:
        relative = powers.relative_weights(self.survey)
        return powers.design_effect(self.survey, relative, self.regression.residuals)

    @cached
    def powers(self) -> Array:
        """(n,) what each unit counts for."""
        return powers.relative_weights(self.survey) / self.design_effect

    @cached
    def separated(self) -> list[str]:
        """The coefficients that have no finite estimate."""
        return np.array(self.survey.design.names)[self.regression.unbounded()].tolist()

    @property
    def prior_of_fit(self) -> NormalPrior:
        return self.regression.weak if self.separated else self.regression.flat

    @cached
    def cells(self) -> SampledCells:
        survey = self.survey
        traits = np.column_stack([survey.x, survey.y, self.powers])
        group, units, traits, _ = collapse(Cells(survey.group, np.ones(len(traits)), traits))
        order = np.lexsort((trials := units * traits[:, -1], group))
        x = np.asfortranarray(traits[order, :-2] @ self.regression.back)
        return SampledCells(group[order], x, trials[order], (trials * traits[:, -2])[order])

    @cached
    def _counts(self) -> tuple[Array, Array, Array]:
        """The cells' trials; and where each group's cells end, and its cases."""
        cells, count = self.cells, len(self.survey.group_size)
        ends = np.searchsorted(cells.group, np.arange(count + 1))
        return cells.trials, ends, np.bincount(cells.group, cells.cases, count)

    def sds(self, theta: Array) -> Array:
        """σv and σu, (..., 2)."""
        found = np.zeros((*theta.shape[:-1], 2))
        found[..., : self.depth] = np.sqrt(theta[..., : self.levels])
        return found

    def context_variances(self, theta: Array) -> Array:
        """Of each of the context's coefficients."""
        return theta[..., self.levels + self.block]

    def beta(self, coefficients: Array) -> Array:
        return coefficients[..., : self.fixed] @ self.regression.back.T

    def coefficients(self, beta: Array, context: Array | None) -> Array:
        """From a batch of β, and of the context's coefficients if there are any."""
        own = beta @ self.regression.forward.T
        return own if context is None else np.hstack([own, context.reshape(len(own), -1)])

    def _odds(self, coefficients: Array) -> Array:
        """Of the cells without the effects, for a batch."""
        found = coefficients[:, : self.fixed] @ self.cells.x.T
        if len(self.block):
            found += (coefficients[:, self.fixed :] @ self.context.T)[:, self.cells.group]
        return np.exp(found.clip(-kernels.FURTHEST, kernels.FURTHEST, out=found), out=found)

    def _evaluate(
        self, coefficients: Array, sds: Array, points: Points | None, *, with_slopes: bool
    ) -> tuple[float, Array, Array, Array]:
        cells, count, points = self.cells, len(self.context), points or self.points[-1]
        nodes, moments = np.empty((4, count, points[0] * points[1])), np.empty((2, len(cells.x)))
        slopes = np.zeros(with_slopes * (2 + self.fixed + count))
        own, offsets = coefficients[: self.fixed], self.context @ coefficients[self.fixed :]
        loglik = kernels.evaluate(
            (cells.x.T, cells.cases), self._counts, self.area_ends, own, offsets, sds,
            _adaptive_rules(points), nodes, moments, slopes,
        )  # fmt: skip
        return loglik, slopes, moments, nodes

    def loglik(self, coefficients: Array, sds: Array, points: Points | None = None) -> Array:
        """For a batch. It is −∞ where the arithmetic overflows."""
        pairs = zip(np.ascontiguousarray(coefficients), sds, strict=True)
        found = np.array([self._evaluate(*one, points, with_slopes=False)[0] for one in pairs])
        return np.where(np.isfinite(found), found, -np.inf)

    def expand(self, coefficients: Array, sds: Array, points: Points | None = None) -> Expansion:
        loglik, slopes, moments, nodes = self._evaluate(coefficients, sds, points, with_slopes=True)
        last = 2 + self.fixed
        score = np.concatenate([slopes[2:last], slopes[last:] @ self.context])
        by_sd = np.array([slopes[:2].sum(), 0]) if self.levels < self.depth else slopes[:2]
        return Expansion(loglik, score, by_sd, moments, Nodes(*nodes))

    def _named(self, z: Array, w: Array, sds: Array, coefficients: Array) -> dict[str, Array]:
        effects = {"area_effect": z * sds[:, :1]}
        if self.depth == 2:
            effects["cluster_effect"] = w * sds[:, 1:]
        if len(self.block):
            effects[CONTEXT] = coefficients[:, self.fixed :]
        return {name: values[..., None] for name, values in effects.items()}

    def modes(self, coefficients: Array, theta: Array) -> dict[str, Array]:
        """The likeliest effects by name, each (1, owners, 1), for a batch of one."""
        cells, sds = (self._odds(coefficients)[0], *self._counts), self.sds(theta)
        areas, own = np.empty((len(self.survey.areas), 2)), np.empty((len(cells[3]), 4))
        kernels.modes(cells, self.area_ends, sds[0], areas, own)
        return self._named(areas[:, 0], own[:, 0], sds, coefficients)

    def draw_effects(
        self, coefficients: Array, theta: Array, rng: np.random.Generator
    ) -> dict[str, Array]:
        """The effects by name given the sample, each (batch, owners, 1)."""
        areas, sds = len(self.survey.areas), self.sds(theta)
        count = areas + (self.depth - 1) * len(self.survey.group_size)
        drawn = np.empty((len(theta), count))
        for odds, own, out in zip(self._odds(coefficients), sds, drawn, strict=True):
            normal = rng.standard_normal((1 + _METROPOLIS_STEPS, count))
            slack = rng.standard_exponential((_METROPOLIS_STEPS, count))
            kernels.draw((odds, *self._counts), self.area_ends, own, normal, slack, out)
        return self._named(drawn[:, :areas], drawn[:, areas:], sds, coefficients)

    def check_identified(self, remedy: str) -> None:
        """Each variance needs differences at its level that the levels above do not explain."""
        survey = self.survey
        basis, area = np.linalg.qr(survey.x)[0], survey.area
        explained = (sum_by(basis[None], area, len(survey.areas)) ** 2).sum() / len(area)
        counts = [len(survey.areas), len(survey.group_size)][: self.levels]
        if explained > 1 - 1e-8 or counts[0] < 2 or (np.diff([*counts, len(area)]) == 0).any():
            raise InputError(f"The data cannot identify the variances of the effects. {remedy}")

    def notes(self) -> list[str]:
        """What the fit does with the sampling design."""
        survey, said = self.survey, []
        if survey.weights is not None:
            said.append(
                f"The fit uses the weights {survey.weights_column!r} within each "
                f"{survey.levels[1]}, as powers of the units' likelihoods."
            )
        if np.ptp(survey.y) and abs(self.powers.mean() - 1) > 0.005:
            said.append(
                f"Given the sampling design, the fit counts the {len(survey.y):,} sampled units "
                f"as {self.powers.sum():,.0f} independent ones."
            )
        return said

    def doubts(self) -> list[str]:
        survey, doubts = self.survey, []
        name, cases = survey.responses[0].name, int(survey.y.sum())
        if self.separated:
            doubts.append(
                f"For {separated_units(survey, self.separated)}, every sampled unit has the same "
                f"{name!r}. The survey alone would put their share at exactly 0 or 1, so both fits "
                f"hold it back with a weak prior (a standard deviation of {WEAK_SD} in log odds). "
                "Estimates of places with many such units rest on that prior. Merge a rare "
                "category with a similar one, or leave the covariate out."
            )
        if (fewer := min(cases, len(survey.y) - cases)) < max(_FEWEST_CASES, 2 * self.fixed):
            doubts.append(
                f"The survey has only {counted(fewer, 'unit')} whose {name!r} is "
                f"{int(fewer == cases)}, for {counted(self.fixed, 'coefficient')}. It says little "
                "of how areas differ, so their estimates rest mostly on the model. Use fewer "
                "covariates, or pool more years of the survey."
            )
        return doubts
