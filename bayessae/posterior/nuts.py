"""Sampling the marginalised model with nutpie, compiling each form of it once."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bayessae.numerics.arrays import Array
from bayessae.posterior.options import Sampling
from bayessae.posterior.prior_model import PriorModel
from bayessae.runtime import helper
from bayessae.runtime.progress import track

# The scaled variables (chains × draws, ...), and the sampler's statistics (chains, draws).
Chains = tuple[dict[str, Array], dict[str, Array]]

STATISTICS = ("diverging", "energy", "n_steps", "step_size", "depth")
_compiled: dict[Any, Any] = {}
# A compiled function holds one data set and one workspace.
_one_at_a_time = threading.Lock()


def _form(prior: PriorModel) -> Any:
    """All that the graph depends on. The rest is data."""
    variances = prior.model.variances
    parameters = tuple(
        (
            one.component.name,
            one.component.shape,
            one.component.lowest,
            type(one.prior),
            one.bounded,
        )
        for one in prior.attached
    )
    # φ at a fixed point tells apart spaces that differ in their constants, such as time gaps.
    probe = variances.space.components(np.full((1, len(variances.names)), 0.99))
    return type(variances), parameters, probe.tobytes()


def start(prior: PriorModel, how: Sampling, rng: np.random.Generator) -> Callable[[], Chains]:
    """A function that gives the chains. A command's helper begins on them at once."""
    finish = helper.start(partial(_run_chains, prior, how, int(rng.integers(1 << 31))))
    waiting = track("Compiling the PyMC model (slow the first time) and sampling", slow=True)
    return waiting(finish) if helper.is_waiting() else finish


def _run_chains(prior: PriorModel, how: Sampling, seed: int) -> Chains:
    form = _form(prior)
    step = track("Compiling the PyMC model (slow the first time)", slow=form not in _compiled)
    with step, warnings.catch_warnings():
        # ArviZ's news and PyTensor's advice on BLAS concern nothing that happens here.
        warnings.filterwarnings("ignore", message=r"(?s).*(ArviZ is undergoing|BLAS)")
        import nutpie
        from nutpie.compiled_pyfunc import from_pyfunc

        from bayessae.posterior.pymc_models import CompiledDensity

        if form not in _compiled:
            _compiled[form] = CompiledDensity(prior)
    size = prior.size
    # nutpie.compile_pymc_model builds a C callback that cannot be cached, and takes ten seconds
    # over it in every process. A Python callback to PyTensor's cached function starts at once.
    with _one_at_a_time, track("Sampling", slow=True):
        density = _compiled[form].with_data(prior)
        model = from_pyfunc(
            size,
            lambda: density,
            lambda *seeds: lambda point: {"free": point.copy()},
            [np.dtype(float)],
            [(size,)],
            ["free"],
            make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-2, 1, size),
        )
        trace = nutpie.sample(
            model,
            draws=how.draws,
            tune=how.tune,
            chains=how.chains,
            cores=1,  # The callback holds the interpreter, so more threads only wait.
            seed=seed,
            target_accept=how.target_accept,
            save_warmup=False,
            progress_bar=False,
        )
    scaled = prior.scaled(np.asarray(trace["posterior"]["free"]).reshape(-1, size))
    return scaled, {name: np.asarray(trace["sample_stats"][name]) for name in STATISTICS}
