"""The encoding of a shapefile's text, which its .cpg file or its .dbf's header may declare."""

from __future__ import annotations

import codecs
import re

from bayessae.errors import InputError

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


def encodings_to_try(cpg: bytes, dbf: bytes, name: str) -> list[str]:
    """The first of these in which all the text is valid is the file's."""
    if declared := cpg.decode("utf-8-sig", "replace").strip(" \t\r\n\0"):
        return [_codec(declared, name)]
    pages = [f"cp{page}" for page, codes in _DRIVERS.items() if dbf[_LANGUAGE_BYTE] in codes]
    # UTF-8 goes first: programs leave a stale language byte, and other text is seldom valid UTF-8.
    return ["utf-8", *(pages or ["cp1252"])]


def _codec(declared: str, name: str) -> str:
    """ArcGIS writes code pages as "ANSI 1251", "1251" or, for ISO, "88595"."""
    codec = declared
    if page := re.fullmatch(r"(?:ANSI|OEM|ISO|Windows)?[-_\s]*(8859)?[-_]?([0-9]+)", codec, re.I):
        codec = f"iso8859-{page[2]}" if page[1] else f"cp{page[2]}"
    try:
        "a".encode(codec)
    except (LookupError, ValueError):
        raise InputError(
            f"The .cpg file of {name} gives its encoding as {declared!r:.40}, which is not one "
            "that is known. Write the encoding there, such as UTF-8 or 1251."
        ) from None
    return codecs.lookup(codec).name
