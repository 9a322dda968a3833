"""The data of a quadratic program: reading them, and reading changes to them."""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint

from .. import _core
from .._native.affine_solver import AffineSolver, stored_forms
from .._problem import checks, matrices
from .._problem.region import Region, listed
from .._problem.types import Array, Matrix

#: Asymmetry that counts as rounding, relative to the entries or to their diagonal.
ASYMMETRY = 1e-7
#: The parts of `vectors`, in order.
NAMES = ("q", "lb", "row_lb", "ub", "row_ub")


class QPData:
    """P and A as the engine stores them, and its `vectors`."""

    def __init__(self, P: Any, q: Any, bounds: Any, constraints: Any, copy: bool) -> None:
        cost, rows = checks.as_vector("q", q), listed(constraints)
        for index, constraint in enumerate(rows):
            if not isinstance(constraint, LinearConstraint):
                raise TypeError(
                    f"constraints[{index}] must be a LinearConstraint, "
                    f"not {type(constraint).__name__}; for functions, use `minimize`"
                )
        region = Region(bounds, rows, cost)
        self.n, self.m = n, m = region.n, region.m
        hessian, matrix = None if P is None else checks.as_matrix("P", P, n, n), region.linear
        if copy:
            hessian, matrix = None if hessian is None else hessian.copy(), matrix.copy()
        #: For P and A: the matrix as first given if that was sparse or absent, whose pattern stays.
        self._patterns = [
            None if isinstance(given, np.ndarray) else given for given in (hessian, matrix)
        ]
        self._is_linear = hessian is None
        self.P, self.A = stored_forms(hessian, matrix)
        self.vectors = np.concatenate(
            (cost, region.lower, region.row_lower, region.upper, region.row_upper)
        )
        ends = (0, n, 2 * n, 2 * n + m, 3 * n + m, 3 * n + 2 * m)
        self._parts = [(slice(ends[k], ends[k + 1]), (ends[k + 1] - ends[k],)) for k in range(5)]

    def read_start(self, x0: Any, y0: Any) -> Array:
        x = np.zeros(self.n) if x0 is None else checks.as_vector("x0", x0, self.n)
        y = np.zeros(self.m) if y0 is None else checks.as_vector("y0", y0, self.m)
        return np.concatenate((x, y))

    def revised(self, *given: Any) -> Array:
        """New `vectors`, with those of NAMES that are given."""
        vectors = self.vectors.copy()
        for k, value in enumerate(given):
            if value is not None:
                part, shape = self._parts[k]
                if not (
                    type(value) is np.ndarray
                    and value.dtype is checks.FLOAT
                    and value.shape == shape
                ):
                    value = self._read(k, value, 1)
                vectors[part] = value
        if _core.first_invalid(self.n, self.m, vectors) >= 0:
            self._explain(vectors, "")
        return vectors

    def stacked(self, *given: Any) -> Array:
        """A row of `vectors` for each problem."""
        arrays = {k: self._read(k, value, 2) for k, value in enumerate(given) if value is not None}
        counts = {NAMES[k]: len(array) for k, array in arrays.items() if array.ndim == 2}
        if not counts:
            raise ValueError(
                f"at least one of {', '.join(NAMES)} must be two-dimensional, with a row for each "
                "problem; for one problem, use `update` and `solve`"
            )
        if len(set(counts.values())) > 1:
            raise ValueError(f"each argument needs a row for each problem, but they have {counts}")
        vectors = np.tile(self.vectors, (max(counts.values()), 1))
        for k, array in arrays.items():
            vectors[:, self._parts[k][0]] = array
        if (first := _core.first_invalid(self.n, self.m, vectors.ravel())) >= 0:
            self._explain(vectors[first], f" of problem {first}")
        return vectors

    def _read(self, k: int, value: Any, most_axes: int) -> Array:
        name, (size,) = NAMES[k], self._parts[k][1]
        if k == 0:
            array = np.atleast_1d(checks.as_real(name, value))
        else:
            array = checks.as_limit(name, value, -math.inf if name.endswith("lb") else math.inf)
        if array.ndim > most_axes or array.shape[-1:] not in ((size,), ()):
            each = " for each problem" * (most_axes > 1)
            raise ValueError(f"{name} must have length {size}{each}, but has shape {array.shape}")
        return array

    def _explain(self, vectors: Array, which: str) -> None:
        q, lb, row_lb, ub, row_ub = (vectors[part] for part, _ in self._parts)
        checks.require_finite(f"q{which}", q)
        checks.as_limits(f"lb and ub{which}", lb, ub, self.n)
        checks.as_limits(f"row_lb and row_ub{which}", row_lb, row_ub, self.m)

    def revised_matrices(self, P: Any, A: Any) -> tuple[Matrix, Matrix]:
        """In the present forms. None keeps a matrix."""
        if P is not None and self._is_linear:
            raise ValueError(
                "P cannot be updated: it was None, so its pattern is empty. Make a new QPSolver"
            )
        return (
            self.P if P is None else self._conformed("P", P, self.P, self._patterns[0]),
            self.A if A is None else self._conformed("A", A, self.A, self._patterns[1]),
        )

    def _conformed(self, name: str, value: Any, stored: Matrix, pattern: Matrix) -> Matrix:
        matrix = checks.as_matrix(name, value, self.n, stored.shape[0]).copy()
        if pattern is not None:
            matrix = _on_pattern(name, matrices.sparsify(matrix), pattern)
        return matrices.sparsify(matrix) if sparse.issparse(stored) else matrices.densify(matrix)

    def state(self) -> dict[str, Any]:
        """Arguments that give these data again, with their patterns."""
        state: dict[str, Any] = {
            name: self.vectors[part].copy()
            for name, (part, _) in zip(NAMES, self._parts, strict=True)
        }
        for name, stored, pattern in zip("PA", (self.P, self.A), self._patterns, strict=True):
            if name == "P" and self._is_linear:
                state[name] = None
            elif pattern is None:
                state[name] = matrices.densify(stored)
            else:
                state[name] = _on_pattern(name, matrices.sparsify(stored), pattern, strict=False)
        return state


def _on_pattern(name: str, matrix: Matrix, pattern: Matrix, strict: bool = True) -> Matrix:
    """The same matrix with the pattern's entries, so that the ordering still applies."""
    if np.array_equal(matrix.indptr, pattern.indptr) and np.array_equal(
        matrix.indices, pattern.indices
    ):
        return matrix
    given, allowed = (
        np.repeat(np.arange(a.shape[0]), np.diff(a.indptr)) * a.shape[1] + a.indices
        for a in (matrix, pattern)
    )
    inside = np.isin(given, allowed)
    if (outside := given[~inside & (matrix.data != 0)]).size:
        if not strict:
            return matrix
        raise ValueError(
            f"{name} has an entry at {divmod(int(outside[0]), matrix.shape[1])}, outside the "
            "pattern that it was set up with. Store an explicit zero there at first, or make a "
            "new QPSolver"
        )
    values = np.zeros(allowed.size)
    values[np.searchsorted(allowed, given[inside])] = matrix.data[inside]
    return sparse.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)


def require_convex(solver: AffineSolver, P: Matrix, A: Matrix, seconds: float = math.inf) -> Matrix:
    """Checks the P that the solver holds. Returns it, made exactly symmetric."""
    skew, semidefinite = solver.examine_matrix(seconds)
    if skew > ASYMMETRY and abs(P - P.T).max() > 1e-9 * abs(P).max():
        raise ValueError(
            "P is not symmetric. Pass the whole matrix: from one triangle T, "
            "that is T + T.T less the diagonal of T"
        )
    if skew:
        P = checks.as_matrix("P", (P + P.T) / 2, P.shape[0])
        solver.load(P, A, True)
        _, semidefinite = solver.examine_matrix(seconds)
    if not semidefinite:
        raise ValueError("P is not positive semidefinite, so the problem is not convex")
    return P
