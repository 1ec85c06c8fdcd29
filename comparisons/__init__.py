"""Both answers side by side, and simulations of how often their intervals cover."""

from typing import TYPE_CHECKING

from bayessae.runtime.lazy import lazy_names

if TYPE_CHECKING:
    from comparisons.comparison import Comparison
    from comparisons.side_by_side import compare
    from comparisons.study.methods import Bayes, Frequentist
    from comparisons.study.result import Coverage
    from comparisons.study.running import coverage
    from comparisons.study.scenario import Scenario

_HOMES = {
    "Bayes": ".study.methods",
    "Comparison": ".comparison",
    "Coverage": ".study.result",
    "Frequentist": ".study.methods",
    "Scenario": ".study.scenario",
    "compare": ".side_by_side",
    "coverage": ".study.running",
}

__all__ = ["Bayes", "Comparison", "Coverage", "Frequentist", "Scenario", "compare", "coverage"]

__getattr__ = lazy_names(__name__, _HOMES)


def __dir__() -> list[str]:
    return list(__all__)
