"""A short vector of effects in each area, one for each response or period, with any covariance."""

from __future__ import annotations

from functools import partial

import numpy as np

from bayessae.data.groups import Groups
from bayessae.data.observations import Survey
from bayessae.models.structure import (
    Conditional,
    Coupling,
    Effect,
    Pairs,
    Sensitivity,
    Stratum,
    Structure,
)
from bayessae.numerics.arrays import Array, inverse_covariance


class BlockStructure(Structure):
    """An area's K group means have covariance H + R, from its effects and from its errors.

    Areas with the same sample size, periods, responses and sampling variances form one pattern. One
    more pattern, the last, has no data.
    """

    def __init__(self, survey: Survey, effects: tuple[Effect, ...], error_basis: Array) -> None:
        super().__init__(survey, effects, error_basis)
        r, areas = survey.y.shape[1], len(survey.areas)
        self.size = r * len(survey.periods)
        self.effect_basis = sum((e.basis for e in effects), np.zeros((1, self.size, self.size)))
        self.noise_basis = np.kron(np.eye(len(survey.periods)), error_basis)
        self.group_slots = self.slots(survey.group_period)

        place = (survey.group_area[:, None], self.group_slots)
        count, position = np.zeros((2, areas, self.size))
        first = np.cumsum(survey.group_size) - survey.group_size
        count[place] = survey.group_size[:, None] * survey.seen[first]
        # For each slot, its known covariances with the responses of the same period.
        sampling = np.zeros((areas, self.size, r))
        sampling[place] = survey.sampling_covariance[first]
        position[place] = np.arange(self.group_slots.size).reshape(-1, r)
        shapes, pattern = np.unique(
            np.hstack([count, sampling.reshape(areas, -1)]), axis=0, return_inverse=True
        )
        self.pattern = np.r_[pattern.ravel(), len(shapes)]
        count, sampling = np.hsplit(np.vstack([shapes, 0 * shapes[:1]]), [self.size])
        periods = len(survey.periods)
        self.sampling_covariance = np.einsum(
            "ptkl,ts->ptksl", sampling.reshape(-1, periods, r, r), np.eye(periods)
        ).reshape(-1, self.size, self.size)
        self.seen, self.count = count > 0, np.maximum(count.max(axis=1), 1)

        widths = self.seen.sum(axis=1)[self.pattern[:-1]]
        self.strata = [self._between(widths == k, k, position) for k in np.unique(widths)]
        units, groups = len(survey.group), len(survey.group_size)
        self._has_within = units > groups
        if self._has_within:
            index = groups * r + np.arange(units * r).reshape(units, r)
            df, within = np.array([units - groups]), np.zeros(units, dtype=int)
            self.strata.append(Stratum(error_basis[None], np.zeros((1, r, r)), df, index, within))

    def slots(self, period: Array) -> Array:
        """Where each response of each period stands in an area's vector."""
        r = self.error_basis.shape[-1]
        return period[:, None] * r + np.arange(r)

    def _between(self, areas: Array, k: int, position: Array) -> Stratum:
        patterns, pattern = np.unique(self.pattern[:-1][areas], return_inverse=True)
        slots = np.nonzero(self.seen[patterns])[1].reshape(-1, k)
        block = (slice(None), slots[:, :, None], slots[:, None, :])
        basis = (
            self.count[patterns, None, None] * self.effect_basis[block] + self.noise_basis[block]
        )
        fixed = self.sampling_covariance[(patterns[:, None, None], *block[1:])]
        index = np.take_along_axis(position[areas], slots[pattern], axis=1).astype(int)
        return Stratum(basis.swapaxes(0, 1), fixed, np.bincount(pattern), index, pattern)

    def contrasts(self, values: Array) -> Array:
        survey = self.survey
        groups = survey.group_means(values)
        parts = [groups * np.sqrt(survey.group_size)[:, None]]
        if self._has_within:
            parts.append(values - groups[:, survey.group])
        return np.hstack([part.reshape(len(values), -1) for part in parts])

    def couple(self, groups: Groups) -> Coupling:
        none = np.zeros(0, dtype=int)
        pairs = Pairs(np.arange(len(groups.area)), none, none)
        width = (len(self.pattern) + len(self.count)) * self.size**2
        return Coupling(pairs, partial(_BlockConditional, self, groups), width)


class _BlockConditional(Conditional):
    """With Γ = H(H + R)⁻¹, the effects have mean Γ r̄ and covariance (I − Γ)H."""

    def __init__(self, structure: BlockStructure, groups: Groups, phi: Array) -> None:
        self._structure, self._slots = structure, structure.slots(groups.period)
        self._area = np.minimum(groups.area, len(structure.pattern) - 1)
        self._prior, noise = self._matrices(phi)
        identity = np.eye(structure.size)
        seen = structure.seen[:, :, None] & structure.seen[:, None, :]
        total = np.where(seen, self._prior + noise + structure.sampling_covariance, identity)
        self._precision = seen / total if structure.size == 1 else seen * inverse_covariance(total)
        self._gain = _product(self._prior, self._precision)
        self._complement = identity - self._gain

    def _matrices(self, phi: Array) -> tuple[Array, Array]:
        """H (batch, 1, K, K), and each pattern's R without its known part."""
        structure = self._structure
        effects = np.tensordot(phi, structure.effect_basis, 1)[:, None]
        errors = np.tensordot(phi, structure.noise_basis, 1)[:, None]
        return effects, errors / structure.count[:, None, None]

    def _for_groups(self, matrices: Array) -> Array:
        pattern = self._structure.pattern[self._area]
        return matrices[:, pattern[:, None, None], self._slots[:, :, None], self._slots[:, None, :]]

    def shrink(self, means: Array) -> Array:
        structure = self._structure
        vectors = np.zeros((len(means), len(structure.pattern), structure.size, means.shape[-1]))
        vectors[:, structure.survey.group_area[:, None], structure.group_slots] = means
        shrunk = _product(self._gain[:, structure.pattern], vectors)
        return shrunk[:, self._area[:, None], self._slots]

    def covariances(self) -> tuple[Array, Array]:
        after = _product(self._complement, self._prior)
        return self._for_groups(np.broadcast_to(self._prior, after.shape)), self._for_groups(after)

    def sensitivity(self, directions: Array) -> Sensitivity:
        """The derivative of Γ is U(H + R)⁻¹, with U = (I − Γ) dH − Γ dR."""
        r = self._slots.shape[1]
        shape = (directions.shape[1], len(directions), len(self._area), r, r)
        found = [np.empty(shape) for _ in Sensitivity._fields]
        for d, direction in enumerate(directions.swapaxes(0, 1)):
            effects, noise = self._matrices(direction)
            left, right = _product(self._complement, effects), _product(self._gain, noise)
            slope = _product(left, self._complement.mT) + _product(right, self._gain.mT)
            move = left - right
            drift = _product(_product(move, self._precision), move.mT)
            cross = _product(move, self._gain.mT)
            for part, matrices in zip(found, (slope, drift, cross), strict=True):
                part[d] = self._for_groups(matrices)
        return Sensitivity(*(np.moveaxis(part, 0, -1) for part in found))


def _product(left: Array, right: Array) -> Array:
    """Matrix product, by the much faster plain product where the matrices are 1 × 1."""
    return left * right if left.shape[-1] == 1 else left @ right
