"""From options to a model, a population and indicators. An idle option is refused."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Any

import bayessae
from bayessae import indicators
from bayessae.data import columns
from bayessae.data.boundaries import is_map
from bayessae.data.census.regions import EVERYTHING
from bayessae.data.files.tables import File, open_table
from bayessae.data.roles import DESIGN
from bayessae.errors import InputError, check_choice, counted, listing
from bayessae.indicators import resolve
from bayessae.models.base import Model
from comparisons.cli.inputs import FILE_OPTIONS, Inputs
from comparisons.cli.options import flag, number_or_text, only

_POVERTY = {
    "poverty-rate": indicators.poverty_rate,
    "poverty-gap": indicators.poverty_gap,
    "poverty-severity": indicators.poverty_severity,
    "number-of-poor": indicators.number_of_poor,
}
_OF_REPLICATES = ("replicate_method", "replicate_rho", "replicate_scale")


def refuse(inputs: Inputs, names: tuple[str, ...], reason: str) -> None:
    if given := [flag(name) for name in names if getattr(inputs, name) not in (None, False)]:
        raise InputError(f"{listing(given)} cannot be used {reason}.")


def file_of(path: Path, inputs: Inputs, prefix: str = "") -> File:
    options = {name: getattr(inputs, prefix + name) for name in FILE_OPTIONS}
    missing: dict[str | None, list[str]] = {}
    for text in options.pop("missing_code") or ():
        column, _, code = text.rpartition("=")
        missing.setdefault(column or None, []).append(code)
    options["labels"] = options["labels"] or "auto"
    return File(path, **options, missing=missing)


def neighbours_of(inputs: Inputs, map_key: str | None) -> dict[str, Any]:
    """The keywords of a model or its context. With a table of neighbours, the key is --map's."""
    if inputs.neighbours is None:
        refuse(inputs, ("neighbours_sheet",), "without --neighbours")
        return {}
    source = File(inputs.neighbours, sheet=inputs.neighbours_sheet)
    return {"neighbours": source, "map_key": map_key if is_map(source) else None}


def design_of(inputs: Inputs, *, weighs: bool) -> dict[str, Any]:
    """The model's own design. --weights alone is no part of it, and goes to `compare`."""
    design = {
        role: column
        for role in (*DESIGN, "trials")
        if (column := getattr(inputs, role)) is not None
    }
    if inputs.replicate_weights:
        design["replicate_weights"] = _replicate_weights(inputs, inputs.replicate_weights)
    else:
        refuse(inputs, _OF_REPLICATES, "without --replicate-weights")
    return design if weighs or design.keys() - {"weights"} else {}


def _replicate_weights(inputs: Inputs, columns: list[str]) -> bayessae.ReplicateWeights:
    method, scales = inputs.replicate_method, inputs.replicate_scale or []
    if method is None or (method == "jkn" and len(scales) < 2):
        raise InputError(
            "--replicate-weights needs --replicate-method, and jkn needs a --replicate-scale for "
            "each column: (n − 1)/n where its stratum has n PSUs."
        )
    given = {"rscales": scales} if scales[1:] else {"scale": only(scales)}
    return bayessae.ReplicateWeights(only(columns), method, rho=inputs.replicate_rho, **given)


def model_and_population(
    sample: Path, inputs: Inputs, *, weighs: bool = False, map_key: str | None = None
) -> tuple[Model, bayessae.Population | None]:
    """`weighs` says that the fit or the correction will use the weights."""
    of_units = not inputs.has_estimates and inputs.covariates is None
    if not (inputs.context or inputs.area_covariates or (of_units and inputs.neighbours)):
        return _model_of(sample, inputs, weighs, map_key), population_of(inputs)
    if not (of_units or inputs.area_covariates or inputs.neighbours):
        raise InputError(
            "An area-level model has no census to take --context from. Give --area-covariates."
        )
    model = _model_of(sample, replace(inputs, neighbours=None, neighbours_sheet=None), weighs, None)
    population = population_of(inputs)
    model = model.with_context(
        population if inputs.context else None,
        covariates=inputs.area_covariates,
        **neighbours_of(inputs, map_key),
    )
    return model, population


def _model_of(sample: Path, inputs: Inputs, weighs: bool, map_key: str | None) -> Model:
    if not inputs.formula or not inputs.area:
        raise InputError(
            "Give --formula and --area. Or, to estimate with a model that is chosen from the data, "
            "--response and --area."
        )
    data, formulas = file_of(sample, inputs), inputs.formula
    shared: dict[str, Any] = {"area": only(inputs.area)}
    if len(formulas) == 1:
        refuse(inputs, ("covariance", "common", "sampling_covariance"), "with one formula")
    else:
        refuse(
            inputs,
            ("cluster", "time", "neighbours", "effective_size", "trials"),
            "with several formulas",
        )
        shared["common"] = inputs.common or ()
    shared |= neighbours_of(inputs, map_key)
    if inputs.has_estimates:
        return _of_estimates(formulas, data, inputs, shared)
    refuse(inputs, ("time", "sample_size", "sampling_covariance"), "without --variance")
    if inputs.covariates is not None:
        return _from_survey(formulas, data, inputs, shared)
    refuse(inputs, ("raw_variances",), "without --variance or --covariates")
    shared |= {"logged": inputs.logged, **design_of(inputs, weighs=weighs)}
    if len(formulas) > 1:
        return bayessae.Multivariate(
            formulas, data, covariance=inputs.covariance or "unstructured", **shared
        )
    if inputs.cluster is None:
        return bayessae.NestedError(formulas[0], data, **shared)
    return bayessae.TwoFold(formulas[0], data, cluster=inputs.cluster, **shared)


def _area_level(inputs: Inputs, shared: dict[str, Any]) -> Any:
    """The class of the model, whose own arguments are added to `shared`."""
    if inputs.time is not None:
        refuse(inputs, ("neighbours",), "with --time")
        shared["time"] = inputs.time
        return bayessae.RaoYu
    return bayessae.FayHerriot if inputs.neighbours is None else bayessae.SpatialFayHerriot


def _of_estimates(formulas: list[str], data: File, inputs: Inputs, shared: dict[str, Any]) -> Model:
    unused: tuple[str, ...] = ("cluster", "population", "covariance", "raw_variances", *DESIGN)
    unused += ("trials", "replicate_weights", *_OF_REPLICATES)
    refuse(inputs, unused, "with --variance, an area-level model")
    shared |= {
        name: getattr(inputs, name) for name in ("size", "covariates", "logged", "sample_size")
    }
    variances, r = inputs.variance or [], len(formulas)
    if variances and len(variances) != r:
        raise InputError("Give one --variance for each --formula.")
    if r == 1:
        errors = {"variance": only(variances), "effective_size": inputs.effective_size}
        model: Model = _area_level(inputs, shared)(formulas[0], data, **errors, **shared)
        return model
    pairs, given = list(combinations(range(r), 2)), inputs.sampling_covariance or []
    if len(given) != len(pairs):
        raise InputError(
            f"With {r} formulas, give --sampling-covariance {counted(len(pairs), 'time')}: a "
            "column for each pair, or 0 where their sampling errors are independent."
        )
    square: list[list[str | None]] = [[name] * r for name in variances]
    for (k, j), name in zip(pairs, given, strict=True):
        square[k][j] = square[j][k] = None if name == "0" else name
    return bayessae.MultivariateFayHerriot(formulas, data, covariance=square, **shared)


def _from_survey(formulas: list[str], data: File, inputs: Inputs, shared: dict[str, Any]) -> Model:
    refuse(inputs, ("population", "logged", "trials"), "with --covariates, an area-level model")
    refuse(inputs, ("cluster",), "with --covariates; name the clusters with --psu")
    modelled = [one for one in resolve(indicators_of(inputs)) if not one.is_total]
    if len(formulas) > 1 or len(modelled) != 1:
        raise InputError(
            "With --covariates a run models one formula and one indicator. It may add the total or "
            "the number-of-poor that goes with it."
        )
    model: Model = _area_level(inputs, shared).from_survey(
        formulas[0],
        data,
        inputs.covariates,
        indicator=modelled[0],
        smooth=not inputs.raw_variances,
        size=inputs.size,
        **design_of(inputs, weighs=True),
        **shared,
    )
    return model


def population_of(inputs: Inputs) -> bayessae.Population | None:
    if inputs.cluster is None or inputs.size is not None:
        refuse(inputs, ("cluster_size",), "without --cluster and a census of records or cells")
    if inputs.population is None:
        if not inputs.has_estimates and inputs.covariates is None:
            raise InputError(
                "A unit-level model needs --population, the census of covariates. With only a "
                "table of the areas' covariates, give --covariates."
            )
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
        data,
        count=inputs.count,
        sample=inputs.link or "auto",
        missing=inputs.missing or "raise",
        cluster_size=inputs.cluster_size,
    )


def indicators_of(inputs: Inputs) -> list[Any]:
    """A poverty line alone asks for the poverty rate, and with a census for the mean too."""
    lines, found = [number_or_text(line) for line in inputs.poverty_line or ()], list[Any]()
    usual = ["mean"]
    if lines:
        usual = ["poverty-rate"] if inputs.covariates else ["mean", "poverty-rate"]
    names = [name.replace("_", "-") for name in inputs.indicator or usual]
    if bool(lines) != any(name in _POVERTY for name in names):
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
            found += map(_POVERTY[name], lines) if name in _POVERTY else [name]
    return found


def benchmark_of(text: str, model: Model, indicator: str | None) -> bayessae.Benchmark:
    """A number, or a table of `value` by region, and by period or response."""
    indicator = indicator and indicator.replace("-", "_")
    if not Path(text).exists():
        value = _number(text, "--benchmark, if it is not a file,")
        return bayessae.Benchmark(value, indicator=indicator)
    table = open_table(text, "benchmark")
    slots = [name for name in (model.survey.roles.time, "response") if name and table.has(name)]
    known = [table.find(name) for name in ("value", *slots)]
    regions = [name for name in table.columns if name not in known]
    parts = [table.find(name) for name in model.survey.roles.area_columns if table.has(name)]
    regions = parts if set(regions) == set(parts) else regions
    keys = [*regions, *slots]
    if (len(regions) > 1 and regions != parts) or not keys:
        raise InputError(
            f"{table.name.capitalize()} must have the column 'value', one column of "
            "regions unless it is national, and the period or 'response' if the model has them; "
            f"not {listing(table.columns)}."
        )
    frame = table.read([*keys, "value"], labels=keys)
    frame = frame.assign(value=columns.numbers(frame["value"], table.name))
    values = frame.set_index(keys)["value"]
    return bayessae.Benchmark(values, regions[-1] if regions else EVERYTHING, indicator)


def priors_of(inputs: Inputs) -> bayessae.Priors | None:
    return None if inputs.prior_scale is None else bayessae.Priors(scale=inputs.prior_scale)


def _number(text: str, what: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{what} must be a number, not {text!r}.") from None
