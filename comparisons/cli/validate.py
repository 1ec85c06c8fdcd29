"""`bayessae validate`."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from bayessae.data.files.tables import Table, open_table
from bayessae.errors import InputError
from bayessae.runtime.storage import write_bytes
from comparisons.cli.inputs import Inputs, NeighboursKey, Sample, Verbatim, option
from comparisons.cli.options import recorded, with_options


@with_options("seed", "method", "robust", "weighted", "jobs")
def validate(
    sample: Sample,
    *,
    inputs: Inputs,
    options: dict[str, Any],
    rival: Annotated[
        list[str] | None,
        option(
            "Another formula, to compare with --formula under the same options. Repeatable.", "F"
        ),
    ] = None,
    folds: Annotated[int, option("Into how many parts the sample is split.", "N")] = 5,
    map_key: NeighboursKey = None,
    out: Annotated[Path | None, option("A folder for the tables and the picture.", "DIR")] = None,
    verbatim_labels: Verbatim = False,
) -> None:
    """Estimate from the survey alone how far each model's estimates lie from the truth."""
    own = {name: value for name, value in locals().items() if name not in ("inputs", "options")}
    from itertools import combinations

    import pandas as pd

    from bayessae.results.plots import png
    from comparisons.cli import building, outputs
    from comparisons.cli.checksums import checksums
    from comparisons.report.spreadsheet import write_csv
    from comparisons.validation import running

    building.refuse(inputs, ("prior_scale",), "here: validation uses the empirical best fit")
    if map_key and not inputs.neighbours:
        raise InputError("--map-key cannot be used without --neighbours.")
    models, population, weighs = {}, None, options["robust"] or options["weighted"]
    survey = open_table(building.file_of(sample, inputs), "survey")
    for i, formulas in enumerate(_formulas(inputs.formula or [], rival or [], survey), 1):
        models[f"model {i}"], population = building.model_and_population(
            sample, replace(inputs, formula=formulas), weighs=weighs, map_key=map_key
        )
    texts = {name: "; ".join(one.formulas) for name, one in models.items()}
    found = running.validate(
        models,
        population,
        indicators=building.indicators_of(inputs),
        folds=folds,
        weights=inputs.direct_weights,
        **options,
    )
    print(*(f"{name}: {text}" for name, text in texts.items()), "", sep="\n")
    outputs.show(found)
    if out is None:
        return
    files = [sample, *inputs.files]
    with outputs.staged(out, files) as folder:
        table = found.table.assign(formula=found.table["model"].map(texts))
        write_csv(folder / "validation.csv", table, verbatim=verbatim_labels)
        if pairs := {pair: found.difference(*pair) for pair in combinations(models, 2)}:
            table = pd.concat(pairs, names=["first", "second"]).reset_index(["first", "second"])
            write_csv(folder / "differences.csv", table, verbatim=verbatim_labels)
        write_bytes(folder / "validation.png", png(found.plot()))
        record = recorded(inputs, options) | own | {"seed": found.seed}
        outputs.write_record(folder, "validate", record, checksums(*files))
        written = sorted(path.name for path in folder.iterdir())
    print(f"\nWrote {', '.join(written)} to {out}.")


def _formulas(given: list[str], rivals: list[str], survey: Table) -> list[list[str]]:
    """Those of each model. Formulas of one response cannot be one model, so they are rivals too."""
    from bayessae.data.formula.parsing import parse_response

    if len({parse_response(text, survey)[0] for text in given}) == 1:
        return [[text] for text in (*given, *rivals)]
    return [given, *([text] for text in rivals)]
