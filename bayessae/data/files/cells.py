"""Stored cells as pandas values: labels, text, and columns that already have a type."""

from __future__ import annotations

import re
from collections.abc import Collection
from decimal import Decimal
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayessae.data.files.digits import DOUBLE, check_text_codes
from bayessae.data.files.layout import TOTALS
from bayessae.data.files.reader import NUMERIC, Reader
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array

_CANONICAL = re.compile(r"0|-?[1-9][0-9]{0,17}")


def distinct(cells: Any) -> tuple[Array, pa.Array]:
    """Each cell's position among the distinct texts. A null is an empty text."""
    if not pa.types.is_dictionary(cells.type):
        cells = pc.dictionary_encode(cells)
    if isinstance(cells, pa.ChunkedArray):
        cells = cells.combine_chunks()
    texts = cells.dictionary.cast(pa.string())
    codes = cells.indices.cast(pa.int32()).fill_null(len(texts)).to_numpy()
    texts = pa.concat_arrays([texts.fill_null(""), pa.array([""])])
    # A slice of an encoded column carries the texts of the whole.
    used = np.bincount(codes, minlength=len(texts)) > 0
    if not used[:-1].all():
        codes = (np.cumsum(used, dtype=np.int32) - 1)[codes]
    return codes, texts.filter(used)


def trim(texts: pa.Array) -> pa.Array:
    return pc.utf8_trim(pc.utf8_trim_whitespace(texts), " \x00\u200b\ufeff")


def to_text(cells: Any, trimmed: bool, missing: Collection[str] = ()) -> pd.Categorical:
    """Text as a categorical, in which blank cells and the `missing` marks are missing."""
    codes, texts = distinct(cells)
    bare = trim(texts)
    absent = pc.is_in(bare, pa.array(["", *missing]))
    kept = pc.dictionary_encode(pc.if_else(absent, None, bare if trimmed else texts))
    categories = pd.Index(kept.dictionary.to_numpy(zero_copy_only=False), dtype=object)
    positions = kept.indices.fill_null(-1).to_numpy()
    return pd.Categorical.from_codes(positions[codes], categories, validate=False)


def plain_text(values: pd.Categorical) -> Any:
    """Without the order of first appearance, which would otherwise choose the baseline."""
    return pd.Series(np.asarray(values, dtype=object)).array


def are_integers(labels: Any) -> bool:
    """Whether every label is an integer written in the one way that loses nothing."""
    return all(isinstance(label, str) and _CANONICAL.fullmatch(label) for label in labels)


def to_labels(cells: Any, reader: Reader, column: str, whole: bool, *, check: bool) -> Any:
    """Text cells as labels. Only the `whole` column can show that they are all integers."""
    typed = reader.is_typed(column)
    values = to_text(cells, trimmed=not typed)
    if check:
        check_text_codes(values.categories.tolist(), f"column {column!r} of {reader.name}")
    if not typed and "NA" in values.categories:
        reader.note(
            f"'NA' in column {column!r} of {reader.name} is a label like any other. "
            "If it marks missing values, leave those cells empty."
        )
    if not typed and (totals := TOTALS.intersection(values.categories.tolist())):
        reader.note(
            f"{min(totals)!r} in column {column!r} of {reader.name} is a label like any other. "
            "If its rows add up other rows, remove them."
        )
    if not whole:
        return values
    if typed or not are_integers(values.categories):
        return plain_text(values)
    numbers = np.array([*map(int, values.categories), 0], dtype=np.int64)
    return _integers(numbers[values.codes], values.codes < 0)


def typed_labels(values: pd.Series, reader: Reader) -> Any:
    """Labels as they are, but for the codes that statistical files store as floats."""
    if _is_decimal(values):
        return _decimal_labels(values)
    if reader.file and values.dtype.kind == "f":
        numbers = values.fillna(0).to_numpy(dtype=float)
        if np.all(np.abs(numbers) < DOUBLE) and np.all(numbers % 1 == 0):
            return _integers(numbers.astype(np.int64), values.isna().to_numpy())
    return _array(values)


def typed_values(values: pd.Series, reader: Reader, column: str, start: int) -> Any:
    """Numbers of any storage as a NumPy array with NaN for missing, and the rest as it is."""
    if isinstance(values.dtype, np.dtype) and values.dtype != object:
        return values.to_numpy()
    if _is_decimal(values):
        # Arrow's direct cast does not always give the nearest float.
        return np.array(pa.array(values).cast(pa.string()).cast(pa.float64()))
    if values.dtype.kind in "biuf" or pd.api.types.infer_dtype(values) in NUMERIC:
        return values.to_numpy(dtype=float, na_value=np.nan)
    if values.dtype == object:
        numeric = np.array([isinstance(value, Number) and value == value for value in values])
        strays = np.flatnonzero(~numeric & values.notna().to_numpy())
        if numeric.any() and len(strays):
            raise InputError(
                f"Column {column!r} of {reader.name} mixes numbers with other values, such as "
                f"{values.iloc[strays[0]]!r} in {reader.place(start + int(strays[0]))}. Convert "
                f"it to numeric, or write {as_category(column)} if it holds categories."
            )
    return _array(values)


def _is_decimal(values: pd.Series) -> bool:
    return pa.types.is_decimal(getattr(values.dtype, "pyarrow_dtype", pa.null()))


def _decimal_labels(values: pd.Series) -> Any:
    """With every digit: as integers, as floats where those are exact, and otherwise as text."""
    codes, found = pd.factorize(values)
    labels = [
        int(one)
        if one == int(one)
        else float(one)
        if Decimal(repr(float(one))) == one
        else str(one)
        for one in found.tolist()
    ]
    return np.array([*labels, None], dtype=object)[codes]


def as_category(column: str) -> str:
    """How a formula says that the column holds categories."""
    return f"C({column})" if column.replace(".", "_").isidentifier() else f"C(`{column}`)"


def _array(values: pd.Series) -> Any:
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def _integers(numbers: Array, missing: Array) -> Any:
    return pd.arrays.IntegerArray(numbers, missing) if missing.any() else numbers
