"""Figures that R gives for the bundled data. Unlike the reference cases, these always run."""

import numpy as np
import pytest

import bayessae
import frequentist
from bayessae import Population


@pytest.mark.parametrize(
    ("method", "variance", "estimates", "mses"),
    [
        ("reml", 0.01855033, [1.021971, 1.047602, 1.067951], [0.01346026, 0.00537288, 0.005701995]),
        ("ml", 0.01551751, [1.016173, 1.043697, 1.062817], [0.01357994, 0.005512867, 0.005850583]),
        (
            "fay-herriot",
            0.01642026,
            [1.017976, 1.044964, 1.064481],
            [0.01275701, 0.005314466, 0.0056322],
        ),
    ],
)
def test_milk_against_sae(method, variance, estimates, mses):
    """mseFH of sae 1.3, for the first three areas."""
    milk = bayessae.datasets.milk()
    model = bayessae.FayHerriot(
        "expenditure ~ factor(major_area)", milk, area="area", variance="variance"
    )
    fit = frequentist.fit(model, method=method)
    assert fit.variances["var_area"] == pytest.approx(variance, rel=1e-5)
    np.testing.assert_allclose(
        fit.predict().table[["estimate", "mse"]][:3].T, [estimates, mses], rtol=1e-5
    )


def test_iowa_against_lme4_sae_and_josae():
    """lme4 1.1-31 for the fit, eblupBHF of sae 1.3, and JoSAE 0.3.0 for the MSE."""
    segments, counties = bayessae.datasets.iowa()
    fit = frequentist.fit(
        bayessae.NestedError("corn ~ corn_pixels + soybean_pixels", segments, area="county")
    )
    np.testing.assert_allclose(
        [*fit.beta, *fit.variances.values(), fit.loglik],
        [17.96398, 0.3663352, -0.0303638, 63.31490, 297.7128, -161.0058],
        rtol=1e-5,
    )
    first = counties["county"][:3]
    table = fit.predict(Population.from_means(counties, size="size")).table.set_index("area")
    np.testing.assert_allclose(table["estimate"][first], [122.5825, 123.5274, 113.0343], rtol=1e-5)
    result = fit.predict(Population.from_means(counties))
    terms = result.terms.assign(mse=result.table["mse"]).set_index("area")
    np.testing.assert_allclose(
        terms.loc[first[0], ["g1", "g2", "g3", "mse"]].tolist(),
        [52.21109, 10.2937, 11.49529, 85.49538],
        rtol=1e-5,
    )


def test_iowa_jointly_against_nlme():
    """lme of nlme 3.1-162."""
    formulas = [f"{name} ~ corn_pixels + soybean_pixels" for name in ("corn", "soybeans")]
    segments = bayessae.datasets.iowa()[0]
    fit = frequentist.fit(
        bayessae.Multivariate(formulas, segments, area="county", covariance="shared")
    )
    found = [fit.variances[name] for name in ("var_area", "var_error", "error_correlation")]
    np.testing.assert_allclose(
        [*found, fit.loglik], [22.43425, 372.1697, -0.5141386, -322.2126], rtol=1e-4
    )


def test_schools_against_lme4(schools):
    """lmer(log(enroll) ~ stype + meals + (1 | county / district)) of lme4 1.1-31."""
    model = bayessae.TwoFold(
        "log(enroll) ~ stype + meals", schools[0], area="county", cluster="district"
    )
    fit = frequentist.fit(model)
    np.testing.assert_allclose(
        [*fit.beta, *fit.variances.values(), fit.loglik],
        [5.821213, 0.5532645, 0.4887300, -0.001798119, 0.02864513, 0.1206687, 0.1269863, -316.7814],
        rtol=2e-4,
    )
