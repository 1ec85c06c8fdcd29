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
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any, TypeVar

Result = TypeVar("Result")


class _Helper:
    """Works go to the process one at a time, through a thread, so that the caller need not wait."""

    def __init__(self, modules: tuple[str, ...]) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, *modules],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        )
        self._courier = ThreadPoolExecutor(1)

    def send(self, message: bytes) -> Future[Any]:
        return self._courier.submit(self._exchange, message)

    def _exchange(self, message: bytes) -> Any:
        assert self._process.stdin and self._process.stdout
        self._process.stdin.write(message)
        self._process.stdin.flush()
        return pickle.load(self._process.stdout)

    def stop(self) -> None:
        self._process.kill()
        self._courier.shutdown(cancel_futures=True)
        with suppress(OSError):  # What was left unsent cannot be flushed.
            self._process.communicate()


_waiting: list[_Helper] = []


@contextmanager
def standing_by(*modules: str) -> Iterator[None]:
    """Have a helper import these modules, unless they are here already or there is one core."""
    if set(modules) <= sys.modules.keys() or (os.cpu_count() or 1) < 2:
        yield
        return
    _waiting.append(_Helper(modules))
    try:
        yield
    finally:
        dismiss()


def dismiss() -> None:
    """End any helper, whatever it is doing."""
    while _waiting:
        _waiting.pop().stop()


def is_waiting() -> bool:
    return bool(_waiting)


def start(work: Callable[[], Result]) -> Callable[[], Result]:
    """Hand work to the helper, and return a function that waits for its result.

    Without a helper, that function does the work. It also does after a failure in the helper, so
    that the cause shows here.
    """
    if not _waiting:
        return work
    try:
        answer: Future[Result] = _waiting[-1].send(pickle.dumps(work))
    except (TypeError, AttributeError, pickle.PickleError):
        return work

    def finish() -> Result:
        with suppress(OSError, EOFError, pickle.PickleError):
            return answer.result()
        return work()

    return finish


def _serve(modules: list[str]) -> None:
    """Until it is killed, or its input ends."""
    gc.disable()
    # PyMC and xarray load these if they are installed, which takes a second. We need neither.
    sys.modules.update(dict.fromkeys(("dask", "zarr")))  # type: ignore[arg-type]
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
