"""The spatial effects: drawing them, and their distribution given the sample."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from bayessae.data.groups import Groups
from bayessae.data.observations import Survey
from bayessae.models.spatial.autoregression import Autoregression, along_derivatives, dots
from bayessae.models.structure import (
    Conditional,
    Coupling,
    Effect,
    Noise,
    Pairs,
    Sensitivity,
    Structure,
    normal_noise,
)
from bayessae.numerics.arrays import Array, chunks, sum_by
from bayessae.numerics.banded import Banded
from bayessae.numerics.seeds import stream
from bayessae.runtime.progress import track
from bayessae.runtime.threads import cached, in_order

_CERTAIN = 1e12  # The precision of an effect that is given.
_LARGE = 50_000  # Numbers in the band, as for about 600 areas.
COLUMN_NUMBERS = 1 << 20
# With more areas, estimating θ adds under a thousandth to an MSE. Random probes give that part to
# about a tenth, where exact solves would cost the square of the areas.
MOST_EXACT, _PROBES, _PROBES_AT_ONCE = 5000, 256, 64


class SpatialStructure(Structure):
    """`weights` is W over all areas: the sampled ones in the survey's order, then the others."""

    def __init__(self, survey: Survey, weights: csr_array) -> None:
        effect = Effect("area_effect", np.eye(4)[0][:, None, None])
        super().__init__(survey, (effect,), np.zeros((4, 1, 1)))
        self.neighbour_weights, self.matrices = weights, Autoregression(weights)
        self.sampled = self.matrices.position[: len(survey.y)]
        self.precision = self.spread(1 / survey.sampling_variance[None, :, None])  # (1, K, 1)

    def spread(self, values: Array) -> Array:
        """From the sampled areas (batch, n, columns) to all, with zeros."""
        full = np.zeros((len(values), self.matrices.size, values.shape[2]))
        full[:, self.sampled] = values
        return full

    def joint(self, phi: Array) -> Banded:
        """M."""
        return self.matrices.factor(phi[:, 1], phi[:, :1] * self.precision[..., 0])

    def contrasts(self, values: Array) -> Array:
        return values[..., 0]

    def couple(self, groups: Groups) -> Coupling:
        none, nodes = np.zeros(0, dtype=int), self.matrices.position[groups.area]
        pairs = Pairs(np.arange(len(nodes)), none, none)
        return Coupling(pairs, partial(_SpatialConditional, self, nodes), self.matrices.numbers)

    def draw_effects(
        self,
        phi: Array,
        groups: Groups,
        rng: np.random.Generator,
        noise: Noise = normal_noise,
        given: Mapping[str, Array] | None = None,
    ) -> tuple[Array, Array]:
        matrices, rho = self.matrices, phi[:, 1]
        values = np.sqrt(phi[:, :1, None]) * self._innovations(phi, rng, noise)
        held = _CERTAIN * (self.precision[..., 0] > 0) * (given is not None)
        if given is not None:
            values += _CERTAIN * self.spread(given["area_effect"])
        for part in matrices.parts(len(phi)):
            values[part] = matrices.factor(rho[part], held).solve(values[part])
        return values[:, self.sampled], values[:, matrices.position[groups.area]]

    def shared(self, phi: Array) -> tuple[Array, Array]:
        """On a large map, draws that nearly agree are rounded to one φ and share its factors.

        Steps of a fifth of a standard deviation add 0.3% to the variance that θ brings.
        """
        if self.matrices.numbers < _LARGE:
            return super().shared(phi)
        free = np.column_stack([np.log(np.maximum(phi[:, 0], 1e-300)), np.arctanh(phi[:, 1])])
        step = np.clip(free.std(axis=0) / 5, 1e-9, 0.1)
        variance, rho = (np.round(free / step) * step).T
        rounded = np.column_stack([np.exp(variance), np.tanh(rho), phi[:, 2:]])
        return rounded, np.lexsort((variance, rho))

    def draw_given(
        self,
        phi: Array,
        groups: Groups,
        coupling: Coupling,
        residuals: Array,
        rng: np.random.Generator,
    ) -> Array:
        """M⁻¹ of a sum whose covariance is σ²M takes one factorisation, and not two."""
        variance = phi[:, :1, None]
        noise = rng.standard_normal((len(phi), *self.precision.shape[1:]))
        values = np.sqrt(variance) * self._innovations(phi, rng, normal_noise)
        values += variance * (
            self.precision * self.spread(residuals) + np.sqrt(self.precision) * noise
        )
        distinct, which = np.unique(phi, axis=0, return_inverse=True)
        if len(distinct) == len(phi):
            for part in self.matrices.parts(len(phi)):
                values[part] = self.joint(phi[part]).solve(values[part])
        else:
            for i, one in enumerate(distinct):
                same = which.ravel() == i
                values[same] = self.joint(one[None]).solve(values[same].T).T
        return values[:, self.matrices.position[groups.area]]

    def _innovations(self, phi: Array, rng: np.random.Generator, noise: Noise) -> Array:
        """(I − ρW)'u, whose covariance is A."""
        drawn = noise(rng, (len(phi), self.matrices.size, 1))
        return self.matrices.filtered(phi[:, 1], drawn, transposed=True)


class _SpatialConditional(Conditional):
    """For a target a'v, with c = M⁻¹a, the variance is σ²a'c.

    Along a change dG its slope is c'A dG Ac, and the weights on the data move by V⁻¹ dG Ac.
    """

    def __init__(self, structure: SpatialStructure, nodes: Array, phi: Array) -> None:
        self._structure, self._nodes, self._phi = structure, nodes, phi
        self._joint, self._variance = structure.joint(phi), phi[:, :1, None]

    @cached
    def _prior(self) -> Banded:
        return self._structure.matrices.factor(self._phi[:, 1])

    def shrink(self, means: Array) -> Array:
        weighted = self._structure.precision * self._structure.spread(means[:, :, 0])
        return (self._variance * self._joint.solve(weighted))[:, self._nodes, None]

    @cached
    def _covariances(self) -> list[Array]:
        own = (self._phi[:, :1] * one.inverse_diagonal() for one in (self._prior, self._joint))
        return [one[:, self._nodes, None, None] for one in own]

    def covariances(self) -> tuple[Array, Array]:
        return self._covariances[0], self._covariances[1]

    def sensitivity(self, directions: Array) -> Sensitivity:
        return self._along(self._of_areas, directions)

    def between(self, shares: Array, row: Array, directions: Array) -> tuple[Array, Sensitivity]:
        rows = row.max() + 1
        whole = self._forms(shares[..., 0], row, rows)
        forms = whole - sum_by(self._of_areas * shares**2, row, rows)
        return forms[..., 0, None, None], self._along(forms, directions)

    @cached
    def _of_areas(self) -> Array:
        count = len(self._nodes)
        if count <= MOST_EXACT:
            return self._forms(np.ones((len(self._phi), count)), np.arange(count), count)
        variance = self.covariances()[1][..., 0]
        parts = enumerate(chunks(_PROBES, 1, max(_PROBES_AT_ONCE // len(self._phi), 1)))
        total = sum(in_order(lambda part: self._probed(*part), parts))
        return np.concatenate([variance, np.asarray(total)[:, self._nodes] / _PROBES], axis=-1)

    def _probed(self, position: int, probes: slice) -> Array:
        """For every area at once: the sum over some probes of all but the first of `_of_targets`.

        Each is Ba · Ca for the area's unit vector a, and so the mean of (B'z)(C'z) at that area,
        over vectors z of random signs.
        """
        matrices, precision, rho = (
            self._structure.matrices,
            self._structure.precision,
            self._phi[:, 1],
        )
        shape = (matrices.size, probes.stop - probes.start)
        z = np.broadcast_to(stream(0, position).choice([-1.0, 1.0], shape), (len(rho), *shape))
        solved = precision * (z - self._variance * self._joint.solve(precision * z))
        c, filtered, moved, bent, solved_c, weights, e, solved_e = (
            self._joint.solve(one)
            for one in (
                *(z, matrices.filtered(rho, z, transposed=True), matrices.slope(rho, z)),
                *(matrices.bend(z), solved, self._variance * precision * z),
                *(-matrices.slope(rho, self._prior.solve(one)) for one in (z, solved)),
            )
        )
        dot = np.vecdot
        forms = [
            dot(filtered, filtered),
            -dot(c, moved),
            -2 * dot(moved, e) - dot(c, bent),
            *(dot(c, solved_c), dot(solved_c, e), dot(e, solved_e)),
            *(dot(c, weights), dot(e, weights)),
        ]
        return np.stack(forms, axis=-1)

    def _forms(self, shares: Array, row: Array, rows: int) -> Array:
        """`_of_targets` of each row's sum of shares × effects, (batch, rows, 9)."""
        batch, size = len(self._phi), self._structure.matrices.size

        def of_part(part: slice) -> Array:
            inside = np.flatnonzero((row >= part.start) & (row < part.stop))
            targets = np.zeros((batch, size, part.stop - part.start))
            targets[:, self._nodes[inside], row[inside] - part.start] = shares[:, inside]
            return self._of_targets(targets)

        found, width = [], max(COLUMN_NUMBERS // (batch * size), 128 // batch, 1)
        self.covariances()  # Prepares both factors once, before the threads need them.
        with track("Working out the MSEs", rows) as advance:
            for forms in in_order(of_part, chunks(rows, 1, width)):
                found.append(forms)
                advance(forms.shape[1])
        return np.concatenate(found, axis=1)

    def _of_targets(self, targets: Array) -> Array:
        """The variance; its slopes along Γ, Γ' and Γ''; and three drifts and two cross terms."""
        matrices = self._structure.matrices
        precision = self._structure.precision
        rho = self._phi[:, 1]
        c = self._joint.solve(targets)
        filtered, moved = matrices.filtered(rho, c), matrices.slope(rho, c)
        e = -self._prior.solve(moved)
        solved_c, solved_e = (
            precision * (one - self._variance * self._joint.solve(precision * one))
            for one in (c, e)
        )
        weights = self._variance * precision * c
        forms = [
            self._phi[:, :1] * dots(targets, c),
            dots(filtered, filtered),
            -dots(c, moved),
            -2 * dots(moved, e) - dots(c, matrices.bend(c)),
            *(dots(c, solved_c), dots(c, solved_e), dots(e, solved_e)),
            *(dots(c, weights), dots(e, weights)),
        ]
        return np.stack(forms, axis=-1)

    def _along(self, forms: Array, directions: Array) -> Sensitivity:
        """Only the slope is asked for along a second derivative."""
        multiples = along_derivatives(self._phi, directions).mT
        a, b = multiples[:, 0], multiples[:, 1]
        drift = forms[..., 4:7] @ np.stack([a * a, 2 * a * b, b * b], axis=1)
        found = forms[..., 1:4] @ multiples, drift, forms[..., 7:] @ multiples[:, :2]
        return Sensitivity(*(one[:, :, None, None] for one in found))
