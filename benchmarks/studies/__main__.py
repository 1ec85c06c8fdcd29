"""`make studies`, or `make studies ONLY="named schools"` for some sections."""

import os

from benchmarks.pages import publish
from benchmarks.studies import (
    area_level,
    austria,
    calibration,
    context,
    coverage,
    extensions,
    formulas,
    judging,
    pictures,
    real_data,
    research,
    shares,
    spoiled,
)

if __name__ == "__main__":
    real = {
        "real-data": real_data.real_data,
        "by-population": real_data.by_population,
        "from-survey": area_level.from_survey,
        "country-persons-zeros": real_data.country_persons_and_zeros,
        "context": context.census_means,
        "context-by-population": context.by_population,
        "context-noise": context.noise,
        "context-neighbours": context.neighbours,
        "validate": judging.validation,
        "foretelling": judging.foretelling,
        "verdicts": judging.verdicts,
        "choose": judging.choice,
        "rare": real_data.rare_poverty,
        "depth": real_data.depth_of_poverty,
    }
    of_shares = {"shares-real": shares.real_data, "subgroups": shares.subgroups}
    of_shares |= {"spoiled": spoiled.spoiled, "unspoiled": spoiled.unspoiled}
    has_shares = os.environ.get("POPULATIONS") and os.environ.get("SHARES")
    if not has_shares:
        print("Without POPULATIONS and SHARES=folder, the tables of real shares stay as they are.")
    if not os.environ.get("POPULATIONS"):
        print("Without POPULATIONS=folder, the tables of real populations stay as they are.")
    if not os.environ.get("AUSTRIA"):
        print("Without AUSTRIA=folder, the Austrian table stays as it is.")
    publish(
        {
            **(real if os.environ.get("POPULATIONS") else {}),
            **({"austria": austria.one_command} if os.environ.get("AUSTRIA") else {}),
            **(of_shares if has_shares else {}),
            "shares-model-true": shares.model_true,
            "model-true": real_data.model_true,
            "named": coverage.named,
            "medians": coverage.medians,
            "research": research.student_t,
            "area-level": area_level.simulated,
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
    pictures.draw()
