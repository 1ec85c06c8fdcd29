"""The expansion of census sums, and the draws of totals that skip single units."""

import numpy as np
import pandas as pd
import pytest
from support.monte_carlo import assert_mean

import bayessae
from bayessae.data.census.population import bind
from bayessae.indicators import MEAN
from bayessae.integration import sums
from bayessae.integration.draws import Drawer
from bayessae.integration.state import State
from bayessae.integration.summary import Summary
from bayessae.integration.units import Units
from bayessae.laws.normal import NormalErrors
from bayessae.targets.target import Target


def census_of(size, areas=8):
    rng = np.random.default_rng(0)
    area = np.arange(areas).repeat(size)
    frame = pd.DataFrame(
        {"area": area, "x": rng.normal(size=len(area)), "tail": rng.standard_t(2, len(area))}
    )
    frame["rare"] = 1.0 * ((area == 0) & (frame.index % 5 == 0))
    for name in "yw":
        frame[name] = np.exp(
            0.4 * frame["x"] + rng.normal(0, 0.3, areas)[area] + rng.normal(0, 0.6, len(area))
        )
    return frame


@pytest.mark.parametrize(
    ("extra", "fallbacks"), [("", range(1)), (" + rare", [1]), (" + tail", range(1, 9))]
)
def test_sums_are_accurate_at_every_draw(extra, fallbacks):
    census = census_of(1500)
    sample = census[(census.index % 3 == 0) & (census["tail"].abs() < 10)]
    model = bayessae.NestedError(
        f"log(y) ~ x{extra}", sample[(sample["rare"] == 0) | (sample.index < 30)], area="area"
    )
    betas = bayessae.fit(model, engine="exact", draws=250, seed=1)._draws.beta
    bound = bind(bayessae.Population(census, sample="unlinked"), model.survey)
    checked = sums.Sums(bound, model.survey, betas.mean(axis=0)).checked(betas)
    assert checked.exact_groups in fallbacks
    tilts = np.exp(betas @ census.assign(Intercept=1)[list(model.survey.design.names)].to_numpy().T)
    tilts, found = tilts.reshape(len(betas), 8, -1), checked.at(betas)
    np.testing.assert_allclose(found.total[..., 0], tilts.sum(axis=2), rtol=sums.TOLERANCE)
    np.testing.assert_allclose(found.square[..., 0], (tilts**2).sum(axis=2), rtol=0.02)


@pytest.mark.parametrize(
    ("size", "variance", "shortcut"),
    [(60, 0.3, True), (500, 1.2, True), (20, 0.3, False), (60, 2, False)],
)
@pytest.mark.parametrize("second", ["log(w)", "w"])
def test_totals_match_the_simulation_of_every_unit(size, variance, shortcut, second):
    census, count = census_of(size, areas=3), 20_000
    model = bayessae.Multivariate(["log(y) ~ x", f"{second} ~ x"], census[::4], area="area")
    target = Target.of(model.survey, bind(census, model.survey))
    beta, errors = np.array([0, 0.4, 1, -0.2]), variance * np.array([[1, 0.6], [0.6, 1]])
    state = State(
        np.tile(beta, (count, 1)),
        np.full((count, 3, 2), 0.2),
        NormalErrors(np.tile(errors, (count, 1, 1)), model.survey.responses),
        model.survey.y[None],
    )
    drawer = Drawer(
        target, Summary(target, beta, NormalErrors(errors[None], model.survey.responses)), (MEAN,)
    )
    assert (drawer._units is None) == shortcut
    fast = drawer.draw(state, np.random.default_rng(1))[..., 0]
    slow = Units(target).simulate(state, (MEAN,), np.random.default_rng(2))[..., 0]
    assert_mean(fast - slow, 0)
    for share in (0.025, 0.5, 0.975):
        # Only the units' own errors vary here, so this is the approximation at its most exposed.
        assert_mean(
            1.0 * (fast < np.quantile(slow, share, axis=0))
            - (slow < np.quantile(slow, share, axis=0)),
            0,
            slack=0.003,
        )
    fast, slow = ((v - v.mean(axis=0)).prod(axis=-1) for v in (fast, slow))
    assert_mean(fast - slow, 0)
