"""CSV and other delimited text, streamed.

Arrow reads for as long as the file is regular. At the first sign of anything else, such as an
empty row or a footnote, the slower `csv` module takes over from the same row.
"""

from __future__ import annotations

import csv
import io
import itertools
import re
import zlib
from collections.abc import Generator, Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from bayessae.data.files import layout
from bayessae.data.files.encoding import (
    declared_encoding,
    guess_code_page,
    open_bytes,
    packing,
    pieces,
)
from bayessae.data.files.options import File, option
from bayessae.data.files.reader import Block, Reader, rebatch
from bayessae.errors import InputError, counted


class DelimitedReader(Reader):
    """A text file whose cells all come as text."""

    delimiter: str

    def __init__(self, path: Path, name: str, file: File, role: str) -> None:
        super().__init__(name, file, role)
        self._path = path
        # The number of lines, if the file is one that Arrow reads as `csv` does.
        self._line_count: int | None = None
        self._encoding = declared_encoding(path, self) or ""
        if self._encoding in ("", "utf-8"):
            is_utf8 = self._inspect()
            self._encoding = self._encoding or ("utf-8" if is_utf8 else guess_code_page(path, self))
        head = list(itertools.islice(self._lines(), (file.header or 0) + layout.HEAD))
        self.delimiter = file.delimiter or layout.find_delimiter(
            head[(file.header or 1) - 1 :] or [""]
        )
        records = list(itertools.islice(self._records(), len(head)))
        self._header, names = layout.find_header(records, self)
        self.columns = [name.strip() for name in names]
        below = [(line, cells) for line, cells in records if line > self._header and cells]
        # R's write.table puts quoted row names first, and gives them no heading.
        if below and all(
            len(cells) == len(names) + 1 and cells[-1] and head[line - 1].startswith('"')
            for line, cells in below
            if line <= len(head)
        ):
            self.columns.insert(0, "")
            self.note(f"The first cell of each row of {name} was taken as the row's name.")
        if any("\n" in name or "\r" in name for name in names):
            self._line_count = None
        self.advice = layout.header_advice(self._header, self)
        if len(self.columns) == 1:
            self.advice += f" To name the delimiter, use {option('delimiter', ';', role)}."

    def is_text(self, column: str) -> bool:
        return True

    def is_typed(self, column: str) -> bool:
        return False

    def place(self, row: int) -> str:
        line, _ = next(itertools.islice(self._body(), row, None))
        return f"line {line:,}"

    def blocks(self, columns: list[str], rows: int) -> Iterator[Block]:
        positions = [self.columns.index(column) for column in columns]
        for table in rebatch(self._tables(positions), rows):
            yield dict(zip(columns, table.columns, strict=True))

    def _inspect(self) -> bool:
        """Whether all of the file is UTF-8. Counts its lines on the way."""
        lines, regular, last = 0, True, b""
        for last in pieces(self._path):
            if not last.isascii():
                try:
                    last.decode()
                except UnicodeDecodeError as error:
                    if error.reason != "unexpected end of data" or len(last) < 1 << 22:
                        return False
            lines += last.count(b"\n")
            if b"\r" in last:
                lines += last.count(b"\r") - last.count(b"\r\n")
            # Arrow would keep quotes that follow a space.
            if b'"' in last and b' "' in last:
                regular &= not any(bytes([c]) + b' "' in last for c in b",;\t|\r\n ")
        ending = re.split('[,;\t|"\r\n]', last[-4096:].decode(errors="ignore"))
        if regular and layout.TOTALS.isdisjoint(map(str.strip, ending)):
            self._line_count = lines + 1 - len(last[len(last.rstrip(b"\r\n")) :].splitlines())
        return True

    def _tables(self, positions: list[int]) -> Iterator[pa.Table]:
        done = 0
        expected = (self._line_count or 0) - self._header
        if expected > 0 and self.delimiter in ",;\t|" and len(self.columns) > 1:
            done = yield from self._regular_tables(positions)
            # Any line unaccounted for is irregular, or was swallowed by a stray quote.
            if done == expected:
                return
        records = itertools.islice(self._body(), done, None)
        while rows := [[r[1][at] for at in positions] for r in itertools.islice(records, 8192)]:
            arrays = [pa.array(cells, pa.string()) for cells in zip(*rows, strict=True)]
            yield pa.table(arrays, names=list(map(str, positions)))

    def _regular_tables(self, positions: list[int]) -> Generator[pa.Table, None, int]:
        """The rows up to the first irregular block, and then their number."""
        wanted = list(map(str, positions))
        # A row with nothing beyond its first cell may be empty or a remark.
        telling = list(dict.fromkeys([*(name for name in wanted if name != "0"), "1"]))
        read = list(dict.fromkeys(wanted + telling))
        compression = packing(self._path)
        if compression not in (None, "gzip"):
            return 0
        done = 0
        try:
            with pa.input_stream(str(self._path), compression=compression) as source:
                batches = arrow_csv.open_csv(
                    source,
                    arrow_csv.ReadOptions(
                        skip_rows=self._header,
                        column_names=list(map(str, range(len(self.columns)))),
                    ),
                    arrow_csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=True),
                    arrow_csv.ConvertOptions(
                        include_columns=read, column_types=dict.fromkeys(read, pa.string())
                    ),
                )
                for batch in batches:
                    if _has_blank_row(batch, telling):
                        break
                    yield pa.Table.from_batches([batch.select(wanted)])
                    done += len(batch)
        except pa.ArrowInvalid:
            pass
        return done

    def _lines(self) -> Iterator[str]:
        encoding = "utf-8-sig" if self._encoding == "utf-8" else self._encoding
        try:
            with io.TextIOWrapper(open_bytes(self._path), encoding, newline="") as stream:
                yield from stream
        except UnicodeError as error:
            raise InputError(
                f"The text of {self.name} is not valid {self._encoding} ({error}). Name its "
                f"encoding, as in {option('encoding', 'cp1252', self.role)}."
            ) from error
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"Cannot read {self.name}: {error}") from error

    def _records(self) -> Iterator[layout.Record]:
        parser = csv.reader(self._lines(), delimiter=self.delimiter, skipinitialspace=True)
        line = 1
        try:
            for cells in parser:
                if parser.line_num > line and self._swallows_rows(cells):
                    raise csv.Error
                yield line, cells
                line = parser.line_num + 1
        except csv.Error:
            raise InputError(
                f'A cell in line {line:,} of {self.name} runs on: it seems to open a quote (") '
                "and not close it. Correct that line."
            ) from None

    def _swallows_rows(self, cells: list[str]) -> bool:
        """Whether a cell of several lines holds what look like rows of the table."""
        least = max(len(self.columns or cells) - 1, 1)
        later = (line for cell in cells for line in cell.splitlines()[1:])
        return any(line.count(self.delimiter) >= least for line in later)

    def _body(self) -> Iterator[layout.Record]:
        width = len(self.columns)
        named = max(at for at, name in enumerate(self.columns) if name) + 1
        below = itertools.dropwhile(lambda record: record[0] <= self._header, self._records())
        for line, cells in layout.body(below, width, self):
            if len(cells) != width and (len(cells) < named or "".join(cells[width:]).strip()):
                raise InputError(
                    f"Line {line:,} of {self.name} has {counted(len(cells), 'cell')}, but the "
                    f"header in line {self._header} has {width:,}. Every row needs all its cells, "
                    f"with quotes around any that holds {self.delimiter!r}. If that is not the "
                    f"delimiter, name it, as in {option('delimiter', ';', self.role)}.{self.advice}"
                )
            yield line, cells if len(cells) >= width else cells + [""] * (width - len(cells))


def _has_blank_row(batch: pa.RecordBatch, columns: list[str]) -> bool:
    for column in columns:
        cells = batch[column]
        batch = batch.filter(pc.or_(pc.equal(cells, ""), pc.utf8_is_space(cells)))
        if not len(batch):
            return False
    return True
