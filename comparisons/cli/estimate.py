"""`bayessae estimate`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

from bayessae.errors import InputError, Rank, check_choice, listing, warn
from bayessae.runtime.helper import standing_by
from comparisons.cli.inputs import Inputs, Sample, Text, Verbatim, option
from comparisons.cli.options import recorded, with_options
from comparisons.report.options import Heading

_METHODS = {"both": ("frequentist", "bayes"), "bayes": ("bayes",), "frequentist": ("frequentist",)}
_OPTIONAL_OUTPUTS = (
    "posterior.nc",
    "estimates.xlsx",
    "map.png",
    "map.svg",
    "map-*.png",
    "map-*.svg",
)


def _loading_pymc_beside(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def run(*, inputs: Inputs, options: dict[str, Any], method: str, **values: Any) -> None:
        samples = method != "frequentist" and options["engine"] == "pymc"
        # The spatial model first tabulates its likelihood, which takes far longer.
        pays = samples and options["jobs"] != 1 and inputs.neighbours is None
        with standing_by("bayessae.posterior.pymc_models", "nutpie") if pays else nullcontext():
            command(inputs=inputs, options=options, method=method, **values)

    return run


@with_options(
    *("by", "level", "seed", "method", "mse", "interval", "bias_correction", "replicates"),
    *("simulations", "engine", "draws", "chains", "tune", "target_accept", "point", "robust"),
    *("weighted", "subgroups", "jobs", "title", "source", "unit"),
)
@_loading_pymc_beside
def estimate(
    sample: Sample,
    *,
    inputs: Inputs,
    options: dict[str, Any],
    response: Annotated[
        Text,
        option(
            "In place of --formula: the survey's column to estimate. The model is then chosen from "
            "the data, with context and the correction of --robust, and its formula is printed.",
            "COL",
        ),
    ] = None,
    exclude: Annotated[
        list[str] | None,
        option("With --response: a column that must not be a covariate. Repeatable.", "COL"),
    ] = None,
    method: Annotated[
        str, option("How to fit the model: bayes, frequentist (empirical best), or both.", "NAME")
    ] = "both",
    benchmark: Annotated[
        Text,
        option(
            "A published national value for the estimates to add up to, or a file of regional "
            "ones.",
            "VALUE|FILE",
        ),
    ] = None,
    benchmark_indicator: Annotated[
        Text,
        option(
            "What --benchmark is of, such as poverty-rate, if there are several indicators.", "NAME"
        ),
    ] = None,
    map: Annotated[
        Path | None,
        option("The areas' shapes, for maps: GeoJSON, a shapefile or a GeoPackage.", "FILE"),
    ] = None,
    map_key: Annotated[
        Text, option("The property of the boundary file that names the areas.", "NAME")
    ] = None,
    map_sheet: Annotated[Text, option("The layer of --map, if it has several.", "NAME")] = None,
    out: Annotated[Path, option("The folder for the results.", "DIR")] = Path("results"),
    verbatim_labels: Verbatim = False,
) -> None:
    """Estimate every area, and write a table, a report and a record of the run."""
    own = {name: value for name, value in locals().items() if name not in ("inputs", "options")}
    from bayessae.data.boundaries import Boundaries
    from bayessae.data.files.options import File
    from bayessae.numerics import seeds
    from bayessae.posterior.options import Sampling
    from bayessae.request.options import Question
    from bayessae.request.request import Request
    from bayessae.results.display import Shown, as_text
    from comparisons.cli import building, choosing, outputs
    from comparisons.cli.checksums import summing_meanwhile
    from comparisons.side_by_side import compare

    check_choice("--method", method, _METHODS)
    Sampling.of(options)
    if map_key and not (map or inputs.neighbours):
        raise InputError("--map-key cannot be used without --map.")
    if map_sheet and not map:
        raise InputError("--map-sheet cannot be used without --map.")
    if benchmark_indicator and not benchmark:
        raise InputError("--benchmark-indicator cannot be used without --benchmark.")
    options["seed"] = seeds.resolve(options["seed"])
    record = recorded(inputs, options) | own
    heading = Heading(**{name: options.pop(name) for name in Heading.among(options)})
    options["indicators"] = building.indicators_of(inputs)
    if response is not None:
        model, population = choosing.chosen(response, sample, inputs, options, exclude, map_key)
        options["robust"] = True
    elif exclude:
        raise InputError("--exclude cannot be used without --response.")
    else:
        weighs = options["robust"] or options["weighted"]
        model, population = building.model_and_population(
            sample, inputs, weighs=weighs, map_key=map_key
        )
    heading.check_for(model)
    if model.logistic is not None and inputs.weights:
        options["robust"] = True
    options["benchmark"] = (
        None if benchmark is None else building.benchmark_of(benchmark, model, benchmark_indicator)
    )
    shapes = None
    if map is not None:
        shapes = Boundaries(File(map, sheet=map_sheet), map_key, model.survey.roles.area)
        # A map that does not fit should say so now, and not after the sampling.
        targets = Request.read(model, population, Question.of(options)).levels.values()
        areas = max((one.keys["area"] for one in targets), key=len)
        shapes.match(areas.drop_duplicates().tolist())
    files = [
        sample,
        *inputs.files,
        map,
        Path(benchmark) if benchmark and Path(benchmark).exists() else None,
    ]

    with outputs.staged(out, files) as folder, summing_meanwhile(*files) as sums:
        comparison = compare(
            model,
            population,
            weights=inputs.direct_weights,
            methods=("direct", *_METHODS[method]),
            priors=building.priors_of(inputs),
            **options,
        )
        outputs.write_comparison(
            comparison,
            folder,
            outputs.command_line("estimate", record),
            shapes,
            heading,
            verbatim=verbatim_labels,
        )
        outputs.write_record(folder, "estimate", record, sums(), comparison.verdict)
        written = sorted(path.name for path in folder.iterdir())
    outputs.show(comparison)
    if comparison.posterior is not None:
        print(
            "\nPriors:", *(f"{k}: {v}" for k, v in comparison.posterior.priors.items()), sep="\n  "
        )
    if response is not None:
        print("\n" + as_text(choosing.shown(model, inputs)))
    # A long table scrolls the verdict at the top out of sight.
    verdict = comparison._review.verdict
    summary = [verdict.headline, *comparison._presentation.headed(heading)[1].summary(verdict)]
    print("\n" + as_text(Shown("Summary", [], summary)))
    present = (path.name for pattern in _OPTIONAL_OUTPUTS for path in sorted(out.glob(pattern)))
    if stale := [name for name in present if name not in written]:
        warn(
            f"In {out}, an earlier run left {listing(stale)}, which this one did not write. "
            "Delete what is left, so that nobody takes it for a result of this run.",
            Rank.MINOR,
        )
    print(f"\nWrote {', '.join(written)} to {out}.")
