"""Factorises the quasi-definite systems that the core assembles."""

import ctypes
from collections.abc import Callable

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import lapack

from .host import Handlers, Request
from .native import HostRecord, array_at
from .types import Array, Matrix

#: A system with at least this part of its triangle filled, and this many rows, goes to LAPACK.
DENSE_SHARE, DENSE_SIZE = 0.15, 100


class SymmetricSolver:
    """Answers the core's FACTOR and SOLVE. The ordering is kept while the pattern stays."""

    def __init__(self, host: HostRecord) -> None:
        self._host = host
        self._matrix: Matrix = None
        self._ldl: qdldl.Solver | None = None
        self._solve: Callable[[Array], Array] = np.copy
        self._size = 0

    def handlers(self) -> Handlers:
        return {Request.FACTOR: self.factor, Request.SOLVE: self.solve}

    def factor(self) -> None:
        view = self._host.matrix
        self._size = size = view.rows
        starts = array_at(view.starts, size + 1, ctypes.c_int)
        indices = array_at(view.indices, int(starts[-1]), ctypes.c_int)
        values = array_at(view.values, indices.size)
        # The lower triangle by rows is the upper triangle by columns.
        matrix = self._matrix
        if (
            matrix is not None
            and np.array_equal(matrix.indptr, starts)
            and np.array_equal(matrix.indices, indices)
        ):
            matrix.data[:] = values
        else:
            self._matrix = sparse.csc_matrix((values, indices, starts), (size, size), copy=True)
            self._ldl = None
        dense = size >= DENSE_SIZE and indices.size >= DENSE_SHARE * size**2 / 2
        self._host.answer = self._factor_densely() if dense else self._factor_sparsely()

    def solve(self) -> None:
        right = array_at(self._host.output, self._size)
        right[:] = self._solve(right)

    def _factor_sparsely(self) -> bool:
        try:
            if self._ldl is None:
                self._ldl = qdldl.Solver(self._matrix, upper=True)
            else:
                self._ldl.update(self._matrix, upper=True)
        except (RuntimeError, ValueError):  # a zero pivot
            return False
        self._solve = self._ldl.solve
        return True

    def _factor_densely(self) -> bool:
        work = int(lapack.dsytrf_lwork(self._size)[0])
        factors, pivots, info = lapack.dsytrf(self._matrix.toarray(), lwork=work, overwrite_a=True)
        self._solve = lambda right: lapack.dsytrs(factors, pivots, right)[0]
        return bool(info == 0)
