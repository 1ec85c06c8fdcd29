"""The options that `estimate` and `coverage` share, declared once."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any, get_type_hints

import typer


def option(text: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar)


Text = str | None
FILE_OPTIONS = ("encoding", "delimiter", "decimal", "thousands", "header", "sheet")


@dataclass(frozen=True)
class Inputs:
    """The data, the model and what to estimate."""

    formula: Annotated[
        list[str] | None, option("Such as 'log(y) ~ x'. Repeat it for several responses.", "F")
    ] = None
    area: Annotated[Text, option("The column of area labels.", "COL")] = None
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
        Path | None, option("The census: a file, or a folder of Parquet.", "FILE")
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
    weights: Annotated[Text, option("Survey weights, for direct estimates and checks.", "COL")] = (
        None
    )
    indicator: Annotated[
        list[str] | None,
        option(
            "mean (the default), total, median, gini, quantile=P, poverty-rate, poverty-gap or "
            "poverty-severity. Repeatable.",
            "NAME",
        ),
    ] = None
    poverty_line: Annotated[float | None, option("In the response's units.", "AMOUNT")] = None
    by: Annotated[Text, option("Estimate regions of this column, or 'all'.", "COL")] = None
    level: Annotated[float, option("The intervals' level.", "P")] = 0.95
    estimator: Annotated[
        str, option("reml, ml, prasad-rao, fay-herriot or fay-herriot-modified.", "NAME")
    ] = "reml"
    mse: Annotated[
        Text,
        option(
            "analytic (the default), naive, bootstrap, bootstrap-corrected, double-bootstrap or "
            "double-bootstrap-corrected.",
            "NAME",
        ),
    ] = None
    bias_correction: Annotated[
        str, option("For a log response: full, published or none.", "NAME")
    ] = "full"
    prior_scale: Annotated[float | None, option("The s² of the default priors.", "S2")] = None
    seed: Annotated[int | None, option("Fixes every random draw.", "N")] = None
    jobs: Annotated[int, option("Workers; -1 is all cores.", "N")] = -1
    encoding: Annotated[Text, option("Of SAMPLE, such as cp1252.", "NAME")] = None
    delimiter: Annotated[Text, option("Of SAMPLE.", "CHAR")] = None
    decimal: Annotated[Text, option("The decimal mark of SAMPLE.", "CHAR")] = None
    thousands: Annotated[Text, option("The thousands separator of SAMPLE.", "CHAR")] = None
    header: Annotated[int | None, option("The line of SAMPLE's column names.", "LINE")] = None
    sheet: Annotated[Text, option("The Excel sheet or R object of SAMPLE.", "NAME")] = None
    population_encoding: Annotated[Text, option("As --encoding.", "NAME")] = None
    population_delimiter: Annotated[Text, option("As --delimiter.", "CHAR")] = None
    population_decimal: Annotated[Text, option("As --decimal.", "CHAR")] = None
    population_thousands: Annotated[Text, option("As --thousands.", "CHAR")] = None
    population_header: Annotated[int | None, option("As --header.", "LINE")] = None
    population_sheet: Annotated[Text, option("As --sheet.", "NAME")] = None


def flag(name: str) -> str:
    return "--sample" if name == "link" else f"--{name.replace('_', '-')}"


def with_inputs(command: Callable[..., None], only: Collection[str] = ()) -> Callable[..., None]:
    """Offer the fields of `Inputs`, or `only` some, as options. The command gets one `inputs`."""
    hints = get_type_hints(Inputs, include_extras=True) | get_type_hints(
        command, include_extras=True
    )
    own = [p for p in inspect.signature(command).parameters.values() if p.name != "inputs"]
    shared = [
        inspect.Parameter(f.name, inspect.Parameter.KEYWORD_ONLY, default=f.default)
        for f in fields(Inputs)
        if not only or f.name in only
    ]
    # File options are the rarest, so the command's own come before them.
    split = [p.name for p in shared].index("encoding")
    parameters = [own[0], *shared[:split], *own[1:], *shared[split:]]

    @functools.wraps(command)
    def run(**values: Any) -> None:
        command(inputs=Inputs(**{p.name: values.pop(p.name) for p in shared}), **values)

    run.__annotations__ = {p.name: hints[p.name] for p in parameters}
    run.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [p.replace(kind=p.KEYWORD_ONLY, annotation=hints[p.name]) for p in parameters]
    )
    return run
