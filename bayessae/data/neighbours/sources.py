"""The cells of a file or an object that lists neighbours, with no row lost to a missing header."""

from __future__ import annotations

import csv
import os
import sys
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from bayessae.data.files import layout
from bayessae.data.files.digits import widened
from bayessae.data.files.encoding import declared_encoding, guess_code_page, open_bytes
from bayessae.data.files.formats import open_file
from bayessae.data.files.options import File
from bayessae.data.files.reader import FrameReader, Reader
from bayessae.data.files.tables import Table
from bayessae.data.neighbours import gal
from bayessae.data.neighbours.grid import (
    MUTUAL,
    AreaLabels,
    Grid,
    cells_of,
    keys_of,
    mutual_share,
    refusal,
    with_empty_as_none,
)
from bayessae.data.neighbours.matrix import unlabelled
from bayessae.errors import InputError, counted
from bayessae.numerics.arrays import Array

_ROLE = "neighbours"
_NAME = f"the {_ROLE}"
_TEXT = (".gal", ".csv", ".tsv", ".txt", ".dat", "")
_MOST_TITLE_LINES = 20


def read_grid(source: Any, areas: AreaLabels, notes: list[str]) -> Grid:
    paths = source if isinstance(source, list | tuple) and source else [source]
    if all(isinstance(one, str | os.PathLike) for one in paths):
        source = File(source)
    if isinstance(source, File):
        try:
            return _plain_lines(source, areas, notes) or _from_table_file(source, areas, notes)
        except InputError:
            path = Path(os.path.expanduser(source.paths[0]))
            if path.suffix.lower() not in (".gwt", ".kwt") or not os.path.isfile(path):
                raise
            raise refusal(
                f"{path.name} is a GWT file, which is not read. Replace its first line with "
                "'area neighbour weight', which makes it a table of pairs."
            ) from None
    if hasattr(type(source), "to_pandas"):
        source = source.to_pandas()
    if isinstance(source, pd.DataFrame | pd.Series):
        return _from_frame(pd.DataFrame(source), areas, notes)
    if issparse(source):
        raise unlabelled(_NAME)
    # PySAL's weights keep such a dictionary under this name.
    if isinstance(listed := getattr(source, "neighbors", source), Mapping):
        rows = [[area, *(some if _is_row(some) else [some])] for area, some in listed.items()]
        return Grid(_NAME, cells_of(rows, 2), [], is_listing=True)
    rows = list(source) if isinstance(source, Iterator) or _is_row(source) else [source]
    if all(map(_is_row, rows)):
        return Grid(_NAME, _spread(rows), [])
    raise refusal(f"The neighbours cannot be read from this {type(source).__name__}.")


def _is_row(value: object) -> bool:
    is_single = isinstance(value, str | bytes | Mapping) or getattr(value, "ndim", 1) == 0
    return isinstance(value, Collection) and not is_single


def _spread(rows: Collection[Any]) -> Array:
    """A cell that holds a list becomes a cell for each item."""
    return cells_of([[x for one in row for x in (one if _is_row(one) else [one])] for row in rows])


def _from_frame(frame: pd.DataFrame, areas: AreaLabels, notes: list[str]) -> Grid:
    if frame.index.nlevels > 1 and frame.shape[1] < 2:
        frame = frame.reset_index(allow_duplicates=True)
    if frame.shape[1] and any(map(_is_row, frame.iloc[:, -1])) and frame.shape[1] <= 2:
        rows = frame.itertuples(index=frame.shape[1] == 1, name=None)
        return Grid(_NAME, _spread(list(rows)), [], is_listing=True)
    # pandas makes up these headings where a file has none.
    headings = ["" if str(one).startswith("Unnamed: ") else str(one) for one in frame.columns]
    plain = frame.reset_index(drop=True).set_axis(headings, axis=1)
    for at in range(2, plain.shape[1]):
        if plain.dtypes.iloc[at] == "object":  # It may hold anything, even lists or shapes.
            plain.isetitem(at, plain.iloc[:, at].map(str, na_action="ignore"))
    grid = _from_reader(FrameReader(plain, _NAME), notes)
    grid = grid._replace(may_lack_headings=list(frame.columns) != list(range(frame.shape[1])))
    if frame.index.nlevels > 1:
        return grid
    cells = np.c_[cells_of([[one] for one in frame.index]), grid.cells]
    if _index_has_the_areas(frame, keys_of(cells), areas):
        return Grid(_NAME, cells, [str(frame.index.name or ""), *headings])
    return grid


def _index_has_the_areas(frame: pd.DataFrame, keys: Array, areas: AreaLabels) -> bool:
    """Whether the rows are labelled by the index, which otherwise just numbers them."""
    index = keys[:, 0]
    if len(index) > 2 and set(index) == set(keys_of(cells_of([list(frame.columns)]))[0]):
        return True
    if areas.keys.isdisjoint(index) or (keys.shape[1] > 1 and (index == keys[:, 1]).all()):
        return False
    if not frame.index.is_unique:
        # It has the first area of each pair, unless the columns have both.
        return keys.shape[1] < 3 or len(areas.keys.intersection(keys[:, 2])) < 2
    if frame.index.dtype.kind not in "iu":
        return True
    is_named = frame.index.name is not None
    return (is_named and frame.shape[1] in (1, len(frame))) or mutual_share(keys) > MUTUAL


def _from_table_file(file: File, areas: AreaLabels, notes: list[str]) -> Grid:
    reader = open_file(file, _ROLE)
    if file.header is None and reader.notes and any(one in areas for one in reader.columns[:1]):
        # A row of data was taken for the header, so shorter ones may have passed for titles.
        for line in range(1, _MOST_TITLE_LINES):
            try:
                earlier = open_file(replace(file, header=line), _ROLE)
            except InputError:
                continue  # The line is empty.
            if earlier.columns[0] in areas:
                reader = earlier
                break
    return _from_reader(reader, notes)._replace(may_lack_headings=file.header is None)


def _from_reader(reader: Reader, notes: list[str]) -> Grid:
    headings = list(reader.columns)
    seen: set[str] = set()
    for at, heading in enumerate(headings):
        if heading in seen:  # Columns are read by name, and these may be blank or be data.
            reader.columns[at] = f"{heading} (column {at + 1})"
        seen.add(heading)
    table, names = Table(reader), reader.columns
    # Later columns may hold lengths or weights, to which the checks on labels do not apply.
    labels = [name for at, name in enumerate(names) if at < 2 or reader.value_labels(name)]
    columns = dict(table.read(labels, labels=labels).astype(object).items())
    if others := [name for name in names if name not in columns]:
        for name, cells in next(reader.blocks(others, sys.maxsize)).items():
            is_text = not isinstance(cells, pd.Series)
            columns[name] = (
                cells.to_pandas().astype(object).str.strip() if is_text else widened(cells)
            )
    notes += table.notes
    cells = np.column_stack([columns[name].to_numpy(dtype=object) for name in names])
    return Grid(reader.name, with_empty_as_none(cells), headings)


def _plain_lines(file: File, areas: AreaLabels, notes: list[str]) -> Grid | None:
    """A GAL file, or text whose rows differ in length, which the reader of tables refuses."""
    path = Path(os.path.expanduser(file.paths[0]))
    if file.paths[1:] or path.suffix.lower() not in _TEXT or not os.path.isfile(path):
        return None
    reader = FrameReader(pd.DataFrame(), f"{_NAME} ({path.name})", file, _ROLE)
    try:
        lines = _text(path, reader).splitlines()
    except (InputError, OSError, EOFError, UnicodeError):
        return None  # It is no text after all, or the reader of tables will say what is wrong.
    first = next((line for line in lines if line.strip()), "")
    if path.suffix.lower() == ".gal" or gal.starts_as_gal(first):
        try:
            return gal.read_gal(lines, reader.name, notes)
        except InputError:
            if path.suffix.lower() == ".gal":
                raise
    rows = _split(lines[(file.header or 1) - 1 :], file.delimiter)
    if len({len(row) for row in rows if row[0] in areas}) < 2:
        return None
    start = next(at for at, row in enumerate(rows) if any(cell in areas for cell in row))
    if start > 1:
        notes.append(f"Skipped {counted(start - 1, 'line')} with no area atop {reader.name}.")
    heading, *body = rows[max(start - 1, 0) :]
    numbered = enumerate(body, max(start, 1) + 1)
    body = [row for _, row in layout.body(numbered, max(map(len, body)), reader)]
    notes += reader.notes
    # R leaves out the heading of its row names.
    if {len(row) for row in body} == {len(heading) + 1} and len(body) > 1:
        heading = ["", *heading]
    cells = cells_of(body, len(heading))
    headings = heading + [""] * (cells.shape[1] - len(heading))
    return Grid(reader.name, cells, headings, may_lack_headings=file.header is None)


def _text(path: Path, reader: Reader) -> str:
    with open_bytes(path) as stream:
        content = stream.read()
    if encoding := declared_encoding(path, reader):
        return content.decode(encoding).removeprefix("\ufeff")
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode(guess_code_page(path, reader))


def _split(lines: list[str], delimiter: str | None) -> list[list[str]]:
    filled = [line.rstrip(" ") for line in lines if line.strip()]
    head = filled[: layout.HEAD]
    if delimiter is None:
        is_delimited = any(mark in line for line in head for mark in "\t;|,")
        delimiter = layout.find_delimiter(head) if is_delimited else " "
    try:
        rows = csv.reader(filled, delimiter=delimiter, skipinitialspace=True, strict=True)
        return [[cell.strip() for cell in row] for row in rows]
    except csv.Error:
        return []
