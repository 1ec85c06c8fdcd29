"""Empirical best prediction, with analytic and bootstrap MSEs and corrected intervals."""

from typing import TYPE_CHECKING

from bayessae.runtime.lazy import lazy_names

if TYPE_CHECKING:
    from bayessae.prediction.direct import direct
    from frequentist.fitting import Fit, fit
    from frequentist.general.model import LinearMixedModel

_HOMES = {
    "Fit": ".fitting",
    "LinearMixedModel": ".general.model",
    "direct": "bayessae.prediction.direct",
    "fit": ".fitting",
}

__all__ = ["Fit", "LinearMixedModel", "direct", "fit"]

__getattr__ = lazy_names(__name__, _HOMES)


def __dir__() -> list[str]:
    return list(__all__)
