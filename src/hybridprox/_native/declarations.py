"""The core's types and enumerations, as the build has read them from the Fortran.

A ctypes structure is made from its declaration. A class whose members Python code spells out is
checked against it on import.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from .._declarations import ENUMERATIONS, TYPES

_Class = TypeVar("_Class", bound=type)
_KINDS = {
    "c_bool": ctypes.c_bool,
    "c_int": ctypes.c_int,
    "c_int64_t": ctypes.c_int64,
    "dp": ctypes.c_double,
    "c_ptr": ctypes.c_void_p,
    "c_funptr": ctypes.c_void_p,
}


@cache
def structure(name: str) -> Any:
    """The ctypes class of a `bind(c)` type."""
    fields = [(field, _KINDS.get(kind) or structure(kind)) for field, kind in TYPES[name]]
    return type(name, (ctypes.Structure,), {"_fields_": fields})


def flat_fields(name: str, prefix: str = "") -> list[tuple[str, Any]]:
    """The scalars of a type, in order. Those of a nested type are named `outer.inner`."""
    fields = []
    for field, kind in TYPES[name]:
        if kind in _KINDS:
            fields.append((prefix + field, _KINDS[kind]))
        else:
            fields += flat_fields(kind, f"{prefix}{field}.")
    return fields


def enumeration(first: str) -> dict[str, int]:
    """The enumeration that begins with this name."""
    (found,) = (values for values in ENUMERATIONS if next(iter(values)) == first)
    return found


def mirrors_enumeration(first: str, affix: str = "") -> Callable[[_Class], _Class]:
    """Checks a class's upper-case members against that enumeration, less the `affix`."""

    def check(given: _Class) -> _Class:
        members = getattr(given, "__members__", vars(given))
        found = {name: value for name, value in members.items() if name.isupper()}
        expected = {name.replace(affix, "").upper(): n for name, n in enumeration(first).items()}
        _require_equal(given, found, expected)
        return given

    return check


def mirrors_reals(name: str) -> Callable[[_Class], _Class]:
    """Checks a named tuple against a type that crosses the boundary as an array of reals."""

    def check(given: _Class) -> _Class:
        _require_equal(given, [(field, "dp") for field in vars(given)["_fields"]], TYPES[name])
        return given

    return check


def _require_equal(given: type, found: object, expected: object) -> None:
    if found != expected:
        raise ImportError(
            f"{given.__name__} has {found}, but the compiled core has {expected}. Build again."
        )
