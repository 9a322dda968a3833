"""Products and linear solves with a saddle operator's Jacobian; see saddle_system.f90."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .. import _core
from .._native.affine_solver import AffineSolver, stored_forms
from .._problem.matrices import densify, scaled
from .._problem.types import Array, Flags, Mask, Matrix

#: Above this relative residual, `solve` pivots; the interior method needs accurate steps.
USABLE = 1e-6
#: Up to this order, a dense LU costs less than handling a sparse matrix in Python.
DENSE_ORDER = 64


class SaddleSystem:
    """K = D [matrix, rows'; -rows, 0] D, with D = diag(scale). Solves with K plus a diagonal."""

    solver: AffineSolver
    _dense: tuple[Array, Array] | None = None

    def load(self, matrix: Matrix, rows: Matrix, scale: Array) -> None:
        is_small = isinstance(matrix, np.ndarray) and sum(rows.shape) <= DENSE_ORDER
        if is_small and self._dense is not None and self._dense[1].shape == rows.shape:
            # The core reads these in place.
            self._dense[0][:], self._dense[1][:] = matrix, densify(rows)
            _core.solver_reload(self.solver.handle)
        elif is_small:
            self._dense = np.array(matrix, order="C"), np.array(densify(rows), order="C")
            self._open(*self._dense, False)
        else:
            self._dense = None
            self._open(*stored_forms(matrix, rows), None)
        #: The first arguments of the core's routines.
        self.arguments = self.solver.handle, scale

    def _open(self, matrix: Matrix, rows: Matrix, symmetric: bool | None) -> None:
        self._matrix, self._rows = matrix, rows
        if hasattr(self, "solver"):
            self.solver.load(matrix, rows, symmetric)
        else:
            self.solver = AffineSolver(matrix, rows, symmetric)

    def times(self, z: Array) -> Array:
        product: Array = _core.saddle_product(*self.arguments, z)
        return product

    def terms(self, z: Array) -> Array:
        """|K| |z|."""
        terms: Array = _core.saddle_terms(*self.arguments, z)
        return terms

    def solve(self, diagonal: Array, free: Flags, right_side: Array) -> Array | None:
        """The solution over the free entries, with zeros elsewhere; None if it is singular."""
        solution, error, status = _core.saddle_solve(*self.arguments, diagonal, free, right_side)
        self.solver.require(status)
        if not error <= USABLE and sparse.issparse(self._matrix):
            pivoted = self.solve_with_pivoting(diagonal, free != 0, right_side)
            solution, error = (solution, error) if pivoted is None else (pivoted, 0.0)
        return solution if error < 1 else None

    def solve_with_pivoting(self, diagonal: Array, free: Mask, right_side: Array) -> Array | None:
        """For a Jacobian that is not monotone."""
        scale, solution = self.arguments[1], np.zeros(diagonal.size)
        whole = sparse.block_array(
            [[self._matrix, self._rows.T], [-self._rows, None]], format="csr"
        )
        reduced = (scaled(whole, scale, scale) + sparse.diags_array(diagonal))[free][:, free]
        try:
            solution[free] = splu(sparse.csc_array(reduced)).solve(right_side[free])
        except RuntimeError:  # a zero pivot
            return None
        return solution if np.isfinite(solution).all() else None
