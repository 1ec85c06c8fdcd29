"""A covariance structure with one more effect: the context's columns times random coefficients."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from bayessae.data.groups import Groups
from bayessae.models.structure import (
    CONTEXT,
    Conditional,
    Coupling,
    Sensitivity,
    Stratum,
    Structure,
)
from bayessae.numerics.arrays import Array, chunks, outer, sum_by
from bayessae.numerics.seeds import Noise, normal_noise
from bayessae.runtime.threads import cached


class ShrunkenStructure(Structure):
    """Each column has a coefficient for each response, K in all, and each block a τ² for each.

    For the likelihood, the prior of a coefficient is one more observation: zero, with variance τ².
    """

    def __init__(self, plain: Structure) -> None:
        survey, context = plain.survey, plain.survey.context
        assert context is not None
        self.plain, self.own = plain, slice(len(plain.error_basis))
        r = len(survey.responses)
        self._added = len(context.blocks) * r
        effects = tuple(replace(one, basis=self._padded(one.basis)) for one in plain.effects)
        super().__init__(survey, effects, self._padded(plain.error_basis))
        variance = (context.block_of_column[:, None] * r + np.arange(r)).ravel()
        self.component = self.own.stop + variance  # (K,) each coefficient's variance in φ
        self.design = self.by_response(context.sampled.within)

        count, basis = plain.contrasts(survey.y[None]).shape[1], np.eye(len(self.error_basis))
        of_priors = Stratum(
            basis=basis[self.own.stop :, :, None, None],
            fixed=np.zeros((self._added, 1, 1)),
            df=np.bincount(variance),
            index=count + np.arange(len(variance))[:, None],
            pattern=variance,
        )
        strata = (replace(one, basis=self._padded(one.basis, 1)) for one in plain.strata)
        self.strata = [*strata, of_priors]

    def _padded(self, basis: Array, axis: int = 0) -> Array:
        return np.insert(basis, [basis.shape[axis]] * self._added, 0, axis)

    def by_response(self, columns: Array) -> Array:
        """From (places, k) to a design row for each response, (places, r, K)."""
        r = len(self.survey.responses)
        return (columns[:, None, :, None] * np.eye(r)[:, None]).reshape(len(columns), r, -1)

    def contrasts(self, values: Array) -> Array:
        return np.pad(self.plain.contrasts(values), ((0, 0), (0, len(self.component))))

    def shrunken_columns(self) -> Iterator[Array]:
        survey, count = self.survey, len(self.component)
        for part in chunks(count, survey.y.size):
            values = np.moveaxis(self.design[..., part], -1, 0)[:, survey.group]
            yield np.hstack([self.plain.contrasts(values), np.eye(count)[part]])

    def draw_effects(
        self,
        phi: Array,
        groups: Groups,
        rng: np.random.Generator,
        noise: Noise = normal_noise,
        given: Mapping[str, Array] | None = None,
    ) -> tuple[Array, Array]:
        in_sample, in_groups = self.plain.draw_effects(phi[:, self.own], groups, rng, noise, given)
        assert groups.context is not None
        sd = np.sqrt(phi[:, self.component])
        known, unknown = sd * rng.standard_normal((2, *sd.shape))
        known = known if given is None else given[CONTEXT].reshape(sd.shape)

        def times(columns: Array, coefficients: Array) -> Array:
            by_column = coefficients.reshape(len(phi), columns.shape[1], -1)
            return np.tensordot(by_column, columns, (1, 1)).mT

        in_groups += times(groups.context.within, known) + times(groups.context.beyond, unknown)
        return in_sample + np.tensordot(known, self.design, (1, 2)), in_groups

    def couple(self, groups: Groups) -> Coupling:
        assert groups.context is not None
        plain, within = self.plain.couple(groups), self.by_response(groups.context.within)
        beyond = self.by_response(groups.context.beyond)
        conditional = partial(_ShrunkenConditional, self, plain, self._own_coupling, within, beyond)
        return Coupling(plain.pairs, conditional, plain.width + self.design.size + within.size)

    @cached
    def _own_coupling(self) -> Coupling:
        return self.plain.couple(Groups.of_survey(self.survey))


class _ShrunkenConditional(Conditional):
    """With V₀ the covariance without context, γ has the covariance K = (M'V₀⁻¹M + I/τ²)⁻¹.

    Its mean is KM'V₀⁻¹r. Given γ, the other effects are those of the plain model for r − Mγ.
    """

    def __init__(
        self,
        structure: ShrunkenStructure,
        coupling: Coupling,
        own_coupling: Coupling,
        within: Array,
        beyond: Array,
        phi: Array,
    ) -> None:
        survey, own, design = structure.survey, phi[:, structure.own], structure.design
        self._own, self._design, self._within, self._beyond = structure.own, design, within, beyond
        self._plain = coupling.conditional(own)
        inverse = survey.error_precision(structure.plain.error_cov(own))
        inverse = inverse * survey.group_size[:, None, None]
        errors = design - own_coupling.conditional(own).shrink(design[None])
        solved = inverse * errors if design.shape[1] == 1 else inverse @ errors
        self._solved = solved.reshape(len(phi), -1, design.shape[-1])  # V₀⁻¹M
        # In units of τ, the precision stays well away from singular as τ nears zero.
        self._sd = np.sqrt(phi[:, structure.component])
        information = design.reshape(-1, design.shape[-1]).T @ self._solved
        self._precision = information * outer(self._sd) + np.eye(design.shape[-1])

    @property
    def without_context(self) -> Conditional:
        return self._plain

    def coefficients(self, means: Array) -> Array:
        totals = self._solved.mT @ means.reshape(len(means), -1, means.shape[-1])
        sd = self._sd[..., None]
        return sd * np.linalg.solve(self._precision, sd * totals)

    def shrink(self, means: Array) -> Array:
        coefficients = self.coefficients(means)
        rest = self._plain.shrink(means - _times(self._design, coefficients))
        return _times(self._within, coefficients) + rest

    def covariances(self) -> tuple[Array, Array]:
        return self._plain.covariances()

    def sensitivity(self, directions: Array) -> Sensitivity:
        return self._plain.sensitivity(directions[..., self._own])

    def context_root(self, weights: Array | None = None, row: Array | None = None) -> Array:
        root = self._sd[..., None] * np.linalg.inv(np.linalg.cholesky(self._precision)).mT
        # What is left of a group's columns once its own effects have taken their share.
        left = self._within - self._plain.shrink(self._design[None])
        outside = self._beyond.any(axis=(0, 1))
        beyond = self._beyond[..., outside] * self._sd[:, None, None, outside]
        if weights is not None and row is not None:
            left, beyond = (
                sum_by(one * weights[..., None], row, row.max() + 1) for one in (left, beyond)
            )
        known = left.reshape(len(root), -1, root.shape[-1]) @ root
        return np.concatenate([known.reshape(left.shape), beyond], axis=-1)


def _times(design: Array, coefficients: Array) -> Array:
    """(places, r, K) by (batch, K, c), to (batch, places, r, c)."""
    return np.moveaxis(np.tensordot(design, coefficients, (2, 1)), 2, 0)
