"""Opening a file that may be compressed, and finding the encoding of its text."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from bayessae.data.files.options import option
from bayessae.data.files.reader import Reader
from bayessae.errors import InputError, listing

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
# The UTF-32 marks go first because one of them starts like a UTF-16 mark.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def open_bytes(path: Path) -> IO[bytes]:
    """The file's contents, unpacked if it is compressed or the only file of a zip archive."""
    with path.open("rb") as stream:
        start = stream.read(8)
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            names = [n for n in archive.namelist() if not re.search("^__MACOSX|/$", n)]
            if len(names) != 1:
                raise InputError(f"{path.name} holds {listing(names)}. Unpack the file to read.")
            return archive.open(names[0])
    opener = next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), open)
    return opener(path, "rb")


def pieces(path: Path) -> Iterator[bytes]:
    """The contents in pieces that end at the end of a line, where there is one near."""
    with open_bytes(path) as stream:
        while piece := stream.read(1 << 22):
            yield piece + stream.readline(1 << 22)


def declared_encoding(path: Path, reader: Reader) -> str | None:
    """The encoding that the user, a byte-order mark or the zero bytes of UTF-16 give away."""
    with open_bytes(path) as stream:
        start = stream.read(4096)
    given = reader.file.encoding if reader.file else None
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    if marked or given:
        return codecs.lookup(marked or str(given)).name.removesuffix("-sig")
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 > 8 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    if re.search(b"[\x00-\x08]", start):
        raise InputError(
            f"Cannot tell what kind of file {reader.name} is. It is not text, Parquet, Excel, "
            "Stata, SPSS, SAS or R data."
        )
    return None


def guess_code_page(path: Path, reader: Reader) -> str:
    """The likeliest encoding of text that is not UTF-8, with a note that shows the outcome."""
    import chardet

    cells: dict[bytes, None] = {}
    for piece in pieces(path):
        if not piece.isascii():
            found = dict.fromkeys(re.split(b'[,;\t"\r\n]+', piece))
            cells.update((cell, None) for cell in found if not cell.isascii())
        if len(cells) > 2000:
            break
    sample = b"\n".join(sorted(cells))
    encoding = "cp1252"
    if not _is_western(sample):
        encoding = chardet.detect(sample).get("encoding") or encoding
    encoding = codecs.lookup(encoding).name
    examples = (repr(cell.decode(encoding, "replace")[:40]) for cell in list(cells)[:3])
    reader.note(
        f"The text of {reader.name} is not UTF-8 and was read as {encoding}, which gives "
        f"{listing(examples)}. If that is wrong, name the encoding, as in "
        f"{option('encoding', 'cp1250', reader.role)}."
    )
    return encoding


def _is_western(sample: bytes) -> bool:
    """Whether cp1252 gives Latin words with a few accents. Detectors need more text to say so."""
    text = sample.decode("cp1252", "replace")
    odd = (
        r"[^\x00-\x7f\xa0À-ÖØ-Üß-ïñ-öø-üœ–—‘’“”€£°ºª«»²]|[À-ÿ]{3}|[a-z][À-Ü]|[^\W\d][£°«»‘“][^\W\d]"
    )
    return not re.search(odd, text)
