"""`bayessae example`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import bayessae


def example(
    folder: Annotated[Path, typer.Argument(help="The folder to write to.", metavar="DIR")] = Path(
        "example"
    ),
) -> None:
    """Write a synthetic household survey, census, district table and map to try things on."""
    written = bayessae.datasets.write_households(folder)
    print(f"Wrote {', '.join(path.name for path in written)} to {folder}.")
