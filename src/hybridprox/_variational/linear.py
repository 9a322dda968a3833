"""The linear systems of Newton's method on a saddle operator, in the engine's terms."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._base.engine import Session, stored_forms
from .._base.matrices import scaled
from .._base.types import Array, Mask, Matrix

#: Above this relative residual, a sparse system needs pivoting.
USABLE = 1e-6


class SaddleSystem:
    """K = [top, rows'; -rows, 0] between equal diagonal scalings; solves with K + a diagonal."""

    session: Session

    def load(self, top: Matrix, rows: Matrix, scale: Array) -> None:
        self.n = n = top.shape[0]
        top, rows = stored_forms(top, rows)
        self.top, self.rows = scaled(top, scale[:n], scale[:n]), scaled(rows, scale[n:], scale[:n])
        self._transposed = self.rows.T
        if not hasattr(self, "session"):
            self.session = Session(self.top, self.rows, False)
        self.session.load(self.top, self.rows, False)
        if self.session.is_symmetric():
            self.session.load(self.top, self.rows, True)

    def times(self, z: Array) -> Array:
        x, y = z[: self.n], z[self.n :]
        return np.concatenate((self.top @ x + self._transposed @ y, -(self.rows @ x)))

    def terms(self, z: Array) -> Array:
        """|K| |z|."""
        x, y, rows = abs(z[: self.n]), abs(z[self.n :]), abs(self.rows)
        return np.concatenate((abs(self.top) @ x + rows.T @ y, rows @ x))

    def solve(self, diagonal: Array, free: Mask, right_side: Array) -> Array | None:
        """The solution over the free entries, with zeros elsewhere; None if it is singular."""
        signed = np.concatenate((right_side[: self.n], -right_side[self.n :]))
        solution, error = self.session.solve_linear(diagonal, free, signed)
        if not error <= USABLE and sparse.issparse(self.top):
            pivoted = self._solve_with_pivoting(diagonal, free, right_side)
            solution, error = (solution, error) if pivoted is None else (pivoted, 0.0)
        return solution if error < 1 else None

    def _solve_with_pivoting(self, diagonal: Array, free: Mask, right_side: Array) -> Array | None:
        """For a Jacobian that is not monotone."""
        whole = sparse.block_array([[self.top, self._transposed], [-self.rows, None]], format="csr")
        matrix, solution = (whole + sparse.diags_array(diagonal))[free][:, free], 0 * diagonal
        try:
            solution[free] = splu(sparse.csc_array(matrix)).solve(right_side[free])
        except RuntimeError:  # a zero pivot
            return None
        return solution if np.isfinite(solution).all() else None
