"""Calls of what release 0.2.0 added, whose results `numbers_0_2.json` holds.

`PYTHONPATH=tests python -m released.calls_0_2 FILE` writes what the installed code gives. The
stored file came from that release, and is never made again.
"""

import sys
from functools import partial

from released.calls import VALUES, write

import bayessae
import frequentist
from bayessae.indicators import number_of_poor, poverty_rate

DRAWS = 1000
RIGHT = " ~ schooling + rooms + urban"
DESIGN = {"weights": "weight", "strata": "stratum", "household_size": "members"}
LEVELS = ["district", "province", "all"]


def _ends(result, columns=VALUES):
    """The first rows are of districts, and the last of any regions."""
    return result.table[columns].iloc[[0, 1, 2, -3, -2, -1]].to_numpy()


def _eb(model, population=None, fit=(), columns=VALUES, **options):
    fitted = frequentist.fit(model, **dict(fit))
    return _ends(fitted.predict(population, seed=1, replicates=39, **options), columns)


def _posterior(model, population=None, **options):
    posterior = bayessae.fit(model, engine="exact", draws=DRAWS // 4, seed=1)
    return _ends(posterior.predict(population, **options))


def _of_units(survey, census):
    found, census = {}, census.drop(columns="true_income")
    models = {
        scale: bayessae.NestedError(f"{scale}(income){RIGHT}", survey, area="district", **DESIGN)
        for scale in ("log", "boxcox", "logshift")
    }
    models["two-fold"] = bayessae.TwoFold(
        f"log(income){RIGHT}", survey, area=["province", "district"], cluster="village", **DESIGN
    )
    for name, model in models.items():
        found[f"{name}: corrected means"] = 0, partial(_eb, model, census, by=LEVELS)
        found[f"{name}: plain means"] = 0, partial(_eb, model, census, robust=False)
    model, line = models["two-fold"], "60% of median"
    poverty = [poverty_rate(line), number_of_poor(line)]
    # The estimates of poverty are exact, and their intervals simulated.
    points = partial(_eb, population=census, columns=["estimate"])
    found["poverty"] = 0, partial(points, model, indicators=poverty, by=LEVELS)
    found["rare poverty"] = 0, partial(points, model, indicators=poverty_rate(400), by=LEVELS)
    found["benchmarked rate"] = 0, partial(points, model, indicators=poverty[0], benchmark=0.18)
    found["pseudo-EB"] = 0, partial(points, models["log"], fit={"weighted": True}, robust=False)
    wanted = ["mean", poverty[0], "gini"]
    found["posterior"] = DRAWS, partial(_posterior, model, census, indicators=wanted)
    found["direct"] = 0, lambda: _ends(frequentist.direct(model, indicators=wanted, by="province"))
    found["covariates"] = 0, lambda: bayessae.compare_covariates(model, census).to_numpy(float)
    found["statistics"] = 0, lambda: [list(dict(frequentist.fit(model).statistics).values())]
    return found


def _of_areas(survey, census):
    districts = census.groupby("district", as_index=False)[["schooling", "urban"]].mean()
    given = {"area": "district", "psu": "village", "indicator": poverty_rate(700), **DESIGN}
    models = {
        scale: bayessae.FayHerriot.from_survey(
            f"{scale}(income) ~ schooling", survey, districts, **given
        )
        for scale in ("arcsine", "logit")
    }
    milk = bayessae.datasets.milk()
    chain = list(zip(milk["area"][:-1], milk["area"][1:], strict=True))
    models["spatial"] = bayessae.SpatialFayHerriot(
        "expenditure ~ 1", milk, area="area", variance="variance", neighbours=chain
    )
    milk = milk.assign(other=milk["expenditure"].shift(1, fill_value=1.0))
    models["joint"] = bayessae.MultivariateFayHerriot(
        ["expenditure ~ 1", "other ~ 1"],
        milk,
        area="area",
        covariance=[["variance", None], [None, "variance"]],
    )
    found = {f"{name}: EB": (0, partial(_eb, model)) for name, model in models.items()}
    for method in ("adjusted-reml", "adjusted-reml-yl"):
        found[method] = 0, partial(_eb, models["arcsine"], fit={"method": method})
    for name in ("arcsine", "spatial"):
        found[f"{name}: posterior"] = DRAWS, partial(_posterior, models[name])
    return found


def calls():
    """Each call's name, its number of random draws (0 if it is exact), and the call."""
    tables = bayessae.datasets.households()
    return _of_units(*tables) | _of_areas(*tables)


if __name__ == "__main__":
    write(calls, sys.argv[1])
