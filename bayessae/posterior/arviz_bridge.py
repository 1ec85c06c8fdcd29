"""The only module that touches ArviZ, whose 0.x and 1.x differ in names and defaults."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from bayessae.runtime import helper


@contextmanager
def _arviz() -> Iterator[Any]:
    """ArviZ without its own warnings: the callers say the same in plain words."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        import arviz

        # ArviZ 0.x would spend longer compiling its sums than working them out.
        switch = vars(arviz).get("Numba", SimpleNamespace(numba_flag=False))
        compiles, switch.numba_flag = switch.numba_flag, False
        try:
            yield arviz
        finally:
            switch.numba_flag = compiles


def container(groups: dict[str, Any]) -> Any:
    """Datasets by name, as whatever the installed ArviZ takes."""
    import xarray as xr

    with _arviz() as arviz:
        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def convergence(draws: pd.DataFrame, chains: int) -> pd.DataFrame:
    """R-hat and the bulk and tail effective sample sizes of each column."""
    # A command's helper has ArviZ loaded already.
    return helper.start(partial(_convergence, draws, chains))()


def _convergence(draws: pd.DataFrame, chains: int) -> pd.DataFrame:
    import xarray as xr

    values = draws.to_numpy().reshape(chains, -1, draws.shape[1])
    data = xr.Dataset({"value": (("chain", "draw", "parameter"), values)})
    halves = data
    if chains == 1:
        # ArviZ gives no R-hat for one chain, though its two halves can be compared.
        even = values[:, : values.shape[1] // 2 * 2].reshape(2, -1, values.shape[2])
        halves = xr.Dataset({"value": (("chain", "draw", "parameter"), even)})
    with _arviz() as arviz:
        found = {
            "r_hat": arviz.rhat(halves),
            "ess_bulk": arviz.ess(data, method="bulk"),
            "ess_tail": arviz.ess(data, method="tail", prob=(0.05, 0.95)),
        }
    return pd.DataFrame({k: np.asarray(v["value"]) for k, v in found.items()}, draws.columns)
