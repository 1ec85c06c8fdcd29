"""Which property of a map names the areas, and whether that can be trusted."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data.boundaries.properties import Properties, is_code_name, is_named_like
from bayessae.data.labels import SEPARATOR, is_number, loose_key, match_labels
from bayessae.errors import InputError, listing, suggestion, warn
from bayessae.numerics.arrays import Array

_MOST_KEYS_TO_JOIN = 30
_PROVINCE = re.compile(r"prov|^state|adm(in)?_?1|^name_1$|oblast|governorate", re.IGNORECASE)


class KeyFinder:
    """`given` is the user's `map_key`, and `column` the data's column of areas, if it is known."""

    def __init__(self, properties: Properties, name: str, given: str | None, column: str) -> None:
        self._properties, self._name, self._given = properties, name, given
        self._column, self._columns = column, column.split(SEPARATOR)

    def match(self, areas: list[Any], notes: list[str]) -> tuple[str, Array]:
        """The key, and each shape's position in `areas` or −1."""
        if not self._properties.keys:
            raise InputError(
                f"The shapes in {self._name} have no properties, so nothing says which area each "
                "is. Add a property with the areas' labels."
            )
        key, found = self._positions(areas)
        if (found < 0).all():
            key, found = self._by_last_part(areas) or (key, found)
        if (found < 0).all():
            raise InputError(
                f"No {key!r} in {self._name} ({self._examples(key)}) is one of the estimates' "
                f"areas ({listing(areas, 3)}). Name the right property with map_key=; it has "
                f"{listing(self._properties.keys)}."
            )
        if self._given is None:
            for part in self._properties.parts(key):
                notes += self._check_row_numbers(part, found, areas)
        return key, found

    def _positions(self, areas: list[Any]) -> tuple[str, Array]:
        key = self._choose(areas) if self._given is None else self._checked(self._given)
        codes, labels = pd.factorize(pd.Series(self._properties.values(key), dtype=object))
        return key, np.r_[match_labels(labels.tolist(), areas, what="map area")[0], -1][codes]

    def _checked(self, key: str) -> str:
        keys = self._properties.keys
        if not isinstance(key, str) or not set(self._properties.parts(key)) <= set(keys):
            raise InputError(
                f"The shapes in {self._name} have no property {key!r}, only "
                f"{listing(keys)}.{suggestion(key, keys)}"
            )
        return key

    def _choose(self, areas: list[Any]) -> str:
        properties, keys = self._properties, list(self._properties.keys)
        if all(str(area).count(SEPARATOR) == 1 for area in areas):
            few = keys[:_MOST_KEYS_TO_JOIN]
            keys += [f"{a}{SEPARATOR}{b}" for a in few for b in few if a != b]
        wanted = {_loosely(area) for area in areas}
        values = {key: list(map(_loosely, properties.values(key))) for key in keys}
        hits = {key: len(wanted.intersection(values[key])) for key in keys}
        most = max(hits.values())
        if not most:
            return keys[0]
        # Any column of small numbers can match as many numeric codes as the real key does.
        best = [key for key in keys if hits[key] == most]
        if named := [key for key in best if self._is_area_column(key)]:
            best = keys = named
        key = min(best, key=lambda one: (self._is_automatic(one), not is_code_name(one)))
        rivals = [one for one in keys if hits[one] > most / 2 and values[one] != values[key]]
        # Most writers of GeoJSON number the features, whatever else names them.
        rivals = [one for one in rivals if one != "id" or not self._is_automatic(one)]
        if rivals:
            raise InputError(
                f"The areas could be named by {listing(map(repr, [key, *rivals]))} in "
                f"{self._name}. Choose with map_key=."
            )
        return key

    def _is_automatic(self, key: str) -> bool:
        return any(map(self._properties.is_automatic_number, self._properties.parts(key)))

    def _is_area_column(self, key: str) -> bool:
        parts = self._properties.parts(key)
        columns = self._columns[-len(parts) :]
        alike = len(parts) == len(columns) and all(map(is_named_like, parts, columns))
        return alike and not self._is_automatic(key)

    def _check_row_numbers(self, key: str, found: Array, areas: list[Any]) -> list[str]:
        """Row numbers match any areas that are numbered, so only their name can vouch for them."""
        properties = self._properties
        automatic = properties.is_automatic_number(key)
        if not automatic and not properties.follows_the_rows(key):
            return []
        is_named = any(is_named_like(key, column) for column in self._columns)
        # Rows that count from 0 would miss the last of the areas that count from 1.
        has_every_area = len(set(found[found >= 0])) == len(areas)
        if (is_named or properties.may_be_coded_key(key)) and (not automatic or has_every_area):
            return []
        others = [one for one in properties.keys if properties.is_identifier(one)]
        if not automatic and is_code_name(key) and not any(map(properties.has_digits, others)):
            return []
        doubt = (
            f"The areas ({listing(areas, 3)}) match only the property {key!r} of {self._name}, "
            f"which looks like a row number ({self._examples(key)}). If it is not the areas' own "
            "code, the shapes would go to the wrong areas."
        )
        confirm = f"If it is their code, say so with map_key={key!r}"
        if self._column:
            confirm += f", or rename it {self._columns[-1]!r} as in your data"
        if not automatic and not others:
            # Without it the map would have no labels at all, so it is most likely the code.
            return [warn(f"{doubt} {confirm}.", topic="map key")]
        labels = listing((f"{one!r} ({self._examples(one)})" for one in others), 3)
        remedy = f"label the areas as the map does in {labels}" if others else "add their codes"
        raise InputError(f"{doubt} {confirm}. Otherwise {remedy}.")

    def _by_last_part(self, areas: list[Any]) -> tuple[str, Array] | None:
        """The area "Coast / Alford" may be the shape "Alford", if no other area or shape is."""
        if not all(SEPARATOR in str(area) for area in areas):
            return None
        last = [str(area).rpartition(SEPARATOR)[2] for area in areas]
        if len(set(map(_loosely, last))) < len(last):
            return None
        key, found = self._positions(last)
        shapes = np.flatnonzero(found >= 0)
        if not len(shapes) or not pd.Index(found[shapes]).is_unique:
            return None
        labels = [str(areas[at]).split(SEPARATOR) for at in found[shapes]]
        for level in range(min(map(len, labels)) - 1):
            self._check_parents(key, shapes, labels, level)
        return key, found

    def _check_parents(self, key: str, shapes: Array, labels: list[list[str]], level: int) -> None:
        """Refuse the map of another province, whose districts have the same codes or names."""
        ours = [_loosely(label[level]) for label in labels]
        column = self._columns[level] if level < len(self._columns) - 1 else ""
        is_province = _PROVINCE.search(column) or is_named_like("region", column)
        is_province = is_province or (not column and level == 0)
        against = []
        for other in self._properties.keys:
            values = self._properties.values(other)
            known = [at for at, shape in enumerate(shapes) if values[shape] is not None]
            if other == key or not known:
                continue
            theirs = {at: _loosely(values[shapes[at]]) for at in known}
            differing = [at for at in known if theirs[at] != ours[at]]
            is_parent = (
                is_named_like(other, column)
                or (is_province and _PROVINCE.search(other))
                or any(one in ours and not is_number(one) for one in theirs.values())
            )
            if not differing and is_parent:
                return
            # A province's name in the data does not contradict its code in the map.
            if is_parent and _form(theirs[differing[0]]) == _form(ours[differing[0]]):
                against.append((other, differing[0], values[shapes[differing[0]]]))
        if against:
            other, at, value = against[0]
            raise InputError(
                f"{self._name} seems to be a map of another place. The area "
                f"{SEPARATOR.join(labels[at])!r} matches a shape by its {key!r} alone, but that "
                f"shape's {other!r} is {value!r} and not {labels[at][level]!r}. Give the map of "
                "your areas. If the two are one place, label it the same way in the map and the "
                "data."
            )

    def _examples(self, key: str) -> str:
        values = (one for one in self._properties.values(key) if one is not None)
        return listing(dict.fromkeys(values), 3)


def _loosely(label: Any) -> str:
    return loose_key(label).lstrip("0")


def _form(label: str) -> str:
    if not label or is_number(label):  # The code 0 has lost its only digit.
        return "number"
    return "code" if re.search("[0-9]", label) else "name"
