"""Turns what users pass, and what their functions return, into float64 arrays."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .. import _core
from .._declarations import ENUMERATIONS
from .types import Array, Matrix

FLOAT = np.dtype(np.float64)
#: A limit of this size or more is infinite, as in affine_solver.f90.
INFINITE_LIMIT = 1e20
#: See patterns.f90.
(_PATTERNS,) = (values for values in ENUMERATIONS if "canonical" in values)
_CANONICAL, _BROKEN = _PATTERNS["canonical"], _PATTERNS["broken"]


def as_real(name: str, value: Any) -> Array:
    """`value` as a float64 array, which may share memory with it."""
    try:
        array = np.asarray(value)
        if array.dtype is FLOAT:
            return array
        if array.dtype.kind in "biuf" or (array.dtype.kind == "O" and None not in array.flat):
            return array.astype(FLOAT)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers: {error}") from None
    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex; pass its real and imaginary parts as real numbers")
    raise TypeError(f"{name} must be an array of real numbers, not {type(value).__name__}")


def require_finite(name: str, values: Array) -> None:
    if not np.isfinite(values).all():
        raise ValueError(f"{name} contains NaN or infinity; every entry must be finite")


def as_vector(name: str, value: Any, size: int | None = None) -> Array:
    """A finite one-dimensional copy of `value`. It may be empty only if `size` is 0."""
    vector = np.array(as_real(name, value), ndmin=1)
    if vector.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, but has shape {vector.shape}")
    if size is None and vector.size == 0:
        raise ValueError(f"{name} is empty; it needs one entry for each variable")
    if size is not None and vector.size != size:
        raise ValueError(f"{name} must have length {size}, but has length {vector.size}")
    require_finite(name, vector)
    return vector


def as_sizes(name: str, value: Any, size: int) -> Array:
    """A positive number for each of `size` variables, from that many or from one."""
    array = as_real(name, value)
    sizes = as_vector(name, np.full(size, array.item()) if array.size == 1 else array, size)
    if not (sizes > 0).all():
        raise ValueError(f"{name} must be positive, but entry {sizes.argmin()} is {sizes.min():g}")
    return sizes


def returned_vector(name: str, value: Any, size: int) -> Array:
    """What a user's function returned, with `size` entries. The caller must copy it."""
    if type(value) is np.ndarray and value.dtype is FLOAT and value.shape == (size,):
        return value
    vector = as_real(f"the result of {name}", value.toarray() if sparse.issparse(value) else value)
    if vector.size != size or max(vector.shape, default=1) < size:
        raise ValueError(f"{name} must return {size} value(s), but returned shape {vector.shape}")
    return vector.reshape(size)


def returned_matrix(name: str, value: Any, shape: tuple[int, int]) -> Matrix:
    """What a user's function returned: dense, CSR or an operator. The caller must copy it."""
    if type(value) is np.ndarray and value.dtype is FLOAT and value.shape == shape:
        return value
    if sparse.issparse(value):
        matrix = as_csr(f"the result of {name}", value)
    elif isinstance(value, LinearOperator):
        matrix = value
    else:
        matrix = as_real(f"the result of {name}", value)
        if matrix.ndim < 2 and matrix.size == max(shape) and min(shape) == 1:
            matrix = matrix.reshape(shape)
    if matrix.shape != shape:
        raise ValueError(f"{name} must return shape {shape}, but returned shape {matrix.shape}")
    return matrix


def as_csr(name: str, value: Matrix) -> Matrix:
    """A sparse matrix in canonical CSR form, leaving `value` as it is."""
    if value.dtype.kind == "c":
        raise TypeError(f"{name} is complex; it must be real")
    if value.ndim == 1:
        value = value.reshape(1, -1)
    if value.format == "csc":
        _is_canonical(name, value, *value.shape[::-1])
    matrix = value if value.format == "csr" else value.tocsr()
    is_canonical = _is_canonical(name, matrix, *matrix.shape)
    is_exact = matrix.dtype is FLOAT and matrix.data.size == matrix.indices.size == matrix.nnz
    if is_canonical and is_exact and type(matrix) is sparse.csr_array:
        return matrix
    parts = matrix.data, matrix.indices, matrix.indptr
    matrix = sparse.csr_array(parts, matrix.shape, FLOAT, copy=not is_canonical)
    matrix.sum_duplicates()
    return matrix


def _is_canonical(name: str, matrix: Matrix, lines: int, width: int) -> bool:
    """SciPy checks no index unless asked, and its own flag outlives a change to the arrays."""
    is_whole = matrix.indptr.size == lines + 1 and matrix.data.size >= matrix.indptr[-1]
    found = _core.examine_pattern(matrix.indptr, matrix.indices, width) if is_whole else _BROKEN
    if found == _BROKEN:
        raise ValueError(
            f"{name} is a damaged sparse matrix: its indices or indptr do not fit its shape "
            f"{matrix.shape}. They must count from 0"
        )
    return bool(found == _CANONICAL)


def as_matrix(name: str, value: Any, columns: int, rows: int | None = None) -> Matrix:
    """A finite dense or CSR matrix of the given size, which may share memory with `value`."""
    if sparse.issparse(value):
        matrix = as_csr(name, value)
        require_finite(name, matrix.data)
    else:
        matrix = np.atleast_2d(as_real(name, value))
        require_finite(name, matrix)
    if matrix.ndim != 2 or matrix.shape[1] != columns or rows not in (None, matrix.shape[0]):
        wanted = f"{columns} columns" if rows is None else f"shape {(rows, columns)}"
        raise ValueError(f"{name} must have {wanted} to match the variables, not {matrix.shape}")
    return matrix


def as_limit(name: str, value: Any, none: float) -> Array:
    """`value` as a float64 array, with `none` in place of None."""
    if type(value) is not np.ndarray or value.dtype.kind == "O":
        try:
            value = np.asarray(value)
        except ValueError as error:
            raise TypeError(f"{name} must be an array of real numbers: {error}") from None
        if value.dtype.kind == "O":
            value = np.where(np.equal(value, np.array(None)), none, value)
    return as_real(name, value)


def with_infinities(limits: Array) -> Array:
    """A copy in which 1e20 and the like, by which other solvers mean infinity, are infinite."""
    return np.where(abs(limits) >= INFINITE_LIMIT, np.copysign(np.inf, limits), limits)


def as_limits(name: str, lower: Any, upper: Any, size: int) -> tuple[Array, Array]:
    """Copies of lower and upper limits, broadcast to `size`. Infinity means no limit."""
    limits = np.empty((2, size))
    for side, (label, value) in enumerate((("lower", lower), ("upper", upper))):
        array = as_limit(f"the {label} limit of {name}", value, (-np.inf, np.inf)[side])
        if array.ndim > 1 or array.size not in (1, size):
            raise ValueError(
                f"{name} must have 1 or {size} {label} limits, but has shape {array.shape}"
            )
        limits[side] = array
    low, high = limits[0], limits[1]
    valid = (low <= high) & (low < INFINITE_LIMIT) & (high > -INFINITE_LIMIT)
    if not valid.all():
        i = int(np.argmin(valid))
        cause = "is above" if low[i] > high[i] else "leaves no number below"
        if np.isnan(limits[:, i]).any():
            raise ValueError(f"{name} has a NaN limit at index {i}; use infinity for no limit")
        hint = (
            "" if low[i] > high[i] else f"; a limit of size {INFINITE_LIMIT:g} or more is infinite"
        )
        raise ValueError(
            f"{name}, index {i}: the lower limit {low[i]:g} {cause} the upper limit {high[i]:g}"
            + hint
        )
    low[low <= -INFINITE_LIMIT], high[high >= INFINITE_LIMIT] = -np.inf, np.inf
    return low, high


def require_callable(name: str, value: object) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be callable, not {type(value).__name__}")


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(map(repr, choices))}")


def require_between(
    name: str, value: Any, low: float = 0, high: float = math.inf, *, closed: bool = False
) -> None:
    """Requires low < value < high, or low <= value < high if `closed`."""
    if type(value) is not float and (isinstance(value, bool) or not isinstance(value, Real)):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}")
    number = float(value)
    if not (low < number < high or (closed and number == low)):
        interval = f"{'[' if closed else '('}{low:g}, {high:g})"
        raise ValueError(f"{name} must lie in {interval}, but is {value}")


def require_count(name: str, value: Any, least: int = 1) -> None:
    """Requires a whole number; as in SciPy, it may be written 1e4."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole:
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}")


def require_flag(name: str, value: object) -> None:
    if not isinstance(value, int | np.bool_ | np.integer):
        raise TypeError(f"{name} must be True or False, not {value!r}")
