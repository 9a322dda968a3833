"""`solve_qp` as a solver for CVXPY's continuous LPs and QPs.

Call `problem.solve(solver=HybridProx())`.
Further keywords are `tol` and the options of `solve_qp`. CVXPY takes the keyword `method` itself,
so that goes to the constructor: `HybridProx(method="proximal")`.
"""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint

try:
    import cvxpy.settings as keys
    from cvxpy.error import SolverError
    from cvxpy.reductions.solution import Solution, failure_solution
    from cvxpy.reductions.solvers import utilities
    from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver
except ImportError as error:
    raise ImportError("hybridprox.cvxpy needs CVXPY: pip install cvxpy") from error

from ._convex.methods import METHODS
from ._convex.quadratic import QPSolver
from ._problem.checks import INFINITE_LIMIT
from ._problem.options import read_method, read_tol
from ._problem.types import Array, Matrix
from ._result import Result, Status, make_result

__all__ = ["HybridProx"]

_STATUSES = {
    Status.SOLVED: keys.OPTIMAL,
    Status.INFEASIBLE: keys.INFEASIBLE,
    Status.UNBOUNDED: keys.UNBOUNDED,
    Status.ITERATION_LIMIT: keys.USER_LIMIT,
    Status.TIME_LIMIT: keys.USER_LIMIT,
}
#: A stall is "optimal_inaccurate" if its point would pass at this multiple of tol, or at this tol.
INACCURATE_FACTOR, INACCURATE_TOL = 100, 1e-4


class _TrustingSolver(QPSolver):
    """CVXPY has found P convex by tolerances of its own, or the user has vouched for it."""

    def _checked(self, P: Matrix, A: Matrix, seconds: float = math.inf) -> Matrix:
        return P


def _symmetric_part(P: Matrix) -> Matrix:
    """With any stored zeros, so that the pattern does not change with a Parameter."""
    entries = sparse.coo_array(P)
    where = np.append(entries.row, entries.col), np.append(entries.col, entries.row)
    return sparse.csc_array((np.tile(entries.data / 2, 2), where), P.shape)


def _unattainable_row(row_lb: Array, row_ub: Array) -> Result | None:
    """CVXPY lets a row be at most minus infinity, or -1e20, which is the same here. `solve_qp`
    would take that for bad input."""
    weights = 1.0 * (row_ub <= -INFINITE_LIMIT) - 1.0 * (row_lb >= INFINITE_LIMIT)
    return make_result(Status.INFEASIBLE, certificate=weights, nit=0) if weights.any() else None


@dataclass
class _Kept:
    """A problem's solver, with the settings and the matrices (P, A, F) that it was last given."""

    solver: QPSolver
    settings: dict[str, Any]
    matrices: list[Any]
    last: Result | None = None

    def has_patterns_of(self, matrices: list[Any]) -> bool:
        return all(
            np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices)
            for a, b in zip(self.matrices, matrices, strict=True)
        )

    def update(self, matrices: list[Any], **vectors: Any) -> None:
        P, A, F = (
            not np.array_equal(a.data, b.data) for a, b in zip(self.matrices, matrices, strict=True)
        )
        rows = sparse.vstack(matrices[1:]) if A or F else None
        self.solver.update(P=matrices[0] if P else None, A=rows, **vectors)
        self.matrices = matrices


def _status_of(result: Result, tol: float) -> str:
    """Raises on a failure, since the error that CVXPY would raise has no room for our message."""
    if result.status in _STATUSES:
        return str(_STATUSES[result.status])
    largest = max(result.residuals.values())
    is_near = largest <= max(INACCURATE_FACTOR * tol, INACCURATE_TOL) and largest < 0.5
    if result.status == Status.STALLED and is_near:
        return str(keys.OPTIMAL_INACCURATE)
    residuals = ", ".join(f"{name} {value:.1e}" for name, value in result.residuals.items())
    raise SolverError(
        f"Solver 'HYBRIDPROX' failed, with the residuals {residuals}. {result.message}"
    )


class HybridProx(QpSolver):  # type: ignore[misc]
    """For `problem.solve(solver=HybridProx())`. `solver_stats.extra_stats` is the `Result`."""

    # BOUNDED_VARIABLES stays unset: for solvers that set it, CVXPY 1.9.4 infers wrong bounds on its
    # own variables. Bounds then come as rows, which presolve turns back into bounds.
    _method = "hybrid"  # for subclasses with a constructor of their own

    def __init__(self, method: str | None = "hybrid") -> None:
        super().__init__()
        self._method = read_method(method, METHODS)

    def __eq__(self, other: object) -> bool:
        """CVXPY compiles a model again whenever its solver differs from the last."""
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(self.name())

    def name(self) -> str:
        return "HYBRIDPROX"

    def import_solver(self) -> None:
        """It is imported already."""

    def cite(self, data: Any) -> str:
        return "@misc{hybridprox, title = {hybridprox: inexact hybrid proximal methods}}"

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> tuple[Result, str, int, float]:
        began, cache = time.perf_counter(), {} if solver_cache is None else solver_cache
        settings = {"disp": verbose, "method": self._method, **solver_opts}
        settings.pop("use_quad_obj", None)  # CVXPY's own
        rows = [sparse.csc_array(data[key], copy=True) for key in (keys.A, keys.F)]
        matrices = [_symmetric_part(data[keys.P]), *rows]
        q, b, g = data[keys.Q], data[keys.B], data[keys.G]
        row_lb, row_ub = np.append(b, np.full(g.size, -np.inf)), np.append(b, g)
        if (refused := _unattainable_row(row_lb, row_ub)) is not None:
            return refused, keys.INFEASIBLE, b.size, 0.0
        kept, start = cache.get(self.name()), {}
        if kept and kept.settings == settings and kept.has_patterns_of(matrices):
            kept.update(matrices, q=q, row_lb=row_lb, row_ub=row_ub)
        else:
            last = kept.last if kept and warm_start else None
            if last is not None and (last.x.size, last.y.size) == (q.size, row_ub.size):
                start = {"x0": last.x, "y0": last.y}
            options = settings.copy()
            solver = _TrustingSolver(
                matrices[0],
                q,
                constraints=LinearConstraint(sparse.vstack(rows), row_lb, row_ub),
                method=options.pop("method"),
                tol=options.pop("tol", None),
                options=options,
            )
            kept = cache[self.name()] = _Kept(solver, settings, matrices)
        result = kept.solver.solve(warm=warm_start, **start)
        kept.last = result if result.success else kept.last
        status = _status_of(result, read_tol(settings.get("tol")))
        return result, status, b.size, time.perf_counter() - began

    def invert(self, solution: tuple[Result, str, int, float], inverse_data: Any) -> Any:
        result, status, equalities, seconds = solution
        stats = {keys.SOLVE_TIME: seconds, keys.NUM_ITERS: result.nit, keys.EXTRA_STATS: result}

        def duals(y: Any) -> dict[int, Any]:
            parts = ((y[:equalities], self.EQ_CONSTR), (y[equalities:], self.NEQ_CONSTR))
            return {
                key: value
                for part, kind in parts
                for key, value in utilities.get_dual_values(
                    part, utilities.extract_dual_value, inverse_data[kind]
                ).items()
            }

        if status in keys.SOLUTION_PRESENT:
            value = result.fun + inverse_data[keys.OFFSET]
            return Solution(
                status, value, {inverse_data[self.VAR_ID]: result.x}, duals(result.y), stats
            )
        failure = failure_solution(status, stats)
        if status == keys.INFEASIBLE:
            failure.dual_vars = duals(result.certificate)
        return failure
