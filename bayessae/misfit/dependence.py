"""Dependence that the model lacks: PSUs without an effect, and regions whose areas share one.

The residuals are averaged level by level, and the variance of each level's effect is estimated by
moments (DerSimonian and Laird). A level that the model lacks then makes its shrinkage estimator's
real MSE exceed the claimed one, and their ratio gives the coverage to expect.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import expit, fdtrc, ndtr

from bayessae.data.observations import Survey, UnitSurvey
from bayessae.errors import Rank, warn
from bayessae.misfit import constants
from bayessae.misfit.twins import Fitted
from bayessae.numerics.arrays import Array, divide
from bayessae.numerics.values import normal_quantile
from bayessae.targets.answers import Answer


class Means(NamedTuple):
    """The mean residuals of units, clusters, PSUs or areas, and their variances."""

    residual: Array
    variance: Array  # About the effects of the levels above.
    unit: Array  # The position in the survey of one of each one's units.

    def pooled(self, level: Array) -> Means:
        """Precision-weighted means in the classes of a `level`, which has each unit's class."""
        _, first, member = np.unique(level[self.unit], return_index=True, return_inverse=True)
        precision = np.bincount(member, 1 / self.variance)
        mean = np.bincount(member, self.residual / self.variance) / precision
        return Means(mean, 1 / precision, self.unit[first])

    def spread(self, level: Array) -> tuple[float, int, float]:
        """Cochran's Q within those classes, its degrees of freedom, and its rise for each unit of
        variance that the means have beyond their own.
        """
        member, outer = np.unique(level[self.unit], return_inverse=True)[1], self.pooled(level)
        q = ((self.residual - outer.residual[member]) ** 2 / self.variance).sum()
        rise = ((1 - outer.variance[member] / self.variance) / self.variance).sum()
        return float(q), len(member) - len(outer.unit), float(rise)

    def effect_variance(self, level: Array) -> float:
        q, df, rise = self.spread(level)
        return max(q - df, 0) / rise if df else 0

    def with_effect(self, level: Array) -> Means:
        """With the variance that these means have within the classes of the level above."""
        return self._replace(variance=self.variance + self.effect_variance(level))

    def p_value(self, level: Array, outer: Array) -> float:
        """Of the F test that the classes of `level` differ no more than their members do."""
        within, df_within, _ = self.spread(level)
        between, df, _ = self.pooled(level).spread(outer)
        if not (df and df_within and within):
            return 1
        return float(fdtrc(df, df_within, between / df / (within / df_within)))


def _of_units(fitted: Fitted, k: int, lowest: Array) -> Means:
    """Residuals from x'β and any context. A logistic model has working residuals."""
    survey, predictor = fitted.model.survey, fitted.predictor(k)
    seen, residual = np.flatnonzero(survey.seen[:, k]), survey.y[:, k] - predictor
    if not survey.needs_population:
        return Means(residual[seen], survey.sampling_covariance[seen, k, k], seen)
    variance = np.ones(len(seen))
    if survey.is_logistic:
        chance = expit(predictor).clip(1e-3, 1 - 1e-3)
        variance = 1 / (chance * (1 - chance))
        residual = (survey.y[:, k] - chance) * variance
    q, df, _ = Means(residual, variance, seen).spread(lowest)
    return Means(residual, variance * (q / df if q > 1e-9 * df else 1), seen)


def _of_areas(units: Means, levels: list[Array]) -> Means:
    """Through nested levels that each have an effect, the last of which is the areas."""
    means = units.pooled(levels[0])
    for level in levels[1:]:
        means = means.with_effect(level).pooled(level)
    return means


def _coverage(understated: Array, level: float) -> float:
    """Of intervals whose real MSEs are these many times the claimed ones."""
    return float(np.mean(2 * ndtr(normal_quantile(level) / np.sqrt(understated)) - 1))


def _judged(coverage: float, level: float, cause: str, whose: str, remedy: str) -> list[str]:
    if coverage >= constants.DOUBTFUL_DEPENDENCE * level:
        return []
    message = (
        f"{cause} So perhaps only {coverage:.0%} of the {whose} {100 * level:g}% intervals hold "
        f"the truth. {remedy}"
    )
    rank = Rank.FAULT if coverage < constants.UNUSABLE_COVERAGE * level else Rank.WRONG
    return [warn(message, rank, size=level - coverage)]


def warn_of_psus(fitted: Fitted, k: int, level: float) -> list[str]:
    """Of declared PSUs that are not the model's clusters or areas."""
    survey = fitted.model.survey
    if not isinstance(survey, UnitSurvey) or survey.roles.psu in (None, *survey.roles.labels):
        return []
    psu, area, group = survey.sampling.psu[: len(survey.y)], survey.area, survey.group
    psu, in_group = area * (psu.max() + 1) + psu, group * (psu.max() + 1) + psu
    counts = {"psus": len(np.unique(psu)), "pieces": len(np.unique(in_group))}
    units, everything = _of_units(fitted, k, in_group), np.zeros_like(area)
    claimed = _of_areas(units, [group, area])
    between = claimed.effect_variance(everything)
    cause = f"The survey was drawn in PSUs ({survey.roles.psu!r})"
    if counts["psus"] == len(survey.areas):
        # Any part of the areas' variance may be their one PSU's. Real PSUs have most of it.
        added, p = np.full(len(survey.areas), constants.SHARE_OF_LONE_PSU * between), 0.0
        cause += ", one in each area, and the model takes each PSU's effect for its whole area's."
    else:
        if counts["pieces"] > len(survey.group_size):  # They lie within the model's groups.
            levels, p = [in_group, group, area], units.p_value(in_group, group)
        else:
            levels, p = [group, psu, area], units.pooled(group).p_value(psu, area)
        added = _of_areas(units, levels).variance - claimed.variance
        cause += ", whose units are alike, and the model has no effect for this clustering."
    if p > constants.WEAK_EVIDENCE or not between:
        return []
    # What the PSUs add to the noise of an area's mean, the model has taken for the areas' variance.
    gain, added = between / (between + claimed.variance), np.maximum(added, 0)
    mistaken = min(np.average(added, weights=gain**2), between)
    mse = gain * claimed.variance
    understated = np.maximum(1 + (gain**2 * added - (1 - gain) ** 2 * mistaken) / mse, 1e-3)
    remedy = (
        f"Give cluster={survey.roles.psu!r} as well, for a two-fold model. If each PSU is a whole "
        f"area, give psu={survey.roles.area!r}."
    )
    return _judged(_coverage(understated, level), level, cause, "sampled areas'", remedy)


def warn_of_regions(
    fitted: Fitted, k: int, predicted: Answer, shown: Answer, level: float
) -> list[str]:
    """Of an effect that a region's areas share. `shown` is `predicted` with any correction."""
    survey, regions = fitted.model.survey, shown.target
    areas, everything = regions.areas, np.zeros_like(survey.area)
    if survey.roles.time or fitted.model.structure.neighbour_weights is not None:
        return []
    means = _of_areas(_of_units(fitted, k, survey.group), [survey.group, survey.area])
    means = Means(*(values[areas.unit_row[means.unit] >= 0] for values in means))
    between, within = means.effect_variance(everything), means.with_effect(regions.unit_row)
    is_mostly_unsampled = np.average(areas.sampled == 0, weights=areas.size) > 0.5
    limit = constants.WEAK_EVIDENCE if is_mostly_unsampled else constants.EVIDENCE_OF_REGIONS
    if within.p_value(regions.unit_row, everything) > limit:
        return []
    shared = within.pooled(regions.unit_row).effect_variance(everything)
    # An area's error keeps the share `kept` of its effect, and so of what its region shares.
    kept, region = np.ones(len(areas.size)), regions.rows_of(areas)
    kept[areas.unit_row[means.unit]] = means.variance / (means.variance + between)
    part = areas.nonsampled / regions.size[region]
    together, alone = np.bincount(region, part * kept) ** 2, np.bincount(region, (part * kept) ** 2)
    claimed = between * np.bincount(region, part**2 * kept) + _own_noise(fitted, k, shown)
    claimed += together / np.sum(1 / (means.variance + between))  # The error of the intercept.
    missed = divide(shared * (together - alone), claimed)
    widened = min(
        float(np.median(divide(shown.values[one].mse, values.mse)[:, k]))
        for one, values in predicted.values.items()
    )
    name = f" of {regions.by!r}" if isinstance(regions.by, str) else ""
    cause = f"The areas of a region{name} share an effect, which the model takes as independent."
    remedy = (
        "Add the regions to the formula as categories, if all are sampled. Or make them the areas "
        "of a two-fold model, with the present areas as its clusters."
    )
    return _judged(
        _coverage((1 + missed) / max(widened, 1), level), level, cause, "regions'", remedy
    )


def _own_noise(fitted: Fitted, k: int, answer: Answer) -> Array | float:
    """What the errors of single units add to the MSE of each row's mean."""
    survey: Survey = fitted.model.survey
    if not answer.target.census.has_errors:
        return 0
    variance = 1 / np.mean(1 / _of_units(fitted, k, survey.group).variance)
    return variance * answer.target.size_power(2) / answer.target.size**2
