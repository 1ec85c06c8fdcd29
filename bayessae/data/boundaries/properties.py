"""The table of a map's properties, and what their names and values say that they are."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayessae.data.boundaries.features import Feature
from bayessae.data.labels import SEPARATOR, fold, join_parts, loose_key

# What GIS programs and databases call the numbers that they give to rows.
_ROW_NAME = re.compile(
    r"(object_?id|o?fid|oid|gid|(ogc|orig|target)_fid|cartodb_id|feature_?id|poly_?id|index"
    r"|row(_?(id|n[a-z]*))?)(_[0-9]*)*|unnamed: ?0"
)
_CODE_NAME = re.compile(r"code|(^|_)p?cod|fips|geoid|(^|_)cd$|(^|_)key$|^cve")
_FILLER = re.compile(r"[\W_]|(id|code|cod|cd|no|nr|num|number|name)$|^(id|code|cod|cd)_")
_DBF_NAME_LENGTH = 10


class Properties:
    """`keys` are the properties that some shape has a value for. A feature's own id is "id"."""

    def __init__(self, features: Sequence[Feature]) -> None:
        self.rows = [{"id": one.id, **one.properties} for one in features]
        self._places = [one.row for one in features]
        self._has_id_property = any("id" in one.properties for one in features)
        self._primary_keys = {feature.primary_key for feature in features}
        filled = (key for row in self.rows for key, value in row.items() if _is_value(value))
        self.keys = list(dict.fromkeys(filled))

    def parts(self, key: str) -> list[str]:
        """A key such as "province / district" joins properties, as several columns name an area."""
        return [key] if key in self.keys else key.split(SEPARATOR)

    def values(self, key: str) -> list[Any]:
        """One for each shape, and None where it has none."""
        parts = self.parts(key)
        rows = ([one.get(part) for part in parts] for one in self.rows)
        return [
            None if not all(map(_is_value, row)) else join_parts(row) if row[1:] else row[0]
            for row in rows
        ]

    def follows_the_rows(self, key: str) -> bool:
        """Whether the values count the shapes in the order of the file."""
        values = self.values(key)
        return counts_up(values) or counts_up(values, self._places)

    def is_automatic_number(self, key: str) -> bool:
        """Whether a program numbered the shapes. Its numbers outlive sorting and filtering."""
        if key == "id" and not self._has_id_property:
            return self.follows_the_rows(key)
        if key in self._primary_keys and not is_code_name(key):
            return True
        return is_row_name(key) and all(loose_key(one).isdigit() for one in self.values(key))

    def may_be_coded_key(self, key: str) -> bool:
        """Whether it is a primary key too high to have counted these shapes, as codes often are."""
        is_key = key in self._primary_keys and not is_row_name(key)
        return is_key and not any(value in range(len(self.rows) + 1) for value in self.values(key))

    def is_identifier(self, key: str) -> bool:
        """Whether the property could name the shapes: it is text or a code, and seldom repeats."""
        return self.is_label(key) and 2 * len(set(self.values(key))) > len(self.rows)

    def is_label(self, key: str) -> bool:
        """Whether it names or classifies the shapes, and neither measures nor counts them."""
        if self.is_automatic_number(key) or self.follows_the_rows(key):
            return False
        values = [one for one in self.values(key) if one is not None]
        if all(isinstance(one, str) for one in values):
            return not all(re.fullmatch(r"-?[0-9]+\.[0-9]+", one) for one in values)
        whole = all(loose_key(one).isdigit() for one in values)
        named = is_code_name(key) or fold(key).endswith("id")
        return whole and (named or 2 * len(set(values)) <= len(values))

    def has_digits(self, key: str) -> bool:
        """Whether most of its values do, as codes have and names do not."""
        digits = [bool(re.search("[0-9]", str(one))) for one in self.values(key) if one is not None]
        return 2 * sum(digits) > len(digits)


def counts_up(values: Sequence[Any], places: Sequence[int] | None = None) -> bool:
    """Whether the values are their own places, from 0 or from 1. "01" is a code, and no count."""
    texts = [join_parts([one]) for one in values]
    places = range(len(texts)) if places is None else places
    return len(texts) > 1 and any(texts == [str(at + first) for at in places] for first in (0, 1))


def is_row_name(name: str) -> bool:
    return bool(_ROW_NAME.fullmatch(name.strip().lower()))


def is_code_name(name: str) -> bool:
    return bool(_CODE_NAME.search(name.lower()))


def is_named_like(key: str, column: str) -> bool:
    """As "DISTRICT", "district_id" and "DIST_CODE" are like "district"."""
    key, column = fold(key), fold(column)
    if key in (column, column[:_DBF_NAME_LENGTH]):
        return bool(key)
    short, long = sorted((_FILLER.sub("", key), _FILLER.sub("", column)), key=len)
    return len(short) >= 4 and long.startswith(short) and not is_row_name(key)


def _is_value(value: Any) -> bool:
    return bool(np.isscalar(value)) and value == value and value != ""
