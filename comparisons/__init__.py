"""Both answers side by side; choosing and validating models; and how often intervals cover."""

from typing import TYPE_CHECKING

from bayessae.runtime.lazy import lazy_names

if TYPE_CHECKING:
    from comparisons.choice.choosing import choose
    from comparisons.comparison import Comparison
    from comparisons.side_by_side import compare
    from comparisons.study.methods import Bayes, Frequentist
    from comparisons.study.result import Coverage
    from comparisons.study.running import coverage
    from comparisons.study.scenario import Scenario
    from comparisons.validation.result import Validation
    from comparisons.validation.running import validate

_HOMES = {
    "Bayes": ".study.methods",
    "Comparison": ".comparison",
    "Coverage": ".study.result",
    "Frequentist": ".study.methods",
    "Scenario": ".study.scenario",
    "Validation": ".validation.result",
    "choose": ".choice.choosing",
    "compare": ".side_by_side",
    "coverage": ".study.running",
    "validate": ".validation.running",
}

__all__ = [
    "Bayes",
    "Comparison",
    "Coverage",
    "Frequentist",
    "Scenario",
    "Validation",
    "choose",
    "compare",
    "coverage",
    "validate",
]

__getattr__ = lazy_names(__name__, _HOMES)


def __dir__() -> list[str]:
    return list(__all__)
