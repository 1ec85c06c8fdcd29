"""Surveys of a 0/1 response from easy to extreme, and their likelihood as a sum on a grid."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz
from scipy.special import expit, ive, log_expit, logit

import bayessae

_STEP = 0.05
EFFECTS = _STEP * np.arange(-500, 501)


class Setting(NamedTuple):
    seed: int = 0
    areas: int = 20
    clusters: int = 4  # Sampled in each area.
    size: int = 30  # Of a cluster's sample, on average.
    rate: float = 0.05
    group_share: float = 0.04
    group_rate: float = 0.4
    slope: float = 0.0  # Of a skewed covariate.
    sd_area: float = 0.4
    sd_cluster: float | None = None  # None for the nested error model.
    design: str = "plain"

    @classmethod
    def at_random(cls, seed):
        rng = np.random.default_rng(seed)
        choices = (
            [6, 15, 40],
            [2, 4],
            [3, 10, 40, 200],
            [0.003, 0.02, 0.1, 0.5, 0.9, 0.99],
            [0.005, 0.02, 0.05, 0.3],
            [0.01, 0.4, 0.9, 0.99],
            [0, 0.3, -1.5],
            [0, 0.1, 0.4, 1, 2, 3],
            [None, None, None, None, 0, 0.4, 1, 2.5],
            ["plain", "plain", "weights", "trials", "context"],
        )
        return cls(seed, *(options[rng.integers(len(options))] for options in choices))

    def survey(self):
        rng, count = np.random.default_rng([1, self.seed]), self.areas * self.clusters
        cluster = np.arange(count).repeat(1 + rng.geometric(1 / (self.size - 1), count))
        area, group = cluster // self.clusters, rng.random(len(cluster)) < self.group_share
        group[:2] = True
        x = rng.lognormal(0, 1, len(area)).round()
        log_odds = logit(np.where(group, self.group_rate, self.rate)) + self.slope * (x - 1)
        log_odds += rng.normal(0, self.sd_area, self.areas)[area]
        log_odds += rng.normal(0, self.sd_cluster or 0, count)[cluster]
        y, weight = rng.random(len(area)) < expit(log_odds), rng.lognormal(3, 0.7, len(area))
        columns = {"area": area, "cluster": cluster, "group": 1 * group, "x": x, "y": 1 * y}
        return pd.DataFrame(columns | {"weight": weight})

    def model_and_census(self):
        """The census has the survey's covariates twenty times, and an unsampled area."""
        survey, keys = self.survey(), ["area", "cluster", "group", "x"]
        cells = survey.groupby(keys, as_index=False).agg(y=("y", "sum"), n=("y", "size"))
        counts = pd.concat([cells, cells.query("area == 0").assign(area=self.areas)])
        counts = counts[keys].assign(people=20 * counts["n"])
        census = bayessae.Population(counts, count="people", sample="unlinked")
        roles = {"weights": {"weights": "weight"}, "trials": {"trials": "n"}}.get(self.design, {})
        kind = bayessae.NestedError
        if self.sd_cluster is not None:
            kind, roles = bayessae.TwoFold, roles | {"cluster": "cluster"}
        data = cells if self.design == "trials" else survey
        model = kind("logit(y) ~ group + x", data, area="area", **roles)
        return model.with_context(census) if self.design == "context" else model, census


def _normal(variance):
    """Its chances of moving 0, 1, 2... steps. Below a step, Bessel's keep the variance right."""
    steps, spread = np.arange(len(EFFECTS)), variance / _STEP**2
    if spread < 1:
        return ive(steps, spread)
    return np.exp(-(steps**2) / (2 * spread)) / np.sqrt(2 * np.pi * spread)


class GridLikelihood:
    """Of a model without context. Each unit counts for its power."""

    def __init__(self, model):
        survey = model.survey
        units = pd.DataFrame(np.column_stack([survey.group, survey.y, survey.x]))
        cells = pd.Series(model.logistic.powers).groupby([units[k] for k in units]).sum()
        keys = np.array(cells.index.tolist())
        self._sign, self._x = 2 * keys[:, 1:2] - 1, keys[:, 2:]
        self._in_group = (keys[:, 0] == np.unique(keys[:, 0])[:, None]) * cells.to_numpy()
        self._in_area = 1.0 * (survey.group_area == np.unique(survey.group_area)[:, None])

    def __call__(self, parameters):
        """Of β, the areas' variance and any clusters' variance."""
        beta, (var_area, *var_cluster) = np.split(parameters, [self._x.shape[1]])
        logs = self._in_group @ log_expit(self._sign * ((self._x @ beta)[:, None] + EFFECTS))
        if var_cluster:
            top = logs.max(axis=1, keepdims=True)
            logs = top + np.log(np.exp(logs - top) @ toeplitz(_normal(*var_cluster)) + 1e-300)
        logs = self._in_area @ logs
        prior = _normal(var_area)[np.abs(np.arange(len(EFFECTS)) - len(EFFECTS) // 2)]
        top = logs.max(axis=1, keepdims=True)
        return (top[:, 0] + np.log(np.exp(logs - top) @ prior)).sum()
