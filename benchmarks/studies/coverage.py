"""Coverage studies, through the public interface."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

import bayessae
from benchmarks.studies import SEED
from comparisons import Coverage, Frequentist, Scenario, coverage
from comparisons.study.designs import SIMULATED
from frequentist.options import MSES

EB = ("wald", "kubokawa", "corrected")


def run(scenario: Any, replicates: int = 2000, **options: Any) -> Coverage:
    study = coverage(scenario, replicates=replicates, seed=SEED, **options)
    assert not study.summary["failures"].any(), study.notes
    return study


def share(row: Any, name: str = "coverage", offset: float = 0) -> str:
    return f"{100 * (getattr(row, name) - offset):.1f} ± {100 * getattr(row, f'{name}_se'):.1f}"


def by_method(summary: pd.DataFrame) -> dict[str, str]:
    return {f"`{row.method}`": share(row) for row in summary.itertuples()}


def named() -> pd.DataFrame:
    rows = []
    for name in list(SIMULATED)[:6]:  # The others have a table of their own.
        summary = run(Scenario.named(name)).summary
        wald = summary.set_index("method").loc["wald"]
        rows += [
            {
                "Scenario": f"`{name}`" * (row.Index == 0),
                "Method": f"`{row.method}`",
                "Coverage (%)": share(row),
                "Truth below, above (%)": f"{100 * row.miss_below:.1f}, {100 * row.miss_above:.1f}",
                "Width": f"{row.width / wald.width:.2f}",
                "RMSE": f"{row.rmse / wald.rmse:.2f}",
                "Bias (%)": f"{100 * row.relative_bias:+.1f}",
                "Bias of MSE (%)": share(row, "mse_bias"),
                "On the boundary": row.boundary if row.method in EB else "",
            }
            for row in summary.itertuples()
        ]
    return pd.DataFrame(rows)


def medians() -> pd.DataFrame:
    methods = ("corrected", "bayes", "bayes-median")
    rows = []
    for areas, replicates in ((15, 10_000), (60, 2000)):
        scenario = Scenario.named("nested-lognormal", areas=areas)
        summary = run(scenario, replicates, methods=methods).summary
        rows += [
            {
                "Areas": areas if row.Index == 0 else "",
                "Method": f"`{row.method}`",
                "Bias (%)": share(row, "relative_bias"),
                "RMSE over EB's": f"{row.rmse / summary['rmse'][0]:.3f}",
            }
            for row in summary.itertuples()
        ]
    return pd.DataFrame(rows)


def small_variance() -> pd.DataFrame:
    rows = []
    for name, variance in (("fay-herriot", 0.3), ("nested-error", 0.2)):
        summary = run(
            Scenario.named(name, var_area=variance), methods=(*EB, "bootstrap", "bayes")
        ).summary
        cells = {
            f"`{r.method}`": f"{share(r)} ({r.width / summary['width'][0]:.2f})"
            for r in summary.itertuples()
        }
        rows.append(
            {
                "Scenario": f"`{name}`, σv² = {variance}",
                **cells,
                "On the boundary": summary["boundary"][0],
            }
        )
    return pd.DataFrame(rows)


def slow_methods() -> pd.DataFrame:
    methods = ("corrected", "bootstrap", "bayes", "bayes-pymc")
    return pd.DataFrame(
        {
            "Scenario": f"`{name}`",
            **by_method(run(Scenario.named(name), 500, methods=methods).summary),
        }
        for name in ("fay-herriot", "nested-error", "nested-lognormal")
    )


def schools() -> pd.DataFrame:
    rows = []
    for label, options in (
        ("Nested error", {"ignore_clusters": True}),
        ("Two-fold", {}),
        (
            "Two-fold with `log(district_size)`",
            {"formula": "log(enroll) ~ stype + meals + log(district_size)"},
        ),
    ):
        study = run(Scenario.named("schools", **options), 1000)
        poor = study.by_area.query("method == 'bayes' and coverage < 0.8").sort_values("coverage")
        rows.append(
            {
                "Model": label,
                **by_method(study.summary),
                "Bias of `bayes` (%)": f"{100 * study.summary['relative_bias'].iloc[-1]:+.1f}",
                "Counties that `bayes` covers under 80%": ", ".join(
                    f"{row.area}{'*' * (row.n == 0)} {row.coverage:.0%}"
                    for row in poor.itertuples()
                ),
            }
        )
    return pd.DataFrame(rows)


def more_areas() -> pd.DataFrame:
    rows = []
    for name in ("fay-herriot", "nested-error"):
        grid = Scenario.grid(name, areas=[10, 20, 40, 80])
        summary = run(grid, 5000, methods=("wald", "corrected")).summary
        for method, part in summary.groupby("method", sort=False):
            cells = {f"{row.areas} areas": share(row, offset=0.95) for row in part.itertuples()}
            rows.append({"Scenario": f"`{name}`", "Method": f"`{method}`", **cells})
    return pd.DataFrame(rows)


def indicators() -> pd.DataFrame:
    scenario, rows = Scenario.named("nested-lognormal"), []
    # 60% of the median, which is e.
    line = 0.6 * np.e
    poverty = [bayessae.indicators.poverty_rate(line), bayessae.indicators.poverty_gap(line)]
    for label, replicates, options in (
        ("Areas", 2000, {"indicators": poverty[0]}),
        ("Country", 2000, {"by": "all"}),
        ("Areas", 200, {"indicators": [poverty[1], "median", "gini"]}),
    ):
        methods = {"EB": Frequentist(simulations=25), "bayes": "bayes"}
        summary = run(scenario, replicates, methods=methods, **options).summary
        if "indicator" not in summary:
            summary = summary.assign(indicator="mean" if "by" in options else "poverty_rate")
        for name, part in summary.groupby("indicator", sort=False):
            cells = dict(
                zip(("Empirical best", "Posterior"), map(share, part.itertuples()), strict=True)
            )
            rows.append(
                {"Of": label, "Indicator": f"`{name}`", "Replicates": f"{replicates:,}", **cells}
            )
    return pd.DataFrame(rows)


def not_normal() -> pd.DataFrame:
    rows = []
    for part in ("effects", "errors"):
        for kind in ("skewed", "heavy-tailed"):
            study = run(
                Scenario.named("nested-lognormal", **{part: kind}),
                1000,
                methods=("wald", "corrected", "bayes"),
            )
            rows.append({"Departure": f"{kind.capitalize()} {part}", **by_method(study.summary)})
    return pd.DataFrame(rows)


def sixteen() -> pd.DataFrame:
    values, rows = [0.05, 0.1, 0.15, 0.2], []
    methods = {name: Frequentist(mse=name, interval="wald", replicates=40) for name in MSES}
    for scenario in Scenario.grid("two-fold-lognormal", var_cluster=values, var_area=values):
        many = run(scenario, 1000, methods=["corrected"])
        true = many.by_area["rmse"].to_numpy() ** 2
        estimated = run(scenario, 100, methods=methods)._parts[0].block.values[:, :, 1]
        ratios = (estimated / true).mean(axis=2)
        cells = {
            f"`{name}`": f"{mean:.2f} ± {se:.2f}"
            for name, mean, se in zip(
                MSES, ratios.mean(axis=0), ratios.std(axis=0, ddof=1) / 10, strict=True
            )
        }
        labels = dict(zip(("σu²", "σv²"), scenario.overrides.values(), strict=True))
        covered = share(next(many.summary.itertuples()))
        rows.append(
            {
                **labels,
                "True RMSE": f"{np.sqrt(true).mean():.1f}",
                **cells,
                "`corrected` covers (%)": covered,
            }
        )
    return pd.DataFrame(rows)
