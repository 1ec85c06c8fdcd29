"""What all models share: a survey, a covariance structure, and checks that the two agree."""

from __future__ import annotations

import copy
import html
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayessae.arrays import Array
from bayessae.data.groups import Groups
from bayessae.data.survey import Survey
from bayessae.errors import InputError, counted, listing
from bayessae.models.likelihood import Likelihood
from bayessae.models.structure import Noise, Structure, normal_noise
from bayessae.models.variances import MomentEstimator, Variances


class Model:
    """An immutable description of a model and its survey, ready to be fitted either way."""

    title: ClassVar[str]
    in_words: ClassVar[str]
    unidentified: ClassVar[str]  # Why the data may not identify the variances, and what to do.
    vector_valued: ClassVar[bool] = False  # Whether results have a column of responses.
    kinds: ClassVar[dict[str, Callable[..., Model]]] = {}

    survey: Survey
    arguments: Mapping[str, Any]  # With the data, these build the same model again.
    structure: Structure
    likelihood: Likelihood
    variances: Variances
    x: Array  # (n, r, p)
    cell_x: Array  # (M, r, p)

    def __init_subclass__(cls) -> None:
        Model.kinds[cls.__name__] = cls

    def __init__(self, survey: Survey, arguments: Mapping[str, Any]) -> None:
        x = survey.design.expand(survey.x)
        vars(self).update(survey=survey, arguments=arguments, x=x)
        structure = self.build_structure()
        vars(self).update(
            structure=structure,
            likelihood=Likelihood(structure, x),
            cell_x=survey.cell_means(x[None])[0],
        )
        vars(self).update(variances=self.build_variances(self._residual_variances()))
        self._check_identified()

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A model cannot be changed. Build a new one.")

    def build_structure(self) -> Structure:
        raise NotImplementedError

    def build_variances(self, residual: Array) -> Variances:
        """`residual` (r,) holds the residual variances of least squares."""
        raise NotImplementedError

    def estimators(self) -> Mapping[str, MomentEstimator]:
        """The estimators of θ that this model has beside ML and REML."""
        return {}

    def rival(self) -> Model | None:
        """A wider model that a fit of this one should be tested against."""
        return None

    def doubts(self) -> list[str]:
        """Signs, short of a fit, that this model does not suit the data."""
        return []

    @property
    def formulas(self) -> tuple[str, ...]:
        return tuple(formula.text for formula in self.survey.design.formulas)

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the rows and columns that the model uses."""
        return self.survey.frame.copy()

    @property
    def response_names(self) -> list[str]:
        return [response.name for response in self.survey.design.responses]

    def flat_variances(self, theta: Array) -> pd.DataFrame:
        """θ (batch, t) under users' names, with a column for each entry of a matrix."""
        named, names = self.variances.named(theta), self.response_names
        columns = {name: values for name, values in named.items() if values.ndim == 1}
        # Where a model has single numbers, its matrices only repeat them.
        for name, values in ({} if columns else named).items():
            for i, j in zip(*np.triu_indices(len(names)), strict=True):
                columns[f"{name}[{names[i]}, {names[j]}]"] = values[:, i, j]
        return pd.DataFrame(columns)

    def with_response(self, y: Array) -> Self:
        """The same design with other responses (n, r), on the model's scale."""
        survey, frame = self.survey, self.survey.frame.copy()
        for k, response in enumerate(survey.design.responses):
            frame[response.name] = pd.Series(response.to_column(y[:, k]), index=survey.rows)
            if survey.area_level and response.log and not response.logged:
                # The variance of the logarithm belongs to the design, so it is what stays.
                variance = survey.known * np.exp(2 * y[:, k])
                frame[survey.roles.variance] = pd.Series(variance, index=survey.rows)
        other = copy.copy(self)
        vars(other).update(survey=replace(survey, y=y, frame=frame))
        vars(other).update(variances=other.build_variances(other._residual_variances()))
        return other

    def fixed_part(self, beta: Array, *, cells: bool = False) -> Array:
        """x'β for each observation, or its mean in each cell: (batch, n or M, r)."""
        return np.tensordot(beta, self.cell_x if cells else self.x, (1, 2))

    def simulate(
        self,
        beta: Array,
        phi: Array,
        groups: Groups,
        rng: np.random.Generator,
        noises: tuple[Noise, Noise] = (normal_noise, normal_noise),
    ) -> tuple[Array, Array]:
        """New responses (batch, n, r), and the effects (batch, G, r) that go with them."""
        in_cells, in_groups = self.structure.draw_effects(phi, groups, rng, noises[0])
        errors = self.structure.draw_errors(phi, rng, noises[1])
        return self.fixed_part(beta) + in_cells[:, self.survey.cell] + errors, in_groups

    def _residual_variances(self) -> Array:
        survey, y = self.survey, self.survey.y
        df = len(y) - survey.design.spread.sum(axis=(1, 2))
        if df.min() < 1:
            raise InputError(
                f"The survey has {counted(len(y), 'usable row')}, too few for the coefficients "
                "and the variances. Use fewer covariates."
            )
        residuals = y - self.fixed_part(self.likelihood.least_squares(y[None]))[0]
        variances = (residuals**2).sum(axis=0) / df
        flat = variances <= 1e-24 * (y**2).mean(axis=0)
        if flat.any() and not survey.area_level:
            raise InputError(
                "The data cannot identify the variances: "
                f"{survey.design.responses[flat.argmax()].name!r} "
                "is constant, or an exact function of the covariates."
            )
        return variances

    def _check_identified(self) -> None:
        """Refuse a design whose restricted information is singular."""
        variances, likelihood = self.variances, self.likelihood
        theta = variances.starts()[:1]
        phi, jacobian = variances.space.components(theta), variances.space.derivatives(theta)[0][0]
        full = np.diag(likelihood.information(phi, jacobian[None])[0])
        directions = jacobian / np.sqrt(np.where(full > 0, full, np.inf))[:, None]
        # The derivative of tr(PV_a) along b is −tr(PV_a PV_b).
        step = 1e-4
        below, above = (
            likelihood.traces(phi + sign * step * directions, restricted=True) for sign in (-1, 1)
        )
        restricted = (below - above) @ directions.T / (2 * step)
        values, vectors = np.linalg.eigh(restricted + restricted.T)
        if values[0] < 1e-6:
            lost = np.abs(vectors[:, values < 1e-6]).max(axis=1) > 0.1
            names = dict.fromkeys(np.array(variances.names)[lost])
            raise InputError(f"The data cannot identify {listing(names)}. {self.unidentified}")
        if not self.survey.area_level:
            self._check_errors_vary()

    def _check_errors_vary(self) -> None:
        """Refuse responses that leave no error within cells: their likelihood has no maximum."""
        survey = self.survey
        x, y = (v - survey.cell_means(v[None])[0][survey.cell] for v in (survey.x, survey.y))
        x = x / np.sqrt((survey.x**2).mean(axis=0))
        vectors, sizes, _ = np.linalg.svd(x, full_matrices=False)
        vectors = vectors[:, sizes > 1e-10]
        df = len(y) - len(survey.cell_size) - vectors.shape[1]
        y = (y - vectors @ (vectors.T @ y)) / np.sqrt(self.variances.residual)
        if df >= y.shape[1] and np.linalg.eigvalsh(y.T @ y / df)[0] < 1e-11:
            place = "cluster" if survey.roles.cluster else "area"
            raise InputError(
                f"The data cannot identify the error variance: within each {place}, a response is "
                "constant or an exact function of the other columns. Check that rows are units "
                "and that no response repeats another; FayHerriot takes one value an area."
            )

    def __repr__(self) -> str:
        survey = self.survey
        size = counted(len(survey.y), "direct estimate" if survey.area_level else "unit")
        if survey.roles.cluster:
            size += f" in {counted(len(survey.cell_size), 'cluster')}"
        size += f" in {counted(len(survey.areas), 'area')}"
        if survey.roles.time:
            size += f" over {counted(len(survey.periods), 'period')}"
        return f"{self.title}: {'; '.join(self.formulas)}\n{size}"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def check_model(model: object) -> None:
    """Refuse anything but a model."""
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a model, such as bayessae.NestedError(...), not {type(model).__name__}."
        )
