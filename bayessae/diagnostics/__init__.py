"""Checks of a model's assumptions, for a fit of either kind."""

from bayessae.diagnostics.result import Diagnostics, diagnose
from bayessae.diagnostics.shift import suggest_shift

__all__ = ["Diagnostics", "diagnose", "suggest_shift"]
