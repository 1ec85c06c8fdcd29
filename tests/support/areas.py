"""Area-level data with neighbours, and with several responses."""

import numpy as np
import pandas as pd

import bayessae


def lattice(side=6, *, rho=0.6, seed=0, log=False):
    """A grid cut in two, and an island. Every seventh area has no estimate. Also returns W."""
    rng, count = np.random.default_rng(seed), side * side + 1
    places = np.r_[np.indices((side, side)).reshape(2, -1).T, [[-5, -5]]]
    places[places[:, 0] >= side - 2, 0] += 1
    adjacent = np.abs(places[:, None] - places).sum(axis=2) == 1
    w = adjacent / np.maximum(adjacent.sum(axis=1, keepdims=True), 1)
    labels = np.array([f"a{i:03}" for i in range(count)])
    data = pd.DataFrame(
        {"area": labels, "x": rng.normal(size=count), "d": rng.uniform(0.03, 0.2, count)}
    )
    effects = np.linalg.solve(np.eye(count) - rho * w, rng.normal(0, 0.4, count))
    data["y"] = 1 + 0.5 * data["x"] + effects + rng.normal(0, np.sqrt(data["d"]))
    data = data.assign(size=rng.integers(50, 500, count), region=np.arange(count) // 13)
    if log:
        data = data.assign(y=np.exp(data["y"]), d=data["d"] * np.exp(2 * data["y"]))
    data.loc[3::7, "y"] = np.nan
    return data, pd.DataFrame(labels[np.argwhere(np.triu(adjacent))], columns=["from", "to"]), w


def spatial(data, pairs, left="y"):
    return bayessae.SpatialFayHerriot(
        f"{left} ~ x", data, area="area", variance="d", size="size", neighbours=pairs
    )


COVARIANCE = [["d_a", "d_ab"], ["d_ab", "d_b"]]


def two_responses(count=30, seed=0):
    """Some areas lack a, some b, and the first both."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"area": np.arange(count), "x": rng.normal(size=count), "size": 100})
    data["d_a"], data["d_b"] = rng.uniform(0.2, 1, (2, count))
    data["d_ab"] = rng.uniform(-0.2, 0.6, count) * np.sqrt(data["d_a"] * data["d_b"])
    effects = rng.multivariate_normal([0, 0], [[1.5, 0.7], [0.7, 1]], count, method="cholesky")
    errors = np.linalg.cholesky(
        data[np.ravel(COVARIANCE)].to_numpy().reshape(-1, 2, 2)
    ) @ rng.normal(size=(count, 2, 1))
    data[["a", "b"]] = [10, 8] + np.outer(data["x"], [1, 0]) + effects + errors[..., 0]
    data.loc[::7, ["a", "d_a", "d_ab"]] = np.nan
    data.loc[::5, ["b", "d_b", "d_ab"]] = np.nan
    return data


def joint(data, formulas=("a ~ x", "b ~ 1")):
    return bayessae.MultivariateFayHerriot(
        list(formulas), data, area="area", covariance=COVARIANCE, size="size"
    )
