"""The ways to estimate from one response of a survey, in every domain at once."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import betaincinv, stdtrit

from bayessae.data.observations import UnitSurvey
from bayessae.direct.replicates import ReplicatedDomains
from bayessae.direct.variance import Domains, Stages
from bayessae.indicators import Indicator
from bayessae.indicators.samples import Compute
from bayessae.numerics.arrays import Array, chunks, divide
from bayessae.numerics.seeds import stream
from bayessae.numerics.values import Values, normal_quantile

_RESAMPLES = 200


def domains_of(survey: UnitSurvey, domain: Array, count: int, used: Array) -> Domains:
    """Of the `used` rows of the survey's design. The others stay in it, as zeros."""
    design, stratum, drawn = survey.sampling, survey.sampling.stratum, np.ones_like(used)
    if not design.is_declared and (design.weights is None or survey.roles.cluster):
        # Each domain's number of clusters, or of unweighted responses, is taken as fixed.
        stratum, drawn = domain, used if design.weights is None else drawn
    stages, domain = Stages.of(stratum, design.psu, drawn), np.where(used, domain, -1)
    if design.replicates is not None and (weights := design.person_weights) is not None:
        return ReplicatedDomains(stages, domain, count, design.replicates, weights)
    if design.population_counts:
        stages = stages.with_counts(design.population_counts, used, survey.table.name)
    return Domains(stages, domain, count)


class DomainEstimator:
    """For response `k`. `domain` places each row of the sampling design, or is −1.

    For a declared design the variances come from linearisation, and the intervals use its degrees
    of freedom. Otherwise quantiles and Gini are resampled, and intervals are normal.
    """

    def __init__(
        self,
        survey: UnitSurvey,
        k: int,
        domain: Array,
        count: int,
        level: float = 0.95,
        size: Array | None = None,
    ) -> None:
        y, weights = survey.sampled_values[:, k], survey.sampling.person_weights
        self.domains = domains = domains_of(survey, domain, count, ~np.isnan(y))
        self.y, self.size, self.is_binary = y[domains.units], size, bool(survey.is_share[k])
        self._given = None if weights is None else weights[domains.units]
        self._weights = np.ones(len(self.y)) if self._given is None else self._given
        self._shares = self._weights / domains.total(self._weights)[domains.domain]
        self._level, self._is_declared = level, survey.sampling.is_declared
        self._t = stdtrit(np.maximum(domains.df, 1), (1 + level) / 2)
        self.counts = np.bincount(domains.domain, minlength=count)

    def of(self, indicator: Indicator) -> Values:
        """NaN stands for what a domain's sample cannot give."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return indicator.in_sample(self.domains.units).from_survey(self)

    def estimates(self, indicator: Indicator) -> Array:
        """The estimates of `of` alone, for any indicator but a total."""
        if indicator.adds_up:
            return self.of(indicator).estimate
        return self._each(indicator.compute)

    @property
    def effective_size(self) -> Array:
        """Kish's: the number of equally weighted units that would do as well."""
        return divide(np.asarray(1.0), self.domains.total(self._shares**2))

    def _symmetric(self, estimate: Array, variance: Array) -> Values:
        reach = self._t if self._is_declared else normal_quantile(self._level)
        return Values.symmetric(estimate, variance, reach)

    def mean(self, parts: Array) -> Values:
        """Hájek's."""
        domains = self.domains
        mean = domains.total(self._weights * parts) / domains.total(self._weights)
        deviations = parts - mean[domains.domain]
        # Units that all agree have a variance of exactly zero, and not of rounding error.
        deviations[np.abs(deviations) < 1e-13 * np.abs(parts)] = 0
        return self._symmetric(mean, domains.variance_of_mean(self._shares, deviations))

    def total(self, parts: Array) -> Values:
        """Horvitz and Thompson's, which needs weights that add up to the population."""
        weighted = self._weights * parts
        return self._symmetric(self.domains.total(weighted), self.domains.variance(weighted))

    def share(self, parts: Array, *, is_binary: bool) -> Values:
        """Korn and Graubard's interval: a binomial one, at the effective sample size.

        Where all units agree the variance says nothing, and the weights alone give that size.
        """
        plain, tail = self.mean(parts), (1 - self._level) / 2
        share, variance, undrawn = plain.estimate, plain.mse, self.domains.undrawn_share
        agree, units = (share == 0) | (share == 1), np.maximum(self.counts, 2)
        by_weights = self.effective_size / undrawn
        size = np.where(agree | (variance == 0), by_weights, share * (1 - share) / variance)
        if is_binary:  # Parts between 0 and 1 may well have an effective size above their number.
            size = np.minimum(size, units / undrawn)
        size = size * (stdtrit(units - 1, 1 - tail) / self._t) ** 2
        lower = np.where(share > 0, betaincinv(size * share, size * (1 - share) + 1, tail), 0)
        upper = np.where(share < 1, betaincinv(size * share + 1, size * (1 - share), 1 - tail), 1)
        suits = (agree | self._is_declared) & (undrawn > 0) & ~np.isnan(variance) & (share <= 1)
        highest = 1 if parts.max(initial=0) <= 1 else np.inf
        cut = Values(share, variance, plain.lower.clip(min=0), plain.upper.clip(max=highest))
        return Values(share, variance, lower, upper).where(suits, cut)

    def quantile(self, probability: float, compute_at: Callable[[float], Compute]) -> Values:
        """Woodruff's interval: that of the share below the estimate, read back through the data."""
        if not self._is_declared:
            return self.resampled(compute_at(probability))
        domain, p, estimate = self.domains.domain, probability, self._each(compute_at(probability))
        below = (self.y < estimate[domain]) + 0.5 * (self.y == estimate[domain])
        half = self._t * np.sqrt(self.mean(below).mse)
        lower, upper = np.full((2, len(estimate)), np.nan)
        for i, units in self._members.items():
            if np.isfinite(half[i]):
                ends = np.clip([p - half[i], p + half[i]], 1e-9, 1 - 1e-9)
                lower[i], upper[i] = (self._compute(compute_at(end), units) for end in ends)
        # Where the interval runs into the ends of the data, it spans fewer standard errors.
        spanned = np.minimum(p + half, 1) - np.maximum(p - half, 0)
        errors = np.where(half > 0, self._t * spanned / half, 1)
        return Values(estimate, ((upper - lower) / errors) ** 2, lower, upper)

    def linearised(
        self, compute: Compute, influence: Callable[[Array, Array, float], Array]
    ) -> Values:
        """`influence` takes a domain's values, their shares of its weight, and its estimate."""
        if not self._is_declared:
            return self.resampled(compute)
        estimate, parts = self._each(compute), np.zeros(len(self.y))
        for i, units in self._members.items():
            parts[units] = influence(self.y[units], self._shares[units], estimate[i])
        return self._symmetric(estimate, self.domains.variance(self._shares * parts))

    def resampled(self, compute: Compute) -> Values:
        """With the variance over resamples of the domain's PSUs, or over its replicate weights."""
        if isinstance(self.domains, ReplicatedDomains):
            return self._replicated(compute, self.domains)
        variance = np.full(self.domains.count, np.nan)
        psu = self.domains.stages.psu[self.domains.units]
        for i, units in self._members.items():
            member = np.unique(psu[units], return_inverse=True)[1]
            if (m := member.max() + 1) < 2:
                continue
            # A fixed stream: a standard error should not change from one call to the next.
            rng, repeats = stream(0), []
            for part in chunks(_RESAMPLES, len(units)):
                picks = rng.choice(m, (part.stop - part.start, m))
                if self._given is None and m == len(units):
                    repeats += list(self._compute(compute, units[picks]))
                else:
                    counts = (np.bincount(one, minlength=m)[member] for one in picks)
                    repeats += [self._compute(compute, units.repeat(one)) for one in counts]
            variance[i] = m / (m - 1) * np.var(repeats, ddof=1)
        undrawn = self.domains.undrawn_share
        return self._symmetric(self._each(compute), np.where(undrawn == 0, 0, undrawn * variance))

    def _replicated(self, compute: Compute, domains: ReplicatedDomains) -> Values:
        estimate = self._each(compute)
        differences = np.zeros((domains.count, domains.factors.shape[1]))
        for i, units in self._members.items():
            for r, weights in enumerate(domains.factors[units].T * self._weights[units]):
                if (kept := weights > 0).any():
                    differences[i, r] = compute(self.y[units][kept], weights[kept]) - estimate[i]
        return self._symmetric(estimate, domains.of_differences(differences))

    @cached_property
    def _members(self) -> dict[int, Array]:
        return pd.Series(self.y).groupby(self.domains.domain).indices

    def _each(self, compute: Compute) -> Array:
        found = np.full(self.domains.count, np.nan)
        for i, units in self._members.items():
            found[i] = self._compute(compute, units)
        return found

    def _compute(self, compute: Compute, units: Array) -> Array:
        return compute(self.y[units], None if self._given is None else self._given[units])
