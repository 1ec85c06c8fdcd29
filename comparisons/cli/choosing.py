"""`--response`: a model that is chosen from the data."""

from __future__ import annotations

import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import bayessae
from bayessae.errors import InputError
from bayessae.models.base import Model
from bayessae.results.display import Shown
from comparisons.choice.choosing import choose
from comparisons.cli import building
from comparisons.cli.inputs import Inputs
from comparisons.cli.options import only

_OF_OTHER_MODELS = (
    *("formula", "variance", "effective_size", "sample_size", "sampling_covariance", "time"),
    *("logged", "covariance", "common", "covariates", "raw_variances", "size"),
)


def chosen(
    response: str,
    sample: Path,
    inputs: Inputs,
    options: Mapping[str, Any],
    exclude: list[str] | None,
    map_key: str | None,
) -> tuple[Model, bayessae.Population | None]:
    building.refuse(inputs, _OF_OTHER_MODELS, "with --response, which chooses a unit-level model")
    if options["weighted"]:
        raise InputError(
            "--weighted cannot be used with --response, which uses the weights itself."
        )
    if not inputs.area or inputs.population is None:
        raise InputError("--response needs --area, and --population: the census of covariates.")
    population = building.population_of(inputs)
    assert population is not None
    model = choose(
        response,
        building.file_of(sample, inputs),
        population,
        area=only(inputs.area),
        cluster=inputs.cluster,
        covariates=inputs.area_covariates,
        exclude=exclude or (),
        indicators=options["indicators"],
        seed=options["seed"],
        **building.neighbours_of(inputs, map_key),
        **building.design_of(inputs, weighs=True),
    )
    return model, population


def shown(model: Model, inputs: Inputs) -> Shown:
    """How the model was chosen, and how to take it over."""
    assert model.path is not None
    steps = [
        f"{step.capitalize()}: {tried} is {'kept' if kept else 'left out'}. {reason}"
        for step, tried, kept, reason in model.path.itertuples(index=False)
    ]
    flags, context = ["--formula", model.formulas[0], "--robust"], model.survey.context
    flags += ["--context"] if context and "population" in context.sources else []
    for role in ("cluster", "psu"):
        column = getattr(model.survey.roles, role)
        flags += [f"--{role}", column] if column and not getattr(inputs, role) else []
    title = (
        f"The chosen model: {model.formulas[0]}\n"
        f"To change it, give these in place of --response: {shlex.join(flags)}"
    )
    return Shown(title, [], steps)
