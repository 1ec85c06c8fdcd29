"""Empirical best prediction, with analytic and bootstrap MSEs and corrected intervals."""

from bayessae.prediction.direct import direct
from frequentist.fitting import Fit, fit
from frequentist.general.model import LinearMixedModel

__all__ = ["Fit", "LinearMixedModel", "direct", "fit"]
