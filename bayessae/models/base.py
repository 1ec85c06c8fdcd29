"""What all models share: a survey, a covariance structure, and checks that the two agree."""

from __future__ import annotations

import copy
import html
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayessae.data.groups import Groups
from bayessae.data.observations import Survey
from bayessae.data.origin import Origin
from bayessae.data.responses import Response, Responses
from bayessae.errors import InputError, counted, listing
from bayessae.laws.normal import NormalErrors
from bayessae.models.likelihood import Likelihood
from bayessae.models.scale_search import ScaleSearch
from bayessae.models.strata_likelihood import StrataLikelihood
from bayessae.models.structure import Structure
from bayessae.models.variances import MomentEstimator, Variances
from bayessae.numerics.arrays import Array
from bayessae.numerics.seeds import Noise, normal_noise
from bayessae.runtime.threads import using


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
    group_x: Array  # (M, r, p)
    path: pd.DataFrame | None = None  # The steps of `frequentist.select`, if that chose the terms.

    def __init_subclass__(cls) -> None:
        Model.kinds[cls.__name__] = cls

    @using(1)
    def __init__(self, survey: Survey, arguments: Mapping[str, Any]) -> None:
        group_x = survey.design.expand(survey.group_means(survey.x[None])[0])
        vars(self).update(survey=survey, arguments=arguments, group_x=group_x)
        vars(self).update(structure=self.build_structure())
        vars(self).update(likelihood=self.build_likelihood())
        self._observe(survey)
        self._check_identified()
        self._choose_scale()

    def _observe(self, survey: Survey) -> None:
        """Take on a survey of this design, with the variances' scale that its responses give."""
        vars(self).update(survey=survey)
        vars(self).update(variances=self.build_variances(self._residual_variances()))

    def _choose_scale(self) -> None:
        if self.survey.responses.are_fitted:
            best = self.scale_search().best(self.survey.values.T)[0]
            self._observe(self.survey.on_scale(best))

    def scale_search(self) -> ScaleSearch:
        """The search for the parameter of a fitted scale, for this sample or others like it."""
        scale, values = self.survey.responses[0].transform, self.survey.values[:, 0]
        return ScaleSearch(self.likelihood, self.variances, scale, values)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A model cannot be changed. Build a new one.")

    def build_structure(self) -> Structure:
        raise NotImplementedError

    def build_likelihood(self, beta_prior: tuple[Array, Array] | None = None) -> Likelihood:
        """`beta_prior` holds the means and standard deviations of a normal prior on β."""
        return StrataLikelihood(self.structure, beta_prior)

    def build_variances(self, residual: Array) -> Variances:
        """`residual` (r,) holds the residual variances of least squares."""
        raise NotImplementedError

    def law(self, phi: Array, responses: Responses | None = None) -> NormalErrors:
        """Of a unit, for each φ of a batch. `responses` is a scale other than the model's."""
        return NormalErrors(self.structure.error_cov(phi), responses or self.survey.responses)

    def estimators(self) -> Mapping[str, MomentEstimator]:
        """The estimators of θ that this model has beside ML and REML."""
        return {}

    def shrinkage(self, phi: Array) -> tuple[Array, Array]:
        """Σγ, the weight that the areas' own data have in all, and its gradient in φ."""
        of_area = self.structure.effects[0].components
        traces = self.likelihood.traces(phi, restricted=False) * of_area
        units = np.broadcast_to(np.eye(len(of_area)), (len(phi), len(of_area), len(of_area)))
        slope = np.einsum("bf,bfg->bg", phi * of_area, self.likelihood.information(phi, units))
        return (phi * traces).sum(axis=1), traces - slope

    def rival(self) -> Model | None:
        """A wider model that a fit of this one should be tested against."""
        return None

    def doubts(self) -> list[str]:
        """Signs, short of a fit, that this model does not suit the data."""
        survey, doubts = self.survey, []
        fitted = self.fixed_part(self.likelihood.least_squares(survey.y[None]))[0]
        for k, (one, seen) in enumerate(zip(survey.responses, survey.seen.T, strict=True)):
            doubts += one.transform.doubts(
                one.name, survey.values[seen, k], fitted[seen, k], self.variances.residual[k]
            )
            doubts += one.transform.doubts_about_estimates(
                one.name, survey.values[seen, k], survey.sampling_covariance[seen, k, k]
            )
            if one.transform.is_linear:
                doubts += filter(None, [survey.doubt_about_shares(k)])
        return doubts

    @property
    def notes(self) -> tuple[str, ...]:
        """What reading the survey and choosing its scale showed."""
        pairs = zip(self.survey.responses, self.survey.values.T, strict=True)
        scales = (note for one, values in pairs for note in one.transform.notes(one.name, values))
        return (*self.survey.notes, *scales)

    @property
    def transformation(self) -> Mapping[str, float]:
        """The "lambda" and "shift" of a single transformed response, as given or as fitted.

        A log has lambda 0. It is empty for an untransformed response, and for several responses.
        """
        first, *others = self.survey.responses.transforms
        return MappingProxyType({} if others else first.parameters)

    @property
    def x(self) -> Array:
        """The design row of each observation and response, (n, r, p)."""
        return self.survey.design.expand(self.survey.x)

    @property
    def coefficient_count(self) -> int:
        return len(self.survey.design.names)

    @property
    def formulas(self) -> tuple[str, ...]:
        return tuple(formula.text for formula in self.survey.design.formulas)

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the rows and columns that the model uses."""
        roles = self.survey.roles
        return self.survey.frame.drop(columns=[roles.area] if roles.area_columns else []).copy()

    @property
    def response_names(self) -> list[str]:
        return self.survey.responses.names

    @property
    def response_column(self) -> list[str] | None:
        """The values of the results' column `response`, if they have one."""
        return self.response_names if self.vector_valued else None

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
        """The same design with other responses (n, r), on the model's present scale.

        A fitted scale is chosen anew for them.
        """
        other, survey = copy.copy(self), self.survey.with_response(y)
        if survey.responses.are_fitted:
            survey = survey.on_scale(survey.responses[0].transform.for_sample(survey.values))
        other._observe(survey)
        other._choose_scale()
        return other

    def with_values(self, values: Array) -> Self:
        """The same design with other responses (n, r), in their own units."""
        survey, y = self.survey, np.empty(values.shape)
        scales = [
            Response.of(formula, one.pretransformed).transform.for_sample(values[:, k])
            for k, (formula, one) in enumerate(
                zip(survey.design.formulas, survey.responses, strict=True)
            )
        ]
        for k, (name, scale) in enumerate(zip(self.response_names, scales, strict=True)):
            if scale.undefined_for(values[:, k]).any():
                raise InputError(
                    f"A value of {name!r} is beyond its scale, such as zero or negative under a "
                    "log."
                )
            y[:, k] = scale.forward(values[:, k])
        responses = Responses(map(Response.on, survey.responses, scales))
        return self._with_survey(replace(survey, responses=responses)).with_response(y)

    def _with_survey(self, survey: Survey) -> Self:
        """With a survey that differs in nothing that the fit reads."""
        other = copy.copy(self)
        vars(other).update(survey=survey)
        return other

    def with_origin(self, origin: Origin | None) -> Self:
        return self._with_survey(replace(self.survey, origin=origin))

    def with_design(self, weights: str | None, fpc: Sequence[str] = ()) -> Self:
        """With the `weights=` or `fpc=` of a call. Every estimator then reads them."""
        if weights in (None, self.survey.weights_column) and not fpc:
            return self
        return self._with_survey(self.survey.with_design(weights, fpc))

    def with_transformation(self, parameters: dict[str, float]) -> Self:
        """The model on exactly the fitted scale of an earlier run."""
        other, survey = copy.copy(self), self.survey
        if survey.responses.are_fitted:
            scale = survey.responses[0].transform.with_parameters(parameters, survey.values)
            other._observe(survey.on_scale(scale))
        return other

    def fixed_part(self, beta: Array, *, by_group: bool = False) -> Array:
        """x'β for each observation, or its mean in each group: (batch, n or M, r)."""
        if by_group:
            return np.tensordot(beta, self.group_x, (1, 2))
        return np.tensordot(self.survey.design.slopes(beta), self.survey.x, (1, 1)).mT

    def simulate(
        self,
        beta: Array,
        phi: Array,
        groups: Groups,
        rng: np.random.Generator,
        noises: tuple[Noise, Noise] = (normal_noise, normal_noise),
    ) -> tuple[Array, Array]:
        """New responses (batch, n, r), and the effects (batch, G, r) that go with them."""
        in_sample, in_groups = self.structure.draw_effects(phi, groups, rng, noises[0])
        errors = self.structure.draw_errors(phi, rng, noises[1])
        return self.fixed_part(beta) + in_sample[:, self.survey.group] + errors, in_groups

    def _residual_variances(self) -> Array:
        survey, y = self.survey, self.survey.y
        df = survey.seen.sum(axis=0) - survey.design.placement.sum(axis=(1, 2))
        if df.min() < 1:
            raise InputError(
                f"The survey has {counted(survey.seen.sum(axis=0).min(), 'usable row')}, too few "
                "for the coefficients and the variances. Use fewer covariates."
            )
        residuals = y - self.fixed_part(self.likelihood.least_squares(y[None]))[0]
        variances = (residuals**2 * survey.seen).sum(axis=0) / df
        survey.check_response_varies(variances)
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
        self.survey.check_errors_vary(variances.residual)

    def __repr__(self) -> str:
        survey = self.survey
        size = counted(len(survey.y), survey.noun)
        if survey.roles.cluster:
            size += f" in {counted(len(survey.group_size), 'cluster')}"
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
