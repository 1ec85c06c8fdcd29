"""A place for the caches of ArviZ and PyTensor, which cannot be imported without one."""

from __future__ import annotations

import atexit
import os
import shutil
import tempfile


def provide_caches() -> None:
    """Where the home folder cannot be written to, lend them a folder until the process ends."""
    home = os.path.expanduser("~")
    if _writable(home):
        return
    folder = tempfile.mkdtemp(prefix="bayessae-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    if not _writable(os.environ.get("XDG_CACHE_HOME", home)):
        os.environ["XDG_CACHE_HOME"] = folder
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    if "compiledir" not in flags:
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={folder}".lstrip(",")


def _writable(folder: str) -> bool:
    return os.path.isdir(folder) and os.access(folder, os.W_OK)
