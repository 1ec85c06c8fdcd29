"""`bayessae shift`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import bayessae
from comparisons.cli.inputs import FILE_OPTIONS, Inputs
from comparisons.cli.options import only, with_options


@with_options(just=("formula", "area", *FILE_OPTIONS))
def shift(
    sample: Annotated[Path, typer.Argument(help="The survey's file.", metavar="SAMPLE")],
    *,
    inputs: Inputs,
) -> None:
    """Suggest the shift in log(y + shift), for a response with zeros or losses."""
    from comparisons.cli.building import file_of

    if not inputs.formula or len(inputs.formula) > 1:
        raise bayessae.InputError("Give one --formula, such as 'income ~ age'.")
    found = bayessae.suggest_shift(
        inputs.formula[0], file_of(sample, inputs), area=only(inputs.area)
    )
    print(f"{found:.12g}")
