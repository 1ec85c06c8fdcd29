"""The one exception and the one warning that users catch, and help for their messages."""

from __future__ import annotations

import difflib
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import IntEnum
from types import FrameType

# Our packages, and those whose wrappers stand between our functions.
_PASSED_OVER = ("bayessae", "frequentist", "comparisons", "contextlib", "functools")
_MOST_JOBS = 1_024


class InputError(ValueError):
    """The data or the arguments cannot be used. The message names the cause and the way out.

    It is a `ValueError`.

    >>> try:
    ...     bayessae.NestedError("income ~ room", survey, area="district")
    ... except bayessae.InputError as error:
    ...     print(error)
    """


class CallError(InputError, TypeError):
    """A call has wrong arguments, or a user's function failed. Programs may catch either base."""


class EstimationWarning(UserWarning):
    """A result was produced, but there is a reason to doubt it. The result's `notes` keep it.

    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=bayessae.EstimationWarning):
    ...     print(fit.predict(census, indicators="gini", replicates=39, simulations=4).notes)
    """


class Rank(IntEnum):
    """How much a warning matters."""

    FAULT = -2  # A fault of the input makes them unusable. It is named before its symptoms.
    UNUSABLE = -1  # The results should be withheld.
    WRONG = 0  # Some results are probably wrong.
    DOUBTFUL = 1
    MINOR = 2  # It is no reason for caution.


class Warned(str):
    """A note that was also given as a warning, so that reports can set it apart.

    Warnings with one `topic` say the same thing, though their figures may differ. `size` is the
    share by which the fault may move the estimates, where that was measured.
    """

    rank = Rank.DOUBTFUL
    topic = ""
    size = 0.0


_said: ContextVar[set[str] | None] = ContextVar("said", default=None)
_muted = ContextVar("muted", default=False)


@contextmanager
def muted() -> Iterator[None]:
    """Give no warning in the steps inside. Their notes are still marked as warnings."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


@contextmanager
def each_once(said: set[str]) -> Iterator[None]:
    """Give no warning whose topic is in `said`, and add the others' to it."""
    token = _said.set(said if _said.get() is None else _said.get())
    try:
        yield
    finally:
        _said.reset(token)


@contextmanager
def blaming(function: str) -> Iterator[None]:
    """Say which of the user's functions failed inside. Its own error stays as the cause."""
    try:
        yield
    except (InputError, Warning, MemoryError):
        raise
    except Exception as error:
        raise CallError(f"{function} failed with {type(error).__name__}: {error}") from error


def warn(message: str, rank: Rank = Rank.DOUBTFUL, topic: str = "", size: float = 0) -> str:
    """Warn at the user's own line of code, and return the message for a result's notes."""
    note = Warned(message)
    note.rank, note.topic, note.size = rank, topic, size
    if _muted.get():
        return note
    if (said := _said.get()) is not None:
        if (topic or message) in said:
            return note
        said.add(topic or message)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _PASSED_OVER:
        frame, level = frame.f_back, level + 1
    warnings.warn(note, EstimationWarning, stacklevel=level)
    return note


def repeat_warnings(notes: Iterable[str]) -> None:
    """Give the warnings among notes that were made while `muted`."""
    for note in notes:
        if isinstance(note, Warned):
            warn(note, note.rank, note.topic, note.size)


def ranked(notes: Iterable[str]) -> list[Warned]:
    """The warnings among these notes, the gravest of each topic, the gravest first."""
    gravest: dict[str, Warned] = {}
    for note in notes:
        if (
            isinstance(note, Warned)
            and note.rank < gravest.setdefault(note.topic or note, note).rank
        ):
            gravest[note.topic or note] = note
    return sorted(gravest.values(), key=lambda note: (note.rank, -note.size))


def listing(items: Iterable[object], most: int = 8) -> str:
    """Name the first few items and count the rest."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def counted(number: float, noun: str) -> str:
    """'1 area', '2 areas'."""
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or nothing when none is near."""
    folded = {str(item).casefold(): item for item in known}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def check_choice(argument: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not one of the choices."""
    if not isinstance(value, str) or value not in choices:
        options = ", ".join(map(repr, choices))
        raise InputError(
            f"{argument} must be one of {options}, not {value!r}.{suggestion(value, choices)}"
        )


def check_count(argument: str, value: object, least: int, most: int | None = None) -> None:
    """Refuse a value that is not a whole number from `least` to `most`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise InputError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and value.__index__() > most:
        raise InputError(
            f"{argument}, at {value:,}, would exceed the limit of {most:,}. Use fewer."
        )


def check_flag(argument: str, value: object) -> None:
    """Refuse anything but True and False, since the text "false" would count as true."""
    if type(value).__name__ != "bool":  # NumPy's has the same name.
        raise InputError(f"{argument} must be True or False, not {value!r}.")


def check_jobs(jobs: int) -> None:
    """Refuse a number of workers that is neither positive nor −1, for all cores."""
    if jobs != -1:
        check_count("jobs", jobs, 1, _MOST_JOBS)


def check_level(level: float) -> None:
    """Refuse a confidence level that is not a fraction."""
    if not (isinstance(level, float) and 0 < level < 1):
        raise InputError(f"level must be a fraction between 0 and 1, such as 0.95, not {level!r}.")
