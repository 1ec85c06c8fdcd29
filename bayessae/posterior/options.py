"""The options of a Bayesian fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from bayessae.errors import check_count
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

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_choices(Sampling)
        check_count("draws", self.draws, 10)
        check_count("chains", self.chains, 1)
