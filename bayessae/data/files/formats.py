"""Choosing a file's reader. Its first bytes, not its name, tell its format."""

from __future__ import annotations

import os
import re
import zipfile
from pathlib import Path

from bayessae.data.files.encoding import open_bytes, packing
from bayessae.data.files.options import File
from bayessae.data.files.reader import Reader
from bayessae.errors import InputError, suggestion

_SIGNATURES = {
    "Parquet": rb"PAR1[\x00-\x1f]",
    "Excel": rb"\xd0\xcf\x11\xe0",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "SPSS": rb"\$FL[23]",
    "SAS": rb"HEADER RECORD\*{7}|\x00{12}\xc2\xea\x81\x60",
    "R": rb"RD[AXB][23]\n|[XB]\n\x00|A\n[23]\n[0-9]{6}\n[0-9]{6}\n",
}
# The options that mean something for each format, beside decimal and thousands.
_OPTIONS = {
    "text": ("encoding", "delimiter", "header"),
    "Excel": ("header", "sheet"),
    "SPSS": ("encoding",),
    "SAS": ("encoding",),
    "R": ("encoding", "sheet"),
}


def open_file(file: File, role: str) -> Reader:
    """The reader for a file or a folder. `role` names it in messages."""
    path = Path(os.path.expanduser(file.path))
    name = f"the {role} ({path.name or path})"
    if not os.fspath(file.path) or not os.path.exists(path):
        listable = os.path.isdir(path.parent) and os.access(path.parent, os.R_OK)
        nearby = os.listdir(path.parent) if listable else []
        raise InputError(
            f"Cannot find the {role}: there is no file {os.fspath(file.path)!r:.200}."
            f"{suggestion(path.name, nearby)}"
        )
    if not (path.is_file() or path.is_dir()):
        raise InputError(f"Cannot read {name} from a pipe or a device. Save it as a file first.")
    kind = "data"
    try:
        kind = _format(path)
        reader = _open(kind, path, name, file, role)
    except (InputError, MemoryError):
        raise
    # Each library has its own exceptions for a damaged file, and some let any through.
    except Exception as error:
        raise InputError(f"Cannot read {name} as {kind}: {error}") from error
    for option in ("encoding", "delimiter", "header", "sheet"):
        if getattr(file, option) is not None and option not in _OPTIONS.get(kind, ()):
            reader.note(f"The {option} option does not apply to {name}, which is {kind}.")
    return reader


def _format(path: Path) -> str:
    if path.is_dir():
        return "Parquet"
    if packing(path) == "zip":
        with zipfile.ZipFile(path) as archive:
            if {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
                return "Excel"
    with open_bytes(path) as content:
        start = content.read(32)
    return next((kind for kind, sign in _SIGNATURES.items() if re.match(sign, start)), "text")


def _open(kind: str, path: Path, name: str, file: File, role: str) -> Reader:
    if kind == "text":
        from bayessae.data.files.delimited import DelimitedReader

        return DelimitedReader(path, name, file, role)
    if kind == "Parquet":
        from bayessae.data.files.parquet import ParquetReader

        return ParquetReader(path, name, file, role)
    if kind == "Excel":
        from bayessae.data.files.excel import ExcelReader

        return ExcelReader(path, name, file, role)
    from bayessae.data.files.statistical import StatisticalReader

    return StatisticalReader(kind, path, name, file, role)
