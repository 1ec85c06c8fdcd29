"""From options to a model, a population and indicators. An idle option is refused."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import bayessae
from bayessae import indicators
from bayessae.data import columns
from bayessae.data.census.regions import EVERYTHING
from bayessae.data.files.tables import File, open_table
from bayessae.data.roles import DESIGN
from bayessae.errors import InputError, check_choice, listing
from bayessae.models.base import Model
from comparisons.cli.options import FILE_OPTIONS, Inputs, flag

_POVERTY = {
    "poverty-rate": indicators.poverty_rate,
    "poverty-gap": indicators.poverty_gap,
    "poverty-severity": indicators.poverty_severity,
}


def refuse(inputs: Inputs, names: tuple[str, ...], reason: str) -> None:
    if given := [flag(name) for name in names if getattr(inputs, name) not in (None, False)]:
        raise InputError(f"{listing(given)} cannot be used {reason}.")


def file_of(path: Path, inputs: Inputs, prefix: str = "") -> File:
    options = {name: getattr(inputs, prefix + name) for name in FILE_OPTIONS}
    missing: dict[str | None, list[str]] = {}
    for text in options.pop("missing_code") or ():
        column, _, code = text.rpartition("=")
        missing.setdefault(column or None, []).append(code)
    return File(path, **options | {"labels": options["labels"] or "auto"}, missing=missing)


def area_of(inputs: Inputs) -> str | list[str] | None:
    return inputs.area[0] if inputs.area and not inputs.area[1:] else inputs.area


def design_of(inputs: Inputs, *, weighs: bool) -> dict[str, str]:
    """The model's design. --weights alone is not part of it, and serves direct estimates only."""
    design = {role: column for role in DESIGN if (column := getattr(inputs, role)) is not None}
    return design if weighs or design.keys() - {"weights"} else {}


def model_of(sample: Path, inputs: Inputs, *, weighs: bool = False) -> Model:
    """`weighs` says that the fit or the correction will use the weights."""
    if not inputs.formula or not inputs.area:
        raise InputError("Give --formula and --area.")
    data = file_of(sample, inputs)
    shared: dict[str, Any] = {"area": area_of(inputs), "logged": inputs.logged}
    shared |= design_of(inputs, weighs=weighs)
    if len(inputs.formula) > 1:
        refuse(inputs, ("cluster", "variance", "time", "covariates"), "with several formulas")
        form = {"covariance": inputs.covariance or "unstructured", "common": inputs.common or ()}
        return bayessae.Multivariate(inputs.formula, data, **shared, **form)  # type: ignore[arg-type]
    refuse(inputs, ("covariance", "common"), "with one formula")
    formula = inputs.formula[0]
    if inputs.variance is None:
        refuse(inputs, ("time", "covariates"), "without --variance")
        if inputs.cluster is None:
            return bayessae.NestedError(formula, data, **shared)
        return bayessae.TwoFold(formula, data, cluster=inputs.cluster, **shared)
    refuse(inputs, ("cluster", "population", *DESIGN), "with --variance, an area-level model")
    shared |= {"variance": inputs.variance, "size": inputs.size, "covariates": inputs.covariates}
    if inputs.time is None:
        return bayessae.FayHerriot(formula, data, **shared)
    return bayessae.RaoYu(formula, data, time=inputs.time, **shared)


def population_of(inputs: Inputs) -> bayessae.Population | None:
    if inputs.population is None:
        if inputs.variance is None:
            raise InputError("A unit-level model needs --population, the census of covariates.")
        unused = ("count", "link", "missing", *(f"population_{name}" for name in FILE_OPTIONS))
        refuse(inputs, unused, "without --population")
        return None
    data = file_of(inputs.population, inputs, "population_")
    if inputs.size is not None:
        refuse(
            inputs, ("count", "link", "missing"), "with --size, which marks a file of area means"
        )
        return bayessae.Population.from_means(data, size=inputs.size)
    return bayessae.Population(
        data, count=inputs.count, sample=inputs.link or "auto", missing=inputs.missing or "raise"
    )


def indicators_of(inputs: Inputs) -> list[Any]:
    """A poverty line alone asks for the mean and the poverty rate."""
    line, found = inputs.poverty_line, list[Any]()
    names = inputs.indicator or ["mean", *["poverty-rate"] * (line is not None)]
    names = [name.replace("_", "-") for name in names]
    if (line is None) == any(name in _POVERTY for name in names):
        raise InputError(
            "--poverty-line and a poverty indicator go together: give both or neither."
        )
    for name in names:
        if name.startswith("quantile="):
            found.append(
                indicators.quantile(_number(name.partition("=")[2], "--indicator quantile="))
            )
        else:
            check_choice(
                "--indicator", name, ("mean", "total", "median", "gini", *_POVERTY, "quantile=0.25")
            )
            found.append(_POVERTY[name](line) if line is not None and name in _POVERTY else name)
    return found


def benchmark_of(text: str, model: Model) -> bayessae.Benchmark:
    """A number, or a table of `value` by region, and by period or response."""
    if not Path(text).exists():
        return bayessae.Benchmark(_number(text, "--benchmark, if it is not a file,"))
    table = open_table(text, "benchmark")
    slots = [name for name in (model.survey.roles.time, "response") if name and table.has(name)]
    known = [table.find(name) for name in ("value", *slots)]
    regions = [name for name in table.columns if name not in known]
    keys = [*regions, *slots]
    if len(regions) > 1 or not keys:
        raise InputError(
            f"{table.name.capitalize()} must have the column 'value', one column of "
            "regions unless it "
            "is national, and the period or 'response' if the model has them; not "
            f"{listing(table.columns)}."
        )
    frame = table.read([*keys, "value"], labels=keys)
    values = frame.assign(value=columns.numbers(frame["value"], table.name)).set_index(keys)[
        "value"
    ]
    return bayessae.Benchmark(values, regions[0] if regions else EVERYTHING)


def priors_of(inputs: Inputs) -> bayessae.Priors | None:
    return None if inputs.prior_scale is None else bayessae.Priors(scale=inputs.prior_scale)


def _number(text: str, what: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{what} must be a number, not {text!r}.") from None
