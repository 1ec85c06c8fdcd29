import numpy as np
import pytest

import bayessae
import frequentist
from bayessae import EstimationWarning, InputError
from frequentist import LinearMixedModel

MILK = bayessae.datasets.milk()
Y, D, EYE = MILK["expenditure"].to_numpy(), MILK["variance"].to_numpy(), np.eye(len(MILK))
X = np.column_stack([np.ones(len(MILK)), MILK["major_area"] == 4])
VALUES = ["estimate", "mse", "lower", "upper"]


def general(variance=lambda t: t[0], start=(0.02,), bounds=((0, None),), y=Y, x=X):
    return LinearMixedModel(
        y, x, EYE, lambda t: variance(t) * EYE, lambda t: D, start=start, bounds=bounds
    )


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize(
    ("variance", "start"),
    [(lambda t: np.exp(t[0]), 0.0), (lambda t: t[0] ** 2, 1.0), (lambda t: 1e9 / t[0], 1e10)],
)
def test_the_mse_does_not_depend_on_how_theta_is_written(method, variance, start):
    plain = general().fit(method=method).predict(X, EYE)
    other = general(variance, [start], None).fit(method=method).predict(X, EYE)
    np.testing.assert_allclose(other.table[VALUES], plain.table[VALUES], rtol=1e-6)
    assert np.abs(other.terms["g12"]).min() > 100 * np.abs(plain.terms["g12"]).max()


def test_an_own_estimator_reproduces_the_built_in_one():
    model = bayessae.FayHerriot(
        "expenditure ~ I(major_area == 4)", MILK, area="area", variance="variance"
    )
    fast = frequentist.fit(model, method="fay-herriot")
    theta, k = fast.variances["var_area"], len(Y)
    w = 1 / (theta + D)
    bias = 2 * (k * (w**2).sum() - w.sum() ** 2) / w.sum() ** 3
    own = general().fit(theta=theta, covariance=2 * k / w.sum() ** 2, bias=bias)
    for options in ({}, {"interval": "kubokawa"}, {"interval": "wald", "mse": "naive"}):
        found = own.predict(X, EYE, labels=MILK["area"], **options).table
        np.testing.assert_allclose(
            found[["area", *VALUES]], fast.predict(**options).table[["area", *VALUES]], 1e-7
        )
    assert "theta[0]" in repr(own)


def test_a_boundary_fit():
    with pytest.warns(EstimationWarning, match="boundary"):
        fit = general(y=1 + Y / 100).fit()
    assert fit.theta[0] == 0 and np.isfinite(fit.predict(X, EYE).table[VALUES]).all(axis=None)
    with pytest.raises(InputError, match="infinite where g1 is zero"):
        fit.predict(X, EYE, interval="kubokawa")


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: general(y=Y[:-1]), r"X must have shape \(42, any\)"),
        (lambda: general(y=Y * np.nan), "missing or infinite"),
        (lambda: general(y=np.zeros(5000)), "up to 4,000"),
        (lambda: general(x=np.column_stack([X, X[:, 1]])), "collinear"),
        (lambda: general(start=[-1]), "within the bounds"),
        (lambda: general(start=[-1], bounds=None), "not a covariance matrix"),
        (lambda: general(lambda t: t[0] + t[1], [0.01, 0.01], None).fit(), "cannot identify"),
        (lambda: general().fit(theta=0.02), "together"),
        (lambda: general().fit().predict(X, EYE[:3]), "b must have shape"),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()
