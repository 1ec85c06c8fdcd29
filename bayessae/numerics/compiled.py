"""The one set of options with which Numba compiles every kernel."""

from numba import njit

compiled = njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})
