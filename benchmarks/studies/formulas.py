"""The MSE formulas against simulation of what they define, with every unit simulated."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import bayessae
import frequentist
from bayessae.numerics.arrays import diagonal, outer
from benchmarks.studies import SEED
from comparisons import Scenario
from frequentist import mse
from frequentist.parameters import at_theta
from tests.support.monte_carlo import Simulation

_BATCH = 250
_FARMS = [f"{name} ~ land + crops + cattle + sheep" for name in ("equity", "costs", "receipts")]


def at_truth(model: Any, beta: Any, theta: Any) -> frequentist.Fit:
    """A fit that holds the true parameters."""
    statistics = model.likelihood.statistics(model.survey.y[None])
    fitted = at_theta(model, statistics, np.array([theta], dtype=float), "reml", np.array([True]))
    fitted.beta[0] = beta
    return frequentist.Fit(model, "reml", (), fitted)


def batches(fit: frequentist.Fit, population: Any, replicates: int) -> Iterator[Simulation]:
    for batch in range(replicates // _BATCH):
        yield Simulation(fit, population, _BATCH, seed=[SEED, batch])


def of_scenario(scenario: Scenario, replicates: int) -> Iterator[Simulation]:
    world = scenario._world
    return batches(at_truth(world.truth, world.beta, world.theta), world.population, replicates)


def mean_and_error(values: Any, digits: int = 3) -> str:
    values = np.concatenate(values) if isinstance(values, list) else values
    return f"{values.mean():.{digits}f} ± {values.std(ddof=1) / np.sqrt(len(values)):.{digits}f}"


def ratio_over_areas(estimated: np.ndarray, squares: np.ndarray) -> str:
    """The mean over areas of estimated over simulated MSE, from arrays (replicates, areas)."""
    true = squares.mean(axis=0)
    ratios = estimated.mean(axis=0) / true
    return mean_and_error((ratios + (estimated - ratios * squares) / true).mean(axis=1))


def errors_and_estimates(
    runs: Iterator[Simulation], method: str = "reml"
) -> tuple[np.ndarray, ...]:
    """Products of errors and analytic MSE matrices, (replicates, areas, r, r); and parameters."""
    found = []
    for run in runs:
        one = run.empirical(method)
        parameters = np.hstack([one.fitted.beta, one.fitted.theta])
        found.append((outer(one.means - run.truth), mse.analytic(one, mse.terms(one)), parameters))
    return tuple(np.concatenate(part) for part in zip(*found, strict=True))


def orders() -> pd.DataFrame:
    uneven = {"clusters": 8, "size": 15, "sampled_clusters": (0, 1, 2, 4, 8), "n": (1, 2, 3, 6, 10)}
    uneven |= {"var_area": 0.1, "var_error": 0.3, "beta": (6, 0.3, -0.5)}
    rows = []
    for label, options in (
        ("The paper's, balanced", {}),
        ("Unbalanced, 30 areas", uneven),
        ("Unbalanced, 100 areas", uneven | {"areas": 100}),
    ):
        first, second = [], []
        for run in of_scenario(Scenario.named("two-fold-lognormal", **options), 4000):
            best = run.best()
            m1, m2 = (diagonal(order(best))[0] for order in (mse.first_order, mse.second_order))
            first.append(((best.means - run.truth) ** 2 / m1).mean(axis=(1, 2)))
            second.append(
                ((run.empirical(correction="none").means - best.means) ** 2 / m2).mean(axis=(1, 2))
            )
        rows.append([label, mean_and_error(first), mean_and_error(second)])
    return pd.DataFrame(rows, columns=["Design", "Simulated / M1", "Simulated / M2"])


def two_fold() -> pd.DataFrame:
    scenario = Scenario.named("two-fold-lognormal")
    squares, estimated, parameters = errors_and_estimates(of_scenario(scenario, 4000))
    names = ["β0", "β1", "β2", "σv²", "σu²", "σe²"]
    truth = np.r_[scenario._world.beta, scenario._world.theta]
    rows = [
        [name, f"{true:g}", mean_and_error(found, 5)]
        for name, true, found in zip(names, truth, parameters.T, strict=True)
    ]
    rows.append(
        [
            "Analytic / simulated MSE",
            "1",
            ratio_over_areas(estimated[..., 0, 0], squares[..., 0, 0]),
        ]
    )
    return pd.DataFrame(rows, columns=["Quantity", "True", "Mean estimate"])


def _farm_fit(
    covariance: str, variances: dict[str, Any], *, log: bool
) -> tuple[frequentist.Fit, Any]:
    world = Scenario.named("multivariate")._world
    formulas = world.truth.formulas if log else _FARMS
    model = bayessae.Multivariate(formulas, world.truth.data, area="area", covariance=covariance)
    theta = model.variances.from_named(variances) if variances else world.theta
    return at_truth(model, world.beta, theta), world.population


def farms() -> pd.DataFrame:
    fit, population = _farm_fit("shared", {}, log=False)
    squares, estimated, _ = errors_and_estimates(batches(fit, population, 2000), "ml")
    gap, target = 1000 * (estimated - squares), Simulation(fit, population, 1).target
    columns = {
        "Region": target.keys["area"],
        "n": target.sampled,
        "Weight": (target.size / target.size.sum()).round(3),
    }
    columns["True MSE"] = np.char.mod("%.1f", 1000 * squares[:, :, 0, 0].mean(axis=0))
    for i, j in zip(*np.triu_indices(3), strict=True):
        columns[f"A{i + 1}{j + 1}"] = np.char.mod("%+.2f", gap[:, :, i, j].mean(axis=0))
    columns["±"] = np.char.mod("%.2f", gap[:, :, 0, 0].std(axis=0) / np.sqrt(len(gap)))
    return pd.DataFrame(columns).astype(str)


def _correlated(sds: list[float], correlation: Any) -> np.ndarray:
    return np.outer(sds, sds) * np.where(np.eye(len(sds)), 1, correlation)


def matrices() -> pd.DataFrame:
    signs = np.array([[1, 0.5, -0.3], [0.5, 1, 0.1], [-0.3, 0.1, 1]])
    free = {
        "area_cov": _correlated([0.3, 0.2, 0.4], signs),
        "error_cov": _correlated([0.7, 0.5, 0.6], 0.5),
    }
    rows = []
    for covariance, variances in (("shared", {}), ("unstructured", free)):
        for log in (False, True):
            squares, estimated, _ = errors_and_estimates(
                batches(*_farm_fit(covariance, variances, log=log), 10_000)
            )
            true, found = (
                m.mean(axis=0) / outer(np.sqrt(diagonal(m.mean(axis=0))))
                for m in (squares, estimated)
            )
            gaps = np.abs(found - true)[:, *np.triu_indices(3, 1)]
            ratios = [ratio_over_areas(estimated[..., k, k], squares[..., k, k]) for k in range(3)]
            rows.append(
                [
                    f"`{covariance}`",
                    "log" if log else "linear",
                    *ratios,
                    f"{gaps.mean():.3f}",
                    f"{gaps.max():.3f}",
                ]
            )
    columns = [
        "Form",
        "Responses",
        "MSE ratio, first",
        "Second",
        "Third",
        "Correlations: mean gap",
        "Largest gap",
    ]
    return pd.DataFrame(rows, columns=columns)


def joint() -> pd.DataFrame:
    rng, rows = np.random.default_rng(SEED), []
    census = pd.DataFrame(rng.normal(size=(6000, 3)), columns=["x", "y", "w"]).assign(
        area=np.arange(6000) // 100
    )
    sample, population = census[census.index % 100 < 4], bayessae.Population(census)
    together = bayessae.Multivariate(["y ~ x", "w ~ x"], sample, area="area")
    alone = bayessae.NestedError("y ~ x", sample, area="area")
    order = pd.Index(together.survey.rows).get_indexer(alone.survey.rows)
    for between, within in ((0, 0), (0.8, 0.8), (0.8, 0.4), (0.8, 0), (0, 0.8), (0.8, -0.5)):
        variances = {
            "area_cov": _correlated([0.5, 0.5], between),
            "error_cov": _correlated([1, 1], within),
        }
        fit = at_truth(together, [0, 1, 0, 1], together.variances.from_named(variances))
        squares = []
        for run in batches(fit, population, 1000):
            separate = Simulation(at_truth(alone, [0, 1], [0.25, 1]), census, _BATCH)
            separate.y = run.y[:, order, :1]
            squares.append(
                [
                    ((one.empirical().means - run.truth)[..., 0] ** 2).mean(axis=1)
                    for one in (run, separate)
                ]
            )
        both, single = np.hstack(squares)
        ratio = both.mean() / single.mean()
        saved = 100 * (
            1 - np.sqrt(ratio) - (both - ratio * single) / (2 * np.sqrt(ratio) * single.mean())
        )
        rows.append([f"{between:g}", f"{within:g}", mean_and_error(saved, 1)])
    return pd.DataFrame(
        rows, columns=["Correlation of area effects", "Of errors", "RMSE saved (%)"]
    )


def no_estimate() -> pd.DataFrame:
    rows = []
    for name, options in (("fay-herriot", {"areas": 50}), ("rao-yu", {})):
        world = Scenario.named(name, **options)._world
        data = world.truth.data
        blank = (data["area"] % 5 == 0) | (data.index % 11 == 0) * ("year" in data)
        model = type(world.truth)(
            data=data.assign(y=data["y"].mask(blank)), **world.truth.arguments
        )
        row = [f"`{name}`, {blank.sum()} of {len(data)} rows blank"]
        for method in ("reml", "ml"):
            squares, estimated, _ = errors_and_estimates(
                batches(at_truth(model, world.beta, world.theta), None, 5000), method
            )
            row.append(ratio_over_areas(estimated[:, blank, 0, 0], squares[:, blank, 0, 0]))
        rows.append(row)
    return pd.DataFrame(rows, columns=["Design", "REML", "ML"])
