"""The flags that commands share: those that describe the data, and the library's options."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any, get_type_hints

import typer

from bayessae.posterior.options import Sampling
from bayessae.prediction.options import Question
from bayessae.runtime.options import declared
from frequentist.options import Estimator, Inference


def option(text: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar)


Text = str | None
FILE_OPTIONS = (
    "encoding",
    "delimiter",
    "decimal",
    "thousands",
    "header",
    "sheet",
    "missing_code",
    "labels",
)
Verbatim = Annotated[
    bool,
    option(
        "Write labels to CSV as they are, even if a spreadsheet would run them as formulas.",
        None,
        "--verbatim-labels",
    ),
]


@dataclass(frozen=True)
class Inputs:
    """The data, the model and what to estimate."""

    formula: Annotated[
        list[str] | None, option("Such as 'log(y) ~ x'. Repeat it for several responses.", "F")
    ] = None
    area: Annotated[
        list[str] | None,
        option(
            "The column of area labels. Repeat it for several that name an area together.", "COL"
        ),
    ] = None
    cluster: Annotated[Text, option("Cluster labels: the two-fold model.", "COL")] = None
    variance: Annotated[Text, option("Sampling variances: the Fay-Herriot model.", "COL")] = None
    time: Annotated[Text, option("With --variance: the Rao-Yu model.", "COL")] = None
    logged: Annotated[
        bool, option("The response holds logarithms; estimate exp(y).", None, "--logged")
    ] = False
    covariance: Annotated[
        Text, option("Several responses: unstructured (the default) or shared.", "FORM")
    ] = None
    common: Annotated[
        list[str] | None, option("A term with one coefficient for all responses.", "TERM")
    ] = None
    population: Annotated[
        Path | None,
        option("The census: a file, or its parts as a folder, a zip or a quoted pattern.", "FILE"),
    ] = None
    covariates: Annotated[
        Path | None, option("With --variance: a second table, of the areas' covariates.", "FILE")
    ] = None
    count: Annotated[Text, option("The population's rows are cells with this count.", "COL")] = None
    size: Annotated[
        Text,
        option(
            "The population's rows are area means with this size. With --variance, a "
            "column of SAMPLE.",
            "COL",
        ),
    ] = None
    link: Annotated[
        Text,
        option(
            "Where the sample is in the population: auto (the default), included, excluded "
            "or unlinked.",
            "HOW",
            "--sample",
        ),
    ] = None
    missing: Annotated[
        Text, option("Population rows with missing values: raise (the default) or drop.", "HOW")
    ] = None
    weights: Annotated[
        Text,
        option(
            "The survey's weights. They serve direct estimates and checks; with --robust or "
            "--weighted, the model's estimates too.",
            "COL",
        ),
    ] = None
    strata: Annotated[Text, option("The survey's strata, for direct standard errors.", "COL")] = (
        None
    )
    psu: Annotated[
        Text, option("The survey's first-stage sampling units, if they are not --cluster.", "COL")
    ] = None
    household_size: Annotated[
        Text,
        option("Persons in each household, in both tables. Indicators then count persons.", "COL"),
    ] = None
    indicator: Annotated[
        list[str] | None,
        option(
            "mean (the default), total, median, gini, quantile=P, poverty-rate, poverty-gap or "
            "poverty-severity. Repeatable.",
            "NAME",
        ),
    ] = None
    poverty_line: Annotated[float | None, option("In the response's units.", "AMOUNT")] = None
    prior_scale: Annotated[float | None, option("The s² of the default priors.", "S2")] = None
    encoding: Annotated[Text, option("Of SAMPLE, such as cp1252.", "NAME")] = None
    delimiter: Annotated[Text, option("Of SAMPLE.", "CHAR")] = None
    decimal: Annotated[Text, option("The decimal mark of SAMPLE.", "CHAR")] = None
    thousands: Annotated[Text, option("The thousands separator of SAMPLE.", "CHAR")] = None
    header: Annotated[int | None, option("The line of SAMPLE's column names.", "LINE")] = None
    sheet: Annotated[Text, option("The Excel sheet or R object of SAMPLE.", "NAME")] = None
    missing_code: Annotated[
        list[str] | None,
        option("A code for missing values in SAMPLE, as -99 or income=-99. Repeatable.", "CODE"),
    ] = None
    labels: Annotated[
        Text, option("Of SAMPLE's value labels, use: auto (the default), codes or labels.", "SIDE")
    ] = None
    population_encoding: Annotated[Text, option("As --encoding.", "NAME")] = None
    population_delimiter: Annotated[Text, option("As --delimiter.", "CHAR")] = None
    population_decimal: Annotated[Text, option("As --decimal.", "CHAR")] = None
    population_thousands: Annotated[Text, option("As --thousands.", "CHAR")] = None
    population_header: Annotated[int | None, option("As --header.", "LINE")] = None
    population_sheet: Annotated[Text, option("As --sheet.", "NAME")] = None
    population_missing_code: Annotated[list[str] | None, option("As --missing-code.", "CODE")] = (
        None
    )
    population_labels: Annotated[Text, option("As --labels.", "SIDE")] = None


_DECLARED = declared(Question, Estimator, Inference, Sampling)
# Where a flag's name is not its keyword's: --method chooses between EB and the posterior.
_NAMES = {"method": "estimator"}
_METAVARS = {int: "N", float: "P", str: "NAME"}


def flag(name: str) -> str:
    return "--sample" if name == "link" else f"--{name.replace('_', '-')}"


def recorded(options: Mapping[str, Any]) -> dict[str, Any]:
    """The library's options under the names of their flags, as run.json has them."""
    return {_NAMES.get(name, name): value for name, value in options.items()}


def _library_option(name: str, default: Any) -> inspect.Parameter:
    """A flag for one of the library's options, with its help text."""
    declaration = _DECLARED[name]
    first = str(declaration.type).split(" | ")[0]
    kind: Any = {"int": int, "float": float, "bool": bool}.get(first, str)
    metavar = "COL" if name == "by" else _METAVARS.get(kind)
    if kind is bool:
        switch = option(declaration.metadata["help"], None, flag(name))
        return _keyword(name, False, Annotated[bool, switch])
    kind = kind | None if default is None else kind
    annotation: Any = Annotated[kind, option(declaration.metadata["help"], metavar)]
    return _keyword(_NAMES.get(name, name), default, annotation)


def _keyword(name: str, default: Any, annotation: Any) -> inspect.Parameter:
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, default=default, annotation=annotation)


def with_options(
    *names: str, only: Collection[str] = (), **defaults: Any
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command flags for the fields of `Inputs`, or `only` some, and for library options.

    Those are the `names`, and the keywords, which set a default of their own. The command gets one
    `inputs` and, if there are library options, a dictionary `options` of them.
    """
    defaults = {name: _DECLARED[name].default for name in names} | defaults

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        hints = get_type_hints(Inputs, include_extras=True)
        hints |= get_type_hints(command, include_extras=True)
        own = [
            _keyword(name, one.default, hints[name])
            for name, one in inspect.signature(command).parameters.items()
            if name not in ("inputs", "options")
        ]
        shared = [
            _keyword(one.name, one.default, hints[one.name])
            for one in fields(Inputs)
            if not only or one.name in only
        ]
        library = [_library_option(name, default) for name, default in defaults.items()]
        # File options are the rarest, so all others come before them.
        split = [one.name for one in shared].index("encoding")
        parameters = [own[0], *shared[:split], *library, *own[1:], *shared[split:]]

        @functools.wraps(command)
        def run(**values: Any) -> None:
            inputs = Inputs(**{one.name: values.pop(one.name) for one in shared})
            options = {name: values.pop(_NAMES.get(name, name)) for name in defaults}
            command(inputs=inputs, **values, **({"options": options} if options else {}))

        run.__annotations__ = {one.name: one.annotation for one in parameters}
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        return run

    return decorate
