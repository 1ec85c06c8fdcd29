"""Checks of a model's assumptions, for a fit of either kind."""

from bayessae.diagnostics.covariates import compare_covariates
from bayessae.diagnostics.result import Diagnostics, Subject, diagnose, with_neighbours
from bayessae.diagnostics.shift import suggest_shift

__all__ = [
    "Diagnostics",
    "Subject",
    "compare_covariates",
    "diagnose",
    "suggest_shift",
    "with_neighbours",
]
