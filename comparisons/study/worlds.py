"""Where a study's replicates come from: a model, or a population whose values are known."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from bayessae.data.census.places import Census
from bayessae.data.census.population import Population
from bayessae.data.census.regions import By
from bayessae.data.groups import Groups
from bayessae.errors import InputError
from bayessae.indicators import Indicator
from bayessae.integration.draws import Drawer
from bayessae.integration.state import State
from bayessae.integration.summary import Summary
from bayessae.laws.normal import NormalErrors
from bayessae.models.base import Model
from bayessae.models.variants import with_values
from bayessae.numerics.arrays import Array
from bayessae.numerics.seeds import Noise, normal_noise
from bayessae.targets.target import Target
from comparisons.study.identity import describe_model, describe_population, digest
from comparisons.study.rows import Rows, TrueValues, simulating

# Each has mean 0 and variance 1. The tails are lighter than a t's, so exp(ℓ) keeps a finite mean.
NOISES: dict[str, Noise] = {
    "normal": normal_noise,
    "skewed": lambda rng, shape: (rng.gamma(4, size=shape) - 4) / 2,
    "heavy-tailed": lambda rng, shape: (
        rng.standard_normal(shape) * np.where(rng.random(shape) < 0.1, 3, 1) / np.sqrt(1.8)
    ),
}


class Replicate(NamedTuple):
    """One sample, what a method may know beside it, and the truth."""

    model: Model
    population: Population | None
    target: Target
    weights: Array | None
    truth: Array  # (rows, r, indicators)
    subgroups: tuple[Census, ...] = ()

    @property
    def rows(self) -> Rows:
        return Rows(self.target, self.subgroups)


Sampler = Callable[[np.random.Generator], Replicate]


class World(Protocol):
    """`model` and `population` are what the methods are given, up to the sample's values."""

    @property
    def model(self) -> Model: ...

    @property
    def population(self) -> Population | None: ...

    def rows(self, by: By | None, subgroups: tuple[str, ...] = ()) -> Rows:
        """What `model` estimates."""

    def sampler(self, rows: Rows, indicators: tuple[Indicator, ...]) -> Sampler:
        """A function that draws replicates for these rows of `model`."""

    def identity(self) -> dict[str, Any]:
        """All that fixes the replicates, as plain data."""


@dataclass(frozen=True)
class ModelWorld:
    """New effects and errors from `truth`, on a fixed sample and population."""

    truth: Model
    beta: Array
    theta: Array
    effects: str
    errors: str
    model: Model
    population: Population | None
    # The population once more: one reading of it serves one model.
    true_population: Population | None
    weights: Array | None

    def __post_init__(self) -> None:
        true, fitted = self.truth.survey, self.model.survey
        same = self.truth.response_names == self.model.response_names
        if not same or type(true) is not type(fitted) or set(true.rows) != set(fitted.rows):
            raise InputError(
                "The model to fit must have the same responses and survey rows as the true one."
            )
        if not true.needs_population and true.responses != fitted.responses:
            raise InputError(
                "An area-level model to fit must transform the response as the true one does."
            )

    def rows(self, by: By | None, subgroups: tuple[str, ...] = ()) -> Rows:
        return Rows.of(self.model.survey, self.population, by, subgroups)

    def sampler(self, rows: Rows, indicators: tuple[Indicator, ...]) -> Sampler:
        truth, true_rows, target = self.truth, rows, rows.target
        if truth is not self.model:
            true_rows = Rows.of(truth.survey, self.true_population, target.by, rows.columns)
            if not true_rows.target.keys.equals(target.keys):
                raise InputError("The model to fit must estimate the same areas as the true one.")
        beta, phi = self.beta[None], truth.variances.space.components(self.theta[None])
        noises, law, groups = (
            (NOISES[self.effects], NOISES[self.errors]),
            truth.law(phi),
            true_rows.target.groups,
        )
        if isinstance(law, NormalErrors):
            law = NormalErrors(law.covariance, truth.survey.responses, noises[1])
        spread = truth.structure.spread_in(phi, groups)

        def true_values_of(part: Target) -> TrueValues:
            """Every unit is simulated, so the truth shares no shortcut with the methods."""
            if part.census.has_units:
                return simulating(part, indicators)
            return Drawer(part, Summary(part, self.beta, law), indicators).draw

        true_values = true_rows.true_values(true_values_of)

        def draw(rng: np.random.Generator) -> Replicate:
            y, effects = truth.simulate(beta, phi, groups, rng, noises)
            values = true_values(State(beta, effects, law, y, spread), rng)[0]
            model = self._model_of(y[0])
            own = target.for_survey(model.survey)
            return Replicate(model, self.population, own, self.weights, values, rows.subgroups)

        return draw

    def with_sample(self, rng: np.random.Generator) -> Model:
        """The model to fit, on responses that are drawn as a replicate's are."""
        truth, noises = self.truth, (NOISES[self.effects], NOISES[self.errors])
        phi = truth.variances.space.components(self.theta[None])
        y = truth.simulate(self.beta[None], phi, Groups.of_survey(truth.survey), rng, noises)[0]
        return self._model_of(y[0])

    def _model_of(self, y: Array) -> Model:
        """The model to fit, on a sample that has the true model's scale and order."""
        y = y[pd.Index(self.truth.survey.rows).get_indexer(self.model.survey.rows)]
        true = self.truth.survey.responses
        if true == self.model.survey.responses:
            return self.model.with_response(y)
        return with_values(self.model, true.to_units(y))

    def identity(self) -> dict[str, Any]:
        variances = self.truth.variances.table(self.theta[None], self.truth.response_names)
        return {
            "true model": describe_model(self.truth),
            "fitted model": describe_model(self.model),
            "population": describe_population(
                self.truth, self.population if self.truth is self.model else self.true_population
            ),
            "beta": self.beta.tolist(),
            "variances": variances.iloc[0].to_dict(),
            "effects": self.effects,
            "errors": self.errors,
            "weights": None if self.weights is None else digest(pd.DataFrame(self.weights)),
        }
