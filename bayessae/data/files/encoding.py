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

from bayessae.data.files.folders import members
from bayessae.data.files.options import option
from bayessae.data.files.reader import Reader
from bayessae.errors import InputError, listing

_PACKINGS = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9]1AY",
    "xz": rb"\xfd7zXZ",
    "zip": rb"PK\x03\x04",
}
_OPENERS: dict[str | None, Any] = {"gzip": gzip.open, "bz2": bz2.open, "xz": lzma.open, None: open}
_CODE_PAGES = (*(f"cp{page}" for page in range(1250, 1259)), "cp874", "cp932", "gb18030", "cp949")
# The UTF-32 marks go first because one of them starts like a UTF-16 mark.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def packing(path: Path) -> str | None:
    """How the file is compressed, if it is."""
    with path.open("rb") as stream:
        start = stream.read(8)
    return next((name for name, sign in _PACKINGS.items() if re.match(sign, start)), None)


def open_bytes(path: Path) -> IO[bytes]:
    """The file's contents, unpacked if it is compressed or the only file of a zip archive."""
    if (packed := packing(path)) != "zip":
        return _OPENERS[packed](path, "rb")
    with zipfile.ZipFile(path) as archive:
        names = members(archive)
        if len(names) != 1:
            raise InputError(f"{path.name} holds {listing(names)}. Unpack the file to read.")
        return archive.open(names[0])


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
    if len(re.findall(b"[\x00-\x08]", start)) > len(start) / 100 + 1:
        raise InputError(
            f"Cannot tell what kind of file {reader.name} is. It is not text, Parquet, Excel, "
            "Stata, SPSS, SAS or R data."
        )
    return None


def guess_code_page(path: Path, reader: Reader) -> str:
    """The likeliest encoding of text that is not UTF-8, with a note that shows the outcome."""
    cells: dict[bytes, None] = {}
    for piece in pieces(path):
        if not piece.isascii():
            found = dict.fromkeys(re.split(b'[,;\t"\r\n]+', piece))
            cells.update((cell, None) for cell in found if not cell.isascii())
        if len(cells) > 2000:
            break
    broken = [cell for cell in cells if "\ufffd" in cell.decode(errors="replace")]
    # Text in a code page is seldom valid UTF-8, and next to never gives accented Latin letters.
    sound = [cell.decode() for cell in cells.keys() - broken]
    if broken and (len(sound) > len(broken) or re.search("[a-z][à-ž]|[À-ž][a-z]", " ".join(sound))):
        raise InputError(
            f"Part of {reader.name} is UTF-8, but {broken[0].decode(errors='replace')[:60]!r} is "
            "damaged or in another encoding. Correct it, or name the encoding of the whole file, "
            f"as in {option('encoding', 'cp1252', reader.role)}."
        )
    encoding = _likeliest(sorted(cells))
    examples = (repr(cell.decode(encoding, "replace")[:40]) for cell in list(cells)[:3])
    reader.note(
        f"The text of {reader.name} is not UTF-8 and was read as {encoding}, which gives "
        f"{listing(examples)}. If that is wrong, name the encoding, as in "
        f"{option('encoding', 'cp1250', reader.role)}."
    )
    return encoding


def _likeliest(words: list[bytes]) -> str:
    import chardet

    sample = b"\n".join(words)
    scores = {"cp1252": 0.0}
    for guess in chardet.detect_all(sample, ignore_threshold=True):
        if guess["encoding"] and (name := codecs.lookup(guess["encoding"]).name) in _CODE_PAGES:
            scores[name] = max(scores.get(name, 0.0), guess["confidence"])
    best = max(scores, key=scores.__getitem__)
    # Place names are thin evidence, on which a detector often takes Western text for another.
    doubtful = len(words) < 4 or scores[best] < 1.5 * scores["cp1252"]
    return "cp1252" if doubtful and _is_western(sample) else best


def _is_western(sample: bytes) -> bool:
    """Whether cp1252 gives Latin words with a few accents."""
    text = sample.decode("cp1252", "replace")
    odd = (
        r"[^\x00-\x7f\xa0À-ÖØ-Üß-ïñ-öø-üœ–—‘’“”€£°ºª«»²]|[À-ÿ]{3}|[a-z][À-Ü]|[^\W\d][£°«»‘“][^\W\d]"
    )
    return not re.search(odd, text)
