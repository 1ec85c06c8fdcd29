"""Dependence that the model lacks: PSUs without an effect, and regions whose areas share one.

The residuals are averaged level by level, and the variance of each level's effect is estimated by
moments (DerSimonian and Laird). A level that the model lacks then makes its shrinkage estimator's
real MSE exceed the claimed one, and their ratio gives the coverage to expect.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import expit, fdtrc, ndtr

from bayessae.data.observations import UnitSurvey
from bayessae.errors import Rank, warn
from bayessae.misfit import constants
from bayessae.misfit.twins import Fitted
from bayessae.numerics.arrays import Array, cross_classify, divide
from bayessae.numerics.values import normal_quantile
from bayessae.targets.answers import Answer
from bayessae.targets.target import Target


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

    def effect_variance(self, level: Array, standard_errors: float = 0) -> float:
        """The estimate, or an upper limit that lies so many standard errors above it."""
        q, df, rise = self.spread(level)
        return max(q * (1 + standard_errors * np.sqrt(2 / df)) - df, 0) / rise if df else 0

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
    survey, predictor = fitted.model.survey, fitted.predictor(k, fitted.context_coefficients(k))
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


def _warned(
    coverage: float, level: float, cause: str, whose: str, remedy: str, *, is_shown: bool
) -> list[str]:
    message = (
        f"{cause} So perhaps only {coverage:.0%} of the {whose} {100 * level:g}% intervals hold "
        f"the truth. {remedy}"
    )
    is_unusable = is_shown and coverage < constants.UNUSABLE_COVERAGE * level
    return [warn(message, Rank.FAULT if is_unusable else Rank.WRONG, size=level - coverage)]


def _excess_mse(claimed: Means, added: Array, noise: float) -> Array:
    """As a share of the claimed MSE of each shrunken mean, whose variance is `added` too small.

    What was missed of that variance has been taken for differences between the places.
    """
    between = max(claimed.effect_variance(np.zeros(claimed.unit.max() + 1)), 1e-300)
    gain, added = between / (between + claimed.variance), np.maximum(added, 0)
    mistaken = min(np.average(added, weights=(between + claimed.variance) ** -2.0), between)
    return (gain**2 * added - (1 - gain) ** 2 * mistaken) / (gain * claimed.variance + noise)


def _unmodelled_psus(survey: UnitSurvey) -> Array | None:
    """The declared ones, or else the sets of rows that the same replicates weight down."""
    roles, replicates = survey.roles, survey.sampling.replicates
    if roles.psu is not None:
        return None if roles.psu in roles.labels else survey.sampling.psu
    if replicates is None or roles.cluster is not None:
        return None
    factors = replicates.factors
    is_lowered = factors < (1 + factors.min(axis=1, keepdims=True)) / 2 - 1e-6
    return np.unique(np.packbits(is_lowered, axis=1), axis=0, return_inverse=True)[1].ravel()


def warn_of_psus(fitted: Fitted, k: int, areas: Target, level: float) -> list[str]:
    """Of PSUs that are not the model's clusters or areas."""
    survey = fitted.model.survey
    if not isinstance(survey, UnitSurvey) or (drawn := _unmodelled_psus(survey)) is None:
        return []
    area, group = survey.area, survey.group
    psu, piece = (cross_classify(outer, drawn[: len(area)]) for outer in (area, group))
    units, claimed = _of_units(fitted, k, piece), _of_units(fitted, k, group).pooled(group)
    whose, share = "whose units are alike", 1.0
    # With hardly a second PSU in any area, the data cannot say whose the areas' variance is.
    is_unknown = psu.max() - area.max() < constants.FEWEST_FURTHER_PSUS and psu.max() < len(psu) / 2
    if is_unknown:
        claimed, p, whose = _of_areas(claimed, [group, area]), 0.0, "about one in each area"
        added = np.array(constants.SHARE_OF_LONE_PSU * claimed.effect_variance(0 * area))
    elif piece.max() > group.max():
        # The PSUs lie within the model's groups, and spoil the estimates of the sampled ones.
        p = units.p_value(piece, group)
        added = _of_areas(units, [piece, group]).variance - claimed.variance
        is_sampled = areas.groups.sampled >= 0
        sizes = areas.census.nonsampled * (areas.sampled > 0)[areas.group_row]
        share = float(divide(sizes @ is_sampled, sizes.sum())) ** 2
    else:
        claimed, p = _of_areas(claimed, [group, area]), units.pooled(group).p_value(psu, area)
        added = _of_areas(units, [group, psu, area]).variance - claimed.variance
    noise = float(np.median(_own_noise(fitted, k, areas)))
    excess = share * _excess_mse(claimed, np.broadcast_to(added, claimed.variance.shape), noise)
    coverage = _coverage(np.maximum(1 + excess, 1e-3), level)
    if is_unknown:
        coverage = min(coverage, constants.DOUBTFUL_DEPENDENCE * level)
    elif p > constants.SIGNIFICANCE_OF_PSUS or coverage > constants.DOUBTFUL_DEPENDENCE * level:
        return []
    named = repr(survey.roles.psu) if survey.roles.psu else "as its replicate weights show"
    cause = (
        f"The survey was drawn in PSUs ({named}), {whose}, and the model has no effect for this "
        "clustering."
    )
    remedy = f"Give cluster={named} as well, for a two-fold model."
    if survey.roles.psu is None:
        remedy = (
            "Number the sets of rows whose replicates rise and fall together, and give that column "
            "as cluster= and psu=. Or use FayHerriot.from_survey."
        )
    return _warned(coverage, level, cause, "sampled areas'", remedy, is_shown=True)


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
    is_shown = within.p_value(regions.unit_row, everything) < constants.SIGNIFICANCE_OF_REGIONS
    # Regions of mostly unsampled areas rest on having no effect, so the survey must rule one out.
    if not is_shown and np.average(areas.sampled > 0, weights=areas.size) > constants.FEW_SAMPLED:
        return []
    shared = within.pooled(regions.unit_row).effect_variance(everything, 0 if is_shown else 2)
    # An area's error keeps the share `kept` of its effect, and so of what its region shares.
    kept, region = np.ones(len(areas.size)), regions.rows_of(areas)
    kept[areas.unit_row[means.unit]] = means.variance / (means.variance + between)
    part = areas.nonsampled / regions.size[region]
    together, alone = np.bincount(region, part * kept) ** 2, np.bincount(region, (part * kept) ** 2)
    claimed = between * np.bincount(region, part**2 * kept) + _own_noise(fitted, k, regions)
    claimed += together / np.sum(1 / (means.variance + between))  # The error of the intercept.
    missed = divide(shared * (together - alone), claimed)
    # The correction may have widened the intervals enough. The least widened indicator decides.
    ratios = [divide(shown.values[one].mse, own.mse)[:, k] for one, own in predicted.values.items()]
    widened = np.fmax(np.median(ratios, axis=1), 1).min()
    coverage = _coverage((1 + missed) / widened, level)
    if coverage > constants.DOUBTFUL_DEPENDENCE * level:
        return []
    name = f" of {regions.by!r}" if isinstance(regions.by, str) else ""
    cause = f"The areas of a region{name} share an effect, which the model takes as independent."
    if not is_shown:
        cause = (
            "Most areas have no sample, and the survey cannot rule out that those of a "
            f"region{name} share an effect, which the model takes as independent."
        )
    remedy = (
        "Add the regions to the formula as categories, if all are sampled. Or make them the areas "
        "of a two-fold model, with the present areas as its clusters."
    )
    return _warned(coverage, level, cause, "regions'", remedy, is_shown=is_shown)


def _own_noise(fitted: Fitted, k: int, rows: Target) -> Array | float:
    """What the errors of single units add to the MSE of each row's mean."""
    if not (rows.census.has_errors and rows.census.sized):
        return 0
    variance = 1 / np.mean(1 / _of_units(fitted, k, fitted.model.survey.group).variance)
    return variance * rows.size_power(2) / rows.size**2
