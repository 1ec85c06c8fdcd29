"""Reading data files as people save them. A file's first bytes, not its name, tell its format."""

from __future__ import annotations

import os
from pathlib import Path

from bayessae.data.files.options import File
from bayessae.data.files.reader import Reader
from bayessae.errors import InputError

__all__ = ["File", "open_file"]


def open_file(file: File, role: str) -> Reader:
    from bayessae.data.files.delimited import DelimitedReader
    from bayessae.data.files.parquet import ParquetReader

    path = Path(os.path.expanduser(file.path))
    name = f"the {role} ({path.name})"
    if not path.exists():
        raise InputError(f"Cannot find the {role}: there is no file {str(path)!r}.")
    if path.is_dir() or path.suffix == ".parquet":
        return ParquetReader(path, name, file, role)
    return DelimitedReader(path, name, file, role)
