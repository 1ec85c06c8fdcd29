"""The one set of options with which Numba compiles every kernel."""

from collections.abc import Callable
from typing import Any

from numba import njit
from numba.core import event
from numba.extending import register_jitable

from bayessae.runtime.progress import announce

_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def compiled(function: Callable[..., Any]) -> Any:
    """For a kernel that Python calls."""
    options = {"nogil": True, "no_cfunc_wrapper": True, **_OPTIONS}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:
        # No folder for a cache can be written to, so each process compiles for itself.
        return njit(**options)(function)


def part_of_kernel(function: Callable[..., Any]) -> Any:
    """For one that only kernels call. It needs no wrapper for Python, which halves its cost."""
    return register_jitable(**_OPTIONS)(function)


class _Notice(event.Listener):
    """Numba reports a compilation only if its cache does not have the result."""

    def on_start(self, started: Any) -> None:
        if str(started.data["dispatcher"].py_func.__module__).startswith("bayessae."):
            announce("Compiling numerical routines. This takes some seconds, once on each machine.")

    def on_end(self, ended: Any) -> None:
        """Nothing is left on the screen to clear."""


event.register("numba:compile", _Notice())
