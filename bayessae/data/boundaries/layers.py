"""Choosing among the maps in one file: a GeoPackage's layers, or the files of a zip archive."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple

from bayessae.data.files.options import option
from bayessae.data.labels import SEPARATOR
from bayessae.errors import InputError, listing, suggestion


class LayerChoice(NamedTuple):
    """The user's `sheet` and `map_key`, and whether the file is the "map" or the "neighbours"."""

    sheet: str | int | None
    key: str | None
    role: str

    def among(self, layers: Mapping[str, Collection[str]], name: str, notes: list[str]) -> str:
        """`layers` has each one's properties, where they are known."""
        names = listing(map(repr, layers))
        if self.sheet is not None:
            numbered = {str(number): layer for number, layer in enumerate(layers, 1)}
            chosen = str(self.sheet) if str(self.sheet) in layers else numbered.get(str(self.sheet))
            if chosen is None:
                raise InputError(
                    f"There is no layer of polygons {self.sheet!r} in {name}, only {names}."
                    f"{suggestion(self.sheet, layers)}"
                )
        else:
            wanted = set(str(self.key or "").split(SEPARATOR))
            chosen, *rivals = [layer for layer in layers if wanted <= set(layers[layer])] or layers
            if rivals:
                raise InputError(
                    f"{name} holds several layers: {names}. Name that of your areas, as in "
                    f"{option('sheet', chosen, self.role)}."
                )
        if len(layers) > 1:
            notes.append(f"Read the layer {chosen!r} of {name}.")
        return chosen
