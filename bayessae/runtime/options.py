"""Options that are declared once, as the fields of a dataclass, and offered in several places.

`takes` adds them to a function's signature and docstring, a study's methods inherit them, and the
command line makes a flag of each. Declarations import nothing heavy, so that `--help` is quick.
"""

from __future__ import annotations

import functools
import inspect
import textwrap
from collections.abc import Callable, Collection, Mapping
from dataclasses import Field, field, fields
from typing import Any, TypeVar

from bayessae.errors import CallError, check_choice, suggestion

Group = TypeVar("Group", bound="Options")
Function = TypeVar("Function", bound=Callable[..., Any])


def option(default: Any, text: str, *, choices: Collection[str] = ()) -> Any:
    """A field with its help text, which must make sense both in Python and beside a flag."""
    if choices:
        text = f"{text} One of {', '.join(choices)}."
    return field(default=default, metadata={"help": text, "choices": choices})


class Options:
    """The base of a group of options. A subclass is a frozen dataclass of `option` fields."""

    def __post_init__(self) -> None:
        """Subclasses add their own checks."""

    def check_choices(self, group: type) -> None:
        """Refuse a value of `group`'s options that is not among its choices."""
        for one in fields(group):
            if one.metadata["choices"]:
                check_choice(one.name, getattr(self, one.name), one.metadata["choices"])

    @classmethod
    def among(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """Those of the `given` keywords that belong to this group."""
        return {name: given[name] for name in declared(cls) if name in given}

    @classmethod
    def of(cls: type[Group], given: Mapping[str, Any]) -> Group:
        """The group with its values from `given`, or its defaults, checked."""
        return cls(**cls.among(given))


def declared(*groups: Any) -> dict[str, Field[Any]]:
    """The fields of these groups, by name."""
    return {one.name: one for group in groups for one in fields(group)}


def takes(*groups: type[Options]) -> Callable[[Function], Function]:
    """Let a function's `**options` be the options of these groups, and nothing else."""

    def decorate(function: Function) -> Function:
        signature, options = inspect.signature(function), declared(*groups)
        *own, _ = signature.parameters.values()
        added = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=one.default)
            for name, one in options.items()
        ]
        signature = signature.replace(parameters=[*own, *added])

        @functools.wraps(function)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            for name in keywords.keys() - signature.parameters.keys():
                raise CallError(
                    f"{function.__qualname__}() got an unexpected keyword argument {name!r}."
                    f"{suggestion(name, signature.parameters)}"
                )
            return function(*arguments, **keywords)

        described = (
            textwrap.fill(f"{name}: {one.metadata['help']}", 92, subsequent_indent="    ")
            for name, one in options.items()
        )
        checked.__doc__ = "\n".join([inspect.getdoc(function) or "", "", *described])
        checked.__signature__ = signature  # type: ignore[attr-defined]
        return checked  # type: ignore[return-value]

    return decorate
