import json
import zipfile

import numpy as np
import pandas as pd
import pytest
import shapefile
from hypothesis import given, settings
from hypothesis import strategies as st
from support.areas import lattice, spatial
from support.monte_carlo import assert_mean
from support.reference import ROOT, Case, cases, needs_reference

import bayessae
import comparisons
import frequentist
from bayessae import InputError
from bayessae.data.groups import Groups
from bayessae.models.spatial import likelihood, structure
from bayessae.posterior.prior_model import PriorModel

VALUES = ["estimate", "mse", "lower", "upper"]


def covariance(theta, w):
    filtered = np.eye(len(w)) - theta[1] * w
    return theta[0] * np.linalg.inv(filtered.T @ filtered)


def general(data, w, start):
    seen, x = data["y"].notna().to_numpy(), np.c_[np.ones(len(data)), data["x"]]
    model = frequentist.LinearMixedModel(
        data["y"][seen], x[seen], np.eye(len(w))[seen], lambda theta: covariance(theta, w),
        lambda theta: data["d"][seen].to_numpy(), start=start, bounds=[(0, None), (-0.99, 0.99)],
    )  # fmt: skip
    return model, x


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("by", [None, "region"])
def test_the_dense_general_model_gives_the_same(method, by):
    data, pairs, w = lattice(9)
    fit = frequentist.fit(spatial(data, pairs), method=method)
    model, x = general(data, w, [0.2, 0.3])
    dense = model.fit(method=method)
    np.testing.assert_allclose(list(fit.variances.values()), dense.theta, 1e-5)
    assert fit.loglik == pytest.approx(dense.loglik)
    shares = (
        np.eye(len(w))
        if by is None
        else pd.get_dummies(data[by]).to_numpy().T * data["size"].to_numpy()
    )
    shares = shares / shares.sum(axis=1, keepdims=True)
    found, expected = fit.predict(by=by), dense.predict(shares @ x, shares)
    np.testing.assert_allclose(found.table[VALUES], expected.table[VALUES], 2e-4)
    terms = ["g1", "g2", "g3", "g11", "g12"]
    np.testing.assert_allclose(found.terms[terms], expected.terms[terms], 2e-3, 1e-7)


@needs_reference
@cases("spatial_fh_*")
def test_sae_gives_the_same(name):
    case = Case(name)
    model = bayessae.SpatialFayHerriot(
        case.spec["formula"], case.data, area="municipality", variance="var",
        neighbours=ROOT / "data" / case.spec["neighbours"],
    )  # fmt: skip
    fit = frequentist.fit(model, method=case.method)
    table = fit.predict().table.set_index("area")
    for key, found in {**fit.variances, "beta": fit.beta, "eblup": table["estimate"]}.items():
        case.check(key, found)
    case.check("beta_se", fit.summary()["se"][:2])
    if case.method == "ml":
        case.check("loglik_ml", fit.loglik)
    # sae takes the variances' error from the restricted information, and leaves out the bias that
    # comes of V's curvature, which under REML is all of g11.
    mse = table["mse"] + (case.method == "reml") * fit.predict().terms["g11"].to_numpy()
    np.testing.assert_allclose(
        mse, list(case.expected["mse"].values()), 0.002 if case.method == "reml" else 0.03
    )


def test_effects_are_drawn_from_their_prior_and_from_their_conditional():
    data, pairs, w = lattice(4)
    model, rng = spatial(data, pairs), np.random.default_rng(0)
    order = np.argsort(data["y"].isna().to_numpy(), kind="stable")
    g, n = covariance([0.3, 0.7], w)[np.ix_(order, order)], len(model.survey.y)
    groups, phi = Groups(np.arange(len(w)), None, None), np.tile([0.3, 0.7, 0, 0], (20_000, 1))
    structure, residuals = model.structure, rng.normal(size=(1, n, 1))

    def check(draws, mean, expected):
        assert_mean(draws[..., 0], mean, slack=1e-5)
        apart = draws[..., 0] - mean
        assert_mean(apart[:, :, None] * apart[:, None], expected, errors=4.5, slack=1e-5)

    check(structure.draw_effects(phi, groups, rng)[1], 0, g)
    for d, draws in (
        (model.survey.sampling_variance, structure.draw_given(phi, groups, None, residuals, rng)),
        (
            np.zeros(n),
            structure.draw_effects(phi, groups, rng, given={"area_effect": residuals})[1],
        ),
    ):
        gain = g[:, :n] @ np.linalg.inv(g[:n, :n] + np.diag(d))
        check(draws, gain @ residuals.ravel(), g - gain @ g[:n])


def test_the_posterior_is_that_of_a_dense_grid():
    data, pairs, w = lattice(5)
    model, (dense, _) = spatial(data, pairs), general(data, w, [0.2, 0.3])
    s2 = model.variances.residual[0]
    grid = np.stack(
        np.meshgrid((np.arange(70) + 0.5) / 14 * s2, (np.arange(30) + 0.5) / 15 - 1), -1
    ).reshape(-1, 2)
    loglik = np.array([dense._dense.at(theta).loglik(restricted=True) for theta in grid])
    likely = loglik > loglik.max() - 10
    np.testing.assert_allclose(
        PriorModel(model, None).loglik(grid[likely]), loglik[likely], atol=0.01
    )
    weights = np.exp(loglik - grid[:, 0] / (2 * s2))
    expected = weights @ grid / weights.sum()
    assert_mean(bayessae.fit(model, engine="exact", seed=1)._draws.theta, expected, slack=0.003)


@pytest.mark.pymc
def test_nuts_agrees_and_the_posterior_is_saved_with_its_neighbours(tmp_path):
    model = spatial(*lattice(5, log=True)[:2], "log(y)")
    nuts, exact = (bayessae.fit(model, engine=one, seed=1, draws=500) for one in ("pymc", "exact"))
    tables = [one.predict().table for one in (nuts, exact)]
    assert ((tables[0]["lower"] - tables[1]["lower"]).abs() < 0.4 * tables[0]["se"]).all()
    assert_mean(nuts._draws.theta[::4], exact._draws.theta.mean(axis=0), errors=5)
    nuts.save(tmp_path / "p.nc")
    pd.testing.assert_frame_equal(bayessae.load(tmp_path / "p.nc").predict().table, tables[0])
    checks = nuts.diagnostics()
    assert "Moran's I" in set(checks.table["check"])
    assert {"Trace: rho", "Ranks: var_area"} <= {axes.get_title() for axes in checks.plot().axes}


def test_intervals_cover_and_the_bootstrap_agrees():
    scenario = comparisons.Scenario.named("spatial-fay-herriot")
    row = comparisons.coverage(
        scenario, methods="corrected", replicates=60, seed=1, jobs=1
    ).summary.iloc[0]
    assert abs(row["coverage"] - 0.95) < 3.5 * row["coverage_se"]
    assert abs(row["mse_bias"]) < 3.5 * row["mse_bias_se"]
    fit = frequentist.fit(spatial(*lattice(7)[:2]))
    ratio = (
        fit.predict(mse="bootstrap", interval="bootstrap", replicates=150, seed=1).table["mse"]
        / fit.predict().table["mse"]
    )
    assert 0.85 < ratio.mean() < 1.1


def test_draws_that_share_factors_give_the_same(monkeypatch):
    model = spatial(*lattice(7)[:2])
    exact = bayessae.fit(model, engine="exact", draws=500, seed=1).predict()
    monkeypatch.setattr(structure, "_LARGE", 0)
    shared = bayessae.fit(model, engine="exact", draws=500, seed=2).predict()
    centre = exact.table["estimate"].to_numpy()
    for power in (1, 2):
        assert_mean((shared.draws - centre) ** power - (exact.draws - centre) ** power, 0)


def test_random_traces_are_as_good_as_exact_ones(monkeypatch):
    data, pairs, _ = lattice(12)
    exact = frequentist.fit(spatial(data, pairs)).predict().table
    monkeypatch.setattr(likelihood, "_EXACT_TRACES", 0)
    np.testing.assert_allclose(
        frequentist.fit(spatial(data, pairs)).predict().table["mse"], exact["mse"], 5e-3
    )


@settings(max_examples=4)
@given(st.integers(0, 99), st.sampled_from([1e-4, 1e5]))
def test_order_labels_and_units_change_nothing(seed, unit):
    data, pairs, _ = lattice(5)
    names = dict(zip(data["area"], np.random.default_rng(seed).permutation(len(data)), strict=True))
    other = data.assign(area=data["area"].map(names), y=data["y"] * unit, d=data["d"] * unit**2)
    both_ways = pd.concat([pairs, pairs.set_axis(["to", "from"], axis=1)]).map(names.get)
    first = frequentist.fit(spatial(data, pairs)).predict().table
    second = (
        frequentist.fit(spatial(other.sample(frac=1, random_state=seed), both_ways)).predict().table
    )
    second = second.set_index("area").loc[first["area"].map(names)]
    np.testing.assert_allclose(
        second[["lower", "upper"]] / unit, first[["lower", "upper"]], 1e-4, 1e-5
    )


def test_islands_and_unknown_areas_are_named_and_no_pairs_refused():
    data, pairs, _ = lattice(4)
    assert any("no neighbour" in note and "a016" in note for note in spatial(data, pairs).notes)
    with pytest.warns(bayessae.EstimationWarning, match=r"not in the model's data.*Atlantis"):
        spatial(data, [*pairs.to_numpy().tolist(), ["a001", "Atlantis"]])
    with pytest.raises(InputError, match="No label in the first two columns"):
        spatial(data, [[1, 2]])
    with pytest.raises(InputError, match="needs neighbours that both have direct estimates"):
        spatial(data, [["a000", "a003"]])


def test_a_matrix_is_not_read_as_pairs_and_many_islands_warn():
    data, pairs, _ = lattice(4)
    numbered = data.assign(area=range(len(data)))
    with pytest.raises(InputError, match="looks like a matrix"):
        spatial(numbered, pd.DataFrame(np.eye(len(data), k=1, dtype=int)).add_prefix("V"))
    with pytest.warns(bayessae.EstimationWarning, match="Check that the pairs are complete"):
        spatial(data, pairs.head(3))


@pytest.mark.parametrize("form", ["geojson", "shp", "zip", "antimeridian"])
def test_neighbours_come_from_boundaries(form, tmp_path):
    """A row of squares, the last apart, whose borders miss each other by rounding."""
    data, rings = lattice(3)[0], []
    for i in range(len(data)):
        left, side = (
            (175 + i + (i == 9), 1)
            if form == "antimeridian"
            else (5e5 + 1e4 * (i + (i == 9)), 1e4 - 0.01)
        )
        left -= 360 * (form == "antimeridian" and left >= 180)
        rings.append([[left, 0], [left, side], [left + side, side], [left + side, 0], [left, 0]])
    path = tmp_path / f"map.{form if form in ('shp', 'zip') else 'geojson'}"
    if path.suffix == ".geojson":
        shapes = [
            {"properties": {"name": name}, "geometry": {"type": "Polygon", "coordinates": [ring]}}
            for name, ring in zip(data["area"], rings, strict=True)
        ]
        path.write_text(json.dumps({"features": shapes}))
    else:
        with shapefile.Writer(tmp_path / "map") as writer:
            writer.field("name")
            for name, ring in zip(data["area"], rings, strict=True):
                writer.poly([ring])
                writer.record(name)
        with zipfile.ZipFile(tmp_path / "map.zip", "w") as archive:
            for end in ("shp", "shx", "dbf"):
                archive.write(tmp_path / f"map.{end}", f"map.{end}")
    found = sorted(map(sorted, spatial(data, path).arguments["neighbours"]))
    assert found == [[f"a{i:03}", f"a{i + 1:03}"] for i in range(8)]


@pytest.mark.parametrize("rho", [0, 0.9])
def test_morans_i_is_the_textbook_one_and_warns_of_a_pattern(rho):
    data, pairs, w = lattice(10, rho=rho)
    fit = frequentist.fit(bayessae.FayHerriot("y ~ x", data, area="area", variance="d"))
    checks = fit.diagnostics(neighbours=pairs)
    row, z = checks.table.set_index("check").loc["Moran's I"], checks.residuals["value"].to_numpy()
    seen, z = data["y"].notna().to_numpy(), z - z.mean()
    w = 1.0 * (w[np.ix_(seen, seen)] > 0)
    w /= np.maximum(w.sum(axis=1, keepdims=True), 1)
    assert row["value"] == pytest.approx(len(z) / w.sum() * (z @ w @ z) / (z @ z))
    assert row["warning"] == (rho > 0)


def test_on_many_areas_random_probes_give_the_small_terms_of_the_mse(monkeypatch):
    fit = frequentist.fit(spatial(*lattice(12)[:2]))
    own = fit.model.structure.couple(Groups.of_survey(fit.model.survey))
    exact, forms = fit.predict(by=["area", "region"]), own.conditional(fit._fitted.phi)._of_areas
    monkeypatch.setattr(structure, "MOST_EXACT", 0)
    probed = fit.predict(by=["area", "region"])
    np.testing.assert_allclose(probed.terms[["g1", "g2"]], exact.terms[["g1", "g2"]], rtol=1e-9)
    np.testing.assert_allclose(probed.table["se"], exact.table["se"], rtol=0.01)
    conditional, nodes = own.conditional(fit._fitted.phi), fit.model.structure.sampled
    each = [conditional._probed(i, slice(0, 64))[0, nodes].mean(axis=0) / 64 for i in range(100)]
    assert_mean(each, forms[0, :, 1:].mean(axis=0))
