"""`bayessae coverage`."""

from __future__ import annotations

import json
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bayessae.errors import InputError, check_choice
from comparisons.cli.inputs import Inputs, NeighboursKey, Text, Verbatim, option
from comparisons.cli.options import recorded, with_options
from frequentist.options import Estimation, Inference

if TYPE_CHECKING:
    from bayessae.models.base import Model
    from comparisons.study.scenario import Scenario

_FOR_ANY_SCENARIO = ("indicator", "poverty_line", "prior_scale")


# Without --mse each method keeps its own, which for `bootstrap` is not the analytic one.
@with_options(
    *("by", "level", "seed", "method", "bias_correction", "robust", "weighted", "point"),
    "subgroups",
    mse=None,
    jobs=-1,
)
def coverage(
    sample: Annotated[
        Path | None, typer.Argument(help="The survey, unless --scenario.", metavar="[SAMPLE]")
    ] = None,
    *,
    inputs: Inputs,
    options: dict[str, Any],
    scenario: Annotated[
        Text,
        option(
            "A standard design to simulate: fay-herriot, nested-error, nested-lognormal, "
            "two-fold-lognormal, multivariate, rao-yu, spatial-fay-herriot, "
            "multivariate-fay-herriot, rates, logistic, two-fold-logistic or schools.",
            "NAME",
        ),
    ] = None,
    set: Annotated[
        list[str] | None,
        option(
            "Change a parameter of the design, such as var_area=0.2, n=[2,5] or errors=skewed. "
            "Repeating a name makes a grid.",
            "NAME=VALUE",
        ),
    ] = None,
    truth: Annotated[
        str,
        option(
            "Where a study of your survey takes the truth from. Prefer survey, which makes "
            "populations of the survey's own values. fit simulates the fitted model, and so "
            "assumes it. population redraws samples from a census that has the response.",
            "FROM",
        ),
    ] = "fit",
    chance: Annotated[
        Text,
        option("With --truth population: draw units in proportion to this column of it.", "COL"),
    ] = None,
    method: Annotated[
        list[str] | None,
        option(
            "A method to test: direct, wald, kubokawa, corrected, bayes (the defaults), bootstrap, "
            "bayes-pymc, bayes-median, robust, bayes-robust or pseudo. Repeatable.",
            "NAME",
        ),
    ] = None,
    engine: Annotated[
        Text,
        option(
            "How the method bayes draws the posterior: exact (the default where possible) or pymc.",
            "NAME",
        ),
    ] = None,
    replicates: Annotated[int, option("The number of samples to simulate.", "N")] = 1000,
    scheduler: Annotated[
        Text, option("The address of a Dask scheduler to run the study on.", "ADDRESS")
    ] = None,
    map_key: NeighboursKey = None,
    out: Annotated[
        Path | None,
        option("A folder for the results. The same command resumes a study there.", "DIR"),
    ] = None,
    verbatim_labels: Verbatim = False,
) -> None:
    """Simulate how often each method's intervals hold the truth."""
    own = {name: value for name, value in locals().items() if name not in ("inputs", "options")}
    from comparisons.cli import building, outputs
    from comparisons.cli.checksums import checksums
    from comparisons.study import running

    if (sample is None) == (scenario is None):
        raise InputError("Give either --scenario NAME, or a survey file with its model options.")
    if map_key and not inputs.neighbours:
        raise InputError("--map-key cannot be used without --neighbours.")
    settings, weighs = _settings(set or []), _weighs(method, options)
    scenarios = _scenarios(
        sample, inputs, scenario, settings, truth, options, weighs, chance, map_key
    )
    study = running.coverage(
        scenarios,
        methods=_methods(method, inputs, options, engine, scenarios[0].model),
        replicates=replicates,
        **{name: options[name] for name in ("level", "seed", "jobs", "by", "subgroups")},
        scheduler=scheduler,
        out=out,
        indicators=None if scenarios[0].model.survey.origin else building.indicators_of(inputs),
    )
    outputs.show(study)
    if out is not None:
        files = [sample, *inputs.files]
        with outputs.staged(out, files) as folder:
            study.to_csv(folder, verbatim_labels=verbatim_labels)
            study.to_html(folder / "report.html")
            record = recorded(inputs, options) | own | {"seed": study.seed}
            outputs.write_record(folder, "coverage", record, checksums(*files))
        print(f"\nWrote report.html, summary.csv, by_area.csv, by_size.csv and run.json to {out}.")


def _weighs(names: list[str] | None, options: dict[str, Any]) -> bool:
    named = {"robust", "bayes-robust", "pseudo"} & set(names or ())
    return bool(named or options["robust"] or options["weighted"])


def _settings(texts: list[str]) -> dict[str, list[Any]]:
    settings: dict[str, list[Any]] = {}
    for text in texts:
        name, equals, written = text.partition("=")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, not {text!r}.")
        try:
            value = json.loads({"True": "true", "False": "false"}.get(written, written))
        except ValueError:
            value = written
        settings.setdefault(name.replace("-", "_"), []).append(value)
    return settings


def _scenarios(
    sample: Path | None,
    inputs: Inputs,
    name: Text,
    settings: dict[str, list[Any]],
    truth: str,
    options: dict[str, Any],
    weighs: bool,
    chance: Text,
    map_key: Text,
) -> list[Scenario]:
    import frequentist
    from comparisons.cli import building
    from comparisons.study.scenario import Scenario, combinations

    if chance is not None and truth != "population":
        raise InputError("--chance cannot be used without --truth population.")
    check_choice("--truth", truth, ("survey", "fit", "population") if name is None else ("fit",))
    if sample is None:
        unused = tuple(f.name for f in fields(Inputs) if f.name not in _FOR_ANY_SCENARIO)
        building.refuse(inputs, unused, "with --scenario; change a scenario with --set")
        return Scenario.grid(str(name), **settings)
    model, population = building.model_and_population(
        sample, inputs, weighs=weighs, map_key=map_key
    )
    if truth == "fit":
        fit = frequentist.fit(model, method=options["method"])
        return [
            Scenario.from_fit(fit, population, weights=inputs.direct_weights, **one)
            for one in combinations(settings)
        ]
    if truth == "population" and not model.survey.roles.weights:
        building.refuse(
            inputs, ("weights",), "with --truth population, whose samples bring their own"
        )
    if settings or population is None:
        raise InputError(f"--truth {truth} needs --population, and takes no --set.")
    if truth == "survey":
        return [Scenario.from_survey(model, population, weights=inputs.direct_weights)]
    return [Scenario.from_population(model, population, chance=chance)]


def _methods(
    names: list[str] | None,
    inputs: Inputs,
    options: dict[str, Any],
    engine: Text,
    model: Model,
) -> dict[str, Any]:
    from comparisons.cli import building
    from comparisons.study.methods import Bayes, Frequentist, quick_methods, resolve

    quick, has_weights = quick_methods(model), model.survey.roles.weights and not model.logistic
    aliases = {
        "both": quick,
        "frequentist": [one for one in quick if one not in ("direct", "bayes")],
    }
    methods = resolve(
        dict.fromkeys(one for name in names or quick for one in aliases.get(name, [name])).keys()
    )
    for name, one in methods.items():
        if not isinstance(one, Frequentist | Bayes):
            continue
        # Here a method is robust only if its name or --robust says so, whatever the weights.
        if options["robust"] or (has_weights and one.robust is None):
            one = replace(one, robust=options["robust"])
        if isinstance(one, Frequentist):
            chosen = Estimation.among(options) | Inference.among(options)
            chosen["weighted"] = one.weighted or options["weighted"]
            methods[name] = replace(one, **{k: v for k, v in chosen.items() if v is not None})
        else:
            priors = building.priors_of(inputs)
            point = one.point if options["point"] == Bayes.point else options["point"]
            methods[name] = replace(one, engine=one.engine or engine, priors=priors, point=point)
    return methods
