"""GAL files, as GeoDa, PySAL and spdep write them.

The first line is "count" or "0 count map key". Each area then has a line with its label and its
number of neighbours, and a line with their labels.
"""

from __future__ import annotations

import re

from bayessae.data.boundaries.properties import counts_up, is_row_name
from bayessae.data.neighbours.grid import Grid, cells_of
from bayessae.errors import InputError, counted, warn

_COUNT = "[0-9]{1,9}"
_FIRST_LINE = re.compile(rf"\s*(?:({_COUNT})|0\s+({_COUNT})(?:\s+\S.*?(?:\s(\S+))?)?)\s*")
_WORD = re.compile(r'"([^"]*)"|(\S+)')


def starts_as_gal(line: str) -> bool:
    """Two numbers, as in "0 3", are more likely a pair of areas."""
    return bool(_FIRST_LINE.fullmatch(line)) and len(line.split()) != 2


def read_gal(lines: list[str], name: str, notes: list[str]) -> Grid:
    filled = [(number, line) for number, line in enumerate(lines, 1) if line.strip()]
    if not filled or not (header := _FIRST_LINE.fullmatch(filled[0][1])):
        raise _damaged(name, "its first line does not give the number of areas")
    rows, rest = [], iter(filled[1:])
    for number, line in rest:
        words = _words(line)
        if len(words) != 2 or not re.fullmatch(_COUNT, words[1]):
            raise _damaged(
                name,
                f"line {number:,} should hold an area and its number of neighbours, and is "
                f"{line.strip()!r:.60}",
            )
        count = int(words[1])
        listed = _words(next(rest, (0, ""))[1]) if count else []
        if len(listed) != count:
            raise _damaged(
                name,
                f"line {number:,} gives {words[0]!r} {counted(count, 'neighbour')}, and the next "
                f"lists {len(listed):,}",
            )
        rows.append([words[0], *listed])
    if len(rows) != (declared := int(header[1] or header[2])):
        raise _damaged(name, f"it announces {counted(declared, 'area')} and lists {len(rows):,}")
    key = header[3] or ""
    if counts_up([row[0] for row in rows]) and (key.lower() in ("", "unknown") or is_row_name(key)):
        notes.append(
            warn(
                f"The areas in {name} are numbered in order, and its first line names no column "
                "of codes. They are taken as the areas' labels, but may be the row numbers of a "
                "map, which would give the wrong neighbours. Check a few areas, or write the file "
                "again with the areas' codes as its ID variable."
            )
        )
    return Grid(name, cells_of(rows, 2), [], is_listing=True)


def _words(line: str) -> list[str]:
    return [quoted or bare for quoted, bare in _WORD.findall(line)]


def _damaged(name: str, fault: str) -> InputError:
    return InputError(
        f"Cannot read {name} as a GAL file: {fault}. Write the file again, with quotes around "
        "any label that has a space, or give a table of pairs."
    )
