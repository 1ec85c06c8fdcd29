"""Judging simulations in their own standard errors, and drawing many fits at once."""

import numpy as np

from bayessae.data.census.population import bind
from bayessae.indicators import MEAN
from bayessae.integration.effects import GroupEffects
from bayessae.integration.state import State
from bayessae.integration.sums import Sums
from bayessae.integration.units import Units
from bayessae.targets.target import Target
from frequentist.parameters import estimate
from frequentist.predictors import Setup, predictor_for


def assert_mean(draws, expected, *, errors=4, slack=0):
    """The mean along the first axis is `expected`, within standard errors and a known `slack`."""
    draws = np.asarray(draws)
    se = draws.std(axis=0, ddof=1) / np.sqrt(len(draws))
    gap = np.abs(draws.mean(axis=0) - expected)
    allowed = errors * se + slack + 1e-9 * np.abs(expected)
    assert (gap <= allowed).all(), f"gaps {gap} exceed {allowed}"


class Simulation:
    """Samples and true means from a fit's parameters, with every unit simulated."""

    def __init__(self, fit, population, count, by=None, seed=0):
        self.model = model = fit.model
        self.target = Target.of(model.survey, bind(population, model.survey), by)
        self.effects = GroupEffects(model, self.target)
        self.world = world = fit._fitted.take(np.zeros(count, dtype=int))
        rng = np.random.default_rng(seed)
        self.y, effects = model.simulate(world.beta, world.phi, self.target.groups, rng)
        state = State(world.beta, effects, model.law(world.phi), self.y)
        self.truth = Units(self.target).simulate(state, (MEAN,), rng)[..., 0]
        self.sums = Sums(self.target.census, model.survey, world.beta[0])

    def best(self):
        """The best predictor, which knows the parameters."""
        return predictor_for(Setup(self.effects, self.sums, "reml", "none"), self.world, self.y)

    def empirical(self, method="reml", correction="full"):
        fitted = estimate(self.model, self.y, method, near=self.world.theta)
        assert fitted.converged.all()
        setup = Setup(self.effects, self.sums.checked(fitted.beta), method, correction)
        return predictor_for(setup, fitted, self.y)
