"""`solve_qp` as a solver for CVXPY's continuous LPs and QPs.

from hybridprox.cvxpy import HybridProx

problem.solve(solver=HybridProx(), tol=1e-8)

Further keywords are `tol`, `method` and the options of `solve_qp`.
"""

import time
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

try:
    import cvxpy.settings as keys
    from cvxpy.reductions.solution import Solution, failure_solution
    from cvxpy.reductions.solvers import utilities
    from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver
except ImportError as error:
    raise ImportError("hybridprox.cvxpy needs CVXPY: pip install cvxpy") from error

from ._base.result import Result, Status
from ._convex.quadratic import solve_qp

__all__ = ["HybridProx"]

_STATUSES = {
    Status.SOLVED: keys.OPTIMAL,
    Status.INFEASIBLE: keys.INFEASIBLE,
    Status.UNBOUNDED: keys.UNBOUNDED,
    Status.ITERATION_LIMIT: keys.USER_LIMIT,
    Status.TIME_LIMIT: keys.USER_LIMIT,
}


class HybridProx(QpSolver):  # type: ignore[misc]
    """For `problem.solve(solver=HybridProx())`. `solver_stats.extra_stats` is the `Result`."""

    BOUNDED_VARIABLES = True

    def name(self) -> str:
        return "HYBRIDPROX"

    def import_solver(self) -> None:
        """It is imported already."""

    def cite(self, data: Any) -> str:
        return "@misc{hybridprox, title = {hybridprox: inexact hybrid proximal methods}}"

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> tuple[Result, int, float]:
        options = {"disp": verbose, **solver_opts}
        options.pop("use_quad_obj", None)  # CVXPY's own
        arguments = {name: options.pop(name, None) for name in ("tol", "method")}
        q, b, g = data[keys.Q], data[keys.B], data[keys.G]
        last = (solver_cache or {}).get(self.name()) if warm_start else None
        if last is not None and (last.x.size, last.y.size) == (q.size, b.size + g.size):
            arguments.update(x0=last.x, y0=last.y)
        lower, upper = data.get(keys.LOWER_BOUNDS), data.get(keys.UPPER_BOUNDS)
        began = time.perf_counter()
        result = solve_qp(
            data[keys.P],
            q,
            bounds=Bounds(-np.inf if lower is None else lower, np.inf if upper is None else upper),
            constraints=[
                LinearConstraint(data[keys.A], b, b),
                LinearConstraint(data[keys.F], ub=g),
            ],
            options=options,
            **arguments,
        )
        if solver_cache is not None and result.success:
            solver_cache[self.name()] = result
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
