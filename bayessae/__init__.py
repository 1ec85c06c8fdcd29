"""Small area estimation: the models, their data, and the Bayesian answer."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayessae.errors import EstimationWarning, InputError

if TYPE_CHECKING:
    from bayessae import datasets, indicators, priors
    from bayessae.data.population import Population
    from bayessae.data.tables import File
    from bayessae.diagnostics import suggest_shift
    from bayessae.estimates import Estimates
    from bayessae.models import FayHerriot, Multivariate, NestedError, RaoYu, TwoFold
    from bayessae.posterior.fitting import fit, pymc_model
    from bayessae.posterior.result import Posterior
    from bayessae.posterior.saving import load
    from bayessae.prediction.benchmark import Benchmark
    from bayessae.priors import Priors

# Names load on first use, so that `--help` and a frequentist fit wait for nothing else.
_HOMES = {
    "Benchmark": "prediction.benchmark",
    "Estimates": "estimates",
    "FayHerriot": "models",
    "File": "data.tables",
    "Multivariate": "models",
    "NestedError": "models",
    "Population": "data.population",
    "Posterior": "posterior.result",
    "Priors": "priors",
    "RaoYu": "models",
    "TwoFold": "models",
    "fit": "posterior.fitting",
    "load": "posterior.saving",
    "pymc_model": "posterior.fitting",
    "suggest_shift": "diagnostics",
}

__all__ = [
    "Benchmark",
    "Estimates",
    "EstimationWarning",
    "FayHerriot",
    "File",
    "InputError",
    "Multivariate",
    "NestedError",
    "Population",
    "Posterior",
    "Priors",
    "RaoYu",
    "TwoFold",
    "datasets",
    "fit",
    "indicators",
    "load",
    "priors",
    "pymc_model",
    "suggest_shift",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"bayessae.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"bayessae.{name}")
    if name == "__version__":
        return import_module("importlib.metadata").version("bayessae")
    raise AttributeError(f"module 'bayessae' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
