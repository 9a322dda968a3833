"""Functions given as expressions, with their sparse derivatives; see tape.f90."""

import ctypes
import threading
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .. import _core
from .._problem.types import Array, Indices, Matrix
from .declarations import structure
from .memory import require_room
from .records import address, view_of

TapeRecord = structure("tape_record_t")
#: The most multiplications for one Jacobian or Hessian; each needs an index in memory.
MAX_PRODUCTS = 10**8
#: For each operation of operations.f90 that is not unary: its second derivatives in uu, uv and vv.
_TIMES, _DIVIDE, _POWER, _ATAN2, _SQUARE, _CONSTANT_POWER = 2, 3, 5, 48, 91, 92
_CURVED = (
    [_POWER, _SQUARE, _CONSTANT_POWER, *range(37, 54)],
    [_TIMES, _DIVIDE, _POWER, _ATAN2],
    [_DIVIDE, _POWER, _ATAN2],
)


@dataclass(frozen=True)
class Expressions:
    """Nodes, their operands L w + c, and the node of each function."""

    n: int
    operations: Indices
    operands: Matrix
    constants: Array
    roots: Indices

    def degrees(self) -> Indices:
        """Of each function as a polynomial, or 3 if it is more or none."""
        if not self.roots.size:
            return self.roots
        pattern = self.operands.indptr, self.operands.indices
        return np.asarray(_core.tape_degrees(self.n, self.operations, *pattern)[self.roots])

    def shared(self) -> "Expressions":
        """The same functions, in which nodes that are equal are used as one."""
        L = self.operands
        if not L.nnz:
            return self
        columns = _core.tape_share_nodes(
            self.n, self.operations, L.indptr, L.indices, L.data, self.constants
        )
        operands = sparse.csr_array((L.data, columns, L.indptr), L.shape, copy=True)
        operands.sum_duplicates()
        return replace(self, operands=operands)

    def __getitem__(self, chosen: Any) -> "Expressions":
        """Some of the functions, with only the nodes that they use."""
        n, roots = self.n, self.roots[chosen]
        marks = np.zeros(self.operations.size, np.intc)
        marks[roots] = 1
        if roots.size:
            marks = _core.tape_mark_used(n, self.operands.indptr, self.operands.indices, marks)
        nodes, rows = np.flatnonzero(marks), np.flatnonzero(np.repeat(marks, 2))
        renumbered = np.append(np.arange(n), n - 1 + np.cumsum(marks)).astype(np.intc)
        kept = self.operands[rows]
        operands = sparse.csr_array(
            (kept.data, renumbered[kept.indices], kept.indptr), (rows.size, n + nodes.size)
        )
        roots = renumbered[n + roots] - n
        return Expressions(n, self.operations[nodes], operands, self.constants[rows], roots)


@dataclass(frozen=True)
class _HessianPlan:
    blocks: Indices
    slots: Indices
    #: The entries of one triangle; and for each of the whole matrix, its place there and factor.
    entries: int
    sources: Indices
    factors: Array
    pattern: Matrix


class Tape:
    """Evaluates without the GIL, for one thread at a time. What it returns is the caller's, but
    the matrices share their index arrays."""

    def __init__(self, expressions: Expressions) -> None:
        self._expressions, n, nodes = expressions, expressions.n, expressions.operations.size
        self._roots, self._lock = expressions.roots.astype(np.intc), threading.RLock()
        self._w, self._adjoint = np.zeros((2, n + nodes))
        self._arrays: tuple[Any, ...] = (
            np.ascontiguousarray(expressions.operations, np.intc),
            np.ascontiguousarray(expressions.constants),
            *(np.zeros(count * nodes) for count in (2, 2, 3)),
        )
        op, constant, u, first, second = map(address, self._arrays)
        self._views = [view_of(expressions.operands), view_of(sparse.csr_array((2 * nodes, n)))]
        self._record = TapeRecord(
            *(n, nodes, op, constant, *self._views),
            *(address(self._w), u, first, second, address(self._adjoint)),
        )
        self._handle, self._outputs = ctypes.addressof(self._record), n + expressions.roots

    def __reduce__(self) -> tuple[type, tuple[Expressions]]:
        return Tape, (self._expressions,)

    def values(self, x: Array) -> Array:
        with self._lock:
            _core.tape_values(self._handle, x)
            return self._w.take(self._outputs)

    def gradient(self, x: Array, weights: Array) -> Array:
        """Of the weighted sum of the functions."""
        with self._lock:
            _core.tape_adjoints(self._handle, x, self._roots, weights)
            return self._adjoint[: self._expressions.n].copy()

    def jacobian(self, x: Array) -> Matrix:
        with self._lock:
            (gradients, slots), (pattern, sources) = self._gradient_plan, self._jacobian_plan
            _core.tape_gradients(self._handle, x, slots)
            return _with_values(pattern, gradients.data.take(sources))

    def hessian(self, x: Array, weights: Array) -> Matrix:
        """Both triangles, for the weighted sum of the functions."""
        with self._lock:
            plan = self._hessian_plan
            if not plan.entries:
                return plan.pattern.copy()
            _core.tape_gradients(self._handle, x, self._gradient_plan[1])
            _core.tape_adjoints(self._handle, x, self._roots, weights)
            triangle = _core.tape_hessian(self._handle, plan.blocks, plan.slots, plan.entries)
        return _with_values(plan.pattern, triangle.take(plan.sources) * plan.factors)

    def has_hessian(self) -> bool:
        """Whether that is within the limit on its work."""
        try:
            return self._hessian_plan is not None
        except MemoryError:
            return False

    @cached_property
    def _gradient_plan(self) -> tuple[Matrix, Indices]:
        """G, and the slots of forward mode."""
        n, operands = self._expressions.n, self._expressions.operands
        capacity = 4 * operands.nnz + 1
        while True:
            require_room(16 * capacity, "the derivatives of the expressions")
            starts, columns, slots, products = _core.tape_gradient_pattern(
                n, operands.indptr, operands.indices, capacity
            )
            if products <= capacity:
                break
            if capacity >= MAX_PRODUCTS:
                raise _too_many("Jacobian")
            capacity = min(4 * capacity, MAX_PRODUCTS)
        arrays = np.zeros(starts[-1]), columns[: starts[-1]].copy(), starts
        gradients = sparse.csr_array(arrays, (starts.size - 1, n))
        self._record.gradients = self._views[1] = view_of(gradients)
        return gradients, slots[:products].copy()

    @cached_property
    def _jacobian_plan(self) -> tuple[Matrix, Indices]:
        places = _with_values(self._gradient_plan[0], np.arange(self._gradient_plan[0].nnz))
        pattern = places[2 * self._roots]
        pattern.sort_indices()
        return pattern, pattern.data

    @cached_property
    def _hessian_plan(self) -> _HessianPlan:
        n, gradients = self._expressions.n, self._gradient_plan[0]
        a, b = np.diff(gradients.indptr).astype(np.int64).reshape(-1, 2).T
        is_curved = np.array([np.isin(self._expressions.operations, ops) for ops in _CURVED])
        counts = (np.array([a * (a + 1) // 2, a * b, b * (b + 1) // 2]) * is_curved).T
        nodes, kinds = np.nonzero(counts)
        ends = np.cumsum(np.append(0.0, counts[nodes, kinds]))
        if ends[-1] > MAX_PRODUCTS:
            raise _too_many("Hessian")
        require_room(int(48 * ends[-1]), "the Hessian of the expressions")
        blocks = np.array([nodes + 1, kinds + 1, ends[:-1]], np.intc, order="F")
        places = np.empty(0, np.int64)
        if nodes.size:
            pattern = gradients.indptr, gradients.indices
            places = _core.tape_hessian_products(n, *pattern, blocks, int(ends[-1]))
        places, slots = np.unique(places, return_inverse=True)
        rows, columns = np.divmod(places, max(n, 1))
        lower = sparse.csr_array((np.arange(1, places.size + 1), (rows, columns)), (n, n))
        whole = sparse.csr_array(lower.maximum(lower.T))
        sources = whole.data - 1
        factors = np.where(rows == columns, 2.0, 1.0)[sources]
        slots = (slots + 1).astype(np.intc)
        return _HessianPlan(blocks, slots, places.size, sources, factors, whole.astype(float))


def _with_values(pattern: Matrix, values: Any) -> Matrix:
    """Much faster than SciPy's constructor, or `copy.copy`."""
    matrix = object.__new__(type(pattern))
    matrix.__dict__.update(pattern.__dict__, data=values)
    return matrix


def _too_many(what: str) -> MemoryError:
    return MemoryError(f"the {what} would take over {MAX_PRODUCTS:.0e} multiplications")
