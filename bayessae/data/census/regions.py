"""Larger regions that the areas belong to."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayessae.data.files.tables import Table
from bayessae.data.labels import factorize, join_parts, match_labels
from bayessae.errors import InputError, listing
from bayessae.numerics.arrays import Array

# A column, a mapping from area to region, or "all" for the whole country.
By: TypeAlias = str | Mapping[Any, Any] | pd.Series
EVERYTHING = "all"


def regions_of(by: By, areas: list[Any], table: Table, area: str) -> tuple[Array, list[Any]]:
    """The region of each area, and the regions' labels."""
    if isinstance(by, str):
        if by == EVERYTHING and by not in table.columns:
            return np.zeros(len(areas), dtype=int), [EVERYTHING]
        pairs = _read_pairs(table, area, by)
    elif isinstance(by, Mapping | pd.Series):
        items = [(join_parts(key) if isinstance(key, tuple) else key, to) for key, to in by.items()]
        pairs = pd.DataFrame(items, columns=["area", "region"], dtype=object).dropna()
    else:
        raise InputError(
            f"by must be a column name, a mapping from area to region or 'all', not {by!r}."
        )
    pairs = pairs.drop_duplicates()
    if (twice := pairs["area"].duplicated()).any():
        raise InputError(
            "Each area must lie in one region, but these lie in several: "
            f"{listing(pairs['area'][twice].unique())}."
        )
    found = match_labels(areas, pairs["area"].tolist(), what="area")[0]
    if (found < 0).any():
        raise InputError(f"No region is given for {listing(np.array(areas, object)[found < 0])}.")
    return factorize(pairs["region"].iloc[found])


def _read_pairs(table: Table, area: str, region: str) -> pd.DataFrame:
    wanted = list(dict.fromkeys([area, region]))
    parts = [
        frame.dropna().drop_duplicates().astype(object)
        for frame in table.batches(wanted, labels=wanted)
    ]
    found = pd.concat(parts)
    areas, regions = (table.as_read(name, found[name].tolist()) for name in (area, region))
    return pd.DataFrame({"area": areas, "region": regions}, dtype=object)
