"""Every case from sae, emdi, lme4, nlme, JoSAE, sae2 and survey, and the worked ones."""

import numpy as np
import pandas as pd
import pytest
from support.reference import Case, cases, needs_reference

import bayessae
import frequentist
from bayessae import Population
from frequentist.parameters import uncertainty

pytestmark = needs_reference


def by_area(table, column):
    return table.set_index("area")[column]


def fitted(name):
    case = Case(name)
    fit = frequentist.fit(case.model(), method=case.method)
    assert fit.converged
    found = {"beta": fit.beta, "beta_cov": fit.beta_cov, "loglik": fit.loglik, **fit.variances}
    found["beta_se"] = fit.summary()["se"][fit.beta.index]
    found["area_effects"] = fit.area_effects
    if fit.cluster_effects is not None:
        found["cluster_effects"] = fit.cluster_effects.set_axis(
            [f"{a}:{c}" for a, c in fit.cluster_effects.index]
        )
    for key in found.keys() & case.expected.keys():
        case.check(key, found[key])
    return case, fit


@cases("nested_*", "two_fold_*", "multivariate_*", "rao_yu_*")
def test_parameters(name):
    case, fit = fitted(name)
    assert fit.boundary == ("BOUNDARY" in case.spec["notes"])


@cases("multivariate_iowa_unstructured_*")
def test_a_singular_fit_is_at_least_as_likely_as_nlme(name):
    case, fit = fitted(name)
    assert fit.loglik >= case.expected["loglik"] - 1e-9


@cases("nested_iowa_corn_reml", "nested_iowa_corn_ml", "nested_norway_reml", "nested_norway_ml")
def test_finite_population_eblup(name):
    case, fit = fitted(name)
    table = fit.predict(Population.from_means(case.population, size="N")).table
    case.check("eblup", by_area(table, "estimate"))


@cases("nested_*_mse_*")
def test_prasad_rao_terms(name):
    case, fit = fitted(name)
    result = fit.predict(Population.from_means(case.population))
    terms = result.terms.set_index("area")
    case.check("eblup", by_area(result.table, "estimate"))
    for key in ("g1", "g2", "g3"):
        case.check(key, terms[key])
    case.check("variance_cov", uncertainty(fit.model, fit._fitted, fit.method).covariance[0])
    # JoSAE has no bias term for ML.
    case.check("mse", by_area(result.table, "mse") + terms["g11"])


@cases("fay_herriot_*")
def test_fay_herriot(name):
    case, fit = fitted(name)
    table = fit.predict().table
    case.check("eblup", by_area(table, "estimate"))
    if "mse" in case.expected:
        case.check("mse", by_area(table, "mse"))
    if "loglik_ml" in case.expected and case.method != "reml":
        case.check("loglik_ml", fit.loglik)


@cases("rao_yu_*")
def test_rao_yu(name):
    case, fit = fitted(name)
    result = fit.predict()
    case.check("eblup", result.table.pivot(index="area", columns="time", values="estimate"))
    for key in ("g1", "g2"):
        case.check(key, result.terms.pivot(index="area", columns="time", values=key))


@cases("worked_fay*", "worked_nested*", "worked_rao*")
def test_worked_terms_and_intervals(name):
    case, fit = fitted(name)
    population = case.population and Population.from_means(case.population, size="N")
    for interval in ("corrected", "kubokawa"):
        result = fit.predict(population, interval=interval)
        table = pd.concat([result.table, result.terms.filter(regex=r"^g\d")], axis=1)
        if "time" in table:
            table = table[table["time"] == table["time"].max()]
        table = table.set_index("area")
        case.check(f"half_width_{interval}", (table["upper"] - table["lower"]) / 2)
        for key in ("estimate", "mse", "g1", "g2", "g3", "g11", "g12"):
            if key in case.expected:
                case.check(key, table[key])
            else:
                np.testing.assert_allclose(table[key], 0, atol=1e-12)


def test_worked_two_fold():
    case, fit = fitted("worked_two_fold_schools")
    result = fit.predict(Population(case.population, sample="included"), bias_correction="none")
    case.check("estimate", by_area(result.table, "estimate"))
    case.check("m1", by_area(result.terms, "m1"))


def test_census_eb():
    case, fit = fitted("eb_eusilc_log")
    table = fit.predict(
        Population(case.population, sample="unlinked"), bias_correction="none"
    ).table
    for key in ("closed_form_mean", "eb_mean"):
        case.check(key, by_area(table, "estimate"))


def test_means_and_poverty_from_cells():
    case, fit = fitted("eb_income_log")
    poverty = bayessae.indicators.poverty_rate(case.expected["poverty_line"])
    cells = Population(case.population, count="count", sample="excluded")
    with pytest.warns(bayessae.EstimationWarning, match="47 survey areas"):
        result = fit.predict(
            cells, bias_correction="none", indicators=["mean", poverty], replicates=39, seed=1
        )
    table = result.table.pivot(index="area", columns="indicator", values="estimate")
    for name in ("mean", "poverty_rate"):
        case.check(f"closed_form_{name}", table[name])
        case.check(f"eb_{name}", table[name])


def test_direct():
    case = Case("direct_schools")
    table = frequentist.direct(case.model(), weights="pw").table.set_index("area")
    case.check("n", table["n"])
    case.check("mean", table["estimate"])
    assert table["se"].isna().equals(table["n"] == 1)
    case.check("se", table["se"].fillna(0))
