"""A run's folder of results, and the record of how it was made."""

from __future__ import annotations

import json
import platform
import shlex
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from bayessae.data.boundaries import Boundaries
from bayessae.data.subgroups import subgroup_columns
from bayessae.direct.lines import line_columns
from bayessae.errors import InputError, Warned, warn
from bayessae.results.display import as_text
from bayessae.runtime import helper
from bayessae.runtime.progress import track
from bayessae.runtime.storage import scratch_name, write_text
from comparisons.cli.checksums import checksums, expanded
from comparisons.cli.options import flag
from comparisons.cli.signals import uninterrupted
from comparisons.comparison import Comparison
from comparisons.report.estimates_page import write_estimates_page
from comparisons.report.maps import maps_of, write_maps
from comparisons.report.options import Heading
from comparisons.report.spreadsheet import EXCEL_ROWS, write_csv, write_workbook

RUN_FORMAT_VERSION = 1
_LIBRARIES = (
    "bayessae",
    "numpy",
    "scipy",
    "pandas",
    "numba",
    "formulaic",
    "pymc",
    "nutpie",
    "arviz",
)


@contextmanager
def staged(folder: Path, inputs: Sequence[Path | None]) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` only once they are all written."""
    # Not tempfile's: on Windows the results would keep its permissions, which admit only the owner.
    scratch = folder / scratch_name()
    try:
        with _writing_to(folder):
            scratch.mkdir(parents=True)
        yield scratch
        # run.json goes last, so it never describes files that are not there.
        files = sorted(scratch.iterdir(), key=lambda path: path.name == "run.json")
        for path in files:
            _check_replaceable(folder / path.name, inputs)
        with uninterrupted(), _writing_to(folder):
            for path in files:
                path.replace(folder / path.name)
    except InputError as error:
        raise InputError(str(error).replace(str(scratch), str(folder))) from error
    finally:
        with uninterrupted():
            helper.dismiss()  # It may still be writing there.
            shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def _writing_to(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write to the folder {folder}: {error.strerror}.") from None


def _check_replaceable(path: Path, inputs: Sequence[Path | None]) -> None:
    if path.exists() and any(path.samefile(one) for one in expanded(inputs)):
        raise InputError(f"The results would overwrite the input {path}. Choose another --out.")
    try:
        if path.exists():
            path.open("ab").close()
    except OSError as error:
        raise InputError(
            f"Cannot replace {path}: {error.strerror}. Is it open in another program?"
        ) from None


def command_line(name: str, options: Mapping[str, Any]) -> str:
    words = ["bayessae", name, *filter(None, [options.get("sample")])]
    for key, value in options.items():
        if key != "sample" and value is not None and value is not False:
            for one in value if isinstance(value, list) else [value]:
                words += [flag(key)] if one is True else [flag(key), one]
    return shlex.join(map(str, words))


def write_record(
    folder: Path,
    name: str,
    options: Mapping[str, Any],
    inputs: Mapping[str, str],
    verdict: str | None = None,
) -> None:
    record = {
        "format_version": RUN_FORMAT_VERSION,
        "command": command_line(name, options) if name != "demo" else "bayessae demo",
        "options": dict(options),
        "seed": options["seed"],
        **({} if verdict is None else {"verdict": verdict}),
        "finished": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": {
            "python": platform.python_version(),
            **{one: version(one) for one in _LIBRARIES},
        },
        "inputs": dict(inputs),
        "outputs": {Path(path).name: one for path, one in checksums(folder).items()},
    }
    write_text(folder / "run.json", json.dumps(record, indent=1, default=str, ensure_ascii=False))


def write_comparison(
    comparison: Comparison,
    folder: Path,
    command: str,
    shapes: Boundaries | None,
    heading: Heading,
    *,
    verbatim: bool = False,
) -> None:
    with track("Checking the model and writing the report", slow=True):
        write_csv(folder / "estimates.csv", comparison.table, verbatim=verbatim)
        started = []
        if comparison.posterior is not None:
            save = partial(comparison.posterior.save, columns=_further_columns(comparison))
            started.append(helper.start(partial(save, folder / "posterior.nc")))
        # The report comes first, since the workbook repeats the warnings of its checks.
        report = comparison._presentation.report(heading, shapes)._replace(reproduce=command)
        if len(comparison.table) <= EXCEL_ROWS:
            workbook = folder / "estimates.xlsx", *comparison._presentation.workbook(heading)
            started.append(helper.start(partial(write_workbook, *workbook)))
        else:
            warn(
                "There are more rows than Excel holds, so estimates.xlsx is not written. "
                "estimates.csv has them all."
            )
        write_csv(folder / "diagnostics.csv", report.every_check, verbatim=verbatim)
        maps = None if shapes is None else maps_of(report.publication, shapes)
        write_estimates_page(report, folder / "report.html", maps)
        if maps is not None:
            write_maps(maps, report.imprint, report.verdict, folder)
        for finish in started:
            finish()


def _further_columns(comparison: Comparison) -> list[str]:
    """Those of the survey that a loaded posterior needs to repeat this run."""
    request, survey = comparison._run.request, comparison.model.survey
    regions = [
        one.by for one in (*request.levels.values(), *(b.regions for b in request.benchmarks))
    ]
    in_survey = [by for by in regions if isinstance(by, str) and survey.table.has(by)]
    subgroups = subgroup_columns(comparison._run.question.subgroups, survey)
    return [*line_columns(request.asked), *in_survey, *subgroups]


def show(result: Any) -> None:
    """Print a result without the notes that will be printed as warnings."""
    shown = result._shown()
    print(as_text(shown._replace(notes=[n for n in shown.notes if not isinstance(n, Warned)])))
