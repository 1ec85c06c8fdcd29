"""Surveys with replicate weights, as each method and each office would make them."""

import numpy as np
import pandas as pd
from scipy.linalg import hadamard

import bayessae

# The method and further arguments that declare each kind of columns.
DECLARED = {
    "brr": ("brr", {}),
    "fay 0.3": ("fay", {"rho": 0.3}),
    "fay 0.5": ("fay", {"rho": 0.5}),
    "sdr": ("sdr", {}),
    "bootstrap": ("bootstrap", {}),
    "mean bootstrap": ("bootstrap", {"scale": 25 / 100}),
    "jk1": ("jk1", {}),
    "jkn": ("jkn", {"rscales": 0.5}),
    "jk2": ("jkn", {"rscales": 1}),
}


def _factors(kind, strata, rng):
    """(PSUs, replicates), for two PSUs in each stratum."""
    stratum, side = np.divmod(np.arange(2 * strata), 2)
    signs, own = hadamard(1 << (strata + 1).bit_length()), np.eye(2 * strata)
    halves = signs[1 + stratum] * (2 * side - 1)[:, None]
    if kind == "brr" or kind.startswith("fay"):
        return 1 + (1 - DECLARED[kind][1].get("rho", 0)) * halves
    if kind == "sdr":
        signs = hadamard(2 * len(signs))[1:]
        return 1 + 2**-1.5 * (signs[: 2 * strata] - signs[1 : 2 * strata + 1])
    if kind.endswith("bootstrap"):
        picks = rng.integers(2, size=(strata, 100, 25 if kind == "mean bootstrap" else 1))
        return 2 * (picks[stratum] == side[:, None, None]).mean(axis=2)
    if kind == "jk1":
        return (1 - own) * len(own) / (len(own) - 1)
    paired = 1 - own + own[np.arange(len(own)) ^ 1]
    return paired if kind == "jkn" else paired[:, ::2]


def replicated(kind, seed=0, strata=30, size=12, *, calibrated=False, rounded=False, drawn=0):
    """`drawn` is the share of PSUs drawn, for all strata or for each. The columns are r1, r2..."""
    rng = np.random.default_rng(seed)
    psu = np.arange(2 * strata).repeat(size)
    weight, (age, sex) = rng.lognormal(4.5, 0.5, len(psu)), rng.integers(4, size=(2, len(psu)))
    undrawn = 1 - np.broadcast_to(drawn, strata)[psu // 2, None]
    values = weight[:, None] * (1 + np.sqrt(undrawn) * (_factors(kind, strata, rng)[psu] - 1))
    for cells in (age, sex % 2) * 3 * calibrated:  # Raking.
        member = np.eye(4)[:, : cells.max() + 1][cells]
        values *= (weight @ member / (values.T @ member)).T[cells]
    if rounded:
        weight, values = weight.round(), values.round()
    y = 100 + rng.normal(0, 10, 2 * strata)[psu] + rng.normal(0, 20, len(psu))
    survey = pd.DataFrame({"stratum": psu // 2, "psu": psu, "area": psu // 4, "w": weight, "y": y})
    return survey.join(pd.DataFrame(values, columns=1 + np.arange(values.shape[1])).add_prefix("r"))


def declared_as(kind, survey, columns="r*", **changes):
    method, further = DECLARED[kind]
    if "rscales" in further:
        further = {"rscales": [further["rscales"]] * survey.filter(regex=r"^r\d").shape[1]}
    return bayessae.ReplicateWeights(columns, method, **further | changes)


def model_with(survey, replicates):
    return bayessae.NestedError(
        "y ~ 1", survey, area="area", weights="w", replicate_weights=replicates
    )
