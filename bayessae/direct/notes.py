"""What a reader must know of direct estimates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from bayessae.data.observations import UnitSurvey
from bayessae.direct.variance import Stages
from bayessae.errors import InputError, Rank, counted, warn
from bayessae.indicators import Indicator
from bayessae.numerics.values import normal_quantile

FEW_DEGREES_OF_FREEDOM = 2


def total_notes(survey: UnitSurvey, indicators: Sequence[Indicator]) -> list[str]:
    """For totals that are sums of weights, as they are where no population is given."""
    design = survey.sampling
    if not any(one.is_total for one in indicators):
        return []
    if design.weights is None:
        raise InputError("A direct estimate of a count or a total needs weights=, or population=.")
    weights = design.weights[design.responds]
    note = (
        f"Totals and counts are sums over the weights {design.weights_column!r}, so they are right "
        f"only if those add up to the population. They add up to {weights.sum():,.0f} units."
    )
    is_census = bool(design.population_counts) and weights.min() >= 1
    if not (design.weights_expand or is_census):
        doubt = (
            f" With an average of {weights.mean():,.4g} they look normalised, and the totals are "
            "then wrong by an unknown factor; means and rates are not affected. Give weights that "
            "expand the sample, or give population= for the areas' sizes."
        )
        return [warn(note + doubt, Rank.WRONG)]
    if design.replicates is not None and design.replicates.is_off_centre(design.weights):
        ratio = (design.weights @ design.replicates.factors).mean() / design.weights.sum()
        doubt = (
            f" The replicate weights add up to {ratio:.2%} of that on average, which inflates "
            "the standard errors of totals. Check that they were made from these weights and not "
            "rounded, or give population= for the areas' sizes."
        )
        return [warn(note + doubt, Rank.WRONG)]
    return [note]


def design_notes(
    survey: UnitSurvey, table: pd.DataFrame, stages: Stages, level: float
) -> list[str]:
    """What the standard errors and intervals rest on."""
    roles, design = survey.roles, survey.sampling
    drawn = "PSU" if roles.psu else "cluster" if roles.cluster else "unit"
    if design.replicates is not None:
        drawn, (factors, _, method) = "PSU", design.replicates
        notes = [
            f"Direct standard errors rest on {factors.shape[1]} replicate weights ({method}). Each "
            "interval has as many degrees of freedom as its area's weights have patterns.",
            *few_degrees_notes(table, level),
        ]
    elif design.is_declared:
        psus, strata = len(stages.psu_stratum), len(stages.psus)
        notes = [
            f"Direct standard errors rest on {counted(psus, drawn)} in {strata:,} "
            f"{'stratum' if strata == 1 else 'strata'}, so {psus - strata:,} degrees of freedom in "
            f"all, with {'a' if design.population_counts else 'no'} finite-population correction. "
            "Each interval uses those of its own area.",
            *few_degrees_notes(table, level),
        ]
    elif roles.cluster:
        notes = [
            "Direct standard errors allow for the clusters, but for no strata or finite population."
        ]
    else:
        notes = ["Direct standard errors allow for no strata, clusters or finite population."]
    if design.is_declared and stages.lonely_strata and design.replicates is None:
        notes.append(
            warn(
                f"{stages.lonely_strata:,} of the strata have a single {drawn}, so their variance "
                "cannot be estimated and is overstated. Merge each with a similar stratum."
            )
        )
    if further := int(np.sum(design.responds)) - len(survey.y):
        notes.append(
            f"Direct estimates include {counted(further, 'row')} that the model cannot use."
        )
    if single := table["area"][table["estimate"].notna() & table["se"].isna()].nunique():
        notes.append(
            f"There is no direct standard error for {counted(single, 'area')} with one sampled "
            f"{drawn}."
        )
    return notes


def has_few_degrees(table: pd.DataFrame) -> pd.Series:
    """The rows of a direct table whose interval is wide for want of degrees of freedom."""
    return (table.get("df", np.inf) <= FEW_DEGREES_OF_FREEDOM) & (table["se"] > 0)


def few_degrees_notes(table: pd.DataFrame, level: float) -> list[str]:
    if not (count := table["area"][has_few_degrees(table)].nunique()):
        return []
    one, two = stdtrit([1, 2], (1 + level) / 2)
    return [
        f"In {counted(count, 'area')} the direct interval is far wider than its standard error "
        "suggests. That error is itself estimated, from at most two degrees of freedom (the area's "
        f"sampled PSUs less its strata). With one, an interval reaches {one:.1f} standard errors "
        f"each way, and with two {two:.1f}, where a large sample needs "
        f"{normal_quantile(level):.1f}."
    ]
