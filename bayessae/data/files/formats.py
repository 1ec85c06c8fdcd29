"""Choosing a file's reader. Its first bytes, not its name, tell its format."""

from __future__ import annotations

import re
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayessae.data.files import folders
from bayessae.data.files.encoding import open_bytes, packing
from bayessae.data.files.missing_codes import WithoutCodes
from bayessae.data.files.options import File
from bayessae.data.files.parts import PartsReader, check_distinct
from bayessae.data.files.reader import Reader
from bayessae.errors import InputError, listing

_SIGNATURES = {
    "Parquet": rb"PAR1[\x00-\x1f]",
    "Excel": rb"\xd0\xcf\x11\xe0",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "SPSS": rb"\$FL[23]",
    "SAS": rb"HEADER RECORD\*{7}|\x00{12}\xc2\xea\x81\x60",
    "R": rb"RD[AXB][23]\n|[XB]\n\x00|A\n[23]\n[0-9]{6}\n[0-9]{6}\n",
}
_WORKBOOK = {"[Content_Types].xml", "content.xml"}
# The options that mean something for each format, beside decimal and thousands.
_OPTIONS = {
    "text": ("encoding", "delimiter", "header"),
    "Excel": ("header", "sheet"),
    "Stata": ("encoding",),
    "SPSS": ("encoding",),
    "SAS": ("encoding",),
    "R": ("encoding", "sheet"),
}


def open_file(file: File, role: str) -> Reader:
    """The reader for a file, or for the parts of a table. `role` names it in messages."""
    paths = [path for given in file.paths for path in folders.expand(given, role)]
    title = listing((Path(given).name or given for given in file.paths), 2)
    reader = _open_all(paths, f"the {role} ({title})", file, role)
    return WithoutCodes(reader, file.missing_codes) if file.missing_codes else reader


def _open_all(paths: list[Path], name: str, file: File, role: str) -> Reader:
    if not all(path.is_file() or path.is_dir() for path in paths):
        raise InputError(f"Cannot read {name} from a pipe or a device. Save it as a file first.")
    with _reading(name, "data"):
        if len(paths) > 1 or paths[0].is_dir():
            return _open_parts(paths, name, file, role)
        if not _is_archive_of_parts(paths[0]):
            return _open_one(paths[0], name, file, role)
        scratch = tempfile.mkdtemp()
        try:
            with zipfile.ZipFile(paths[0]) as archive:
                archive.extractall(scratch, folders.members(archive))
            reader = _open_parts([Path(scratch)], name, file, role)
        except BaseException:
            shutil.rmtree(scratch, ignore_errors=True)
            raise
        weakref.finalize(reader, shutil.rmtree, scratch, ignore_errors=True)
        return reader


@contextmanager
def _reading(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    # Each library has its own exceptions for a damaged file, and some let any through.
    except Exception as error:
        raise InputError(f"Cannot read {name} as {kind}: {error}") from error


def _open_parts(given: list[Path], name: str, file: File, role: str) -> Reader:
    """In a folder with Parquet files, only those count. In any other, all but its paperwork."""
    found = [path for one in given if one.is_dir() for path in folders.files_below(one)]
    parquet = [path for path in found if path.suffix == ".parquet" or _starts_as_parquet(path)]
    kept = parquet or [path for path in found if not folders.is_paperwork(path)]
    paths = [*(path for path in given if path.is_file()), *kept]
    if not paths:
        raise InputError(f"There are no data files in the folder given as {name}.")
    reader: Reader
    if parquet == paths or all(map(_starts_as_parquet, paths)):
        from bayessae.data.files.parquet import ParquetReader

        folders.refuse_logged_tables(paths, name)
        base = given[0] if given[0].is_dir() and not given[1:] else None
        with _reading(name, "Parquet"):
            reader = ParquetReader(paths, base, name, file, role)
    else:
        check_distinct(paths, name)
        unique = len({path.name for path in paths}) == len(paths)
        titles = {path.name if unique else str(path): path for path in paths}
        parts = {k: _open_one(path, f"{k} in {name}", file, role) for k, path in titles.items()}
        reader = PartsReader(parts, name, file, role)
    if left := sorted(set(found) - set(kept)):
        tell = reader.note if all(map(folders.is_paperwork, left)) else reader.warn
        what = "Parquet" if parquet else "data"
        tell(f"Files in {name} that are not {what} were left out: {listing(p.name for p in left)}.")
    return reader


def _open_one(path: Path, name: str, file: File, role: str) -> Reader:
    kind = _format(path)
    with _reading(name, kind):
        reader = _open(kind, path, name, file, role)
    for option in ("encoding", "delimiter", "header", "sheet"):
        if getattr(file, option) is not None and option not in _OPTIONS.get(kind, ()):
            reader.note(f"The {option} option does not apply to {name}, which is {kind}.")
    return reader


def _starts_as_parquet(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(4) == b"PAR1"


def _is_archive_of_parts(path: Path) -> bool:
    if packing(path) != "zip":
        return False
    with zipfile.ZipFile(path) as archive:
        return len(folders.members(archive)) > 1 and not _WORKBOOK & set(archive.namelist())


def _format(path: Path) -> str:
    if packing(path) == "zip":
        with zipfile.ZipFile(path) as archive:
            if _WORKBOOK & set(archive.namelist()):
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

        return ParquetReader([path], None, name, file, role)
    if kind == "Excel":
        from bayessae.data.files.excel import ExcelReader

        return ExcelReader(path, name, file, role)
    from bayessae.data.files.statistical import StatisticalReader

    return StatisticalReader(kind, path, name, file, role)
