"""The encoding of a shapefile's text, which its .cpg file or its .dbf's header may declare."""

from __future__ import annotations

import codecs
import re

_LANGUAGE_BYTE = 29
# dBase's language drivers, by code page. Western Windows is what is assumed without one.
_DRIVERS = {
    437: (1, 9, 11, 13, 15, 17, 21, 24, 25, 27),
    737: (106,),
    850: (2, 10, 14, 16, 18, 20, 22, 26, 29, 37, 55),
    852: (31, 34, 35, 64, 100, 135),
    857: (107, 136),
    860: (36,),
    861: (103,),
    863: (28, 108),
    865: (8, 23, 102),
    866: (38, 101),
    874: (80, 124),
    932: (19, 123),
    936: (77, 122),
    949: (78, 121),
    950: (79, 120),
    1250: (200,),
    1251: (201,),
    1253: (203,),
    1254: (202,),
    1255: (125,),
    1256: (126,),
    1257: (204,),
}
# The code pages that Python knows by another name than Windows' number.
_NUMBERED = {
    10000: "mac-roman",
    10007: "mac-cyrillic",
    10029: "mac-latin2",
    20127: "ascii",
    20866: "koi8-r",
    20932: "euc-jp",
    20936: "gb2312",
    21866: "koi8-u",
    51932: "euc-jp",
    51936: "gb2312",
    51949: "euc-kr",
    54936: "gb18030",
    **{28590 + part: f"iso8859-{part}" for part in range(1, 17)},
}
_UNDECODED = re.compile("[\udc80-\udcff]")  # Bytes, as "surrogateescape" keeps them.


def declared_in(cpg: bytes) -> str:
    return cpg.decode("utf-8-sig", "replace").strip(" \t\r\n\0")


def encodings_to_try(declared: str, dbf: bytes) -> list[str]:
    """The first of these in which all the text is valid is the file's."""
    if declared:
        # Plain text reads the same in any code page, even in one that is called "System".
        return [codec_of(declared) or "ascii"]
    pages = [f"cp{page}" for page, codes in _DRIVERS.items() if dbf[_LANGUAGE_BYTE] in codes]
    # UTF-8 goes first: programs leave a stale language byte, and other text is seldom valid UTF-8.
    return ["utf-8", *(pages or ["cp1252"])]


def codec_of(declared: str) -> str | None:
    """ArcGIS writes code pages as "ANSI 1251", "1251" or, for ISO, "88595"."""
    codec, prefix = declared, r"(?:ANSI|OEM|ISO|Windows|CP)?[-_\s]*"
    if page := re.fullmatch(prefix + r"(8859)?[-_]?([0-9]{1,5})", declared, re.I):
        codec = f"iso8859-{page[2]}" if page[1] else _NUMBERED.get(int(page[2]), f"cp{page[2]}")
    try:
        "a".encode(codec)
    except (LookupError, ValueError):
        return None
    return codecs.lookup(codec).name


def whole_letters(text: str, encoding: str) -> str:
    """Without a last letter that its field cut in two. Other undecoded bytes are a UnicodeError."""
    if not _UNDECODED.search(text):
        return text
    return codecs.getincrementaldecoder(encoding)().decode(text.encode(encoding, "surrogateescape"))
