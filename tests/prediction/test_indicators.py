import numpy as np
import pytest
from scipy import stats
from support.designs import example
from support.monte_carlo import assert_mean

import bayessae
import frequentist
from bayessae import InputError
from bayessae import indicators as ind
from bayessae.integration.effects import GroupEffects
from bayessae.laws.normal import NormalOnScale
from bayessae.request.options import Question
from bayessae.request.request import Request
from bayessae.scales import Identity, Log

POVERTY = [ind.poverty_rate(2.0), ind.poverty_gap(2.0), ind.poverty_severity(2.0)]
EVERY = ["mean", "total", *POVERTY, "median", ind.quantile(0.2), "gini", np.max]


def plain(values):
    gini = np.abs(values[:, None] - values).mean() / (2 * values.mean())
    short = np.maximum(2 - values, 0) / 2
    quantiles = np.quantile(values, [0.5, 0.2], method="averaged_inverted_cdf")
    return [
        values.mean(),
        values.sum(),
        (values < 2).mean(),
        short.mean(),
        (short**2).mean(),
        *quantiles,
        gini,
        values.max(),
    ]


@pytest.mark.parametrize("size", [1, 7, 10])
def test_definitions_and_that_weights_act_as_repeats(size):
    rng = np.random.default_rng(size)
    values, weights = np.r_[2.0, rng.lognormal(size=size - 1)], rng.integers(1, 4, size)
    found = ind.resolve(EVERY)
    np.testing.assert_allclose(
        [one.compute(values, None) for one in found], plain(values), atol=1e-12
    )
    weighted = [one.compute(values, 1.0 * weights) for one in found[:-1]]
    np.testing.assert_allclose(weighted, plain(values.repeat(weights))[:-1], atol=1e-12)


@pytest.mark.parametrize(("log", "shift"), [(False, 0), (True, 0), (True, 1.5)])
@pytest.mark.parametrize("indicator", POVERTY, ids=repr)
def test_closed_forms_match_integration(indicator, log, shift):
    top = np.log(2 + shift) if log else 2
    integral = stats.norm(0.8, 0.7).expect(
        lambda v: indicator.per_unit(np.exp(v) - shift if log else np.array(v)), ub=top
    )
    scale = Log(shift) if log else Identity()
    assert indicator.expected(NormalOnScale(scale, np.array(0.8), np.array(0.49))) == pytest.approx(
        integral
    )


@pytest.mark.parametrize("kind", ["two-fold", "unstructured"])
def test_the_simulated_path_agrees_with_the_closed_forms(kind):
    data = example(kind, log=True)
    fit = frequentist.fit(data.model())
    again = {
        f"again {i}": lambda values, one=one: one.per_unit(values).mean()
        for i, one in enumerate(POVERTY)
    }
    from frequentist.other_indicators import OtherIndicators
    from frequentist.prediction import Prediction

    target = Request.read(fit.model, data.census, Question()).areas
    prediction = Prediction(GroupEffects(fit.model, target), fit._fitted, "reml", "none")
    predictor = prediction._predictor
    others = OtherIndicators(target, prediction._summary, (*POVERTY, *ind.resolve(again)), 15)
    rng = np.random.default_rng(0)
    runs = np.concatenate([others.estimate(predictor, rng) for _ in range(40)])[:, :, 0]
    assert_mean(runs[..., 3:], runs[0, :, :3], errors=4.5, slack=1e-3)


@pytest.mark.parametrize("by", [None, "region"])
def test_both_sides_give_every_indicator_inside_its_range(by):
    data = example("nested", log=True, areas=30)
    options = {"indicators": EVERY, "by": by, "seed": 1}
    eb = (
        frequentist.fit(data.model())
        .predict(data.census, replicates=39, simulations=30, **options)
        .table
    )
    bayes = (
        bayessae.fit(data.model(), engine="exact", draws=150, seed=1)
        .predict(data.census, **options)
        .table
    )
    for table in (eb, bayes):
        shares = table[table["indicator"].str.match("poverty|gini")]
        assert (shares["lower"] >= 0).all() and (shares["upper"] <= 1).all()
        assert (table["lower"] <= table["upper"]).all()
        wide = table.pivot(index="area", columns="indicator", values="estimate")
        np.testing.assert_allclose(wide["total"], wide["mean"] * table.groupby("area")["N"].first())
    known = eb["mse"] == 0
    assert ((eb["estimate"] - bayes["estimate"]).abs() < bayes["se"])[~known].all()
    if by is None:
        truth = plain(data.sample.query("area == 'a002'")["y"].to_numpy())
        for table in (eb, bayes):
            np.testing.assert_allclose(
                table.query("area == 'a002'")[["estimate", "lower", "upper"]].T, [truth] * 3
            )


@pytest.mark.parametrize(
    ("indicators", "message"),
    [
        ("poverty_rate", "Give the poverty line"),
        ("medain", "Did you mean 'median'"),
        ([ind.poverty_rate(1), ind.poverty_rate(1.0)], "different names"),
        (lambda values: values[:2], "one number"),
    ],
)
def test_bad_indicators(indicators, message):
    with pytest.raises(InputError, match=message):
        frequentist.direct(example("nested").model(), indicators=indicators)


def test_area_level_models_give_means_and_totals_only():
    data = example("fay-herriot")
    with pytest.raises(InputError, match="values of single units"):
        frequentist.fit(data.model()).predict(indicators="gini")
    without_sizes = frequentist.fit(
        bayessae.FayHerriot("y ~ x", data.sample, area="area", variance="variance")
    )
    for options in ({"indicators": "total"}, {"by": "all"}, {"benchmark": 1.0}):
        with pytest.raises(InputError, match="size="):
            without_sizes.predict(**options)
