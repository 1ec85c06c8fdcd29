"""Which files make up a table that is given as a list, a folder, a pattern or a zip archive."""

from __future__ import annotations

import glob
import os
import re
import zipfile
from pathlib import Path

from pyarrow import fs

from bayessae.errors import InputError, suggestion

_PAPERWORK = re.compile(
    r"^(read_?me|licen[cs]e|thumbs\.db|desktop\.ini|~\$)"
    r"|\.(md|pdf|docx?|rtf|html?|json|xml|ya?ml|log|do|sps|r|py|png|jpe?g|crc|md5|sha256)$",
    re.IGNORECASE,
)
_LOGS = {"Delta Lake": "_delta_log", "Hudi": ".hoodie", "Iceberg": "metadata/*.metadata.json"}


def expand(given: str | os.PathLike[str], role: str) -> list[Path]:
    """The path itself, or what it matches as a pattern."""
    path = Path(os.path.expanduser(given))
    if os.fspath(given) and os.path.exists(path):
        return [path]
    if matches := sorted(glob.glob(str(path), recursive=True)) if glob.has_magic(str(path)) else []:
        return list(map(Path, matches))
    listable = os.path.isdir(path.parent) and os.access(path.parent, os.R_OK)
    raise InputError(
        f"Cannot find the {role}: there is no file {os.fspath(given)!r:.200}."
        f"{suggestion(path.name, os.listdir(path.parent) if listable else [])}"
    )


def files_below(folder: Path) -> list[Path]:
    """Without writers' bookkeeping, which has names such as _SUCCESS and .part.crc."""
    entries = fs.LocalFileSystem().get_file_info(fs.FileSelector(str(folder), recursive=True))
    paths = sorted(Path(entry.path) for entry in entries if entry.is_file)
    return [path for path in paths if not _is_hidden(path.relative_to(folder).parts)]


def _is_hidden(steps: tuple[str, ...]) -> bool:
    return any(step[0] in "._" and "=" not in step for step in steps)


def is_paperwork(path: Path) -> bool:
    return bool(_PAPERWORK.search(path.name))


def members(archive: zipfile.ZipFile) -> list[str]:
    """Its files, without the hidden twin that macOS adds for each."""
    return [name for name in archive.namelist() if not re.search(r"^__MACOSX|(^|/)\._|/$", name)]


def refuse_logged_tables(paths: list[Path], name: str) -> None:
    """These formats keep replaced rows in old files, and only their logs say which."""
    folders = {
        folder for parent in {p.parent for p in paths} for folder in parent.resolve().parents
    }
    for folder in sorted(folders | {path.parent for path in paths}):
        for kind, log in _LOGS.items():
            if glob.glob(log, root_dir=folder, include_hidden=True):
                raise InputError(
                    f"{name[0].upper()}{name[1:]} is stored as a {kind} table, whose files also "
                    "hold rows that were replaced or deleted. Read it with that format's own "
                    "library, and pass the DataFrame or export it to plain Parquet."
                )
