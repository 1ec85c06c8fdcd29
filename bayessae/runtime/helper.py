"""A second process that loads slow libraries while a command reads files, and then shares its work.

Importing, sampling and writing a workbook hold the interpreter, so a thread would gain nothing.
"""

from __future__ import annotations

import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import TypeVar

Result = TypeVar("Result")
_waiting: list[subprocess.Popen[bytes]] = []


@contextmanager
def standing_by(*modules: str) -> Iterator[None]:
    """Have a helper import these modules, unless they are here already or there is one core."""
    if set(modules) <= sys.modules.keys() or (os.cpu_count() or 1) < 2:
        yield
        return
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, *modules],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
    )
    _waiting.append(process)
    try:
        yield
    finally:
        _waiting.clear()
        process.kill()
        with suppress(OSError):  # What was left unsent cannot be flushed.
            process.communicate()


def is_waiting() -> bool:
    return bool(_waiting)


def call(work: Callable[[], Result], meanwhile: Callable[[], object] = lambda: None) -> Result:
    """Do both, side by side if there is a helper. Work that fails there shows its cause here."""
    if not _waiting:
        meanwhile()
        return work()
    process = _waiting.pop()
    assert process.stdin and process.stdout
    try:
        pickle.dump(work, process.stdin)
        process.stdin.flush()
    except (OSError, TypeError, AttributeError, pickle.PickleError):
        return call(work, meanwhile)
    meanwhile()
    try:
        result: Result = pickle.load(process.stdout)
    except (EOFError, pickle.PickleError):
        return work()
    _waiting.append(process)
    return result


def each(works: list[Callable[[], None]]) -> None:
    """Several works as one, in a module that the helper has loaded."""
    for work in works:
        work()


def _serve(modules: list[str]) -> None:
    """Until it is killed, or its input ends."""
    gc.disable()
    # The answers need the pipe to themselves, whatever a library prints.
    with os.fdopen(os.dup(1), "wb") as answers:
        os.dup2(2, 1)
        for module in modules:
            import_module(module)
        while True:
            pickle.dump(pickle.load(sys.stdin.buffer)(), answers)
            answers.flush()


if __name__ == "__main__":
    _serve(sys.argv[1:])
