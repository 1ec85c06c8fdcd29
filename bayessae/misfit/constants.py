"""The correction's numbers that were chosen and not derived, each with its reason.

They were set on simulations and on real populations, with other samples than those that the manual
reports. A change to one changes released results.
"""

import numpy as np

# Twins

# They give a gap's variance to within a tenth, which is small beside the real sample's own noise.
TWINS = 200
# With the mean residual held, two units have one difference left, and one has nothing.
FEWEST_UNITS = 3
# A rate near 0 or 1 is the same in most twins. With fewer that differ, its variance is unknown.
FEWEST_EVENTS = 5
# A gap is divided by the share that holding the mean leaves. One unit with nearly all of an
# area's weight would otherwise blow it up.
LEAST_KEPT = 0.5
# In standard errors: how far another shape of the errors typically moves their skewness, their
# kurtosis or the differences between areas' variances. It sets the odds of misfit.
DEPARTURE = 5
# Under a logistic model, in place of those odds. They are what a normal sample that shows nothing
# unusual gets.
ODDS_OF_BINARY_MISFIT = 0.2

# The prior of the gaps

# Their size under misfit, as real populations show it. The first is in standard deviations of a
# unit, for means and quantiles. The others are on the probit or log scale.
SCALE_IN_UNITS, SCALE_OF_SHARES, SCALE_OF_OTHERS = 0.3, 0.5, 0.3
# If the model nearly holds, gaps are this much of that size. It keeps intervals short then.
NEARLY = 0.25
# The standard deviations of the common gap δ and of its slope κ, in units of the scale. Weights
# can bias all areas alike by far more than areas differ, while a trend is seldom strong.
COMMON_SD, SLOPE_SD = 3, 1 / 3
# The nodes of τ, in the same units: from a spread that changes no digit to one beyond any seen.
TAUS = np.geomspace(0.005, 8, 80)

# The real sample's variation over the model's

# The pooled ratio counts as this many degrees of freedom in a row's own, so that one outlier
# raises its own row's variance but two agreeing units do not make a row certain.
POOLED_DF = 10
# Samples that vary far less than the model says have mostly missed a tail. So the pooled ratio is
# at least the first, and a row's own at least the second times the pooled one.
LEAST_POOLED_RATIO, LEAST_OWN_RATIO = 0.25, 0.5

# With fewer areas to learn from, the prior decides the correction, and a warning says so.
FEW_AREAS = 5

# Rare events

# Gaps are far from normal if the survey has, or the model expects, under this share or this number
# of cases. In a tiny survey the number is at most a quarter of it, or every rate would be rare.
RARE_SHARE, RARE_COUNT, RARE_SHARE_OF_TINY = 0.05, 10, 0.25
# Where parts differ in size, counts also serve if the effective share of cases, (Σp)² / (nΣp²), is
# under the first, and normal gaps would raise a row by more than the second on the probit scale.
# On real populations, smaller rises did no harm.
FEW_EFFECTIVE_CASES, SUSPECT_RISE = 0.15, 0.2
# The model's rate counts as at least this many cases in the whole survey. A rate of zero could not
# be corrected upwards, however many the survey had.
LEAST_EXPECTED = 0.1
# The nodes of τ for counts. A few cases cannot rule out a larger one, and it would decide the mean
# of every unsampled row.
RARE_TAUS = np.geomspace(0.04, 2, 14)
# The values within an EB interval that stand in for draws. They give its ends to within a tenth of
# a standard error.
EB_DRAWS = 1000

# A heap at the minimum

# A smaller share of the sample, or fewer units, cannot reach a quantile that anybody asks for.
LEAST_HEAP_SHARE, FEWEST_IN_HEAP = 0.05, 10
# The least and the most that the other rows count for in a row's share on the heap, in units. Its
# estimate by moments is too noisy to be trusted beyond these.
HEAP_PRIOR_SIZES = (2, 50)

# The check of the whole survey

# The twins share the survey's fitted parameters, so a true model is rejected less often than this.
SIGNIFICANCE = 0.01
# A miss counts if it is over this share of the survey's value. Past this ratio the scale is wrong.
MATERIAL, GROSS = 0.02, 1.5
# A large survey needs few twins, as each already averages over many units. So they have about this
# many values in all, within these numbers of twins.
CHECKED_VALUES, CHECKED_TWINS = 100_000, (12, 100)

# The coverage to be expected of uncorrected intervals, as a share of their level

# Corrected intervals err on the wide side, so a sound model is expected to cover a little under its
# level. Below the first the results need caution, and below the second they should be withheld.
DOUBTFUL_COVERAGE, UNUSABLE_COVERAGE = 0.92, 0.85

# Dependence that the model lacks

# Declared PSUs nearly always have an effect, so weak evidence will do. Regions less often have one.
SIGNIFICANCE_OF_PSUS, SIGNIFICANCE_OF_REGIONS = 0.15, 0.025
# If sampled areas hold less than this share of the population, regions get no benefit of the doubt.
FEW_SAMPLED = 0.35
# With fewer PSUs than this beyond one an area, that share of the areas' variance is theirs.
FEWEST_FURTHER_PSUS, SHARE_OF_LONE_PSU = 5, 0.75
# Caution starts earlier than for misfit, since this coverage is of a model that otherwise holds.
DOUBTFUL_DEPENDENCE = 0.94
