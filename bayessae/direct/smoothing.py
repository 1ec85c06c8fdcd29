"""Sampling variances that follow the sample sizes.

An area's own estimate of its variance is noisy. It is zero where all units agree, and absent where
they lie in one cluster. It also rises and falls with the estimate, which biases a fit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from bayessae.errors import InputError
from bayessae.numerics.arrays import Array

_SLOPE_SD = 0.2  # Of the power of the sample size, about the 1 that theory expects.


class RawEstimates(NamedTuple):
    """Arrays over the sampled areas."""

    estimate: Array
    variance: Array  # Without any finite-population correction; NaN for an area in one PSU
    size: Array  # Kish's: the number of equally weighted units that would do as well
    psus: Array
    shortfall: Array  # The share of the variance left after centring on the area's estimate
    undrawn: Array  # That correction, which applies after smoothing
    units: Array
    has_variance: Array  # False for an area in one PSU, and for one enumerated in full


def design_effect(direct: RawEstimates) -> float:
    """For a rate: the variance in all areas together, over that of independent units."""
    p, variance, size, psus, shortfall, *_ = (one[direct.has_variance] for one in direct)
    # With few PSUs, p(1 − p) falls short of its true value by the variance itself.
    variance = variance / shortfall
    if not (observed := ((psus - 1) * size * variance).sum()) > 0:
        raise _nothing_varies()
    return float(observed / ((psus - 1) * (p * (1 - p) + variance)).sum())


def by_sample_size(direct: RawEstimates, ratio: Array) -> tuple[Array, float]:
    """a / size^b for every area, and b. `ratio` takes variances to the model's scale.

    This is a gamma regression, which unlike one of logarithms is unbiased for the mean.
    """
    from scipy.optimize import minimize_scalar  # Slow to load, and seldom needed.

    used = direct.has_variance
    variance = (direct.variance * ratio)[used] / direct.shortfall[used]
    if not variance.sum() > 0:
        raise _nothing_varies()
    # Skewed values give a variance far fewer degrees of freedom than normal ones would.
    shape, logs = np.sqrt(direct.psus[used] - 1) / 2, np.log(direct.size[used])

    def level(power: float) -> float:
        return float(logsumexp(power * logs, b=shape * variance / shape.sum()))

    def loss(power: float) -> float:
        return float(shape @ (level(power) - power * logs) + ((power - 1) / _SLOPE_SD) ** 2 / 2)

    power = minimize_scalar(loss, bounds=(0.5, 1.5), options={"xatol": 1e-10}).x
    return np.exp(level(power)) / direct.size**power, float(power)


def _nothing_varies() -> InputError:
    return InputError(
        "No area has two PSUs that differ, so the sampling variances cannot be estimated. Check "
        "psu= and the area column, and that any poverty line is in the response's units."
    )
