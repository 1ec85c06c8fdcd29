"""What one pass keeps of a census, so that means need no second one."""

from __future__ import annotations

from bayessae.numerics.arrays import Array
from bayessae.prediction.bins import Bins
from bayessae.prediction.sums import Sums
from bayessae.prediction.target import Target

Summary = Sums | Bins


def summarise(target: Target, beta: Array, error_cov: Array) -> Summary:
    """The census about typical values of β (p,) and of the errors' covariance (r, r)."""
    survey = target.model.survey
    if survey.responses.have_closed_forms:
        return Sums(target.census, survey, beta)
    # A simulation may set the error variance to zero, and a bin still needs a width.
    variance = max(error_cov[0, 0], 1e-4 * target.model.variances.residual[0])
    return Bins(target.census, survey, beta, variance)
