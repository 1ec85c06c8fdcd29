"""Refusing the arguments that a kind of model does not take, in words that say where they go."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from inspect import signature
from typing import Any

from bayessae.errors import CallError, listing, suggestion


def checked_constructor(
    construct: Callable[..., None], kinds: Mapping[str, Callable[..., Any]]
) -> Callable[..., None]:
    """`kinds` are all the models by name, of which another may take a keyword."""
    expected = signature(construct)

    @functools.wraps(construct)
    def checked(*arguments: Any, **keywords: Any) -> None:
        try:
            expected.bind(*arguments, **keywords)
        except TypeError as error:
            kind, known = type(arguments[0]).__name__, list(expected.parameters)[1:]
            unknown = next((name for name in keywords if name not in known), None)
            fault = f"{kind} cannot be built: {error}."
            if unknown is not None:
                takers = [name for name in kinds if unknown in signature(kinds[name]).parameters]
                hint = f" It is for {listing(takers)}." if takers else suggestion(unknown, known)
                fault = f"{kind} got an unexpected keyword argument {unknown!r}.{hint}"
            raise CallError(f"{fault} {kind} takes {listing(known, 20)}.") from None
        construct(*arguments, **keywords)

    return checked
