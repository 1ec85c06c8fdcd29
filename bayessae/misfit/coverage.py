"""How often uncorrected intervals may be expected to hold the truth.

The corrected results are calibrated on real populations, so they can stand in for the truth.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from bayessae.errors import muted
from bayessae.indicators import Indicator
from bayessae.misfit.correction import corrected
from bayessae.misfit.twins import Fitted
from bayessae.numerics.values import matching_interval
from bayessae.targets.answers import Answer, Answers
from bayessae.targets.served import limits_of

_NORMAL = ndtri((np.arange(200) + 0.5) / 200)[:, None, None]


def expected_coverage(
    shown: Answer, predicted: Answer, fitted: Fitted, level: float, seed: int
) -> dict[tuple[Indicator, int], float]:
    """By indicator and response, for the intervals `shown` that were made of those `predicted`."""
    with muted():
        truth = corrected(Answers(replace(predicted, covariance=None), {}), fitted, level, seed)
    unknown, found = shown.target.nonsampled > 0, dict[tuple[Indicator, int], float]()
    for one, values in truth.finest.values.items():
        if not (one.can_be_corrected and unknown.any()):
            continue
        draws = values.draws
        if draws is None:
            draws = matching_interval(_NORMAL, values.estimate, values.lower, values.upper, level)
            draws = draws.clip(*limits_of(shown.target.survey, one))
        held = (shown.values[one].lower <= draws) & (draws <= shown.values[one].upper)
        found |= {(one, k): float(share) for k, share in enumerate(held[:, unknown].mean((0, 1)))}
    return found
