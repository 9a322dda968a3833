"""The linear systems of Newton's method on a saddle operator."""

from collections.abc import Callable

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from .._base.matrices import count_entries, densify, sparsify
from .._base.types import Array, Indices, Mask, Matrix

#: A system goes to LAPACK if it has at most this many rows, or this part of it is filled.
DENSE_SIZE, DENSE_SHARE = 150, 0.1
#: Relative residuals: at which refinement ends, and above which pivoting is needed.
REFINED, USABLE = 1e-10, 1e-6
Solve = Callable[[Array], Array]


class SaddleSystem:
    """K = [top, rows'; -rows, 0] between two diagonal scalings, and solves with K + a diagonal.

    For a monotone `top` and a positive diagonal no pivot vanishes, so sparse systems first go
    without pivoting, which keeps the fill low: to LDL' if `top` is symmetric, else to LU.
    """

    def __init__(self) -> None:
        self.matrix: Matrix = None
        self._pattern: tuple[Indices, Indices] | None = None
        self._ldl: qdldl.Solver | None = None

    def load(self, top: Matrix, rows: Matrix, left: Array, right: Array) -> None:
        n, size = top.shape[0], len(left)
        self._sign = np.where(np.arange(size) < n, 1.0, -1.0)
        self.dense = (
            size <= DENSE_SIZE
            or count_entries(top) + 2 * count_entries(rows) >= DENSE_SHARE * size**2
        )
        if self.dense:
            self.matrix = np.zeros((size, size))
            self.matrix[:n, :n], self.matrix[n:, :n] = densify(top), -densify(rows)
            self.matrix[:n, n:] = -self.matrix[n:, :n].T
            self.matrix *= left[:, None]
            self.matrix *= right
        else:
            self._load_sparse(sparsify(top), sparsify(rows), left, right)
        self.magnitudes = abs(self.matrix)

    def _load_sparse(self, top: Matrix, rows: Matrix, left: Array, right: Array) -> None:
        (m, n), size = rows.shape, len(left)
        a, b, all_ = top.tocoo(), rows.tocoo(), np.arange(size, dtype=top.indices.dtype)
        i = np.concatenate([a.row, b.col, b.row + n, all_])
        j = np.concatenate([a.col, b.row + n, b.col, all_])
        values = np.concatenate([a.data, b.data, -b.data, np.zeros(n + m)]) * left[i] * right[j]
        self.matrix = matrix = sparse.csr_array((values, (i, j)), (size, size))
        self._rows = np.repeat(all_, np.diff(matrix.indptr))
        self._symmetric = abs(top - top.T).max() <= 1e-14 * abs(top).max()
        # The lower triangle by rows is the upper triangle by columns.
        self._lower = lower = np.flatnonzero(matrix.indices <= self._rows)
        pattern = np.searchsorted(lower, matrix.indptr), matrix.indices[lower]
        if self._pattern is None or not all(map(np.array_equal, pattern, self._pattern)):
            self._pattern, self._ldl = pattern, None

    def solve(self, diagonal: Array, free: Mask, right_side: Array) -> Array | None:
        """The solution over the free entries, with zeros elsewhere; None if it is singular."""
        right_side = right_side * free
        if not free.any():
            return right_side
        if self.dense:
            solution = self._solve_densely(diagonal, free, right_side)
            return solution if solution is not None and np.isfinite(solution).all() else None
        factorise = self._factor_ldl if self._symmetric else self._factor_lu
        solution, error = self._refine(factorise(diagonal, free), diagonal, free, right_side)
        if error <= USABLE:
            return solution
        solution, error = self._refine(
            self._factor_lu(diagonal, free, True), diagonal, free, right_side
        )
        return solution if error < 1 else None

    def _solve_densely(self, diagonal: Array, free: Mask, right_side: Array) -> Array | None:
        kept = np.flatnonzero(free)
        whole = len(kept) == len(free)
        matrix = self.matrix.copy() if whole else self.matrix[kept].take(kept, axis=1)
        matrix.flat[:: len(kept) + 1] += diagonal[kept]
        # LAPACK sees the transpose, which saves a copy.
        factors, pivots, info = lapack.dgetrf(matrix.T, overwrite_a=True)
        if info:
            return None
        solution = np.zeros(len(free))
        solution[kept] = lapack.dgetrs(factors, pivots, right_side[kept], trans=1)[0]
        return solution

    def _factor_ldl(self, diagonal: Array, free: Mask) -> Solve | None:
        assert self._pattern is not None
        starts, indices = self._pattern
        values = self.matrix.data[self._lower] * (self._sign * free)[self._rows[self._lower]]
        values *= free[indices]
        values[starts[1:] - 1] += self._sign * np.where(free, diagonal, 1)
        triangle = sparse.csc_matrix((values, indices, starts), self.matrix.shape)
        try:
            if self._ldl is None:
                self._ldl = qdldl.Solver(triangle, upper=True)
            else:
                self._ldl.update(triangle, upper=True)
        except (RuntimeError, ValueError):  # a zero pivot
            return None
        ldl = self._ldl
        return lambda right_side: ldl.solve(self._sign * right_side)

    def _factor_lu(self, diagonal: Array, free: Mask, pivot: bool = False) -> Solve | None:
        kept = np.flatnonzero(free)
        matrix = self.matrix if len(kept) == len(free) else self.matrix[kept][:, kept]
        matrix = sparse.csc_array(matrix + sparse.diags_array(diagonal[kept]))
        try:
            if pivot:
                factors = splu(matrix)
            else:
                factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError:  # a zero pivot
            return None

        def solve(right_side: Array) -> Array:
            solution = np.zeros(len(free))
            solution[kept] = factors.solve(right_side[kept])
            return solution

        return solve

    def _refine(
        self, solve: Solve | None, diagonal: Array, free: Mask, right_side: Array
    ) -> tuple[Array, float]:
        """The solution after iterative refinement, and its relative residual."""
        solution, residual, error = np.zeros(len(free)), right_side, 1.0
        size = float(abs(right_side).max())
        while solve is not None and size and error > REFINED:
            candidate = solution + solve(residual)
            if not np.isfinite(candidate).all():
                break
            residual = (right_side - self.matrix @ candidate - diagonal * candidate) * free
            if not abs(residual).max() < error * size / 2:
                break
            solution, error = candidate, float(abs(residual).max()) / size
        return solution, error if size else 0.0
