"""What all models share: a survey, a covariance structure, and checks that the two agree."""

from __future__ import annotations

import copy
import html
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayessae.data.census.population import Population
from bayessae.data.context_sources import read_context
from bayessae.data.files.tables import Source
from bayessae.data.groups import Groups
from bayessae.data.neighbours import Neighbours
from bayessae.data.observations import Survey
from bayessae.data.responses import Responses
from bayessae.errors import InputError, counted
from bayessae.laws import Bernoulli, Law
from bayessae.laws.normal import NormalErrors
from bayessae.models.arguments import checked_constructor
from bayessae.models.fixed_part import FixedPart
from bayessae.models.identification import check_identified, residual_variances
from bayessae.models.likelihood import Likelihood
from bayessae.models.logistic import LogisticLikelihood
from bayessae.models.scale_search import ScaleSearch
from bayessae.models.shrinkage import ShrunkenLikelihood, ShrunkenStructure, ShrunkenVariances
from bayessae.models.strata_likelihood import StrataLikelihood
from bayessae.models.structure import Structure
from bayessae.models.variances import LOGISTIC_VARIANCE, MomentEstimator, Variances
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
    # The likelihood of `logit(y)`. Where it is None the model is Gaussian, and has `likelihood`.
    logistic: LogisticLikelihood | None = None
    variances: Variances
    fixed: FixedPart
    path: pd.DataFrame | None = None  # The steps of `select` or `choose`, if one of them built it.
    _gaussian: Likelihood
    is_always_corrected = False  # If so `robust=True` is its default, also without weights.

    def __init_subclass__(cls) -> None:
        Model.kinds[cls.__name__] = cls
        if "__init__" in vars(cls):
            cls.__init__ = checked_constructor(cls.__init__, Model.kinds)  # type: ignore[method-assign]

    @using(1)
    def __init__(self, survey: Survey, arguments: Mapping[str, Any]) -> None:
        vars(self).update(survey=survey, arguments=arguments, fixed=FixedPart(survey))
        structure = self.build_structure()
        vars(self).update(structure=ShrunkenStructure(structure) if survey.context else structure)
        if not survey.is_logistic:
            vars(self).update(_gaussian=self.build_likelihood())
        vars(self).update(vars(self.with_survey(survey)))
        if survey.context is None:  # Context joins a model that has passed, and has its own prior.
            self._check_identified()
        vars(self).update(vars(self._on_best_scale()))

    @property
    def likelihood(self) -> Likelihood:
        if self.logistic is not None:
            raise InputError(
                "This calculation needs a model with normal errors, so it does not serve "
                "logit(y), which is a logistic model."
            )
        return self._gaussian

    def _check_identified(self) -> None:
        if self.logistic is not None:
            self.logistic.check_identified(self.unidentified)
            return
        check_identified(self.likelihood, self.variances, self.unidentified)
        self.survey.check_errors_vary(self.variances.residual)

    def with_survey(self, survey: Survey) -> Self:
        """On a survey of this design, with the variances' scale that its responses give."""
        other = copy.copy(self)
        if survey.is_logistic:
            vars(other).update(logistic=LogisticLikelihood(survey))
            residual = np.array([LOGISTIC_VARIANCE])
        else:
            fitted = self.likelihood.least_squares(survey.y[None])
            residual = residual_variances(survey, self.fixed.of_units(fitted)[0])
        vars(other).update(survey=survey)
        variances = other.build_variances(residual)
        if survey.context is not None:
            variances = ShrunkenVariances(variances, survey)
        vars(other).update(variances=variances)
        return other

    def rebuilt(self, survey: Survey) -> Self:
        """On a part of its survey, or on that survey with another context or none."""
        other = copy.copy(self)
        Model.__init__(other, survey, self.arguments)
        return other

    def with_context(
        self,
        population: Population | Source | None = None,
        *,
        covariates: Source | None = None,
        neighbours: Neighbours | None = None,
        map_key: str | None = None,
    ) -> Self:
        """A new model that also learns from what is known of every area, sampled or not.

        Each kind of context adds a block of terms. Their coefficients are shrunk towards zero by a
        variance that is estimated, so many weak terms help and useless ones cost little.

        population: The census. It gives the areas' means of the model's own columns, and in a
            two-fold model the clusters' means too.
        covariates: A table with a row for each area, or each cluster of a two-fold model. All its
            columns of numbers are used, and they may outnumber its rows.
        neighbours, map_key: As for `SpatialFayHerriot`. Areas then borrow from those near them.

        >>> model.with_context(census, neighbours="districts.geojson")
        """
        return self.rebuilt(read_context(self.survey, population, covariates, neighbours, map_key))

    def _on_best_scale(self) -> Self:
        if not self.survey.responses.are_fitted:
            return self
        best = self.scale_search().best(self.survey.values.T)[0]
        return self.with_survey(self.survey.on_scale(best))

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
        kind = StrataLikelihood if self.survey.context is None else ShrunkenLikelihood
        return kind(self.structure, beta_prior)

    def build_variances(self, residual: Array) -> Variances:
        """`residual` (r,) holds the residual variances of least squares."""
        raise NotImplementedError

    def law(self, phi: Array) -> Law:
        """Of a unit, for each φ of a batch."""
        if self.logistic is not None:
            return Bernoulli({}, self.survey.responses)
        return self.normal_law(phi)

    def normal_law(self, phi: Array, responses: Responses | None = None) -> NormalErrors:
        """That of a Gaussian model. `responses` is a scale other than the model's."""
        return NormalErrors(self.structure.error_cov(phi), responses or self.survey.responses)

    def estimators(self) -> Mapping[str, MomentEstimator]:
        """The estimators of θ that this model has beside ML and REML."""
        return {}

    def own_weight(self, phi: Array) -> tuple[Array, Array]:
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
        if self.logistic is not None:
            return self.logistic.doubts()
        survey, doubts = self.survey, []
        fitted = self.fixed.of_units(self.likelihood.least_squares(survey.y[None]))[0]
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
        return (*self.survey.notes, *scales, *(self.logistic.notes() if self.logistic else ()))

    @property
    def transformation(self) -> Mapping[str, float]:
        """The "lambda" and "shift" of a single transformed response, as given or as fitted.

        A log has lambda 0. It is empty for an untransformed response, and for several responses.
        """
        first, *others = self.survey.responses.transforms
        return MappingProxyType({} if others else first.parameters)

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

    def with_response(self, y: Array) -> Self:
        """The same design with other responses (n, r), on the model's present scale.

        A fitted scale is chosen anew for them.
        """
        survey = self.survey.with_response(y)
        if survey.responses.are_fitted:
            survey = survey.on_scale(survey.responses[0].transform.for_sample(survey.values))
        return self.with_survey(survey)._on_best_scale()

    def with_design(self, weights: str | None, fpc: Sequence[str] = ()) -> Self:
        """With the `weights=` or `fpc=` of a call. Every estimator then reads them."""
        if weights in (None, self.survey.weights_column) and not fpc:
            return self
        return self.with_survey(self.survey.with_design(weights, fpc))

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
        predictor = self.fixed.of_units(beta) + in_sample[:, self.survey.group]
        return self.draw_responses(predictor, phi, rng, noises[1]), in_groups

    def draw_responses(
        self, predictor: Array, phi: Array, rng: np.random.Generator, noise: Noise = normal_noise
    ) -> Array:
        """Of the survey's observations on the model's scale, given x'β plus their effects."""
        if self.logistic is not None:
            return self.law(phi).draw(predictor, rng)
        return predictor + self.structure.draw_errors(phi, rng, noise)

    def __repr__(self) -> str:
        survey = self.survey
        size = counted(len(survey.y), survey.noun)
        if survey.roles.cluster:
            size += f" in {counted(len(survey.group_size), 'cluster')}"
        size += f" in {counted(len(survey.areas), 'area')}"
        if survey.roles.time:
            size += f" over {counted(len(survey.periods), 'period')}"
        formulas = "; ".join(self.formulas)
        if survey.context is not None:
            blocks = ", ".join(block.measures.in_words for block in survey.context.blocks)
            formulas += f", with context ({blocks})"
        title = f"Logistic {self.title.lower()}" if self.logistic else self.title
        return f"{title}: {formulas}\n{size}"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def check_model(model: object) -> None:
    """Refuse anything but a model."""
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a model, such as bayessae.NestedError(...), not {type(model).__name__}."
        )
