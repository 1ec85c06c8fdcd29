"""What a command does when it is told to stop."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

# From `kill` or a job scheduler, from a terminal that closes, and from Ctrl-Break on Windows.
_ENDING = [
    getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)
]


class Terminated(SystemExit):
    """It is no KeyboardInterrupt, which nutpie takes as a wish for the draws so far."""


def ending_tidily() -> AbstractContextManager[None]:
    """Let a signal to end unwind the stack, and so remove what was half written."""
    # Under nohup, SIGHUP must stay ignored.
    fatal = [number for number in _ENDING if signal.getsignal(number) == signal.SIG_DFL]

    def terminate(received: int, frame: object) -> None:
        for number in fatal:  # `timeout` signals twice, and the second would cut the tidying short.
            signal.signal(number, signal.SIG_IGN)
        raise Terminated(128 + received)

    return _handling(fatal, terminate)


def uninterrupted() -> AbstractContextManager[None]:
    return _handling([signal.SIGINT, *_ENDING], signal.SIG_IGN)


@contextmanager
def _handling(numbers: Sequence[int], handler: Any) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        numbers = ()
    earlier = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, usual in earlier.items():
            signal.signal(number, usual)
