"""`make studies`, or `make studies ONLY="named schools"` for some sections."""

from benchmarks.pages import publish
from benchmarks.studies import calibration, coverage, extensions, formulas

if __name__ == "__main__":
    publish(
        {
            "named": coverage.named,
            "small-variance": coverage.small_variance,
            "slow-methods": coverage.slow_methods,
            "schools": coverage.schools,
            "more-areas": coverage.more_areas,
            "indicators": coverage.indicators,
            "not-normal": coverage.not_normal,
            "sixteen": coverage.sixteen,
            "farms": formulas.farms,
            "joint": formulas.joint,
            "orders": formulas.orders,
            "two-fold": formulas.two_fold,
            "matrices": formulas.matrices,
            "no-estimate": formulas.no_estimate,
            "powers": extensions.powers,
            "unequal-errors": extensions.unequal_errors,
            "ranks": calibration.ranks,
            "false-alarms": calibration.false_alarms,
        }
    )
