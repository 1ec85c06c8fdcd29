"""What one pass over a census shows of each of its columns."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data.files.tables import Table
from bayessae.data.formula.evaluation import is_numeric
from bayessae.errors import InputError
from bayessae.runtime.progress import track

MOST_CATEGORIES = 30
_NESTED = 0.99  # The share of codes that must lie in one area. A few may straddle a border.
_IN_EVEN_STEPS = 0.4  # The share of codes that the next one follows at the usual step.


class Profile:
    """Of one column. Give `add` each batch of the census."""

    def __init__(self) -> None:
        self.fault = ""  # Why it cannot be read.
        self.rows, self.missing, self.is_numeric = 0, 0, True
        self.lowest, self.highest = np.inf, -np.inf
        self.counts: Counter[Any] | None = Counter()  # Of each value, while there are few.
        # Its whole numbers with their areas, for as long as they might be codes.
        self._codes: list[pd.DataFrame] | None = []

    def add(self, values: pd.Series, area: pd.Series) -> None:
        self.rows += len(values)
        self.missing += int(values.isna().sum())
        if (values := values.dropna()).empty:
            return
        if self.counts is not None:
            found = values.value_counts()
            self.counts.update(found[found > 0].head(2 * MOST_CATEGORIES + 1).to_dict())
            self.counts = None if len(self.counts) > 2 * MOST_CATEGORIES else self.counts
        self.is_numeric &= is_numeric(values)
        if not self.is_numeric:
            self._codes = None
            return
        numbers = values.astype(float)
        self.lowest, self.highest = (
            min(self.lowest, numbers.min()),
            max(self.highest, numbers.max()),
        )
        if self._codes is not None and not (numbers % 1).any():
            pairs = pd.DataFrame({"code": numbers, "area": area[numbers.index]})
            may_be_codes = not pairs.duplicated().any() or _lie_in_one_area(pairs)
            self._codes = [*self._codes, pairs] if may_be_codes else None
        else:
            self._codes = None

    @property
    def is_unique_in_areas(self) -> bool:
        """Whether no number occurs twice in an area."""
        return bool(self._codes) and not pd.concat(self._codes or ()).duplicated().any()

    @property
    def numbers_places(self) -> bool:
        """Whether each number occurs in a single area, and most follow one another in even steps.

        A measure of places, such as their altitude, has uneven steps.
        """
        if not self._codes or not _lie_in_one_area(pairs := pd.concat(self._codes)):
            return False
        steps = pd.Series(np.diff(np.unique(pairs["code"])))
        return bool(steps.value_counts().max() >= _IN_EVEN_STEPS * len(steps))


def _lie_in_one_area(pairs: pd.DataFrame) -> bool:
    return bool((pairs.drop_duplicates()["code"].value_counts() == 1).mean() >= _NESTED)


def profiles(
    table: Table, area: str, names: Sequence[str], categories: Collection[str]
) -> dict[str, Profile]:
    """A column that cannot be read has a `fault`, and does not stop the others."""
    found = {name: Profile() for name in names}
    numbers = [name for name in names if name not in categories]
    try:
        with track("Looking at the population's columns") as advance:
            for frame in table.batches([area, *names], labels=[area, *categories], numbers=numbers):
                areas = pd.Series(pd.util.hash_pandas_object(frame[area], index=False))
                for name, profile in found.items():
                    profile.add(frame[name], areas)
                advance(len(frame))
    except InputError as error:
        if not names:
            raise
        if len(names) == 1:
            profiles(table, area, [], [])  # A fault of the areas is no fault of the column.
            found[names[0]].fault = str(error)
            return found
        half = len(names) // 2
        for part in (names[:half], names[half:]):
            found |= profiles(table, area, part, [one for one in part if one in categories])
    return found
