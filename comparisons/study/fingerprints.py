"""All that a user's function reads, as checksums, so that a changed setting stops a resumption."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import inspect
import os
import site
import sysconfig
from collections.abc import Mapping
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

_OURS = ("bayessae", "frequentist", "comparisons", "builtins")
_LIBRARIES = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())


def fingerprints(function: Any) -> dict[str, str]:
    """By the name under which the function finds each thing."""
    if isinstance(function, FunctionType):
        found = _read_by(function) if _is_users(function) else {}
    else:
        found = {"its settings": function}
    return {name: _checksum(value, (id(function),)) for name, value in found.items()}


def _is_users(thing: Any) -> bool:
    """Libraries are known by name: their caches change as they run."""
    module = thing if isinstance(thing, ModuleType) else inspect.getmodule(thing)
    if module is None or module.__name__ == "__main__":
        return True
    path = getattr(module, "__file__", None)
    ours = module.__name__.split(".")[0] in _OURS
    return path is not None and not ours and not path.startswith(_LIBRARIES)


def _names(code: CodeType) -> set[str]:
    inner = (_names(one) for one in code.co_consts if isinstance(one, CodeType))
    return set(code.co_names).union(*inner)


def _read_by(function: FunctionType) -> dict[str, Any]:
    """The globals that its code names, its closure and its defaults."""
    names, found = _names(function.__code__), dict[str, Any]()
    scope = {name: value for name, value in function.__globals__.items() if name in names}
    for name, value in (scope | dict(inspect.getclosurevars(function).nonlocals)).items():
        if not isinstance(value, ModuleType):
            found[name] = value
        elif _is_users(value):
            found |= {f"{name}.{key}": item for key, item in vars(value).items() if key in names}
    if function.__defaults__ or function.__kwdefaults__:
        found["its defaults"] = (function.__defaults__, function.__kwdefaults__)
    return found


def _checksum(value: Any, above: tuple[int, ...]) -> str:
    """`above` holds the things that contain this one, so that a cycle ends."""
    if id(value) in above:
        return "itself"
    parts = _parts(value)
    if not isinstance(parts, str):
        sums = [_checksum(part, (*above, id(value))) for part in parts]
        parts = "".join(sorted(sums) if isinstance(value, set | frozenset) else sums)
    return hashlib.sha256(parts.encode(errors="replace")).hexdigest()[:16]


def _parts(value: Any) -> str | list[Any]:
    """Text that stands for the value, or the things that it is made of."""
    match value:
        case None | str() | bytes() | int() | float() | complex() | range() | os.PathLike():
            return repr(value)
        case np.ndarray() | np.generic():
            return repr(value.tolist())
        case pd.DataFrame() | pd.Series() | pd.Index():
            return pd.DataFrame(value).to_csv()
        case Mapping():
            return sorted(value.items(), key=lambda item: str(item[0]))
        case list() | tuple() | set() | frozenset():
            return list(value)
        case functools.partial():
            return [value.func, value.args, value.keywords]
        case FunctionType() if _is_users(value):
            return [_source(value), _read_by(value)]
        case type() if _is_users(value):
            own = {
                name: item
                for name, item in vars(value).items()
                if name[:1] != "_" or callable(item)
            }
            return [own, value.__bases__]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if hasattr(value, "__qualname__"):
        return str(value.__qualname__)
    if dataclasses.is_dataclass(value):
        public = (f.name for f in dataclasses.fields(value) if f.name[0] != "_")
        return [type(value), {name: getattr(value, name) for name in public}]
    if isinstance(value, SimpleNamespace) or _is_users(type(value)):
        return [type(value), getattr(value, "__dict__", None)]
    return type(value).__qualname__


def _source(function: FunctionType) -> str:
    try:
        return inspect.getsource(function).strip()
    except OSError:
        code = function.__code__
        return repr((code.co_code, [c for c in code.co_consts if not isinstance(c, CodeType)]))
