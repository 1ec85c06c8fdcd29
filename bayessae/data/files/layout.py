"""Finding a table among lines or spreadsheet rows: its delimiter, its header and its end."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from bayessae.data.files.options import option
from bayessae.data.files.reader import Reader
from bayessae.errors import InputError, counted

# The line on which a record starts, counted from 1, and its cells.
Record = tuple[int, list[str]]

# How many lines are searched for the header.
HEAD = 200


def find_delimiter(lines: Sequence[str]) -> str:
    """The delimiter that cuts the most lines into the same number of cells."""
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
        return declared[1]
    # On a tie the comma loses, since it is also a decimal mark.
    scores = {delimiter: _agreement(lines, delimiter) for delimiter in "\t;|,"}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else " " if _agreement(lines, " ") > 0.9 else ","


def _agreement(lines: Sequence[str], delimiter: str) -> float:
    filled = (line for line in lines if line.strip())
    try:
        widths = Counter(map(len, csv.reader(filled, delimiter=delimiter, skipinitialspace=True)))
    except csv.Error:
        return 0
    counts = [count for width, count in widths.items() if width > 1]
    return max(counts, default=0) / max(widths.total(), 1)


def find_header(records: Sequence[Record], reader: Reader) -> Record:
    """The first record that is about as wide as the table. Titles above it are narrower."""
    filled = [(line, cells) for line, cells in records if _count(cells)]
    if not filled:
        raise InputError(f"There is nothing in {reader.name}.")
    if reader.file and reader.file.header:
        for line, cells in filled:
            if line == reader.file.header:
                return line, cells
        raise InputError(
            f"The header of {reader.name} cannot be line {reader.file.header}: it is empty."
        )
    counts = sorted(_count(cells) for _, cells in filled)
    width = counts[len(counts) * 3 // 4]
    header = filled[0]
    for position, (line, cells) in enumerate(filled):
        names = [cell.strip() for cell in cells if cell.strip()]
        if len(names) < min(width, 2) or names[0].startswith("# "):
            continue
        if any(map(_is_figure, names)) and not any(map(_is_figure, header[1])) and position:
            # The data have begun, unless this is a title with a date or a header with years.
            if _count(header[1]) > width / 2 and len(names) >= width:
                break
        if len(names) >= width:
            header = line, cells
            break
        if len(names) >= _count(header[1]):
            header = line, cells
    if above := [cells for line, cells in filled if line < header[0]]:
        reader.note(
            f"The header of {reader.name} is line {header[0]}. Skipped "
            f"{counted(len(above), 'line')} above it, starting with {_quote(above[0])}."
        )
    return header


def body(records: Iterable[Record], width: int, reader: Reader) -> Iterator[Record]:
    """The records below the header, without empty rows and without remarks under the table."""
    remarks: list[Record] = []
    for record in records:
        cells = record[1]
        if len(cells) < 2 or not (cells[1].strip() or "".join(cells[2:]).strip()):
            if not cells or not cells[0].strip(" \t\xa0\x1a"):
                continue
            if width > 1 and not _is_figure(cells[0]) and len(remarks) < HEAD:
                remarks.append(record)
                continue
        if remarks:
            yield from remarks
            remarks = []
        yield record
    if remarks:
        reader.note(
            f"Skipped {counted(len(remarks), 'line')} of text below the table in {reader.name}, "
            f"starting with {_quote(remarks[0][1])} in line {remarks[0][0]:,}."
        )


def header_advice(line: int, reader: Reader) -> str:
    return f" If the names are not in line {line}, say where, as in {option('header', line + 1, reader.role)}."


def _count(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _is_figure(cell: str) -> bool:
    return bool(re.fullmatch(r"\s*[-+]?[0-9][0-9.,]*\s*", cell))


def _quote(cells: list[str]) -> str:
    return repr(" ".join(" ".join(cells).split())[:60])
