"""The options of a frequentist fit and of its predictions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from bayessae.data.limits import MAX_DRAWN_VALUES, MAX_REPETITIONS
from bayessae.errors import InputError, check_count, check_flag
from bayessae.runtime.options import Options, option

BOOTSTRAPS = ("bootstrap", "bootstrap-corrected", "double-bootstrap", "double-bootstrap-corrected")
MSES = ("analytic", "naive", *BOOTSTRAPS)


@dataclass(frozen=True, kw_only=True)
class Estimation(Options):
    """How the parameters are estimated."""

    method: str = option(
        "reml",
        "The estimator of the variances: reml or ml; or adjusted-reml or adjusted-reml-yl, which "
        "never give an area variance of zero. Also prasad-rao for the nested error and "
        "Fay-Herriot models, and fay-herriot or fay-herriot-modified for the latter. A "
        "logistic model is always fitted by ml.",
    )
    weighted: bool = option(
        False,
        "Fit the nested error model with the survey's weights: the pseudo-EB of the World Bank's "
        "guidelines. Its errors come from the bootstrap.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("weighted", self.weighted)


@dataclass(frozen=True, kw_only=True)
class Inference(Options):
    """How empirical best estimates get their mean squared errors and intervals."""

    mse: str = option("analytic", "The estimator of a mean's squared error.", choices=MSES)
    interval: str = option(
        "corrected",
        "The kind of interval for an empirical best mean.",
        choices=("corrected", "kubokawa", "wald", "bootstrap"),
    )
    bias_correction: str = option(
        "full",
        "The correction of empirical best means of a transformed response, such as a log.",
        choices=("full", "published", "none"),
    )
    replicates: int = option(
        500,
        "The number of bootstrap replicates. Under logit(y), the default errors take four "
        "draws for each.",
    )
    simulations: int = option(
        100, "The populations simulated for an empirical best quantile, Gini or own indicator."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_choices(Inference)
        check_count("replicates", self.replicates, 2, MAX_REPETITIONS)
        check_count("simulations", self.simulations, 1, MAX_REPETITIONS)
        populations = int(self.replicates) * int(self.simulations)
        check_count("replicates × simulations", populations, 2, MAX_DRAWN_VALUES)

    def for_pseudo_eb(self) -> Inference:
        """It has no analytic MSE, so the bootstrap stands in for the defaults.

        It is published without a bias correction, and offices expect its numbers.
        """
        has_mse = self.mse in ("analytic", "bootstrap", "double-bootstrap")
        if not has_mse or self.interval == "kubokawa":
            raise InputError(
                "With weighted=True, mse must be 'bootstrap' or 'double-bootstrap', and interval "
                "'bootstrap' or 'wald'."
            )
        mse = "bootstrap" if self.mse == "analytic" else self.mse
        interval = "bootstrap" if self.interval == "corrected" else self.interval
        return Inference.of(
            vars(self) | {"mse": mse, "interval": interval, "bias_correction": "none"}
        )


class Settings(NamedTuple):
    """All that a prediction needs beside its fit and its target."""

    inference: Inference
    level: float
    seed: int
