"""What a covariance structure provides to the fits, the predictions and the simulations.

Every covariance here is linear in f *components* φ. They are the variance parameters θ
themselves, or, as for an autocorrelation, functions of them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayessae.data.groups import Groups
from bayessae.data.observations import Survey
from bayessae.numerics.arrays import Array, correlate, sum_by
from bayessae.numerics.seeds import Noise, normal_noise

CONTEXT = "context"  # The name of the shrunken coefficients, among the effects.


@dataclass(frozen=True)
class Stratum:
    """Independent rows of k contrasts, each with the covariance φ·basis + fixed of its pattern."""

    basis: Array  # (patterns, f, k, k)
    fixed: Array  # (patterns, k, k)
    df: Array  # (patterns,) fewer than the rows where these are deviations from a mean
    index: Array  # (rows, k) positions among the contrasts
    pattern: Array  # (rows,)


@dataclass(frozen=True)
class Effect:
    """A random effect: for each area or cluster, K values with covariance φ·basis.

    K is 1, the number of responses or, if `by_period`, the number of periods.
    """

    name: str
    basis: Array  # (f, K, K)
    by_cluster: bool = False
    by_period: bool = False

    @property
    def components(self) -> Array:
        """(f,) which of φ belong to this effect."""
        return np.asarray(self.basis.any(axis=(1, 2)))

    def covariance(self, phi: Array) -> Array:
        return np.tensordot(phi, self.basis, 1)

    def owners(self, survey: Survey, groups: Groups) -> tuple[Array, Array]:
        """Which draw of this effect each survey group has, and which each group has."""
        if not self.by_cluster:
            return survey.group_area, groups.area
        sampled, unsampled = len(survey.group_area), groups.sampled < 0
        return np.arange(sampled), np.where(
            unsampled, sampled + np.cumsum(unsampled) - 1, groups.sampled
        )

    def at(self, values: Array, owner: Array, period: Array) -> Array:
        """From (..., owners, K) to (..., places, 1 or r)."""
        return values[..., owner, period][..., None] if self.by_period else values[..., owner, :]


class Pairs:
    """The pairs of groups whose effects are correlated, pooled by kind.

    Groups of one *kind* have the same conditional moments, so a sum over all pairs of groups costs
    the square of the kinds and only the first power of the groups. Pair i < kinds is a group of
    kind i with itself; each later pair is two different groups, of kinds `left` and `right`.
    """

    def __init__(self, kind: Array, left: Array, right: Array, common: Array | None = None) -> None:
        """`common` is that of `Groups`: the rest of such a group pairs up as two groups do."""
        self.kind, self._common = kind, 1 if common is None else common[:, None, None]
        self.kinds = int(kind.max(initial=-1)) + 1
        own = np.arange(self.kinds)
        self.left, self.right = np.r_[own, left], np.r_[own, right]
        self.same = np.arange(len(self.left)) < self.kinds
        self.member = np.zeros(self.kinds, dtype=int)
        self.member[kind] = np.arange(len(kind))
        # The pairs come sorted by (left, right), so sorting by (right, left) finds each reverse.
        self.mirror = np.r_[own, self.kinds + np.lexsort((left, right))]

    def products(self, values: Array) -> Array:
        """Σ values_j · values_q over each pair: (batch, G, r, d) to (batch, pairs, r, r)."""
        own = sum_by(
            np.einsum("bgkd,bgld->bgkl", values, values) * self._common, self.kind, self.kinds
        )
        left, right = self.left[self.kinds :], self.right[self.kinds :]
        if not len(left):
            return own
        totals = sum_by(values, self.kind, self.kinds)
        apart = np.einsum("bgkd,bgld->bgkl", totals[:, left], totals[:, right])
        apart[:, left == right] -= own[:, left[left == right]]
        return np.concatenate([own, apart], axis=1)


class Sensitivity(NamedTuple):
    """How the moments of each pair (j, q) move along d directions in φ.

    s_j holds the weights of group j's conditional mean on the data, and S_j is its derivative.
    """

    slope: Array  # (batch, pairs, r, r, d) of the conditional covariance
    drift: Array  # (batch, pairs, r, r, d) S_j'V S_q, direction by direction
    cross: Array  # (batch, pairs, r, r, d) S_j'V s_q


class Conditional(ABC):
    """The distribution of the groups' effects given the sample, for a batch of φ."""

    @abstractmethod
    def shrink(self, means: Array) -> Array:
        """Apply s_j' to group means: (batch or 1, M, r, c) to (batch, G, r, c)."""

    @abstractmethod
    def covariances(self) -> tuple[Array, Array]:
        """For each pair, the covariance before and after the sample: (batch, pairs, r, r)."""

    @abstractmethod
    def sensitivity(self, directions: Array) -> Sensitivity:
        """Derivatives along `directions`, (batch, d, f)."""

    def between(self, shares: Array, row: Array, directions: Array) -> tuple[Array, Sensitivity]:
        """Where areas are correlated: what pairs of them add to the moments of each row's sum."""
        raise NotImplementedError

    @property
    def without_context(self) -> Conditional:
        return self

    def coefficients(self, means: Array) -> Array:
        """The context's coefficients (batch, K, c), from group means as in `shrink`."""
        raise NotImplementedError

    def context_root(self, weights: Array | None = None, row: Array | None = None) -> Array | None:
        """L (batch, G, r, d), if a context adds L_j L_q' to the covariance of every two groups.

        `covariances` and `sensitivity` leave that out. With `weights` (batch, G, r) and each
        group's `row`, L is of the rows' weighted sums.
        """
        return None


class Coupling(NamedTuple):
    """A structure's tie to one set of groups."""

    pairs: Pairs
    conditional: Callable[[Array], Conditional]
    width: int  # The numbers that one φ takes, for sizing batches.


class Structure(ABC):
    """The covariance of a sample: random effects, errors, and known sampling variances."""

    strata: list[Stratum]
    neighbour_weights: Any = None  # A sparse W, if the effects of different areas are correlated.

    def __init__(self, survey: Survey, effects: tuple[Effect, ...], error_basis: Array) -> None:
        self.survey, self.effects, self.error_basis = survey, effects, error_basis

    @abstractmethod
    def contrasts(self, values: Array) -> Array:
        """Split (batch, n, r) into the strata's independent rows, keeping sums of squares."""

    @abstractmethod
    def couple(self, groups: Groups) -> Coupling:
        """Prepare to predict the effects of these groups."""

    def shrunken_columns(self) -> Iterator[Array]:
        """The design of coefficients whose prior is among the strata, (columns, contrasts)."""
        return iter(())

    def spread_in(self, phi: Array, groups: Groups) -> Array | None:
        """(batch, G) the part of the clusters' variance that `draw_effects` leaves to units."""
        if groups.common is None:
            return None
        (cluster,) = (one for one in self.effects if one.by_cluster)
        return cluster.covariance(phi)[:, 0] * (1 - groups.common)

    def error_cov(self, phi: Array) -> Array:
        """The covariance of a unit's errors, (batch, r, r)."""
        return np.tensordot(phi, self.error_basis, 1)

    def draw_effects(
        self,
        phi: Array,
        groups: Groups,
        rng: np.random.Generator,
        noise: Noise = normal_noise,
        given: Mapping[str, Array] | None = None,
    ) -> tuple[Array, Array]:
        """The sum of all effects in each survey group, (batch, M, r), and each of `groups`.

        `given` holds the effects of the sampled areas and clusters, or of all. Any others are new.
        """
        survey, r = self.survey, self.error_basis.shape[-1]
        in_sample = np.zeros((len(phi), len(survey.group_area), r))
        in_groups = np.zeros((len(phi), len(groups.area), r))
        for effect in self.effects:
            sampled, others = effect.owners(survey, groups)
            count = 1 + max(sampled.max(), others.max(initial=0))
            values = correlate(
                noise(rng, (len(phi), count, effect.basis.shape[-1])), effect.covariance(phi)
            )
            if given is not None:
                values[:, : given[effect.name].shape[1]] = given[effect.name]
            in_sample += effect.at(values, sampled, survey.group_period)
            own = effect.at(values, others, groups.period)
            if effect.by_cluster and groups.common is not None:
                own *= np.sqrt(groups.common)[:, None]
            in_groups += own
        return in_sample, in_groups

    def shared(self, phi: Array) -> tuple[Array, Array]:
        """Posterior draws of φ to draw β and the effects at, and a good order to take them in."""
        return phi, np.arange(len(phi))

    def draw_given(
        self,
        phi: Array,
        groups: Groups,
        coupling: Coupling,
        residuals: Array,
        rng: np.random.Generator,
    ) -> Array:
        """The groups' effects (batch, G, r), given the survey groups' mean `residuals`.

        A draw from the model, moved by the prediction from the real data less that from its own
        simulated data, has exactly the conditional distribution. No covariance is factorised.
        """
        in_sample, in_groups = self.draw_effects(phi, groups, rng)
        in_sample += self.draw_errors(phi, rng, group_means=True)
        return (
            in_groups + coupling.conditional(phi).shrink((residuals - in_sample)[..., None])[..., 0]
        )

    def draw_errors(
        self,
        phi: Array,
        rng: np.random.Generator,
        noise: Noise = normal_noise,
        *,
        group_means: bool = False,
    ) -> Array:
        """The errors of the observations, (batch, n, r), or of their group means."""
        survey = self.survey
        count = len(survey.group_size if group_means else survey.group)
        draws = noise(rng, (len(phi), count, self.error_basis.shape[-1]))
        errors = survey.errors(draws, self.error_cov(phi))
        return errors / np.sqrt(survey.group_size)[:, None] if group_means else errors
