"""The spatial model's likelihood as a polynomial in log σ² and atanh ρ.

A sampler asks for tens of thousands of values, and each would cost a factorisation. So the
likelihood is interpolated at Chebyshev points over a box that holds the posterior, with more points
until its last coefficients vanish. Outside the box it falls away steeply.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebgrid2d, chebpts2, chebvander

from bayessae.errors import InputError
from bayessae.models.variances import LARGEST_RHO
from bayessae.numerics.arrays import Array

_TOLERANCE = 0.01  # In the log likelihood.
_DROP = 16  # The box holds all points whose log posterior density is within this of the peak.
_FIRST_POINTS, _MOST_POINTS, _MOST_BOXES = 13, 200, 20
_FINE = np.linspace(-1, 1, 81)
_WALL = 50

OfTheta = Callable[[Array], Array]


def tabulate(
    loglik: OfTheta, log_prior: OfTheta, smallest: float, largest: float
) -> dict[str, Array]:
    """The arrays that `interpolate` takes, for variances from `smallest` to `largest`."""
    limits = np.array([np.log([smallest, largest]), np.arctanh([-LARGEST_RHO, LARGEST_RHO])])
    box = limits
    for _ in range(_MOST_BOXES):
        points = np.full(2, _FIRST_POINTS)
        coefficients = _fit(loglik, box, points)
        theta = _theta(box, _FINE, _FINE)
        jacobian = np.log(theta[:, 0] * (1 - theta[:, 1] ** 2))
        density = chebgrid2d(_FINE, _FINE, coefficients) + (log_prior(theta) + jacobian).reshape(
            len(_FINE), -1
        )
        inside = density > density.max() - _DROP - 2 * _errors(coefficients).sum()
        ends = np.array([_FINE[inside.any(axis=other)][[0, -1]] for other in (1, 0)])
        cut = (np.abs(ends) == 1) & (box != limits)
        if not cut.any() and (np.ptp(ends, axis=1) > 0.9).all():
            break
        margin = np.where(cut, 1, 0.1 * np.ptp(ends, axis=1, keepdims=True) + 0.05) * [-1, 1]
        box = np.clip(_placed(box, ends + margin), limits[:, :1], limits[:, 1:])
    while (rough := _errors(coefficients) > _TOLERANCE).any() or cut.any():
        points = np.where(rough, 2 * points - 1, points)
        if cut.any() or points.max() > _MOST_POINTS:
            raise InputError(
                "The spatial model's posterior is too irregular to tabulate. Check the sampling "
                "variances for some that are nearly zero, or use frequentist.fit."
            )
        coefficients = _fit(loglik, box, points)
    # Below the smallest variance the likelihood no longer changes, so that side needs no wall.
    return {
        "coefficients": coefficients,
        "box": box,
        "walls": _WALL * 1.0 * (box != limits) + [[0, _WALL], [0, 0]],
    }


def interpolate(theta: Any, coefficients: Any, box: Any, walls: Any, xp: Any = np) -> Any:
    """At θ (..., 2). `xp` is NumPy or PyTensor."""
    terms, beyond = [], 0
    for axis, place in enumerate((xp.log(theta[..., 0]), xp.arctanh(theta[..., 1]))):
        x = (2 * place - box[axis, 0] - box[axis, 1]) / (box[axis, 1] - box[axis, 0])
        angle = xp.arccos(xp.clip(x, -1 + 1e-9, 1 - 1e-9))
        terms.append(xp.cos(angle[..., None] * xp.arange(coefficients.shape[axis])))
        beyond += (
            walls[axis, 0] * xp.minimum(x + 1, 0) ** 2 + walls[axis, 1] * xp.maximum(x - 1, 0) ** 2
        )
    # PyTensor's product would ask for a BLAS.
    first = terms[0] @ coefficients if xp is np else (terms[0][:, None] * coefficients).sum(axis=0)
    return (first * terms[1]).sum(axis=-1) - beyond


def _placed(box: Array, x: Array) -> Array:
    return box[:, :1] + (x + 1) / 2 * np.ptp(box, axis=1, keepdims=True)


def _theta(box: Array, *lines: Array) -> Array:
    variance, rho = _placed(box, np.array(np.meshgrid(*lines, indexing="ij")).reshape(2, -1))
    return np.column_stack([np.exp(variance), np.tanh(rho)])


def _fit(loglik: OfTheta, box: Array, points: Array) -> Array:
    lines = [chebpts2(count) for count in points]
    values = loglik(_theta(box, *lines)).reshape(points)
    first, second = (chebvander(line, len(line) - 1) for line in lines)
    return np.ascontiguousarray(np.linalg.solve(second, np.linalg.solve(first, values).T).T)


def _errors(coefficients: Array) -> Array:
    """Along each axis, the size of the last two terms."""
    return np.array([np.abs(one[-2:]).sum() for one in (coefficients, coefficients.T)])
