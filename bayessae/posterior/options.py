"""The options of a Bayesian fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from bayessae.data.limits import MAX_CHAINS, MAX_DRAWS, MAX_REPETITIONS
from bayessae.errors import InputError, check_count
from bayessae.runtime.options import Options, option

if TYPE_CHECKING:
    from bayessae.priors import Priors

ENGINES = ("pymc", "exact")


@dataclass(frozen=True, kw_only=True)
class Sampling(Options):
    """How the posterior is drawn."""

    engine: str = option(
        "pymc",
        "How the posterior's variances are drawn: by NUTS in PyMC, or exactly from a grid.",
        choices=ENGINES,
    )
    priors: Priors | Mapping[str, Any] | None = option(
        None, "The priors that differ from the defaults, as Priors or as a dictionary."
    )
    draws: int = option(1000, "The number of posterior draws in each chain.")
    chains: int = option(4, "The number of chains of posterior draws.")
    tune: int = option(400, "The number of steps that tune NUTS before each chain's draws.")
    target_accept: float = option(
        0.9,
        "The share of its proposals that NUTS is tuned to accept. Raise it against divergences.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_choices(Sampling)
        check_count("draws", self.draws, 10)
        check_count("chains", self.chains, 1, MAX_CHAINS)
        check_count("draws × chains", int(self.draws) * int(self.chains), 10, MAX_DRAWS)
        check_count("tune", self.tune, 1, MAX_REPETITIONS)
        if not (isinstance(self.target_accept, float) and 0 < self.target_accept < 1):
            raise InputError(
                "target_accept must be a fraction between 0 and 1, such as 0.95, not "
                f"{self.target_accept!r}."
            )
        is_tuned = (self.tune, self.target_accept) != (Sampling.tune, Sampling.target_accept)
        if is_tuned and self.engine == "exact":
            raise InputError(
                "tune and target_accept are settings of NUTS, which engine='exact' does not use. "
                "Leave them out."
            )


@dataclass(frozen=True, kw_only=True)
class Point(Options):
    """Which single number stands for a posterior."""

    point: str = option(
        "mean",
        "What a posterior's estimate is. With few areas and a log response, its mean runs high.",
        choices=("mean", "median"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_choices(Point)
