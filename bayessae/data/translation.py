"""Labels of one table in the terms of another, where either has value labels for its codes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data.files.tables import Table
from bayessae.data.files.value_labels import unique_names
from bayessae.data.labels import join_parts, loose_key
from bayessae.data.roles import Roles
from bayessae.errors import listing


def translated(frame: pd.DataFrame, translations: Mapping[str, Translation]) -> pd.DataFrame:
    if not translations:
        return frame
    return frame.assign(**{name: one.of_column(frame[name]) for name, one in translations.items()})


class Translation:
    """From a `column` of the table `source` to the `known` labels of the same in `target`.

    Where both tables have names, they decide. Codes do where one has none, or they share none.
    """

    def __init__(self, column: str, source: Table, target: Table, known: Sequence[Any]) -> None:
        self._source, self._where = source, f"column {column!r} of {source.name}"
        own, theirs = (table.value_labels(column) for table in (source, target))
        self.is_needed = bool(own or theirs) and source is not target
        self._own, self._theirs = _Names(own), _Names(theirs)
        self._share_names = bool(self._own.code.keys() & self._theirs.code.keys())
        known = known if self.is_needed else ()
        self._known = {loose_key(label): label for label in known}

    def __call__(self, labels: Sequence[Any]) -> list[Any]:
        if not self.is_needed:
            return list(labels)
        found = [self._one(label) for label in labels]
        changed = [
            (a, b) for a, b in zip(labels, found, strict=True) if loose_key(a) != loose_key(b)
        ]
        start = f"Value labels were used to match {self._where} to the other table"
        if changed and not any(note.startswith(start) for note in self._source.notes):
            pairs = listing((f"{a!r} as {b!r}" for a, b in changed), 3)
            self._source.notes.append(f"{start}: {pairs}.")
        return found

    def of_column(self, values: pd.Series) -> pd.Series:
        if not self.is_needed:
            return values
        codes, labels = pd.factorize(values)
        return pd.Series(np.array([*self(labels.tolist()), None], object)[codes], values.index)

    def _one(self, label: Any) -> Any:
        code, name = self._own.sides(label)
        if name is None:
            spellings = [label, *self._theirs.sides(label)]
        elif loose_key(name) in self._theirs.code:
            spellings = [name, self._theirs.sides(name)[0]]
        elif self._share_names and loose_key(code) in self._theirs.name:
            return name  # Its code means something else there.
        else:
            spellings = [label, name, code, self._theirs.sides(code)[1]]
        keys = (loose_key(one) for one in spellings if one is not None)
        return next((self._known[key] for key in keys if key in self._known), name or label)


class _Names:
    """A column's value labels, looked up from either side."""

    def __init__(self, names: Mapping[Any, str]) -> None:
        pairs = [*names.items(), *unique_names(names).items()]
        self.name = {loose_key(code): name for code, name in pairs}
        self.code = {loose_key(name): code for code, name in pairs}

    def sides(self, label: Any) -> tuple[Any, str | None]:
        """The code and the name of a label that may be either."""
        key = loose_key(label)
        code = self.code.get(key, label)
        return code, self.name.get(loose_key(code))


def translated_areas(
    labels: Sequence[Any], roles: Roles, source: Table, target: Table, known: Sequence[Any]
) -> list[Any]:
    """Where several columns name an area, each is translated on its own."""
    if not roles.area_columns:
        return Translation(roles.area, source, target, known)(labels)
    if not any(
        table.value_labels(name) for name in roles.area_columns for table in (source, target)
    ):
        return list(labels)
    own, theirs = source.parts_of(list(labels)), target.parts_of(list(known))
    parts = (Translation(name, source, target, theirs[name])(own[name]) for name in own)
    return [join_parts(area) for area in zip(*parts, strict=True)]
