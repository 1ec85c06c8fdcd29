"""The leading columns of a result table, where labels come back."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayessae.data.files.tables import Table
from bayessae.indicators import Indicator
from bayessae.numerics.arrays import Array, sum_by
from bayessae.results.estimates import RESERVED
from bayessae.targets.target import Target


def index_for(
    target: Target, indicators: Sequence[Indicator], responses: Sequence[str] | None
) -> pd.DataFrame:
    """For values flattened from (R, r, indicators). `responses` is given if they get a column."""
    survey, inside = target.survey, target.unit_row >= 0
    sizes = target.size if target.census.sized else np.full(len(target.size), np.nan)
    keys = target.keys if target.of_regions else with_parts(target.keys, target.census.table)
    units = survey.seen * (1 if survey.sampled_units is None else survey.sampled_units[:, None])
    n = sum_by(units[None, inside], target.unit_row[inside], len(sizes))[0].astype(int)
    return result_index(keys, indicators, responses, n, sizes)


def with_parts(keys: pd.DataFrame, table: Table) -> pd.DataFrame:
    """Where several columns name an area, put them after `area`."""
    keys = keys.copy()
    for i, (name, values) in enumerate(table.parts_of(keys["area"].tolist()).items(), 1):
        keys.insert(i, f"{name}_label" if name in RESERVED else name, values)
    return keys


def result_index(
    keys: pd.DataFrame,
    indicators: Sequence[Indicator],
    responses: Sequence[str] | None,
    n: Array,
    size: Array,
) -> pd.DataFrame:
    """One row for each row of `keys`, response and indicator. `n` is (rows, r)."""
    row, response, indicator = np.indices((*n.shape, len(indicators))).reshape(3, -1)
    columns = {name: keys[name].array.take(row) for name in keys}
    if responses is not None:
        columns["response"] = np.array(responses)[response]
    columns["indicator"] = np.array([one.name for one in indicators])[indicator]
    if (size == np.round(size)).all():
        size = size.astype(int)
    return pd.DataFrame({**columns, "n": n[row, response], "N": size[row]})
