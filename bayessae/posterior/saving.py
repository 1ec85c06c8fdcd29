"""A posterior as a netCDF file: ArviZ's groups, and one more from which the model is rebuilt.

The group `bayessae` has the attribute `format_version`, the draws of θ as the model uses them, and
a UTF-8 JSON document as bytes. Nothing in the file is executed.
"""

from __future__ import annotations

import json
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayessae.errors import EstimationWarning, InputError, Warned
from bayessae.models.base import Model
from bayessae.posterior.draws import Draws
from bayessae.posterior.result import Posterior
from bayessae.storage import Location, atomically

FORMAT_VERSION = 1


def save(posterior: Posterior, path: Location) -> None:
    import xarray as xr

    model, draws = posterior.model, posterior._draws
    document = {
        "model": type(model).__name__,
        "arguments": dict(model.arguments),
        "data": {name: _encode(column) for name, column in model.survey.frame.items()},
        "engine": posterior.engine,
        "priors": dict(posterior.priors),
        "seed": posterior.seed,
        "notes": list(posterior.notes),
        "warnings": [note for note in posterior.notes if isinstance(note, Warned)],
        "loglik": _loglik(model, draws),
    }
    content = np.frombuffer(json.dumps(document, default=_plain).encode(), dtype=np.uint8)
    own = xr.Dataset(
        {"document": ("byte", content), "theta": (("sample", "parameter"), draws.theta)},
        attrs={"format_version": FORMAT_VERSION, "written_by": f"bayessae {version('bayessae')}"},
    )
    groups = {name: node.to_dataset() for name, node in posterior.trace.children.items()}
    with atomically(path) as scratch:
        xr.DataTree.from_dict({**groups, "bayessae": own}).to_netcdf(scratch, engine="h5netcdf")


def load(path: Location) -> Posterior:
    """Read a posterior that `Posterior.save` wrote."""
    import xarray as xr

    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            found = int(tree["bayessae"].attrs["format_version"])
            if found > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {found}, and this bayessae reads up to "
                    f"{FORMAT_VERSION}. Upgrade bayessae."
                )
            return _restore(tree, path)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError) as error:
        raise InputError(f"{path} is damaged, or is not a posterior saved by bayessae.") from error


def _restore(tree: Any, path: Location) -> Posterior:
    document = json.loads(tree["bayessae"]["document"].to_numpy().tobytes())
    data = pd.DataFrame({name: _decode(column) for name, column in document["data"].items()})
    with warnings.catch_warnings():
        # They were given at the fit, and are among the saved notes.
        warnings.simplefilter("ignore", EstimationWarning)
        model = Model.kinds[document["model"]](data=data, **document["arguments"])
    beta = tree["posterior"]["beta"]
    sampler = tree["sample_stats"].data_vars if "sample_stats" in tree.children else {}
    draws = Draws(
        tree["bayessae"]["theta"].to_numpy(),
        beta.to_numpy().reshape(-1, beta.shape[-1]),
        beta.shape[0],
        {name: values.to_numpy() for name, values in sampler.items()},
    )
    same_names = tuple(beta["coefficient"].to_numpy()) == model.survey.design.names
    if not same_names or not np.isclose(_loglik(model, draws), document["loglik"], 1e-8, 1e-6):
        raise InputError(f"The data and the draws in {path} do not belong together: it is damaged.")
    notes = tuple(Warned(n) if n in document["warnings"] else n for n in document["notes"])
    return Posterior(model, document["engine"], document["priors"], document["seed"], notes, draws)


def _loglik(model: Model, draws: Draws) -> float:
    """The likelihood at the first draw, which ties the draws to the data and their coding."""
    phi = model.variances.space.components(draws.theta[:1])
    statistics = model.likelihood.statistics(model.survey.y[None])
    return float(model.likelihood.evaluate(phi, statistics, restricted=True).loglik[0])


def _encode(column: pd.Series) -> dict[str, Any]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = _encode(pd.Series(column.cat.categories))
        return {"categories": categories, "codes": column.cat.codes.tolist()}
    if column.dtype.kind == "M":
        return {"dates": column.astype(str).tolist()}
    values = column.astype(object).where(column.notna(), None).tolist()
    return {"values": values, "numeric": pd.api.types.is_numeric_dtype(column)}


def _decode(column: dict[str, Any]) -> pd.Series:
    if "categories" in column:
        return pd.Series(pd.Categorical.from_codes(column["codes"], _decode(column["categories"])))
    if "dates" in column:
        return pd.Series(pd.to_datetime(column["dates"]))
    return pd.Series(column["values"], dtype=None if column["numeric"] else object)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    raise InputError(f"Cannot save the label {value!r}: labels must be text, numbers or dates.")
