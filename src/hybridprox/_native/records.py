"""The records that every solver shares with the core, and the pointers that they carry."""

import ctypes
import os
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from .. import _core
from .._problem.types import Matrix
from .declarations import structure


def address(array: np.ndarray[Any, Any]) -> int:
    return array.ctypes.data


class MatrixView(structure("matrix_t")):  # type: ignore[misc]
    """Keep the object that `view_of` returns for as long as a copy is in use."""

    arrays: tuple[np.ndarray[Any, Any], ...]


def view_of(matrix: Matrix) -> MatrixView:
    """A view of a dense or CSR matrix, which is copied only if its layout requires it."""
    if isinstance(matrix, np.ndarray):
        values = np.ascontiguousarray(matrix)
        view = MatrixView(*matrix.shape, None, None, address(values))
        view.arrays = (values,)
        return view
    if matrix.indptr[-1] > np.iinfo(np.intc).max:
        raise MemoryError("a sparse matrix may have at most 2**31 - 1 entries")
    arrays = (
        np.ascontiguousarray(matrix.indptr, np.intc),
        np.ascontiguousarray(matrix.indices, np.intc),
        np.ascontiguousarray(matrix.data),
    )
    view = MatrixView(*matrix.shape, *map(address, arrays))
    view.arrays = arrays
    return view


def array_at(pointer: int, size: int, kind: Any = ctypes.c_double) -> np.ndarray[Any, Any]:
    """A NumPy view of memory that the core owns."""
    return np.frombuffer((kind * size).from_address(pointer), kind)


class Closer:
    """Closes a handle of the core when it is dropped.

    No Python code runs then, since a Ctrl-C that arrived during a finalizer would be swallowed.
    """

    __slots__ = ("__del__",)

    def __init__(self, close: Callable[[int], None], handle: int) -> None:
        self.__del__ = partial(close, handle)


#: A `host_t`, which is always a field of another record.
HostRecord: TypeAlias = Any


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_core.release_threads)
