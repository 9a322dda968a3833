"""`solve_qp`: for a quadratic program, the model of the Newton step is the subproblem itself."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import lapack
from scipy.optimize import LinearConstraint

from .._base import checks, matrices
from .._base.host import Handlers
from .._base.monitor import Callback, Monitor
from .._base.native import address, view_of
from .._base.options import read_method, read_tol
from .._base.region import Region, listed
from .._base.result import Result
from .._base.scaling import equilibrate
from .._base.symmetric import SymmetricSolver
from .._base.types import Array, Matrix
from .batch import Batch
from .methods import METHODS
from .options import ConvexOptions
from .program import Program
from .records import Inner
from .solve import Task, solve

#: Asymmetry that counts as rounding, relative to the largest entry of P.
ASYMMETRY = 1e-9
#: Negative curvature that counts as rounding: that of data with six digits, relative to the
#: sum of a row, and that of arithmetic, relative to the largest entry.
DATA_ROUNDING, ARITHMETIC_ROUNDING = 1e-5, 1e-13
#: A ray is flat if its curvature is at most this part of the terms that sum to it.
FLAT = 1e-14
#: Factorisations are dense if the data fill at least this part of their matrices.
DENSE_SHARE = 0.25


def solve_qp(
    P: Any,
    q: Any,
    *,
    bounds: Any = None,
    constraints: Any = (),
    x0: Any = None,
    y0: Any = None,
    method: str | None = "hybrid",
    tol: float | None = 1e-6,
    callback: Callback | None = None,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Minimise x'P x / 2 + q'x subject to bounds and linear constraints.

    Parameters
    ----------
    P
        Symmetric and positive semidefinite, dense or sparse, with both triangles; None for an LP.
    bounds, constraints
        As for `minimize`, with `LinearConstraint` only. Without bounds, variables are free.
    x0, y0
        A warm start, such as the `x` and `y` of a similar problem.
    method, tol, callback
        As for `minimize`.
    options
        `maxiter`, `time_limit`, `disp`, `c`, `sigma`, `criterion`, `adaptive` and `scale`.

    Returns
    -------
    Result
        With multipliers such that P x + q + A'y + z = 0, or with a `certificate`.
    """
    settings = ConvexOptions.read(options)
    method = read_method(method, METHODS)
    METHODS[method].criterion(settings.criterion)
    warm = x0 is not None or y0 is not None
    task = Task(method, read_tol(tol), settings, Monitor(settings, callback), warm=warm)
    cost = checks.as_vector("q", q)
    hessian = read_hessian(P, cost.size)
    rows = listed(constraints)
    for index, constraint in enumerate(rows):
        if not isinstance(constraint, LinearConstraint):
            raise TypeError(
                f"constraints[{index}] must be a LinearConstraint, "
                f"not {type(constraint).__name__}; for functions, use `minimize`"
            )
    start = np.zeros(cost.size) if x0 is None else checks.as_vector("x0", x0, cost.size)
    region = Region(bounds, rows, start)
    y = region.read_multipliers(y0)
    program = QuadraticProgram(hessian, cost, region, settings.scale)
    (result,) = solve(program, task, region.start[None], y[None])
    del result["nfev"], result["njev"]
    return task.monitor.finish(result)


def read_hessian(value: Any, n: int) -> Matrix:
    if value is None:
        return sparse.csr_array((n, n))
    matrix = checks.as_matrix("P", value, n, n)
    if sparse.issparse(matrix):
        transposed = matrix.T.tocsr()
        same = np.array_equal(matrix.indices, transposed.indices)
        skew = matrix.data - transposed.data if same else (matrix - transposed).data
        entries = matrix.data
    else:
        skew, entries = matrix - matrix.T, matrix
    if skew.any():
        if abs(skew).max() > ASYMMETRY * abs(entries).max():
            raise ValueError(
                "P is not symmetric. Pass the whole matrix: from one triangle T, "
                "that is T + T.T less the diagonal of T"
            )
        matrix = checks.as_matrix("P", (matrix + matrix.T) / 2, n)
    if entries.any() and not _is_semidefinite(matrix, float(abs(entries).max())):
        raise ValueError("P is not positive semidefinite, so the problem is not convex")
    return matrix


def _is_semidefinite(matrix: Matrix, largest: float) -> bool:
    sums = abs(matrix) @ np.ones(matrix.shape[0])
    shift = DATA_ROUNDING * sums + ARITHMETIC_ROUNDING * largest
    if (2 * matrix.diagonal() + shift >= sums).all():  # Gershgorin
        return True
    if _is_dense(matrix):
        return bool(
            lapack.dpotrf(matrices.densify(matrix) + np.diag(shift), overwrite_a=True)[1] == 0
        )
    try:
        factors = qdldl.Solver(
            sparse.csc_matrix(matrices.sparsify(matrix) + sparse.diags_array(shift))
        )
    except RuntimeError:  # a zero pivot
        return False
    return bool((factors.factors()[1] > 0).all())


def _is_dense(matrix: Matrix) -> bool:
    rows, columns = matrix.shape
    return bool(matrices.count_entries(matrix) >= DENSE_SHARE * rows * columns)


class QuadraticProgram(Program):
    stall_hint = " The problem may be nearly infeasible, or its data may span too many orders."

    def __init__(self, hessian: Matrix, q: Array, region: Region, scaled: bool = True) -> None:
        n, m = region.n, region.m
        filled = matrices.count_entries(hessian) + matrices.count_entries(region.linear)
        is_sparse = filled < DENSE_SHARE * n * (n + m)
        convert = matrices.sparsify if is_sparse else np.asarray
        self.hessian, self.q = hessian if sparse.issparse(hessian) else convert(hessian), q
        linear = region.linear if sparse.issparse(region.linear) else convert(region.linear)
        x = region.start
        self._scaling = equilibrate(self.hessian, linear, self.hessian @ x + q, linear @ x, region)
        super().__init__(
            region, Inner.CONSTANT, linear, self._scaling.variables if scaled else None
        )
        self.sparse = is_sparse
        self._hessian_view = self.record.hessian = view_of(self.hessian)
        self.record.q, self.record.length = address(q), self._scaling.length

    def connect(self, batch: Batch) -> Handlers:
        batch.progress["curvature"] = 1 / self._scaling.weight
        return SymmetricSolver(self.record.host).handlers() if self.sparse else {}

    def value(self, x: Array) -> float:
        return float(x @ (self.hessian @ x / 2 + self.q))

    def without_objective(self) -> Program:
        n = self.region.n
        return QuadraticProgram(sparse.csr_array((n, n)), np.zeros(n), self.region)

    def keeps_falling(self, x: Array, d: Array) -> bool:
        """P d = 0 and q'd < 0, beyond what the errors in d could explain."""
        bend, terms = self.hessian @ d, abs(self.hessian) @ abs(d)
        is_flat = abs(d @ bend) <= FLAT * (terms @ abs(d))
        return bool(is_flat and self.q @ d < -1e-7 * (abs(self.q) @ abs(d)))

    def blame(self, batch: Batch, start: int) -> str:
        return "The objective, which overflowed,"
