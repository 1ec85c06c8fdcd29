"""Naming the covariates that are collinear."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayessae.errors import InputError, counted, listing
from bayessae.numerics.arrays import Array, chunks


def check_rank(x: Array, names: Sequence[str], table_name: str) -> None:
    """Refuse a design whose columns are collinear, whatever their units and origins."""
    check_blocks([(x, np.eye(x.shape[1]))], names, table_name)


def check_blocks(
    blocks: Sequence[tuple[Array, Array]], names: Sequence[str], table_name: str
) -> None:
    """The same for the design that has the rows x @ placement of each pair, without forming it."""
    rows, width = sum(len(x) for x, _ in blocks), len(names)
    if rows < width:
        raise InputError(
            f"The model has {counted(width, 'coefficient')} but {table_name} has only "
            f"{counted(rows, 'usable row')}. Drop covariates or merge categories."
        )
    sizes = [np.abs(x).max(axis=0, initial=0) for x, _ in blocks]
    largest = np.max([size @ place for size, (_, place) in zip(sizes, blocks, strict=True)], axis=0)
    if empty := [name for name, size in zip(names, largest, strict=True) if size == 0]:
        raise InputError(
            f"These columns are zero in every row of {table_name}, and so collinear with any "
            f"other: {listing(empty)}. Drop them from the formula, or merge categories."
        )
    r: Any = np.zeros((0, width))
    spread = np.zeros(width)
    for size, (x, place) in zip(sizes, blocks, strict=True):
        size = np.where(size > 0, size, 1)
        for span in chunks(len(x), width, 1 << 22):
            own = np.linalg.qr(x[span] / size, mode="r") @ (size[:, None] * place / largest)
            r = np.linalg.qr(np.vstack([r, own]), mode="r")
        scaled = (x[:, k] / size[k] for k in range(len(size)))
        varies = [column.std() / (np.sqrt(np.mean(column**2)) or 1) for column in scaled]
        spread = np.maximum(spread, varies @ place)
    r /= np.linalg.norm(r, axis=0)
    # A diagonal entry is the part of a column that the columns before it leave unexplained. It
    # is rounding error if it is tiny beside the column, or small beside the column's variation.
    dependent = np.flatnonzero(np.abs(np.diag(r)) < np.maximum(1e-11, 1e-7 * spread))
    if len(dependent):
        last = int(dependent[0])
        weights = np.abs(np.linalg.solve(r[:last, :last], r[:last, last]))
        others = [names[k] for k in np.flatnonzero(weights > 1e-6 * weights.max()).tolist()]
        relation = "is constant, like" if spread[last] < 1e-11 else "is determined by"
        raise InputError(
            f"Covariates are collinear in {table_name}: {names[last]} {relation} "
            f"{listing(others)}. Drop one of them from the formula."
        )
