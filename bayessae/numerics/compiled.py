"""The one set of options with which Numba compiles every kernel."""

from collections.abc import Callable
from typing import Any

from numba import njit

_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def compiled(function: Callable[..., Any]) -> Any:
    try:
        return njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        # No folder for a cache can be written to, so each process compiles for itself.
        return njit(**_OPTIONS)(function)
