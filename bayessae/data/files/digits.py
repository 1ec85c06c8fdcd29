"""Values that have lost digits, or gained false ones, in the way they were stored."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayessae.errors import InputError
from bayessae.numerics.arrays import Array

# From these sizes on, neighbouring whole numbers are stored as one.
SINGLE, SPREADSHEET, DOUBLE = 2.0**24, 1e15, 2.0**53
_SCIENTIFIC = re.compile(r"^[+-]?[0-9](?:[.,]([0-9]+))?([eE])\+([0-9]{1,2})$", re.MULTILINE)
_SPREADSHEET_DIGITS = 15
_WAY_OUT = "Different codes may have become one. Export them again from their source, as text."


def is_single(values: pd.Series) -> bool:
    """Whether the values are floats of 32 bits or fewer."""
    dtype = getattr(getattr(values.dtype, "categories", None), "dtype", values.dtype)
    return dtype.kind == "f" and getattr(dtype, "numpy_dtype", dtype).itemsize < 8


def widened(values: pd.Series) -> pd.Series:
    """32-bit floats as the decimals that were typed, so that 1.1 is not 1.100000023841858."""
    if not is_single(values):
        return values
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.rename_categories(shortest_decimals(values.cat.categories.to_numpy()))
    stored = values.to_numpy(dtype=np.float32, na_value=np.nan)
    return pd.Series(shortest_decimals(stored), values.index, name=values.name)


def shortest_decimals(stored: Array) -> Array:
    """Rounding to six digits also recovers any shorter decimal. Nine always suffice."""
    result = stored.astype(float)
    # A whole number is either exact or beyond repair.
    left = np.flatnonzero(np.isfinite(result) & (result != np.rint(result)))
    scale = 10.0 ** (5 - np.floor(np.log10(np.abs(result[left]))))
    for _ in range(4):
        # A large value's scale would be a fraction, which is not exact. It has six digits or more.
        rounded = np.rint(result[left] * np.maximum(scale, 1)) / np.maximum(scale, 1)
        same = rounded.astype(np.float32) == stored[left]
        result[left[same]] = rounded[same]
        left, scale = left[~same], 10 * scale[~same]
    return result


def check_float_codes(values: pd.Series, exact_below: float, where: str) -> None:
    """Refuse codes that are too long for the floats that hold them."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = pd.Series(values.cat.categories)
    if values.dtype.kind == "f" and values.notna().any():
        largest = values.abs().max()
        if exact_below <= largest < np.inf:
            raise InputError(
                f"The codes in {where}, such as {largest:.0f}, are stored as floating-point "
                f"numbers that are exact only below {exact_below:,.0f}. {_WAY_OUT}"
            )


def check_text_codes(labels: Sequence[str], where: str) -> None:
    """Refuse codes that a spreadsheet has shortened."""
    joined = "\n".join(labels)
    for code in _SCIENTIFIC.finditer(joined) if "+" in joined else ():
        decimals, exponent = len(code[1] or ""), int(code[3])
        # R writes a round code such as 100000 as 1e+05, and loses nothing.
        round_code = code[2] == "e" and decimals < 3 and exponent < 11
        if (decimals < exponent and not round_code) or exponent >= _SPREADSHEET_DIGITS:
            raise InputError(
                f"The codes in {where} are in scientific notation, such as {code[0]!r}, and have "
                f"lost digits. {_WAY_OUT}"
            )
    if max(map(len, labels), default=0) > _SPREADSHEET_DIGITS:
        long = [one for one in labels if len(one) > _SPREADSHEET_DIGITS and one.isdigit()]
        kept = [len(one.strip("0")) for one in long]
        cut = all(len(one.rstrip("0")) <= _SPREADSHEET_DIGITS for one in long)
        if cut and kept.count(_SPREADSHEET_DIGITS) > max(len(long) / 2, 4):
            raise InputError(
                f"The codes in {where}, such as {long[0]!r}, all have zeros after their fifteenth "
                f"digit, as when a spreadsheet has cut them. {_WAY_OUT}"
            )
