"""`solve_qp` as a solver for CVXPY's continuous LPs and QPs.

Call `problem.solve(solver=HybridProx())`.
Further keywords are `tol` and the options of `solve_qp`. CVXPY takes the keyword `method` itself,
so that goes to the constructor: `HybridProx(method="proximal")`.
"""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

try:
    import cvxpy.settings as keys
    from cvxpy.reductions.solution import Solution, failure_solution
    from cvxpy.reductions.solvers import utilities
    from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver
except ImportError as error:
    raise ImportError("hybridprox.cvxpy needs CVXPY: pip install cvxpy") from error

from ._base.options import read_method
from ._base.result import Result, Status
from ._convex.methods import METHODS
from ._convex.quadratic import QPSolver

__all__ = ["HybridProx"]

_STATUSES = {
    Status.SOLVED: keys.OPTIMAL,
    Status.INFEASIBLE: keys.INFEASIBLE,
    Status.UNBOUNDED: keys.UNBOUNDED,
    Status.ITERATION_LIMIT: keys.USER_LIMIT,
    Status.TIME_LIMIT: keys.USER_LIMIT,
}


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


class HybridProx(QpSolver):  # type: ignore[misc]
    """For `problem.solve(solver=HybridProx())`. `solver_stats.extra_stats` is the `Result`."""

    BOUNDED_VARIABLES = True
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
    ) -> tuple[Result, int, float]:
        began, cache = time.perf_counter(), {} if solver_cache is None else solver_cache
        settings = {"disp": verbose, "method": self._method, **solver_opts}
        settings.pop("use_quad_obj", None)  # CVXPY's own
        matrices = [sparse.csc_array(data[key], copy=True) for key in (keys.P, keys.A, keys.F)]
        q, b, g = data[keys.Q], data[keys.B], data[keys.G]
        lb, ub = data.get(keys.LOWER_BOUNDS), data.get(keys.UPPER_BOUNDS)
        lb, ub = -np.inf if lb is None else lb, np.inf if ub is None else ub
        row_lb, row_ub = np.append(b, np.full(g.size, -np.inf)), np.append(b, g)
        kept, start = cache.get(self.name()), {}
        if kept and kept.settings == settings and kept.has_patterns_of(matrices):
            kept.update(matrices, q=q, lb=lb, ub=ub, row_lb=row_lb, row_ub=row_ub)
        else:
            last = kept.last if kept and warm_start else None
            if last is not None and (last.x.size, last.y.size) == (q.size, row_ub.size):
                start = {"x0": last.x, "y0": last.y}
            options = settings.copy()
            solver = QPSolver(
                matrices[0],
                q,
                bounds=Bounds(lb, ub),
                constraints=LinearConstraint(sparse.vstack(matrices[1:]), row_lb, row_ub),
                method=options.pop("method"),
                tol=options.pop("tol", None),
                options=options,
            )
            kept = cache[self.name()] = _Kept(solver, settings, matrices)
        result = kept.solver.solve(warm=warm_start, **start)
        kept.last = result if result.success else kept.last
        return result, b.size, time.perf_counter() - began

    def invert(self, solution: tuple[Result, int, float], inverse_data: Any) -> Any:
        result, equalities, seconds = solution
        status = _STATUSES.get(result.status, keys.SOLVER_ERROR)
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
