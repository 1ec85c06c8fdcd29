"""Adjusted REML, and the bootstrap's use of it where the area variance is near zero."""

import numpy as np
import pytest
from scipy.optimize import minimize
from support.areas import joint, lattice, spatial, two_responses
from support.dense import Written
from support.designs import example
from support.reference import Case, cases, needs_reference

import bayessae
import comparisons
import frequentist

METHODS = ("adjusted-reml", "adjusted-reml-yl")


@needs_reference
@cases("fh_amrl*")
def test_emdi_gives_the_same(name):
    case = Case(name)
    fit = frequentist.fit(case.model(), method=case.method)
    table = fit.predict().table.set_index("area")
    for key, found in {
        **fit.variances,
        "beta": fit.beta,
        "eblup": table["estimate"],
        "mse": table["mse"],
    }.items():
        case.check(key, found)


@pytest.mark.parametrize(
    ("method", "variance", "mse"),
    [(METHODS[0], 0.0217860954, 0.0134779557), (METHODS[1], 0.0185513012, 0.0134605684)],
)
def test_emdis_figures_for_the_milk_data(method, variance, mse):
    model = bayessae.FayHerriot(
        "expenditure ~ factor(major_area)",
        bayessae.datasets.milk(),
        area="area",
        variance="variance",
    )
    fit = frequentist.fit(model, method=method)
    assert (fit.variances["var_area"], fit.predict().table["mse"][0]) == pytest.approx(
        (variance, mse), 1e-6
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["nested", "two-fold"])
def test_the_fit_maximises_the_dense_adjusted_likelihood(kind, method):
    data = example(kind)
    written = Written(data, frequentist.fit(data.model(), method=method))
    dense, together = written.general()._dense, written.same["area"][np.ix_(*[written.sampled] * 2)]

    def loss(logs):
        at = dense.at(theta := np.exp(logs))
        shrinkage = theta[0] * (at.precision * together).sum()
        term = logs[0] if method == METHODS[0] else np.log(np.arctan(shrinkage)) / 11
        return -at.loglik(restricted=True) - term

    best = minimize(loss, np.log(written.theta) + 0.2, method="BFGS")
    np.testing.assert_allclose(written.theta, np.exp(best.x), 2e-4)


def flat(kind):
    """A model whose areas do not differ at all."""
    if kind == "spatial":
        data, pairs, _ = lattice(5)
        return spatial(data.assign(d=30 * data["d"]), pairs)
    if kind == "joint":
        data = two_responses()
        return joint(data.assign(**{name: 30 * data[name] for name in ("d_a", "d_b", "d_ab")}))
    data = example(kind)
    sample = data.sample
    if data.census is None:
        return data.model(sample.assign(variance=100 * sample["variance"]))
    return data.model(sample.assign(y=sample["y"] - sample.groupby("area")["y"].transform("mean")))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["fay-herriot", "nested", "spatial"])
def test_the_area_variance_is_never_zero(kind, method):
    model = flat(kind)
    assert frequentist.fit(model).variances["var_area"] == 0
    fit = frequentist.fit(model, method=method)
    assert fit.converged and fit.variances["var_area"] > 0


@pytest.mark.parametrize(
    "kind", ["fay-herriot", "nested", "two-fold", "rao-yu", "unstructured", "spatial", "joint"]
)
def test_near_zero_the_bootstraps_interval_is_the_adjusted_fits(kind):
    model, census = flat(kind), None if kind in ("spatial", "joint") else example(kind).census
    options = {"interval": "bootstrap", "replicates": 39, "seed": 1}
    plain, adjusted = (
        frequentist.fit(model, method=one).predict(census, **options)
        for one in ("reml", METHODS[0])
    )
    assert any("come from an adjusted REML fit" in note for note in plain.notes)
    np.testing.assert_allclose(plain.table[["lower", "upper"]], adjusted.table[["lower", "upper"]])
    np.testing.assert_allclose(
        plain.table[["estimate", "mse"]],
        frequentist.fit(model).predict(census).table[["estimate", "mse"]],
    )


def test_bootstrap_intervals_cover_with_a_small_variance():
    scenario = comparisons.Scenario.named("fay-herriot", var_area=0.3)
    method = comparisons.Frequentist(interval="bootstrap", replicates=59)
    row = comparisons.coverage(
        scenario, methods=[method], replicates=250, seed=1, jobs=1
    ).summary.iloc[0]
    assert row["coverage"] > 0.95 - 3 * row["coverage_se"]


def test_too_few_areas_are_refused():
    model = bayessae.FayHerriot(
        "y ~ x", example("fay-herriot").sample.head(5), area="area", variance="variance"
    )
    with pytest.raises(bayessae.InputError, match="three more areas"):
        frequentist.fit(model, method=METHODS[0])
    assert frequentist.fit(model, method=METHODS[1]).converged
