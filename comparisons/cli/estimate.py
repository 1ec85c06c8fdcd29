"""`bayessae estimate`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

from bayessae.errors import InputError, check_choice, listing, warn
from comparisons.cli.options import Inputs, Text, Verbatim, option, recorded, with_options

_METHODS = {"both": ("frequentist", "bayes"), "bayes": ("bayes",), "frequentist": ("frequentist",)}
_OPTIONAL_OUTPUTS = ("posterior.nc", "estimates.xlsx")


@with_options(
    *("by", "level", "seed", "method", "mse", "interval", "bias_correction", "replicates"),
    *("simulations", "engine", "draws", "chains", "robust", "weighted", "jobs"),
)
def estimate(
    sample: Annotated[Path, typer.Argument(help="The survey.", metavar="SAMPLE")],
    *,
    inputs: Inputs,
    options: dict[str, Any],
    method: Annotated[str, option("both, bayes or frequentist.", "NAME")] = "both",
    benchmark: Annotated[
        Text, option("A published national mean, or a file of regional ones.", "VALUE|FILE")
    ] = None,
    map: Annotated[Path | None, option("A GeoJSON file, for maps in the report.", "FILE")] = None,
    map_key: Annotated[Text, option("The map's property that names the areas.", "NAME")] = None,
    out: Annotated[Path, option("The folder for the results.", "DIR")] = Path("results"),
    verbatim_labels: Verbatim = False,
) -> None:
    """Estimate every area, and write a table, a report and a record of the run."""
    own = {name: value for name, value in locals().items() if name not in ("inputs", "options")}
    from bayessae.numerics import seeds
    from bayessae.posterior.options import Sampling
    from bayessae.prediction.options import Question
    from bayessae.prediction.request import Request
    from comparisons.cli import building, outputs
    from comparisons.report.maps import Shapes
    from comparisons.side_by_side import compare

    check_choice("--method", method, _METHODS)
    Sampling.of(options)
    if map_key and not map:
        raise InputError("--map-key cannot be used without --map.")
    options["seed"] = seeds.resolve(options["seed"])
    record = {**vars(inputs), "area": building.area_of(inputs), **recorded(options), **own}
    model, population = (
        building.model_of(sample, inputs, weighs=options["robust"] or options["weighted"]),
        building.population_of(inputs),
    )
    options["indicators"] = building.indicators_of(inputs)
    options["benchmark"] = None if benchmark is None else building.benchmark_of(benchmark, model)
    shapes = None if map is None else Shapes(map, map_key)
    if shapes is not None:
        # A map that does not fit should say so now, and not after the sampling.
        areas = Request(model, population, Question.of(options)).target.keys["area"]
        shapes.match(areas.drop_duplicates().tolist())
    files = [
        sample,
        inputs.population,
        inputs.covariates,
        map,
        Path(benchmark) if benchmark and Path(benchmark).exists() else None,
    ]

    with outputs.staged(out, files) as folder:
        comparison = compare(
            model,
            population,
            weights=inputs.weights,
            methods=("direct", *_METHODS[method]),
            priors=building.priors_of(inputs),
            **options,
        )
        outputs.write_comparison(
            comparison,
            folder,
            outputs.command_line("estimate", record),
            shapes,
            verbatim=verbatim_labels,
        )
        outputs.write_record(folder, "estimate", record, outputs.checksums(*files))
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
