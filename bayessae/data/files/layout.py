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

_TOTALS = ("Total", "Totals", "Grand total", "Sum", "Summe", "Gesamt", "Insgesamt", "Totale")
TOTALS = frozenset(
    form + end
    for word in (*_TOTALS, "Totaal", "Total général", "Total general")
    for form in (word, word.lower(), word.upper(), word.title())
    for end in ("", ":")
)
_PROSE = re.compile(r"^\s*[*#(©]|:|(\S+\s+){4}")


def find_delimiter(lines: Sequence[str]) -> str:
    """The delimiter that cuts the most lines into the same number of cells."""
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
        return declared[1]
    # On a tie the comma loses, since it is also a decimal mark.
    scores = {delimiter: _agreement(lines, delimiter) for delimiter in "\t;|,"}
    best = max(scores, key=scores.__getitem__)
    spaced = " " in lines[0].strip() and _agreement(lines, " ") > 0.7
    return best if scores[best] else " " if spaced else ","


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
    wide = [r for r in filled if _count(r[1]) > width / 2 and not r[1][0].startswith("# ")]
    header = (wide or filled)[0]
    # A wide title gives way to a wider row of words, until the data begin.
    for line, cells in wide[1:]:
        figures = any(map(_is_figure, cells))
        if _count(header[1]) >= width or (figures and _count(cells) >= width):
            break
        if not figures and _count(cells) > _count(header[1]):
            header = line, cells
    if above := [cells for line, cells in filled if line < header[0]]:
        reader.note(
            f"The header of {reader.name} is line {header[0]}. Skipped "
            f"{counted(len(above), 'line')} above it, starting with {_quote(above[0])}."
        )
    return header


def body(records: Iterable[Record], width: int, reader: Reader) -> Iterator[Record]:
    """The records below the header, without empty rows, or a total and remarks at the end."""
    # What may lie below the table is held back until another row of data follows.
    held: list[Record] = []
    gap = totals_above = False
    for record in records:
        cells = record[1]
        lone = len(cells) < 2 or not (cells[1].strip() or "".join(cells[2:]).strip())
        if lone and not (cells and cells[0].strip(" \t\xa0\x1a")):
            gap = True
        elif (
            width > 1
            and len(held) < HEAD
            and (
                (not _is_figure(cells[0]) and (gap or held or _PROSE.search(cells[0])))
                if lone
                else (not totals_above and not held and _is_total(cells))
            )
        ):
            held.append(record)
        else:
            if held:
                totals_above |= _is_total(held[0][1])
                yield from held
                held = []
            gap = False
            yield record
    if held:
        reader.note(
            f"Skipped {counted(len(held), 'line')} of totals or remarks at the end of "
            f"{reader.name}, starting with {_quote(held[0][1])} in line {held[0][0]:,}."
        )


def header_advice(line: int, reader: Reader) -> str:
    how = option("header", line + 1, reader.role)
    return f" If the names are not in line {line}, say where, as in {how}."


def _is_total(cells: list[str]) -> bool:
    return (cells[0] or next(filter(None, cells))).strip() in TOTALS


def _count(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _is_figure(cell: str) -> bool:
    return bool(re.fullmatch(r"\s*[-+]?[0-9][0-9.,]*\s*", cell))


def _quote(cells: list[str]) -> str:
    return repr(" ".join(" ".join(cells).split())[:60])
