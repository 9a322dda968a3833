"""`minimize` as the solver behind CVXPY's `nlp=True`.

CVXPY hands over: minimise f(x) subject to lb <= x <= ub and rows g(x) = 0 or g(x) >= 0. The row of
`a == b` is a - b, and that of `a <= b` is b - a. So the dual value is y, or -y for an inequality.
"""

import math
import time
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from .._convex.minimize import minimize
from .._problem.options import read_tol
from .._problem.types import Array, Matrix
from .._result import Result, Status, make_result
from .common import Identity, status_of, unattainable_row
from .internals import (
    BEST_OF,
    Equality,
    Inequality,
    NLPsolver,
    Oracles,
    Solution,
    SolverError,
    Zero,
    failure_solution,
    keys,
)


class Functions:
    """CVXPY's oracles as functions of x.

    Their derivatives ignore x, and belong to the point of the last evaluation. So each method
    first evaluates f and g, unless the point is the same.
    """

    def __init__(self, problem: Any, n: int) -> None:
        self._oracles = Oracles(problem, verbose=False)
        self._x = np.full(n, np.nan)
        constraints = problem.constraints
        is_affine = np.array([constraint.expr.is_affine() for constraint in constraints], bool)
        is_linear = is_affine.repeat([constraint.size for constraint in constraints])
        self.linear, self.nonlinear = np.flatnonzero(is_linear), np.flatnonzero(~is_linear)
        self._m, self._n = is_linear.size, n

    def _evaluate(self, x: Array) -> None:
        if not np.array_equal(x, self._x):
            self._x = np.array(x, float)
            self._f = float(self._oracles.objective(self._x))
            self._g = np.array(self._oracles.constraints(self._x))

    def objective(self, x: Array) -> float:
        self._evaluate(x)
        return self._f

    def gradient(self, x: Array) -> Array:
        self._evaluate(x)
        return np.array(self._oracles.gradient(x))

    def rows(self, x: Array) -> Array:
        self._evaluate(x)
        return self._g

    def jacobian(self, x: Array) -> Matrix:
        self._evaluate(x)
        entries = self._oracles.jacobian(x), self._oracles.jacobianstructure()
        return sparse.csr_array(entries, (self._m, self._n))

    def hessian(self, x: Array, weight: float = 1.0, y: Array | float = 0.0) -> Matrix:
        """Of weight f + y'g, with y for the nonlinear rows. The oracle gives the lower triangle."""
        self._evaluate(x)
        multipliers = np.zeros(self._m)
        multipliers[self.nonlinear] = y
        values = self._oracles.hessian(x, multipliers, weight)
        i, j = self._oracles.hessianstructure()
        below = i != j
        where = np.append(i, j[below]), np.append(j, i[below])
        return sparse.csr_array((np.append(values, values[below]), where), (self._n, self._n))


def _solve(data: dict[str, Any], settings: dict[str, Any]) -> tuple[Result, Array | None]:
    """The result, whose linear rows come first, and any multipliers in CVXPY's order of rows."""
    x0, row_lb, row_ub = data["x0"], data["cl"], data["cu"]
    if np.any(data["lb"] > data["ub"]):
        return make_result(Status.INFEASIBLE, nit=0), None
    functions, constraints = Functions(data["problem"], x0.size), []
    linear, nonlinear = functions.linear, functions.nonlinear
    if linear.size:
        # At 0 the constant terms come without cancellation. Other rows may be NaN there.
        origin = np.zeros(x0.size)
        constant = functions.rows(origin)[linear]
        lb = row_lb[linear] - constant
        ub = np.where(np.isinf(row_ub[linear]), np.inf, lb)
        if (refused := unattainable_row(lb, ub)) is not None:
            return refused, None
        constraints.append(LinearConstraint(functions.jacobian(origin)[linear], lb, ub))
    if nonlinear.size:
        constraints.append(
            NonlinearConstraint(
                lambda x: functions.rows(x)[nonlinear],
                row_lb[nonlinear],
                row_ub[nonlinear],
                jac=lambda x: functions.jacobian(x)[nonlinear],
                hess=lambda x, y: functions.hessian(x, 0.0, y),
            )
        )
    options = settings.copy()
    result = minimize(
        functions.objective,
        x0,
        method=options.pop("method", "hybrid"),
        jac=functions.gradient,
        hess=functions.hessian,
        bounds=Bounds(data["lb"], data["ub"]),
        constraints=constraints,
        tol=options.pop("tol", None),
        options=options,
    )
    y = np.empty(row_lb.size)
    y[np.append(linear, nonlinear)] = result.y
    return result, y


def _check(problem: Any) -> None:
    """Refuses what CVXPY would drop in silence on the way to the oracles."""
    if problem.is_mixed_integer():
        raise SolverError(
            "hybridprox takes no integer or boolean variables. Relax them, or use another solver."
        )
    for constraint in problem.constraints:
        if not isinstance(constraint, Equality | Inequality):
            raise SolverError(
                f"nlp=True cannot take a {type(constraint).__name__} constraint. "
                "Write it with ==, <= or >=, or use a conic solver, such as CLARABEL."
            )


def _duals(y: Array, constraints: list[Any]) -> dict[int, Any]:
    duals, first = {}, 0
    for constraint in constraints:
        part = y[first : first + constraint.size].reshape(constraint.shape, order="F")
        duals[constraint.id] = part[()] if isinstance(constraint, Zero) else -part
        first += constraint.size
    return duals


class SmoothSolver(Identity, NLPsolver):  # type: ignore[misc]
    """The solution that passes between its methods is a dict, since `best_of` writes to it."""

    def apply(self, problem: Any) -> Any:
        _check(problem)
        return super().apply(problem)

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> dict[str, Any]:
        began, settings = time.perf_counter(), {"disp": verbose, **solver_opts}
        result, y = _solve(data, settings)
        return {
            "result": result,
            "status": status_of(result, read_tol(settings.get("tol"))),
            "duals": {} if y is None else _duals(y, data["problem"].constraints),
            "seconds": time.perf_counter() - began,
        }

    def invert(self, solution: dict[str, Any], inverse_data: Any) -> Any:
        result, status = solution["result"], solution["status"]
        if BEST_OF in solution:
            result[BEST_OF] = solution[BEST_OF]
        stats = {
            keys.SOLVE_TIME: solution["seconds"],
            keys.NUM_ITERS: result.nit,
            keys.EXTRA_STATS: result,
        }
        if status not in keys.SOLUTION_PRESENT:
            return failure_solution(status, stats)
        values = {}
        for key, first in inverse_data.var_offsets.items():
            shape = inverse_data.var_shapes[key]
            values[key] = result.x[first : first + math.prod(shape)].reshape(shape, order="F")
        return Solution(status, result.fun, values, solution["duals"], stats)
