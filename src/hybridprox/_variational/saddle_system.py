"""Products and linear solves with a saddle operator's Jacobian; see saddle_system.f90."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .. import _core
from .._native.affine_solver import AffineSolver, stored_forms
from .._problem.matrices import scaled
from .._problem.types import Array, Flags, Matrix

#: Above this relative residual, a sparse system needs pivoting.
USABLE = 1e-6


class SaddleSystem:
    """K = D [matrix, rows'; -rows, 0] D, with D = diag(scale). Solves with K plus a diagonal."""

    solver: AffineSolver

    def load(self, matrix: Matrix, rows: Matrix, scale: Array) -> None:
        self._matrix, self._rows = forms = stored_forms(matrix, rows)
        if not hasattr(self, "solver"):
            self.solver = AffineSolver(*forms, False)
        self.solver.load(*forms, None)
        #: The first arguments of the core's routines.
        self.arguments = self.solver.handle, scale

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
            pivoted = self._solve_with_pivoting(diagonal, free != 0, right_side)
            solution, error = (solution, error) if pivoted is None else (pivoted, 0.0)
        return solution if error < 1 else None

    def _solve_with_pivoting(self, diagonal: Array, free: Flags, right_side: Array) -> Array | None:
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
