"""An area-level model's data in two tables: the direct estimates, and the covariates."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator

import numpy as np
import pandas as pd

from bayessae.data.files.tables import Table
from bayessae.data.files.wrapped import WrappedTable
from bayessae.data.labels import factorize, fold, match_labels
from bayessae.data.roles import Roles
from bayessae.data.translation import Translation
from bayessae.errors import InputError, counted, listing


class WithCovariates(WrappedTable):
    """The rows of the estimates, and then those that only the covariates have.

    Estimates that were computed here take the covariates' order. Covariates without a time column
    hold for every period.
    """

    def __init__(self, estimates: Table, covariates: Table, roles: Roles) -> None:
        super().__init__(estimates)
        self._covariates, self._roles = covariates, roles
        self._keys = [*(roles.area_columns or [roles.area]), *filter(None, [roles.time])]
        added = [name for name in covariates.columns if not estimates.has(name)]
        self.columns = [*estimates.columns, *added]
        self.name = covariates.name if estimates.is_computed else estimates.name
        self._spellings = {**covariates._spellings, **estimates._spellings}

    def _owner(self, column: str) -> Table:
        return self._inner if self._inner.has(column) else self._covariates

    def as_stored(self, frame: pd.DataFrame) -> pd.DataFrame:
        return frame

    def _frames(
        self,
        columns: Iterable[str],
        labels: Collection[str],
        numbers: Collection[str],
        rows: int | None,
    ) -> Iterator[pd.DataFrame]:
        """There is a row an area, so one frame serves for batches too."""
        columns, time = list(columns), self._roles.time
        first, second = self._inner, self._covariates
        others = [name for name in columns if fold(name) not in map(fold, self._keys)]
        for name in others:
            self.find(name)
            if first.has(name) and second.has(name) and not first.is_computed:
                raise InputError(
                    f"Both {first.name} and {second.name} have a column {name!r}. Keep it in one."
                )
        shared = [key for key in self._keys if key != time or second.has(key)]
        labels = [*labels, *(key for key in self._keys if key != time)]
        numbers = [*numbers, str(time)]
        left, right = (
            table.read(
                [*keys, *(name for name in others if self._owner(name) is table)],
                labels=labels,
                numbers=numbers,
            )
            for table, keys in ((first, self._keys), (second, shared))
        )
        joined = self._join(left, right, shared)
        self.notes += [note for note in second.notes if note not in self.notes]
        names = {
            name: next((k for k in self._keys if fold(k) == fold(name)), name) for name in columns
        }
        yield pd.DataFrame({name: joined[own] for name, own in names.items()})

    def _join(self, left: pd.DataFrame, right: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
        second = self._covariates
        right = right.assign(**{key: self._as_in(left[key], right[key]) for key in keys})
        if (wrong := right.duplicated(keys) | right[keys].isna().any(axis=1)).any():
            raise InputError(
                f"The covariates take one row for each {' and '.join(keys)}, but {second.name} "
                f"lacks that label or repeats it: {listing(right.loc[wrong, keys[0]].unique())}."
            )
        places = [pd.MultiIndex.from_frame(one[keys].astype(object)) for one in (left, right)]
        row = places[1].get_indexer(places[0])
        if (lost := (row < 0) & left[keys].notna().all(axis=1).to_numpy()).any():
            raise InputError(
                f"There is no row in {second.name} for "
                f"{listing(left.loc[lost, keys[0]].unique())}. Every direct estimate needs its "
                "covariates, under the same labels."
            )
        extra = right.drop(index=row[row >= 0])
        note = f"{counted(len(extra), 'row')} of {second.name} have no direct estimate."
        if len(extra) and note not in self.notes:
            self.notes.append(note)
        if (time := self._roles.time) and time not in keys:
            extra = extra.merge(left[[time]].dropna().drop_duplicates(), how="cross")
        matched = left.join(right.drop(columns=keys).reindex(row).reset_index(drop=True))
        joined = pd.concat([matched, extra], ignore_index=True) if len(extra) else matched
        if self._inner.is_computed:
            # The user has seen only the covariates, so an error must number the rows as they do.
            joined = joined.iloc[np.argsort(np.r_[row, extra.index])].reset_index(drop=True)
        return joined

    def _as_in(self, known: pd.Series, values: pd.Series) -> pd.Series:
        """The covariates' labels, spelt as those of the estimates."""
        (codes, labels), names = factorize(values), factorize(known)[1]
        translate = Translation(str(values.name), self._covariates, self._inner, names)
        found, said = match_labels(translate(labels), names, what=str(values.name))
        self.notes += [note for note in said if note not in self.notes]
        spelt = [label if at < 0 else names[at] for label, at in zip(labels, found, strict=True)]
        return pd.Series(np.array([*spelt, None], object)[codes]).infer_objects()
