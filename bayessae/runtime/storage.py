"""Writing files so that a failure leaves what was there whole."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bayessae.errors import InputError

Location = str | os.PathLike[str]


def scratch_name() -> str:
    return f".partial-{uuid.uuid4().hex[:8]}"


@contextmanager
def atomically(path: Location) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and move it into place once it is written."""
    final = Path(path)
    scratch = final.parent / f"{scratch_name()}-{final.name}"
    try:
        final.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(final)
    except OSError as error:
        raise InputError(f"Cannot write {final}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_bytes(path: Location, content: bytes) -> None:
    """Write atomically. Libraries that take a full disk badly make their file in memory first."""
    with atomically(path) as scratch:
        scratch.write_bytes(content)


def write_text(path: Location, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomically(path) as scratch:
        # A file's name may hold bytes that are no text.
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace")
