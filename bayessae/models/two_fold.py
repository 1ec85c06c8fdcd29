"""The two-fold nested error model."""

from __future__ import annotations

from bayessae.data.files.tables import Source
from bayessae.data.replicates import ReplicateWeights
from bayessae.data.roles import Area
from bayessae.data.survey import Roles, read_survey
from bayessae.models.base import Model
from bayessae.models.nested_structure import NestedStructure
from bayessae.models.variances import Variances, nested_variances
from bayessae.numerics.arrays import Array


class TwoFold(Model):
    """ℓ_ijk = x'β + v_i + u_ij + e_ijk, for unit k of cluster j of area i.

    cluster: A column of both tables. Codes may start again in each area: village 1 of North and
        village 1 of South are two clusters.
    psu: By default `cluster`. Naming it as well keeps the clusters' effect where the data cannot
        size it: in a survey of one cluster an area, or a census without that column.
    The other arguments are as for `NestedError`.

    >>> bayessae.TwoFold("log(income) ~ rooms", survey, area="district", cluster="village")
    """

    title = "Two-fold nested error model"
    in_words = (
        "Each unit's value depends on its covariates, on its area, on its cluster within the "
        "area and on chance."
    )
    unidentified = (
        "The model needs at least two areas, some area with two or more clusters, some cluster "
        "with two or more units, and covariates that do not already tell every area or cluster "
        "apart. NestedError has no cluster level. With one cluster in each area, name the clusters "
        "as psu= too, and they get the same variance as the areas."
    )

    def __init__(
        self,
        formula: str,
        data: Source,
        *,
        area: Area,
        cluster: str,
        logged: bool = False,
        weights: str | None = None,
        strata: str | None = None,
        psu: str | None = None,
        household_size: str | None = None,
        replicate_weights: ReplicateWeights | None = None,
        trials: str | None = None,
    ) -> None:
        roles = Roles.given(area=area, cluster=cluster).with_columns(
            weights=weights, strata=strata, psu=psu, household_size=household_size, trials=trials
        )
        roles = roles.with_replicates(replicate_weights)
        survey = read_survey([formula], data, roles, logged=logged)
        arguments = {"formula": formula, "area": area, "cluster": cluster, "logged": logged}
        super().__init__(survey, arguments | roles.arguments)

    def build_structure(self) -> NestedStructure:
        return NestedStructure(self.survey)

    def build_variances(self, residual: Array) -> Variances:
        effects = ("var_area",) if self.survey.has_lone_psus else ("var_area", "var_cluster")
        return nested_variances(effects, residual, self.survey)

    def doubts(self) -> list[str]:
        """With equal variances, a sampled area's MSE is nearly right whatever the real ones are."""
        lone = (
            f"Each sampled area has one PSU ({self.survey.roles.psu!r}), so the survey cannot tell "
            "this clustering from the areas' own differences. The model gives both the variance "
            "var_area. The sampled areas' intervals hardly depend on that, but those of unsampled "
            "areas do. Larger areas, with two PSUs each, would settle it."
        )
        return [*super().doubts(), *[lone] * self.survey.has_lone_psus]
