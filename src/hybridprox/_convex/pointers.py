"""The addresses of a user's compiled functions and of their data."""

import ctypes
import re
from typing import Any

import numpy as np
from scipy import LowLevelCallable

from .._native.records import address

#: The C types of the arguments of each function.
OBJECTIVE = ("int", "double *", "double *", "double *", "void *")
ROWS = ("int", *OBJECTIVE)

_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_capsule_context = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object)(
    ("PyCapsule_GetContext", ctypes.pythonapi)
)


def function_address(name: str, function: Any, arguments: tuple[str, ...]) -> int:
    if isinstance(function, LowLevelCallable):
        _check_signature(name, function.signature, arguments)
        function = _capsule_pointer(_capsule(function), function.signature.encode())
    function = getattr(function, "ctypes", function)  # a numba.cfunc
    if isinstance(function, ctypes._CFuncPtr):  # type: ignore[attr-defined]
        declared = function.argtypes
        if declared is not None and len(declared) != len(arguments):
            raise TypeError(
                f"{name} takes {len(declared)} arguments, but must take {len(arguments)}; "
                "see the signatures in help(CompiledProblem)"
            )
        function = ctypes.cast(function, ctypes.c_void_p)
    if isinstance(function, ctypes.c_void_p):
        function = function.value or 0
    if isinstance(function, bool) or not isinstance(function, int | np.integer):
        raise TypeError(
            f"{name} must be a numba.cfunc, a ctypes function, a scipy.LowLevelCallable or an "
            f"address, not {type(function).__name__}; Python functions go straight to `minimize`"
        )
    if function <= 0:
        raise ValueError(f"{name} is a null pointer")
    return int(function)


def shared_data_address(data: Any, functions: list[Any]) -> int | None:
    """The one pointer that all the functions get: `data`, or the `user_data` of any of them."""
    given = {_capsule_context(_capsule(f)) for f in functions if isinstance(f, LowLevelCallable)}
    given = (given | {_data_address(data)}) - {None, 0}
    if len(given) > 1:
        raise ValueError(
            "both functions get the same data, but `data` and the `user_data` of a "
            "LowLevelCallable give different pointers; put all the data in one structure"
        )
    return given.pop() if given else None


def _capsule(function: Any) -> Any:
    """Its name is the signature and its context the user's data, whatever it was made from."""
    return next(iter(function))


def _check_signature(name: str, signature: str, arguments: tuple[str, ...]) -> None:
    """A `void *` on either side matches any pointer."""
    patterns = {"int": r"int(32_t)?", "double *": r"(double|void)\*", "void *": r"\w+\*+"}
    expected = rf"void\({','.join(patterns[argument] for argument in arguments)}\)"
    if not re.fullmatch(expected, re.sub(r"\bconst\b|\s", "", signature)):
        raise TypeError(
            f"{name} has the signature '{signature}', but must have "
            f"'void ({', '.join(arguments)})'; see help(CompiledProblem)"
        )


def _data_address(data: Any) -> int | None:
    if data is None or isinstance(data, int):
        return data
    if isinstance(data, np.ndarray):
        if not data.flags.c_contiguous:
            raise ValueError("data must be C-contiguous; use numpy.ascontiguousarray")
        return address(data)
    if isinstance(data, ctypes.c_void_p | ctypes._Pointer):
        return ctypes.cast(data, ctypes.c_void_p).value
    try:
        return ctypes.addressof(data)
    except TypeError:
        raise TypeError(
            f"data must be an array, a ctypes object or an address, not {type(data).__name__}"
        ) from None
