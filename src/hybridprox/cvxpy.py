"""hybridprox as a solver for CVXPY. Importing this module registers the name "HYBRIDPROX".

`problem.solve(solver="HYBRIDPROX")` gives a continuous LP or QP to `solve_qp`. With `nlp=True`, a
smooth model goes to `minimize`. Further keywords are `tol` and the options of those functions.
CVXPY takes the keyword `method` itself, so write `solver=HybridProx(method="proximal")`.
"""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint

from ._convex.methods import METHODS
from ._convex.quadratic import QPSolver
from ._cvxpy import internals
from ._cvxpy.common import Identity, status_of, unattainable_row
from ._cvxpy.internals import QpSolver, Solution, SolverError, failure_solution, keys
from ._cvxpy.smooth import SmoothSolver
from ._problem.options import read_method, read_tol
from ._problem.types import Matrix
from ._result import Result

__all__ = ["HybridProx"]


class _TrustingSolver(QPSolver):
    """CVXPY has found P convex by tolerances of its own, or the user has vouched for it."""

    def _checked(self, P: Matrix, A: Matrix, seconds: float = math.inf) -> Matrix:
        return P


def _symmetric_part(P: Matrix) -> Matrix:
    """With any stored zeros, so that the pattern does not change with a Parameter."""
    entries = sparse.coo_array(P)
    where = np.append(entries.row, entries.col), np.append(entries.col, entries.row)
    return sparse.csc_array((np.tile(entries.data / 2, 2), where), P.shape)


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


def _variant(method: str) -> str:
    return f"{internals.NAME.lower()}_{method}"


class HybridProx(Identity, QpSolver):  # type: ignore[misc]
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

    def lower(self) -> str:
        """With `nlp=True` CVXPY takes the solver for a string, and looks up its lower case."""
        return _variant(self._method)

    def can_solve(self, problem_form: Any) -> bool:
        """Raises on cones, since the error that CVXPY would raise names no remedy."""
        if super().can_solve(problem_form):
            return True
        if problem_form.is_mixed_integer():
            return False
        raise SolverError(
            f"This model needs cones, and '{self.name()}' takes only LPs and QPs in conic form. "
            f'If `problem.is_dnlp()`, call `problem.solve(solver="{self.name()}", nlp=True)`. '
            "Otherwise use a conic solver, such as CLARABEL."
        )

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
        if (refused := unattainable_row(row_lb, row_ub)) is not None:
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
        status = status_of(result, read_tol(settings.get("tol")))
        return result, status, b.size, time.perf_counter() - began

    def invert(self, solution: tuple[Result, str, int, float], inverse_data: Any) -> Any:
        result, status, equalities, seconds = solution
        stats = {keys.SOLVE_TIME: seconds, keys.NUM_ITERS: result.nit, keys.EXTRA_STATS: result}

        def duals(y: Any) -> dict[int, Any]:
            return {
                **internals.dual_values(y[:equalities], inverse_data[self.EQ_CONSTR]),
                **internals.dual_values(y[equalities:], inverse_data[self.NEQ_CONSTR]),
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


internals.register_qp(HybridProx())
if internals.HAS_NLP:
    internals.register_nlp(
        SmoothSolver(),
        {internals.NAME.lower(): {}} | {_variant(method): {"method": method} for method in METHODS},
    )
