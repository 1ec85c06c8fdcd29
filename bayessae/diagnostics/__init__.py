"""Checks of a model's assumptions, for a fit of either kind."""

from bayessae.diagnostics.result import Diagnostics, Subject, diagnose
from bayessae.diagnostics.shift import suggest_shift

__all__ = ["Diagnostics", "Subject", "diagnose", "suggest_shift"]
