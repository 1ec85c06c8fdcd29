"""The `bayessae` command. Each subcommand imports its work when it runs."""

from __future__ import annotations

import sys
import textwrap
import warnings
from typing import Annotated, Any

import typer

import bayessae
from bayessae.errors import EstimationWarning, InputError
from bayessae.runtime.progress import as_command
from comparisons.cli.coverage import coverage
from comparisons.cli.demo import demo
from comparisons.cli.estimate import estimate
from comparisons.cli.shift import shift

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (demo, estimate, coverage, shift):
    app.command()(command)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"bayessae {bayessae.__version__}")
        raise typer.Exit


@app.callback()
def _group(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Small area estimates two ways, Bayesian and empirical best, with intervals you can check."""


def _say(kind: str, message: object) -> None:
    text = textwrap.fill(f"{kind}: {message}", 100, subsequent_indent="  ", break_on_hyphens=False)
    print(text if sys.stderr.isatty() else f"{kind}: {message}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Bad input ends with status 2 and a message, and warnings are printed once as sentences."""
    said: set[str] = set()

    def show(message: Any, category: type[Warning], *rest: Any, **more: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            _say("Warning", message)

    for output in (sys.stdout, sys.stderr):
        # A console that cannot show a label must not lose the run.
        getattr(output, "reconfigure", lambda errors: None)(errors="backslashreplace")
    with warnings.catch_warnings(), as_command():
        warnings.simplefilter("always", EstimationWarning)
        warnings.showwarning = show
        try:
            app(arguments, prog_name="bayessae")
        except InputError as error:
            _say("Error", error)
            sys.exit(2)
