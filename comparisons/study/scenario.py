"""The ways to describe what a coverage study simulates."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from inspect import signature
from typing import Any

import numpy as np

from bayessae import datasets
from bayessae.data.census.population import Population, as_population
from bayessae.data.files.tables import Source
from bayessae.data.limits import MAX_SCENARIO_UNITS
from bayessae.errors import CallError, InputError, check_choice, check_count, listing
from bayessae.models import NestedError, TwoFold
from bayessae.models.base import Model, check_model
from bayessae.numerics.seeds import stream
from comparisons.study.designs import SIMULATED, Layout
from comparisons.study.donors import DonorWorld
from comparisons.study.resampling import PopulationWorld
from comparisons.study.worlds import NOISES, ModelWorld, World
from frequentist import Fit

NAMES = (*SIMULATED, "schools")
_FITTED = ("formula", "ignore_clusters")
_ASSUMES_MODEL = (
    "This study assumes the model: its samples are simulated from the fit, so even a model that "
    "suits your data badly covers as promised here. To see how the intervals cover on data like "
    "yours, use Scenario.from_survey, or for an area-level model validate it."
)
_ONLY_SAMPLED_VALUES = (
    "The populations are made of the survey's own values. If the real one has extreme values that "
    "the sample missed, intervals for means cover less often than shown here."
)
_COUNTS = (
    "areas",
    "periods",
    "clusters",
    "size",
    "units",
    "n",
    "sampled_clusters",
    "design_seed",
    "side",
)


@dataclass(frozen=True, repr=False, eq=False)
class Scenario:
    """How a study's replicates are drawn. Make one with the class methods.

    model, population: Those whose design every replicate has.

    >>> Scenario.named("nested-lognormal", areas=30).model
    """

    name: str
    _world: World
    overrides: Mapping[str, Any] = field(default_factory=dict)
    caveat: str = ""  # What a study of it cannot show.

    def __post_init__(self) -> None:
        if not hasattr(self._world, "sampler"):
            raise CallError(
                "A Scenario is not built directly. Use Scenario.named, grid, from_survey, from_fit "
                "or from_population."
            )

    @classmethod
    def named(cls, name: str, **overrides: Any) -> Scenario:
        """One of the standard designs, with any of its parameters changed.

        The names are "fay-herriot", "nested-error", "nested-lognormal", "two-fold-lognormal",
        "multivariate", "rao-yu", "spatial-fay-herriot", "multivariate-fay-herriot", "rates",
        "logistic", "two-fold-logistic" and "schools".

        Beside a design's own parameters, `effects` and `errors` may be "skewed" or "heavy-tailed",
        and `formula` and `ignore_clusters` change the model that is fitted while the truth stays.

        >>> Scenario.named("nested-error", areas=30, var_area=0.2)
        """
        check_choice("The scenario", name, NAMES)
        own = (
            ["design_seed"]
            if name == "schools"
            else [*signature(SIMULATED[name]).parameters, "effects", "errors"]
        )
        for key, value in overrides.items():
            check_choice(f"A parameter of {name!r}", key, [*own, *_FITTED])
            for count in np.ravel(value).tolist() if key in _COUNTS and value is not None else ():
                check_count(key, count, 0)
        rest = {key: value for key, value in overrides.items() if key not in _FITTED}
        fitted = {key: overrides[key] for key in _FITTED if key in overrides}
        if name == "schools":
            sample, census = datasets.schools(rest.get("design_seed", 0))
            model = TwoFold(
                "log(enroll) ~ stype + meals", sample, area="county", cluster="district"
            )
            world = PopulationWorld(
                _variant(model, sample, **fitted), Population(census), "district"
            )
            return cls(name, world, overrides)
        noises = [rest.pop(key, "normal") for key in ("effects", "errors")]
        _check_size(name, rest)
        try:
            layout = SIMULATED[name](**rest)
        except InputError:
            raise
        except (TypeError, ValueError, ZeroDivisionError, IndexError) as error:
            raise InputError(
                f"The scenario {name!r} cannot be built with {rest}: {error}"
            ) from None
        return cls(
            name,
            _model_world(layout, _variant(layout.model, layout.model.data, **fitted), *noises),
            overrides,
        )

    @classmethod
    def grid(cls, name: str, **values: Sequence[Any]) -> list[Scenario]:
        """A named scenario at every combination of the listed values, for `coverage` to run.

        >>> Scenario.grid("fay-herriot", areas=[15, 30], var_area=[0.3, 1])
        """
        for key, choices in values.items():
            if isinstance(choices, str) or not np.iterable(choices) or not len(choices):
                raise InputError(f"A grid takes a list of values for {key}, not {choices!r}.")
        return [cls.named(name, **one) for one in combinations(values)]

    @classmethod
    def from_survey(
        cls, model: Model, population: Population | Source, *, weights: str | None = None
    ) -> Scenario:
        """Make populations of the survey's own values, and sample them as the survey did.

        This is the study to run before publishing: it does not assume that the model is right. It
        cannot show a tail that the sample missed.

        weights: A column of weights, for a model that was not given any.

        >>> Scenario.from_survey(model, census)
        """
        check_model(model)
        world = DonorWorld(model.with_design(weights), as_population(population))
        return cls("the survey's own values", world, caveat=_ONLY_SAMPLED_VALUES)

    @classmethod
    def from_fit(
        cls,
        fit: Fit,
        population: Population | Source | None = None,
        *,
        model: Model | None = None,
        effects: str = "normal",
        errors: str = "normal",
        weights: str | None = None,
        **parameters: Any,
    ) -> Scenario:
        """Simulate from a frequentist fit, on its own sample and population.

        Such a study assumes the model, so it cannot tell whether that suits your data.
        `parameters` replace fitted values, as in `var_area=0.1` or `beta=[...]`. `model` is another
        model of the same survey, to fit in place of the true one. `weights` serve `direct`.

        >>> Scenario.from_fit(frequentist.fit(model), census, errors="skewed")
        """
        if not isinstance(fit, Fit):
            raise InputError(
                f"from_fit takes the result of frequentist.fit, not {type(fit).__name__}."
            )
        # Where a model has single numbers, its matrices only repeat them.
        repeats = ("area_cov", "error_cov") if "var_area" in fit.variances else ()
        known = ["beta", *(name for name in fit.variances if name not in repeats)]
        for key in parameters:
            check_choice("A parameter of this fit", key, known)
        if model is not None:
            check_model(model)
        values = {"beta": fit.beta, **fit.variances, **parameters}
        layout = Layout(fit.model, as_population(population), values.pop("beta"), values)
        noises = {
            key: kind
            for key, kind in (("effects", effects), ("errors", errors))
            if kind != "normal"
        }
        return cls(
            "fitted model",
            _model_world(layout, model or fit.model, effects, errors, weights),
            parameters | noises,
            _ASSUMES_MODEL,
        )

    @classmethod
    def from_population(
        cls,
        model: Model,
        population: Population | Source,
        *,
        cluster: str | None = None,
        strata: str | None = None,
        chance: str | None = None,
    ) -> Scenario:
        """Redraw samples like the model's from unit records that include the response.

        Each stratum of each area keeps its sample size. A model that has weights gets those of
        each new sample, and one that has household sizes is judged on indicators of persons.

        cluster, strata: Columns of both tables, where the model itself names none.
        chance: A column of the population. A unit's chance of being drawn, within its cluster or
            stratum, is in proportion to it. Without it the chances are equal.

        >>> sample, schools = bayessae.datasets.schools()
        >>> enrolment = bayessae.NestedError("log(enroll) ~ stype", sample, area="county")
        >>> Scenario.from_population(enrolment, schools)
        """
        check_model(model)
        records = as_population(population)
        if records is None:
            raise InputError("from_population needs the population's unit records.")
        return cls("known population", PopulationWorld(model, records, cluster, strata, chance))

    @cached_property
    def model(self) -> Model:
        """The model that the methods fit, on a first sample. Each replicate brings another."""
        if self.name in SIMULATED and isinstance(self._world, ModelWorld):
            # Its design was built on placeholders. The sample's stream is not the covariates'.
            return self._world.with_sample(stream(self.overrides.get("design_seed", 0), 6))
        return self._world.model

    @property
    def population(self) -> Population | None:
        return self._world.population

    @property
    def label(self) -> str:
        changes = ", ".join(f"{key}={value}" for key, value in self.overrides.items())
        return f"{self.name} ({changes})" if changes else self.name

    def __repr__(self) -> str:
        return f"Scenario {self.label}\n{self._world.model!r}"


def combinations(values: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    """Every choice of one value for each name."""
    return [dict(zip(values, one, strict=True)) for one in itertools.product(*values.values())]


def _check_size(name: str, overrides: Mapping[str, Any]) -> None:
    """Refuse a design that memory could not hold, before any of it is built."""
    parameters = signature(SIMULATED[name]).parameters
    values = {key: overrides.get(key, parameter.default) for key, parameter in parameters.items()}
    within = "n" if "areas" in values and values.get("size") is None else "size"
    factors = [
        key
        for key in ("areas", "side", "side", "periods", "clusters", within, "units")
        if values.get(key) is not None
    ]
    units = math.prod(max(np.ravel(values[key]).tolist(), default=0) for key in factors)
    check_count(f"A scenario's {' × '.join(factors)}", units, 0, MAX_SCENARIO_UNITS)


def _variant(model: Model, data: Any, formula: Any = None, ignore_clusters: bool = False) -> Model:
    """The model with another formula, or without its cluster level."""
    if formula is None and not ignore_clusters:
        return model
    kind, arguments = type(model), dict(model.arguments)
    if formula is not None:
        arguments[next(iter(arguments))] = formula
    if ignore_clusters:
        if arguments.pop("cluster", None) is None:
            raise InputError("This scenario has no clusters to ignore.")
        kind = NestedError
    return kind(data=data, **arguments)  # type: ignore[call-arg]


def _model_world(
    layout: Layout, fitted: Model, effects: str, errors: str, weights: str | None = None
) -> ModelWorld:
    check_choice("effects", effects, NOISES)
    check_choice("errors", errors, NOISES)
    if errors != "normal" and layout.model.logistic is not None:
        raise InputError("A yes or a no has no errors whose shape could change. Change effects=.")
    truth, names = layout.model, layout.model.survey.design.names
    try:
        beta = np.asarray(layout.beta, dtype=float).ravel()
        theta = np.asarray(truth.variances.from_named(layout.variances), dtype=float)
        phi = truth.variances.space.components(theta[None])
    except (TypeError, ValueError, IndexError):
        raise InputError("A scenario's coefficients and variances must be numbers.") from None
    if len(beta) != len(names) or not np.isfinite(beta).all():
        raise InputError(f"beta must hold {len(names)} numbers, for {listing(names)}.")
    matrices = [effect.covariance(phi) for effect in truth.structure.effects]
    matrices.append(truth.structure.error_cov(phi))
    if (
        abs(layout.variances.get("rho", 0)) >= 1
        or not np.isfinite(phi).all()
        or any(np.any(v < 0) for k, v in layout.variances.items() if k.startswith("var_"))
        or any(np.linalg.eigvalsh(m).min() < -1e-9 * np.abs(m).max() for m in matrices)
    ):
        raise InputError(
            "A scenario's variances cannot be negative, nor its correlations out of range."
        )
    return ModelWorld(
        truth,
        beta,
        theta,
        effects,
        errors,
        fitted,
        layout.population,
        copy.copy(layout.population),
        fitted.with_design(weights).survey.weights,
    )
