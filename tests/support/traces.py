"""Traces that need no sampler."""

import numpy as np

import bayessae
from bayessae.posterior.layout import coordinates, effect_dims


def exact_trace(model, draws=100, **options):
    """The true posterior with its effects, and no record of the data."""
    fitted = bayessae.fit(model, engine="exact", draws=draws, chains=2, seed=1, **options)
    posterior = fitted.to_arviz()["posterior"]
    return posterior.to_dataset() if hasattr(posterior, "children") else posterior


def made_up_trace(model, draws=200, **more):
    """Independent draws of every name that prediction needs, with the model's labels."""
    import xarray as xr

    rng, labels, shape = np.random.default_rng(0), coordinates(model), (2, draws)
    variables = {"beta": (["coefficient"], 0.3, 0.01), **more}
    variables |= {one.name: (effect_dims(one), 0, 0.3) for one in model.structure.effects}
    variables |= {name: ([], 0.2, 0.01) for name in model.variances.names}
    return xr.Dataset(
        {
            name: (
                ["chain", "draw", *dims],
                rng.normal(m, sd, (*shape, *(len(labels[d]) for d in dims))),
            )
            for name, (dims, m, sd) in variables.items()
        },
        {dim: labels[dim] for dims, *_ in variables.values() for dim in dims},
    )
