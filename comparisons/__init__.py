"""Both answers side by side, and simulations of how often their intervals cover."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from comparisons.side_by_side import Comparison, compare
    from comparisons.study.methods import Bayes, Frequentist
    from comparisons.study.result import Coverage
    from comparisons.study.running import coverage
    from comparisons.study.scenario import Scenario

# Names load on first use, so that `bayessae --help` waits for none of them.
_HOMES = {
    "Bayes": "study.methods",
    "Comparison": "side_by_side",
    "Coverage": "study.result",
    "Frequentist": "study.methods",
    "Scenario": "study.scenario",
    "compare": "side_by_side",
    "coverage": "study.running",
}

__all__ = ["Bayes", "Comparison", "Coverage", "Frequentist", "Scenario", "compare", "coverage"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'comparisons' has no attribute {name!r}")
    return getattr(import_module(f"comparisons.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
