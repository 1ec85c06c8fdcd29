"""Factors that keep the restricted likelihood's maximum away from an area variance of zero."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayessae.models.base import Model
from bayessae.models.variances import Penalty
from bayessae.numerics.arrays import Array, diagonal, inverse_covariance, outer


def li_lahiri(model: Model, phi: Array) -> Penalty:
    """log σv², or log|G| for a matrix."""
    effect = model.structure.effects[0]
    covariance, size = effect.covariance(phi), effect.basis.shape[-1]
    sign, logdet = np.linalg.slogdet(covariance)
    valid = (sign > 0) & (diagonal(covariance) > 0).all(axis=-1)
    inverse = inverse_covariance(np.where(valid[:, None, None], covariance, np.eye(size)))
    relative = inverse[:, None] @ effect.basis
    curvature = np.einsum("bfij,bgji->bfg", relative, relative)
    return Penalty(np.where(valid, logdet, -np.inf), diagonal(relative).sum(axis=-1), curvature)


def yoshimori_lahiri(model: Model, phi: Array) -> Penalty:
    """log(arctan Σγ)/k for k areas, which is too slight to matter unless σv² is near zero."""
    total, slope = model.own_weight(phi)
    valid, areas = total > 0, len(model.survey.areas)
    total = np.where(valid, total, 1)
    angle = np.arctan(total)
    slope = slope / (angle * (1 + total**2))[:, None]
    value = np.where(valid, np.log(angle), -np.inf)
    return Penalty(value / areas, slope / areas, outer(slope) / areas)


ADJUSTMENTS: dict[str, Callable[[Model, Array], Penalty]] = {
    "adjusted-reml": li_lahiri,
    "adjusted-reml-yl": yoshimori_lahiri,
}


def has_li_lahiri_maximum(model: Model) -> bool:
    """With fewer than three areas to spare, the likelihood falls more slowly than σv² grows."""
    variances, of_area = model.variances, model.structure.effects[0].components
    phi = variances.space.components(variances.starts()[:1]) * np.where(of_area, 1e5, 1)
    spare = (phi * of_area * model.likelihood.traces(phi, restricted=True)).sum()
    return bool(spare / model.structure.effects[0].basis.shape[-1] > 2.5)
