"""The SHA-256 sums by which `run.json` identifies a run's files."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from threading import Event

from bayessae.data.files.folders import expand

_BLOCK = 1 << 22


def expanded(paths: Sequence[Path | None]) -> list[Path]:
    return [path for given in filter(None, paths) for path in expand(given, "input")]


def checksums(*paths: Path | None, abandoned: Event | None = None) -> dict[str, str]:
    """Of each file, and of each file in a folder."""
    found = {}
    for path in expanded(paths):
        for file in sorted(p for p in path.rglob("*") if p.is_file()) if path.is_dir() else [path]:
            digest = hashlib.sha256()
            with file.open("rb") as content:
                while block := content.read(_BLOCK):
                    if abandoned is not None and abandoned.is_set():
                        raise CancelledError
                    digest.update(block)
            found[str(file)] = digest.hexdigest()
    return found


@contextmanager
def summing_meanwhile(*paths: Path | None) -> Iterator[Callable[[], dict[str, str]]]:
    """Gives a function that waits for the sums. An error or Ctrl-C does not wait for them."""
    abandoned = Event()
    with ThreadPoolExecutor(1) as aside:
        try:
            yield aside.submit(checksums, *paths, abandoned=abandoned).result
        finally:
            abandoned.set()
