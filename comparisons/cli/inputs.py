"""The flags that describe the data, the model and what to estimate."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer


def option(text: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar)


Text = str | None
Texts = list[str] | None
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
Sample = Annotated[
    Path,
    typer.Argument(help="The survey's file: its records, or direct estimates.", metavar="SAMPLE"),
]
NeighboursKey = Annotated[
    Text, option("The property of a boundary file in --neighbours that names the areas.", "NAME")
]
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
        Texts,
        option(
            "The model, such as 'log(income) ~ rooms + region', or for a yes or a no "
            "'logit(works) ~ sex + age'. Repeat it for several responses.",
            "F",
        ),
    ] = None
    area: Annotated[
        Texts,
        option(
            "The column of area labels. Repeat it for several that name an area together.", "COL"
        ),
    ] = None
    cluster: Annotated[
        Text,
        option(
            "The column of clusters, such as villages, in both tables. It chooses the two-fold "
            "model.",
            "COL",
        ),
    ] = None
    variance: Annotated[
        Texts,
        option(
            "SAMPLE has a direct estimate for each area, with this sampling variance: the "
            "Fay-Herriot model. Give one for each formula.",
            "COL",
        ),
    ] = None
    effective_size: Annotated[
        Text,
        option(
            "In place of --variance under arcsine() or logit(): the column of effective sample "
            "sizes.",
            "COL",
        ),
    ] = None
    sample_size: Annotated[
        Text,
        option(
            "The column with the size of each direct estimate's sample, to show in the results.",
            "COL",
        ),
    ] = None
    sampling_covariance: Annotated[
        Texts,
        option(
            "With several --variance, the column of sampling covariances for each pair of "
            "formulas, in the order 1-2, 1-3, 2-3. Give 0 for an independent pair.",
            "COL",
        ),
    ] = None
    time: Annotated[
        Text,
        option(
            "The column of years or dates of the direct estimates. It chooses the Rao-Yu model.",
            "COL",
        ),
    ] = None
    neighbours: Annotated[
        Path | None,
        option(
            "A table or GAL file of neighbouring areas, or a boundary file. They become context, "
            "or for an area-level model without context choose the spatial Fay-Herriot model.",
            "FILE",
        ),
    ] = None
    context: Annotated[
        bool,
        option(
            "Add the census's area and cluster means of the covariates as shrunken terms. It "
            "mostly makes the estimates more precise.",
            None,
            "--context",
        ),
    ] = False
    area_covariates: Annotated[
        Path | None,
        option(
            "A table of further measures of each area or cluster, such as satellite data. All its "
            "columns of numbers become shrunken terms.",
            "FILE",
        ),
    ] = None
    logged: Annotated[
        bool,
        option(
            "The response holds logarithms, and the estimates should be of exp(y).",
            None,
            "--logged",
        ),
    ] = False
    covariance: Annotated[
        Text,
        option(
            "How a unit's several responses move together: unstructured (the default) or shared.",
            "FORM",
        ),
    ] = None
    common: Annotated[
        Texts, option("A term that has one coefficient for all responses. Repeatable.", "TERM")
    ] = None
    population: Annotated[
        Path | None,
        option("The census: a file, or its parts as a folder, a zip or a quoted pattern.", "FILE"),
    ] = None
    covariates: Annotated[
        Path | None,
        option(
            "A table of the areas' covariates, in place of a census. If SAMPLE has survey "
            "records, their direct estimates are made first.",
            "FILE",
        ),
    ] = None
    raw_variances: Annotated[
        bool,
        option(
            "For direct estimates made from records, keep each area's own sampling variance and "
            "do not smooth it.",
            None,
            "--raw-variances",
        ),
    ] = False
    count: Annotated[
        Text,
        option("The census has a row for each kind of unit, and this column counts them.", "COL"),
    ] = None
    cluster_size: Annotated[
        float | None,
        option(
            "For --cluster and a census without cluster codes: about how many units a cluster "
            "holds.",
            "N",
        ),
    ] = None
    size: Annotated[
        Text,
        option(
            "The column of the areas' population sizes. With --population, it says that the rows "
            "are areas' means.",
            "COL",
        ),
    ] = None
    link: Annotated[
        Text,
        option(
            "Whether the census holds the sampled units: auto (the default), included, excluded "
            "or unlinked.",
            "HOW",
            "--sample",
        ),
    ] = None
    missing: Annotated[
        Text,
        option(
            "What to do with census rows that lack a value: raise an error (raise, the default) "
            "or drop them (drop).",
            "HOW",
        ),
    ] = None
    weights: Annotated[
        Text,
        option(
            "The column of the survey's weights. They serve direct estimates, a relative poverty "
            "line and the checks; with --robust, --weighted, --covariates or logit(), the model's "
            "estimates too.",
            "COL",
        ),
    ] = None
    strata: Annotated[
        Text, option("The column of the survey's strata, for direct standard errors.", "COL")
    ] = None
    psu: Annotated[
        Text,
        option(
            "The column of the survey's first-stage sampling units, if they are not --cluster.",
            "COL",
        ),
    ] = None
    household_size: Annotated[
        Text,
        option(
            "The column of persons in each household, in both tables. Indicators then count "
            "persons.",
            "COL",
        ),
    ] = None
    trials: Annotated[
        Text,
        option("Under logit(y): y counts the cases among as many units as this column has.", "COL"),
    ] = None
    replicate_weights: Annotated[
        Texts,
        option(
            "The survey's replicate weights, for direct standard errors: a quoted pattern such as "
            "'PWGTP*', or each column in turn.",
            "COL",
        ),
    ] = None
    replicate_method: Annotated[
        Text, option("How those were made: brr, fay, jk1, jkn, bootstrap or sdr.", "NAME")
    ] = None
    replicate_rho: Annotated[float | None, option("Their coefficient under fay.", "P")] = None
    replicate_scale: Annotated[
        list[float] | None,
        option(
            "What multiplies their squared differences, in place of the method's own number. For "
            "jkn, give one for each column.",
            "C",
        ),
    ] = None
    indicator: Annotated[
        Texts,
        option(
            "What to estimate: mean (the default), total, median, gini, quantile=P, poverty-rate, "
            "poverty-gap, poverty-severity or number-of-poor. Repeatable.",
            "NAME",
        ),
    ] = None
    poverty_line: Annotated[
        Texts,
        option(
            "An amount in the response's units, a column of both tables, or text such as '60% of "
            "median'. Repeatable.",
            "LINE",
        ),
    ] = None
    prior_scale: Annotated[
        float | None,
        option(
            "The size of variance that the default priors expect, in place of the residual "
            "variance.",
            "S2",
        ),
    ] = None
    encoding: Annotated[
        Text, option("The text encoding of the survey, such as cp1252.", "NAME")
    ] = None
    delimiter: Annotated[
        Text, option("The character between the columns of the survey.", "CHAR")
    ] = None
    decimal: Annotated[Text, option("The decimal mark in the survey.", "CHAR")] = None
    thousands: Annotated[Text, option("The thousands separator in the survey.", "CHAR")] = None
    header: Annotated[
        int | None, option("The line with the column names of the survey.", "LINE")
    ] = None
    sheet: Annotated[Text, option("The Excel sheet or R object that holds the survey.", "NAME")] = (
        None
    )
    missing_code: Annotated[
        Texts,
        option(
            "A code for missing values in the survey, as -99 or income=-99. Repeatable.", "CODE"
        ),
    ] = None
    labels: Annotated[
        Text,
        option(
            "Which side of value labels in the survey to use: auto (the default), codes or labels.",
            "SIDE",
        ),
    ] = None
    population_encoding: Annotated[
        Text, option("The text encoding of the census, such as cp1252.", "NAME")
    ] = None
    population_delimiter: Annotated[
        Text, option("The character between the columns of the census.", "CHAR")
    ] = None
    population_decimal: Annotated[Text, option("The decimal mark in the census.", "CHAR")] = None
    population_thousands: Annotated[
        Text, option("The thousands separator in the census.", "CHAR")
    ] = None
    population_header: Annotated[
        int | None, option("The line with the column names of the census.", "LINE")
    ] = None
    population_sheet: Annotated[
        Text, option("The Excel sheet or R object that holds the census.", "NAME")
    ] = None
    population_missing_code: Annotated[
        Texts,
        option(
            "A code for missing values in the census, as -99 or income=-99. Repeatable.", "CODE"
        ),
    ] = None
    population_labels: Annotated[
        Text,
        option(
            "Which side of value labels in the census to use: auto (the default), codes or labels.",
            "SIDE",
        ),
    ] = None
    neighbours_sheet: Annotated[
        Text, option("The layer or Excel sheet of --neighbours, if it has several.", "NAME")
    ] = None

    @property
    def files(self) -> list[Path | None]:
        """Those beside SAMPLE."""
        return [self.population, self.covariates, self.area_covariates, self.neighbours]

    @property
    def has_estimates(self) -> bool:
        """Whether SAMPLE holds direct estimates, and not records."""
        return bool(self.variance or self.effective_size)

    @property
    def direct_weights(self) -> Text:
        """The weights for direct estimates, unless the model has made those already."""
        return self.weights if self.covariates is None else None
