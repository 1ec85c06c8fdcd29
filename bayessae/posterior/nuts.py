"""Sampling the marginalised model with nutpie, compiling each form of it once."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from bayessae.arrays import Array
from bayessae.posterior.prior_model import PriorModel
from bayessae.progress import track

TUNE = 1000
TARGET_ACCEPT = 0.9
_STATISTICS = ("diverging", "energy", "n_steps", "step_size", "depth")
_compiled: dict[Any, Any] = {}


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


def compile_for(prior: PriorModel) -> Any:
    """The compiled model, holding this prior's data."""
    import nutpie

    from bayessae.posterior import pymc_models

    if (form := _form(prior)) not in _compiled:
        with warnings.catch_warnings():
            # The graph has no linear algebra, so PyTensor's advice on BLAS does not apply.
            warnings.filterwarnings("ignore", message=".*BLAS.*")
            model = pymc_models.marginalised(prior, named=False)
            _compiled[form] = nutpie.compile_pymc_model(model, backend="numba")
    return _compiled[form].with_data(**pymc_models.data_of(prior))


def sample(
    prior: PriorModel, draws: int, chains: int, rng: np.random.Generator, cores: int | None = None
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The scaled variables (chains × draws, ...), and the sampler's statistics (chains, draws)."""
    with track(
        "Compiling the PyMC model (slow the first time)", slow=_form(prior) not in _compiled
    ):
        import nutpie

        compiled = compile_for(prior)
    with track("Sampling"):
        trace = nutpie.sample(
            compiled,
            draws=draws,
            tune=TUNE,
            chains=chains,
            cores=cores,
            seed=int(rng.integers(1 << 31)),
            target_accept=TARGET_ACCEPT,
            save_warmup=False,
            progress_bar=False,
        )
    scaled = {
        one.component.name: np.asarray(trace["posterior"][f"{one.component.name}_scaled"]).reshape(
            chains * draws, *one.component.shape
        )
        for one in prior.attached
    }
    return scaled, {name: np.asarray(trace["sample_stats"][name]) for name in _STATISTICS}
