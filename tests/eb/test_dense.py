"""The fast algebra against full matrices, for every model."""

import numpy as np
import pandas as pd
import pytest
from support.dense import Written
from support.designs import KINDS, UNIT_LEVEL, example

import bayessae
import frequentist

TERMS = ["g1", "g2", "g3", "g11", "g12"]


def close(found, expected, rtol=2e-5):
    expected = np.asarray(expected)
    np.testing.assert_allclose(
        found, expected, rtol=rtol, atol=1e-7 * max(np.abs(expected).max(), 0.01)
    )


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_general_model_reproduces_each_fast_one(kind, method):
    data = example(kind, areas=10 if kind in UNIT_LEVEL else 25)
    fit = frequentist.fit(data.model(), method=method)
    written = Written(data, fit)
    general = written.general().fit(method=method)
    assert general.converged and not fit.boundary
    close(general.theta, written.theta)
    close(general.beta, fit.beta)
    close(general.beta_cov, fit.beta_cov)
    assert general.loglik == pytest.approx(fit.loglik, abs=1e-8)

    for by in (None, "region"):
        fast = fit.predict(data.census, by=by)
        weights = written.weights(fast.table, by or "area")
        dense = general.predict(weights @ written.x, weights)
        columns = ["estimate", "mse", "lower", "upper"]
        close(dense.table[columns], fast.table[columns])
        close(dense.terms[TERMS[:3]], fast.terms[TERMS[:3]])
        # Only their sum is free of how θ is written.
        close(dense.terms[TERMS[3:]].sum(axis=1), fast.terms[TERMS[3:]].sum(axis=1), 1e-3)


@pytest.mark.parametrize("kind", ["shared", "unstructured"])
def test_the_mse_matrix_gives_the_mse_of_any_combination(kind):
    data = example(kind, areas=10)
    fit = frequentist.fit(data.model(), method="ml")
    written, fast = Written(data, fit), fit.predict(data.census)
    weights = written.weights(fast.table)
    weights = 2 * weights[::2] - 3 * weights[1::2]
    dense = written.general().fit(method="ml").predict(weights @ written.x, weights).table
    close(np.einsum("k,akl,l->a", [2, -3], fast.covariance, [2, -3]), dense["mse"])
    columns = ["estimate", "mse", "lower", "upper"]
    close(fast.derive(lambda y, w: 2 * y - 3 * w).table[columns], dense[columns])


def gradient(function, theta):
    steps = 1e-5 * np.diag(np.abs(theta))
    return np.array([(function(theta + h) - function(theta - h)) / (2 * h.sum()) for h in steps])


class LogScale:
    """The log-scale formulas with every non-sampled unit as a group of its own."""

    def __init__(self, kind, method):
        self.data = example(kind, log=True, areas=10 if kind in UNIT_LEVEL else 25)
        self.fit = frequentist.fit(self.data.model(), method=method)
        w = self.w = Written(self.data, self.fit)
        general = w.general().fit(method=method)
        self.c, self.bias, self.theta = general.theta_cov, general.theta_bias, w.theta
        self.rest = ~w.sampled if kind in UNIT_LEVEL else np.ones(len(w.x), dtype=bool)
        self.q, beta = self.fit.beta_cov.to_numpy(), self.fit.beta.to_numpy()
        self.v, self.s = w.v(w.theta), self.weights_on_data(w.theta)
        self.x, self.xs = w.x[self.rest], self.s @ w.x[w.sampled]
        self.fixed, self.delta = self.x @ beta, self.x - self.xs
        self.after, self.ds = self.conditional(w.theta), gradient(self.weights_on_data, w.theta)
        self.o = gradient(lambda t: np.diag(self.conditional(t)) / 2, w.theta)
        self.p = np.exp(
            self.fixed + self.s @ (w.y - w.x[w.sampled] @ beta) + np.diag(self.after) / 2
        )
        self.g3 = np.einsum("ab,aim,bjm->ij", self.c, self.ds @ self.v, self.ds, optimize=True)

    def weights_on_data(self, theta):
        return self.w.total(theta)[np.ix_(self.rest, self.w.sampled)] @ np.linalg.inv(
            self.w.v(theta)
        )

    def conditional(self, theta):
        s = self.weights_on_data(theta)
        return self.w.total(theta)[np.ix_(self.rest, self.rest)] - s @ self.w.v(theta) @ s.T

    def drift(self, function):
        """The mean of function(θ̂) − function(θ), to second order."""
        root, theta = np.linalg.cholesky(self.c).T * 1e-2, self.theta
        bend = sum(function(theta + h) + function(theta - h) - 2 * function(theta) for h in root)
        return self.bias @ gradient(function, theta) + bend / 2e-4

    def predict(self, by=None, **options):
        result = self.fit.predict(self.data.census, by=by, **options)
        rows = (result.table.get("response", "y") == "y") & (result.table["mse"] > 0)
        weights = self.w.weights(result.table[rows], by or "area")
        observed = weights[:, ~self.rest] @ np.exp(self.w.frame["value"].to_numpy()[~self.rest])
        return result.table[rows], result.terms[rows], weights[:, self.rest], observed


@pytest.fixture(
    scope="module", params=[(k, m) for k in KINDS for m in ("reml", "ml")], ids="-".join
)
def log_scale(request):
    return LogScale(*request.param)


def test_log_scale_estimates(log_scale):
    d = log_scale
    own = np.einsum("ip,pq,iq->i", d.delta, d.q, d.delta) + np.einsum("ai,ab,bi->i", d.o, d.c, d.o)
    full = own / 2 + np.einsum("ip,pq,iq->i", d.delta, d.q, d.xs)
    full += d.drift(lambda t: np.diag(d.conditional(t)) / 2) + np.diag(d.g3) / 2
    # Unit by unit, the bias differs from a group's only at a higher order.
    for name, bias, rtol in (("none", 0, 1e-7), ("full", full, 2e-4)):
        table, _, weights, observed = d.predict(bias_correction=name)
        close(table["estimate"], observed + weights @ (d.p * np.exp(-bias)), rtol)


def test_published_bias_correction(log_scale):
    d = log_scale
    frame = d.w.frame[d.rest]
    keys = {"two-fold": ["cluster"], "rao-yu": ["year"]}.get(d.data.kind, [])
    group = frame.groupby(["area", "response", *keys]).ngroup().to_numpy()
    tilt = (group[:, None] == group) * np.exp(d.fixed)
    delta = tilt / tilt.sum(axis=1, keepdims=True) @ d.delta
    bias = np.einsum("ip,pq,iq->i", delta, d.q, delta) + np.einsum("ai,ab,bi->i", d.o, d.c, d.o)
    table, _, weights, observed = d.predict(bias_correction="published")
    close(table["estimate"], observed + weights @ (d.p * np.exp(-(bias + np.diag(d.g3)) / 2)))


@pytest.mark.parametrize("by", [None, "region"])
def test_log_scale_mse_and_interval(log_scale, by):
    d = log_scale
    table, terms, weights, observed = d.predict(by)
    shares = weights * d.p / (weights @ d.p)[:, None]

    def g(theta):
        return np.log(
            np.einsum("ai,ij,aj->a", shares, np.exp(d.conditional(theta)), shares, optimize=True)
        )

    g2 = np.einsum("ap,pq,aq->a", shares @ d.delta, d.q, shares @ d.delta)
    g3 = np.einsum("ai,ij,aj->a", shares, d.g3, shares, optimize=True)
    offset = np.einsum("sa,st,ta->a", d.o @ shares.T, d.c, d.o @ shares.T)
    close(terms[["g1", "g2", "g3", "g4"]].T, [g(d.theta), g2, g3, offset])
    slope = gradient(g, d.theta)
    if d.data.kind in ("shared", "rao-yu"):
        # Here V is not linear in θ; the linear case checks the rest of this drift.
        drift = (terms["g11"] + terms["g12"]).to_numpy()
    else:
        drift = d.bias @ slope
    w = g(d.theta) + g2 + np.maximum(2 * g3 + offset - drift, 0)
    close(table["mse"], (table["estimate"] - observed) ** 2 * np.expm1(w))
    z = 1.959963984540054
    half = (
        z * np.sqrt(w) * (1 + (z**2 + 1) * np.einsum("sa,st,ta->a", slope, d.c, slope) / (8 * w**2))
    )
    for end, sign in (("lower", -1), ("upper", 1)):
        close(table[end], observed + weights @ d.p * np.exp(sign * half - g(d.theta) / 2))


@pytest.mark.parametrize("by", [None, "region"])
def test_m1_and_m2(log_scale, by):
    d = log_scale
    _, terms, weights, _ = d.predict(by)
    prior = d.w.total(d.theta)[np.ix_(d.rest, d.rest)]
    expected, shared = weights * np.exp(d.fixed + np.diag(prior) / 2), np.exp(prior - d.after)
    close(
        terms["m1"],
        np.einsum("ai,ij,aj->a", expected, np.exp(prior) - shared, expected, optimize=True),
    )
    cross = d.ds @ d.v @ d.s.T
    lean = (d.o + np.einsum("aii->ai", cross))[:, :, None] + cross
    spread = (
        d.delta @ d.q @ d.delta.T
        + d.g3
        + np.einsum("aij,ab,bji->ij", lean, d.c, lean, optimize=True)
    )
    close(terms["m2"], np.einsum("ai,ij,aj->a", expected, shared * spread, expected, optimize=True))


def test_the_three_analytic_intervals_by_hand():
    """Fay-Herriot by REML, with an area variance below Kubokawa's floor."""
    d, z = np.linspace(0.5, 1.5, 12), 1.959963985
    y = np.random.default_rng(0).normal(size=12)
    y = (y - y.mean()) / y.std(ddof=1) * 0.95
    data = pd.DataFrame({"area": range(12), "y": y, "d": d})
    fit = frequentist.fit(bayessae.FayHerriot("y ~ 1", data, area="area", variance="d"))
    fitted, floor = fit.variances["var_area"], 12 ** (-2 / 3) * d.mean()
    assert fitted < floor
    for interval, v in (("wald", fitted), ("corrected", fitted), ("kubokawa", floor)):
        w = 1 / (v + d)
        g1, c = v * d * w, 2 / (w @ w)
        mse = g1 + (d * w) ** 2 / w.sum() + 2 * d**2 * w**3 * c
        reference = {"wald": np.inf, "corrected": mse, "kubokawa": g1}[interval]
        half = z * np.sqrt(mse) * (1 + (z**2 + 1) * (d * w) ** 4 * c / (8 * reference**2))
        centre = y - d * w * (y - w @ y / w.sum())
        table = fit.predict(interval=interval).table
        close(table[["lower", "upper"]].T, [centre - half, centre + half])
