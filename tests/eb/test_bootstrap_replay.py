"""Each bootstrap's own samples, refitted one by one through the public interface."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import ndtri
from support.villages import CENSUS, SURVEY

import frequentist
from bayessae import NestedError
from bayessae.indicators import poverty_rate
from bayessae.integration.draws import Drawer
from bayessae.models.base import Model
from frequentist.options import BOOTSTRAPS

# Areas so small that no replicate takes a short cut through bins.
SMALL = CENSUS[CENSUS.index % 60 < 36]
MODEL = NestedError("y ~ x", SURVEY[SURVEY.index % 15 < 9].eval("y = log(y)"), area="area")
FIT = frequentist.fit(MODEL)


@pytest.fixture
def levels(monkeypatch):
    """For each level of the bootstrap: the parameters, the samples and the true values."""
    seen, simulate, draw = [], Model.simulate, Drawer.draw

    def simulating(self, beta, phi, *rest):
        y, effects = simulate(self, beta, phi, *rest)
        seen.append(SimpleNamespace(parameters=np.column_stack([beta, phi]), y=y, effects=effects))
        return y, effects

    def drawing(self, state, rng):
        np.testing.assert_array_equal(state.effects, seen[-1].effects)
        np.testing.assert_array_equal(state.y, seen[-1].y)
        seen[-1].truth = draw(self, state, rng)
        return seen[-1].truth

    monkeypatch.setattr(Model, "simulate", simulating)
    monkeypatch.setattr(Drawer, "draw", drawing)
    return seen


def refitted(level):
    fits = [frequentist.fit(MODEL.with_response(y)) for y in level.y]
    results = [fit.predict(SMALL) for fit in fits]
    return SimpleNamespace(
        fits=fits,
        parameters=np.array([[*fit.beta, *fit.variances.values()] for fit in fits]),
        estimate=np.array([one.table["estimate"] for one in results]),
        se=np.array([one.table["se"] for one in results]),
        m1=np.array([orders(fit)[0] for fit in fits]),
    )


def orders(fit):
    """M1 and M2, which make up the naive MSE."""
    naive = fit.predict(SMALL, mse="naive")
    m1 = naive.table["mse"] * naive.terms["g1"] / naive.terms[["g1", "g2", "g3"]].sum(axis=1)
    return m1, naive.table["mse"] - m1


def corrected(value, change):
    return np.where(change < 0, value * np.exp(change / value), value + change)


@pytest.mark.parametrize("kind", BOOTSTRAPS)
def test_each_mse_is_its_definition(levels, kind):
    found = FIT.predict(SMALL, mse=kind, replicates=6, seed=1).table["mse"]
    fits = [refitted(level) for level in levels]
    assert [len(level.y) for level in levels] == ([6, 12] if "double" in kind else [6])
    np.testing.assert_allclose(levels[0].parameters, [[*FIT.beta, *FIT.variances.values()]] * 6)
    if "double" in kind:
        np.testing.assert_allclose(levels[1].parameters, fits[0].parameters.repeat(2, 0), rtol=1e-3)

    if "corrected" in kind:
        (m1, m2), stars = orders(FIT), [one.m1.mean(axis=0) for one in fits]
        change = 2 * m1 - 3 * stars[0] + stars[1] if "double" in kind else m1 - stars[0]
        expected = corrected(m1 + m2, change)
    else:
        b = [
            ((one.estimate - level.truth[..., 0, 0]) ** 2).mean(axis=0)
            for one, level in zip(fits, levels, strict=True)
        ]
        expected = corrected(b[0], b[0] - b[-1])
    np.testing.assert_allclose(found, expected, rtol=2e-3)


def test_the_intervals_take_the_replicates_studentised_errors(levels):
    rate, options = poverty_rate(8.1), {"level": 0.8, "replicates": 9, "seed": 1}
    table = FIT.predict(SMALL, indicators=["mean", rate], interval="bootstrap", **options).table
    (level,), mean, poverty = levels, table[::2], table[1::2]
    fits = refitted(level)
    # With nine replicates, the ends of an 80% interval are the two extremes.
    pivots = (level.truth[..., 0, 0] - fits.estimate) / fits.se
    for end, pivot in (("lower", pivots.min(axis=0)), ("upper", pivots.max(axis=0))):
        np.testing.assert_allclose(mean[end] - mean["estimate"], pivot * mean["se"], atol=1e-3)

    truth = level.truth[..., 0, 1]
    rates = np.array(
        [fit.predict(SMALL, indicators=rate, **options).table["estimate"] for fit in fits.fits]
    )
    np.testing.assert_allclose(poverty["mse"], ((rates - truth) ** 2).mean(axis=0), rtol=2e-3)

    def probit(share):
        return ndtri((share + 0.5 / 36) / (1 + 1 / 36))

    pivots = (probit(truth) - probit(rates)) / fits.se * mean["se"].to_numpy()
    for end, pivot in (("lower", pivots.min(axis=0)), ("upper", pivots.max(axis=0))):
        expected = (probit(poverty["estimate"]) + pivot).clip(probit(0), probit(1))
        np.testing.assert_allclose(probit(poverty[end]), expected, atol=5e-3)
