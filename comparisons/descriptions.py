"""A comparison's model and methods in words, and as the code that repeats it."""

from __future__ import annotations

from collections.abc import Collection

from bayessae.data.census.population import Population
from bayessae.models.base import Model
from frequentist import goodness
from frequentist.fitting import Fit
from frequentist.options import Inference


def in_words(
    model: Model, methods: Collection[str], fit: Fit | None, inference: Inference
) -> list[str]:
    survey, (title, size) = model.survey, repr(model).rsplit("\n", 1)
    covariates = ", ".join(survey.design.covariates)
    about = [
        model.in_words,
        f"The covariates are {covariates}." if covariates else "There are no covariates.",
    ]
    if scales := dict.fromkeys(filter(None, (one.in_words for one in survey.responses.transforms))):
        about.append(
            f"The model is for {' and '.join(scales)}; the estimates are in the original units."
        )
    words = [f"{title}.", " ".join([*about, f"The survey has {size}."])]
    if fit is not None:
        words[-1] += f" Its fit: {goodness.in_words(fit.statistics)}."
    if "direct" in methods:
        words.append("Direct estimates use each area's own sample and nothing else.")
    if fit is not None:
        words.append(
            "Empirical best (EB) estimates combine the sample with the model's prediction, at the "
            f"best-fitting parameters ({fit.method.upper()} fit; for means the {inference.mse} "
            f"MSE and {inference.interval} intervals)."
        )
    if "bayes" in methods:
        words.append(
            "Posterior estimates do the same over all plausible parameters, weighted by how "
            "plausible they are."
        )
    return words


def in_python(model: Model, population: Population | None, call: list[str]) -> str:
    """`call` holds the arguments of `compare` as they would be typed."""
    formula, *others = (f"{name}={value!r}" for name, value in model.arguments.items())
    arguments = ", ".join([formula.partition("=")[2], "survey", *others])
    lines = [f"# survey: {model.survey.table.name}"]
    if population is not None:
        lines.append(f"# population: {population!r}")
    maker = type(model).__name__
    if model.origin is not None:
        own = [one for one in others if one.startswith(("area=", "size=", "neighbours="))]
        given = [formula.partition("=")[2], "survey", "covariates", *own, model.origin.arguments]
        maker, arguments, lines = f"{maker}.from_survey", ", ".join(given), []
    lines.append(f"model = bayessae.{maker}({arguments})")
    given = ["model", *["population"] * (population is not None), *call]
    return "\n".join([*lines, f"comparisons.compare({', '.join(given)})"])
