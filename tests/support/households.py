"""A made-up census of households with the faults of real ones, and samples of it."""

import numpy as np
import pandas as pd

FORMULA = "log(y) ~ x"
LINE = 2.0


def census_of(areas=30, size=300, *, normal=False, seed=0):
    """Unless `normal`, the errors are skewed, and their spread differs between areas."""
    rng, area = np.random.default_rng(seed), np.arange(areas).repeat(size)
    frame = pd.DataFrame(
        {"area": area, "region": area % 3, "cluster": np.arange(len(area)) // 15 % 20}
    )
    frame["x"] = rng.normal(0, 0.5, areas)[area] + rng.normal(size=len(area))
    errors = rng.normal(size=len(area))
    if not normal:
        errors = (rng.gamma(3, size=len(area)) - 3) / 3**0.5 * rng.lognormal(0, 0.2, areas)[area]
    frame["y"] = np.exp(1.2 + 0.3 * frame["x"] + rng.normal(0, 0.2, areas)[area] + 0.45 * errors)
    frame["w"] = (
        10 + frame["x"] + errors + rng.normal(0, 0.4, areas)[area] + rng.normal(size=len(area))
    )
    frame["members"] = 1 + rng.poisson(2.5 * np.exp(-0.3 * frame["x"]))
    frame["stratum"] = np.where(frame["x"] > 0, "town", "country")
    # The poor are drawn more often.
    frame["chance"] = np.where(errors + rng.normal(size=len(area)) < 0, 3.0, 1.0)
    return frame


def sample_of(census, *, informative=True, seed=0):
    """About 0 to 60 households an area, with their weights."""
    chance = census["chance"] if informative else 1 + 0 * census["chance"]
    share = chance / chance.groupby(census["area"]).transform("sum") * 15 * (census["area"] % 5)
    drawn = np.random.default_rng(seed).random(len(census)) < share
    return census[drawn].assign(weight=1 / share[drawn])
