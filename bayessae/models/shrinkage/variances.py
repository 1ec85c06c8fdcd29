"""A model's variance parameters, followed by those of its blocks of shrunken coefficients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data.observations import Survey
from bayessae.models.variances import Component, Penalty, Space, Variances
from bayessae.numerics.arrays import Array

# τ is half-normal, with this scale in residual standard deviations. Among units most of that
# variation is their own, which no context explains. On real populations a scale three times as wide
# gained nothing on average, and lost more where context was of no use.
_SCALE_FOR_UNITS, _SCALE_FOR_AREAS = 0.1, 0.5
# A map's patterns can stand in for the areas' own effects, so they cost little where they are idle.
_WIDER_FOR_NEIGHBOURS = 3
_SMALLEST = 1e-12  # As a share of the scale's square.


class ShrunkenVariances(Variances):
    """A few coefficients say little about their variance, so EB too gives τ its prior.

    It takes the mode in log τ, which is near the posterior's median and never zero.
    """

    def __init__(self, plain: Variances, survey: Survey) -> None:
        assert survey.context is not None
        blocks, responses = survey.context.blocks, survey.responses.names
        # A slash cannot stand in a name of a saved variable.
        owners = [f"[{name.replace('/', '_')}]" for name in responses] if responses[1:] else [""]
        self.added = tuple(f"var_{one.measures.name}{owner}" for one in blocks for owner in owners)
        self._plain, self._own = plain, len(plain.names)
        self.names, self.residual = (*plain.names, *self.added), plain.residual
        share = _SCALE_FOR_UNITS if survey.needs_population else _SCALE_FOR_AREAS
        of_map = np.repeat([one.measures.is_scaled for one in blocks], len(owners))
        self._shares = np.where(of_map, _WIDER_FOR_NEIGHBOURS * share, share)
        self._residuals = np.tile(plain.residual, len(blocks))
        self._usual = self._shares**2 * self._residuals
        self.space = _Extended(plain.space, _SMALLEST * self._usual)
        self.search = _Extended(plain.search, _SMALLEST * self._usual)

    def penalty(self, phi: Array) -> Penalty:
        """log τ − τ²/2s², for each half-normal scale s."""
        count = len(self.added)
        variance, slope, bend = phi[:, -count:], np.zeros(phi.shape), np.zeros(phi.shape)
        slope[:, -count:], bend[:, -count:] = 0.5 / variance - 0.5 / self._usual, 0.5 / variance**2
        value = 0.5 * (np.log(variance / self._usual) - variance / self._usual).sum(axis=1)
        return Penalty(value, slope, bend[..., None] * np.eye(phi.shape[1]))

    def starts(self) -> Array:
        own = self._plain.starts()
        return np.hstack([own, np.tile(self._usual, (len(own), 1))])

    def scans(self) -> list[tuple[int, Array]]:
        return self._plain.scans()

    def named(self, theta: Array) -> dict[str, Array]:
        added = {name: theta[..., self._own + i] for i, name in enumerate(self.added)}
        return self._plain.named(theta[..., : self._own]) | added

    def table(self, theta: Array, responses: Sequence[str]) -> pd.DataFrame:
        added = pd.DataFrame(theta[:, self._own :], columns=list(self.added))
        return self._plain.table(theta[:, : self._own], responses).join(added)

    def from_named(self, values: Mapping[str, Any]) -> Array:
        return np.r_[self._plain.from_named(values), [values[name] for name in self.added]]

    def boundary(self, theta: Array) -> list[str]:
        return self._plain.boundary(theta[: self._own])

    def noise(self, theta: Array) -> Array:
        return self._plain.noise(theta[..., : self._own])

    def with_area_floor(self, theta: Array, share: float) -> Array:
        floored = self._plain.with_area_floor(theta[..., : self._own], share)
        return np.concatenate([floored, theta[..., self._own :]], axis=-1)

    def priors(self) -> tuple[Component, ...]:
        added = (
            Component(name, "var_context", residual, half_normal=share)
            for name, residual, share in zip(self.added, self._residuals, self._shares, strict=True)
        )
        return (*self._plain.priors(), *added)

    def compose(self, values: Mapping[str, Any], xp: Any = np) -> Any:
        added = xp.stack([values[name] for name in self.added], axis=-1)
        return xp.concatenate([self._plain.compose(values, xp), added], axis=-1)


class _Extended(Space):
    """Another space, and then variances with these `lower` bounds that are components too."""

    def __init__(self, plain: Space, lower: Array) -> None:
        super().__init__(np.r_[plain.lower, lower], np.r_[plain.upper, np.inf + lower])
        self._plain, self._own, self._added = plain, len(plain.lower), len(lower)

    def components(self, point: Any, xp: Any = np) -> Any:
        own = self._plain.components(point[..., : self._own], xp)
        return xp.concatenate([own, point[..., self._own :]], axis=-1)

    def derivatives(self, point: Array) -> tuple[Array, Array | None]:
        own, hessian = self._plain.derivatives(point[:, : self._own])
        more = (0, self._added)
        jacobian = np.pad(own, ((0, 0), more, more))
        jacobian[:, -self._added :, -self._added :] = np.eye(self._added)
        return jacobian, None if hessian is None else np.pad(hessian, ((0, 0), more, more, more))

    def from_theta(self, theta: Array) -> Array:
        return np.hstack([self._plain.from_theta(theta[:, : self._own]), theta[:, self._own :]])

    def to_theta(self, point: Array) -> Array:
        return np.hstack([self._plain.to_theta(point[:, : self._own]), point[:, self._own :]])
