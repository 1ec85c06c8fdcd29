"""`bayessae estimate`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from bayessae.errors import InputError, check_choice, listing, warn
from comparisons.cli.options import Inputs, Text, option, with_inputs

_METHODS = {"both": ("frequentist", "bayes"), "bayes": ("bayes",), "frequentist": ("frequentist",)}
_OPTIONAL_OUTPUTS = ("posterior.nc", "estimates.xlsx")


@with_inputs
def estimate(
    sample: Annotated[Path, typer.Argument(help="The survey.", metavar="SAMPLE")],
    *,
    inputs: Inputs,
    method: Annotated[str, option("both, bayes or frequentist.", "NAME")] = "both",
    engine: Annotated[str, option("pymc, or exact for quadrature.", "NAME")] = "pymc",
    draws: Annotated[int, option("Posterior draws in each chain.", "N")] = 1000,
    chains: Annotated[int, option("Chains.", "N")] = 4,
    interval: Annotated[
        str, option("corrected, kubokawa, wald or bootstrap.", "NAME")
    ] = "corrected",
    replicates: Annotated[int, option("Of a bootstrap.", "N")] = 500,
    benchmark: Annotated[
        Text, option("A published national mean, or a file of regional ones.", "VALUE|FILE")
    ] = None,
    map: Annotated[Path | None, option("A GeoJSON file, for maps in the report.", "FILE")] = None,
    map_key: Annotated[Text, option("The map's property that names the areas.", "NAME")] = None,
    out: Annotated[Path, option("The folder for the results.", "DIR")] = Path("results"),
) -> None:
    """Estimate every area, and write a table, a report and a record of the run."""
    own = {name: value for name, value in locals().items() if name != "inputs"}
    from bayessae import seeds
    from bayessae.posterior.draws import ENGINES
    from bayessae.prediction.request import Request
    from comparisons.cli import building, outputs
    from comparisons.report.maps import Shapes
    from comparisons.side_by_side import compare

    check_choice("--method", method, _METHODS)
    check_choice("--engine", engine, ENGINES)
    if map_key and not map:
        raise InputError("--map-key cannot be used without --map.")
    options = {**vars(inputs), **own, "seed": seeds.resolve(inputs.seed)}
    model, population = building.model_of(sample, inputs), building.population_of(inputs)
    indicators = building.indicators_of(inputs)
    published = None if benchmark is None else building.benchmark_of(benchmark, model)
    shapes = None if map is None else Shapes(map, map_key)
    if shapes is not None:
        # A map that does not fit should say so now, and not after the sampling.
        areas = Request(model, population, indicators, inputs.by, published).target.keys["area"]
        shapes.match(areas.drop_duplicates().tolist())
    files = [
        sample,
        inputs.population,
        map,
        Path(benchmark) if benchmark and Path(benchmark).exists() else None,
    ]

    with outputs.staged(out, files) as folder:
        comparison = compare(
            model,
            population,
            weights=inputs.weights,
            engine=engine,
            seed=options["seed"],
            methods=("direct", *_METHODS[method]),
            level=inputs.level,
            indicators=indicators,
            by=inputs.by,
            benchmark=published,
            method=inputs.estimator,
            mse=inputs.mse or "analytic",
            interval=interval,
            bias_correction=inputs.bias_correction,
            replicates=replicates,
            jobs=inputs.jobs,
            priors=building.priors_of(inputs),
            draws=draws,
            chains=chains,
        )
        outputs.write_comparison(
            comparison, folder, outputs.command_line("estimate", options), shapes
        )
        outputs.write_record(folder, "estimate", options, outputs.checksums(*files))
        written = sorted(path.name for path in folder.iterdir())
    outputs.show(comparison)
    if comparison.posterior is not None:
        print(
            "\nPriors:", *(f"{k}: {v}" for k, v in comparison.posterior.priors.items()), sep="\n  "
        )
    if stale := [
        name for name in _OPTIONAL_OUTPUTS if name not in written and (out / name).exists()
    ]:
        warn(f"{listing(stale)} in {out} is from an earlier run, and does not belong to this one.")
    print(f"\nWrote {', '.join(written)} to {out}.")
