"""The `bayessae` command. Each subcommand imports its work when it runs."""

from __future__ import annotations

import atexit
import contextlib
import errno
import functools
import gc
import sys
import textwrap
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

import bayessae
from bayessae.errors import EstimationWarning, InputError, Warned, ranked
from bayessae.runtime.progress import as_command
from bayessae.runtime.wording import wording
from comparisons.cli.coverage import coverage
from comparisons.cli.demo import demo
from comparisons.cli.estimate import estimate
from comparisons.cli.example import example
from comparisons.cli.flag_wording import in_flags
from comparisons.cli.shift import shift
from comparisons.cli.signals import Terminated, ending_tidily
from comparisons.cli.validate import validate


class _Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Of a repeated flag that takes one value, Typer would silently keep the last."""
        given = self.make_parser(ctx).parse_args(list(args))[2]
        rest = super().parse_args(ctx, args)
        for parameter, times in Counter(given).items():
            if times > 1 and not (parameter.multiple or getattr(parameter, "is_flag", False)):
                raise InputError(
                    f"{parameter.opts[0]} takes one value, and is given {times} times. Keep one, "
                    "or run the command once for each."
                )
        return rest


def _stoppable(command: Callable[..., None]) -> Callable[..., None]:
    """After Ctrl-C or a signal to end, say what became of the work."""

    @functools.wraps(command)
    def run(**values: Any) -> None:
        try:
            with ending_tidily():
                command(**values)
        except (KeyboardInterrupt, Terminated) as stop:
            notes = getattr(stop, "__notes__", ["Any earlier results are as they were."])
            _say("Stopped", " ".join(notes))
            raise typer.Exit(getattr(stop, "code", 130)) from None

    return run


app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (demo, example, estimate, validate, coverage, shift):
    app.command(cls=_Command)(_stoppable(command))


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
    line = f"{kind}: {in_flags(str(message))}"
    text = textwrap.fill(line, 100, subsequent_indent="  ", break_on_hyphens=False)
    print(text if sys.stderr.isatty() else line, file=sys.stderr)


@contextlib.contextmanager
def _seldom_collecting() -> Iterator[None]:
    """PyMC and matplotlib make a million lasting objects, and searching them costs seconds."""
    usual = gc.get_threshold()
    gc.set_threshold(200_000, *usual[1:])
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def main(arguments: list[str] | None = None) -> None:
    """Bad input ends with status 2 and a message. Warnings come last, once each and ranked."""
    said: list[Warned] = []

    def keep(message: Any, *rest: Any, **more: Any) -> None:
        note = next(iter(getattr(message, "args", ())), message)
        said.append(note if isinstance(note, Warned) else Warned(message))

    for output in (sys.stdout, sys.stderr):
        # A console that cannot show a label must not lose the run.
        getattr(output, "reconfigure", lambda errors: None)(errors="backslashreplace")
    with warnings.catch_warnings(), as_command(), wording(in_flags), _seldom_collecting():
        warnings.simplefilter("always", EstimationWarning)
        warnings.showwarning = keep
        error = None
        try:
            app(arguments, prog_name="bayessae")
        except InputError as caught:
            error = caught
        except OSError as caught:
            # Libraries write caches and temporary files of their own.
            if caught.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise
            error = InputError(f"Cannot write {caught.filename or 'a file'}: {caught.strerror}.")
        finally:
            with contextlib.suppress(OSError):
                sys.stdout.flush()
            for warning in ranked(said):
                _say("Warning", warning)
        if error is not None:
            _say("Error", error)
            sys.exit(2)
