"""The multivariate nested error model."""

from __future__ import annotations

from collections.abc import Sequence, Sized

import numpy as np

from bayessae.data.files.tables import Source
from bayessae.data.replicates import ReplicateWeights
from bayessae.data.roles import Area
from bayessae.data.survey import Roles, read_survey
from bayessae.errors import InputError, check_choice
from bayessae.models.base import Model
from bayessae.models.block_structure import BlockStructure
from bayessae.models.multivariate_variances import SharedVariances, UnstructuredVariances
from bayessae.models.structure import Effect
from bayessae.models.variances import Variances
from bayessae.numerics.arrays import Array

_FORMS: dict[str, type[SharedVariances | UnstructuredVariances]] = {
    "unstructured": UnstructuredVariances,
    "shared": SharedVariances,
}
_MOST_RESPONSES = 10
_UNEQUAL_VARIANCES = 4


def listed_formulas(
    kind: type, formulas: Sequence[str], common: Sequence[str]
) -> tuple[list[str], list[str]]:
    is_list = isinstance(formulas, Sized) and not isinstance(formulas, str)
    if not is_list or not 1 <= len(formulas) <= _MOST_RESPONSES:
        raise InputError(
            f"{kind.__name__} takes a list of 1 to {_MOST_RESPONSES} formulas, one a response."
        )
    if not np.iterable(common):
        raise InputError(f"common must be a list of the formulas' terms, not {common!r}.")
    return list(formulas), [common] if isinstance(common, str) else list(common)


class Multivariate(Model):
    """ℓ_ik = X_ik β + v_i + e_ik in r dimensions, with v ~ N(0, G) and e ~ N(0, Σ).

    Each response has its own formula. `covariance="unstructured"` leaves G and Σ free.
    `"shared"` is Baíllo and Molina's form: one area effect for all responses, and errors of equal
    variance and equal correlation. Terms in `common` have one coefficient for all responses. The
    area and the sampling design are given as for `NestedError`.

    >>> formulas = ["log(income) ~ schooling", "log(rooms) ~ urban"]
    >>> bayessae.Multivariate(formulas, survey, area="district")
    """

    title = "Multivariate nested error model"
    vector_valued = True
    in_words = (
        "Each of a unit's values depends on its covariates, on its area and on chance. The values "
        "move together, so each helps to estimate the others."
    )
    unidentified = (
        "The model needs at least two areas, some area with two or more units, and covariates "
        "that do not already tell every area apart."
    )

    def __init__(
        self,
        formulas: Sequence[str],
        data: Source,
        *,
        area: Area,
        covariance: str = "unstructured",
        common: Sequence[str] = (),
        logged: bool = False,
        weights: str | None = None,
        strata: str | None = None,
        psu: str | None = None,
        household_size: str | None = None,
        replicate_weights: ReplicateWeights | None = None,
    ) -> None:
        check_choice("covariance", covariance, _FORMS)
        formulas, common = listed_formulas(type(self), formulas, common)
        roles = (
            Roles.given(area=area)
            .with_columns(weights=weights, strata=strata, psu=psu, household_size=household_size)
            .with_replicates(replicate_weights)
        )
        survey = read_survey(formulas, data, roles, logged=logged, common=common)
        if survey.is_logistic:
            raise InputError("logit() serves only NestedError and TwoFold.")
        options = {"covariance": covariance, "common": common, "logged": logged, **roles.arguments}
        super().__init__(survey, {"formulas": formulas, "area": area, **options})

    def build_structure(self) -> BlockStructure:
        area, error = _FORMS[self.arguments["covariance"]].bases(self.survey.y.shape[1])
        return BlockStructure(self.survey, (Effect("area_effect", area),), error)

    def build_variances(self, residual: Array) -> Variances:
        return _FORMS[self.arguments["covariance"]](residual)

    @property
    def _constrained(self) -> bool:
        return self.arguments["covariance"] == "shared" and self.survey.y.shape[1] > 1

    def rival(self) -> Model | None:
        if not self._constrained:
            return None
        wider = object.__new__(Multivariate)
        Model.__init__(wider, self.survey, {**self.arguments, "covariance": "unstructured"})
        return wider

    def doubts(self) -> list[str]:
        residual, responses = self.variances.residual, self.survey.responses
        ratio = residual.max() / residual.min()
        # Three standard errors of the log ratio, so that small samples do not raise false alarms.
        limit = max(_UNEQUAL_VARIANCES, np.exp(6 / np.sqrt(len(self.survey.y))))
        if not self._constrained or ratio < limit:
            return super().doubts()
        return [
            *super().doubts(),
            "The shared covariance gives every response the same variance, but the residual "
            f"variance of {responses[residual.argmax()].name!r} is {ratio:,.0f} times that of "
            f"{responses[residual.argmin()].name!r}. So the intervals are too short for one and "
            "too wide for the other. Use covariance='unstructured'.",
        ]
