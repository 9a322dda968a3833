"""What the QP and the NLP interface share: the solver's name, and its statuses in CVXPY's terms."""

from typing import Any

from .._problem.checks import INFINITE_LIMIT
from .._problem.types import Array
from .._result import Result, Status, make_result
from .internals import NAME, SolverError, keys

_STATUSES = {
    Status.SOLVED: keys.OPTIMAL,
    Status.INFEASIBLE: keys.INFEASIBLE,
    Status.UNBOUNDED: keys.UNBOUNDED,
    Status.ITERATION_LIMIT: keys.USER_LIMIT,
    Status.TIME_LIMIT: keys.USER_LIMIT,
}
#: A stall is "optimal_inaccurate" if its point would pass at this multiple of tol, or at this tol.
INACCURATE_FACTOR, INACCURATE_TOL = 100, 1e-4


class Identity:
    """What CVXPY asks of every solver."""

    def name(self) -> str:
        return NAME

    def import_solver(self) -> None:
        """It is imported already."""

    def cite(self, data: Any) -> str:
        return "@misc{hybridprox, title = {hybridprox: inexact hybrid proximal methods}}"


def unattainable_row(row_lb: Array, row_ub: Array) -> Result | None:
    """CVXPY lets a row be at most minus infinity, or -1e20, which is the same here. Our solvers
    would take that for bad input."""
    weights = 1.0 * (row_ub <= -INFINITE_LIMIT) - 1.0 * (row_lb >= INFINITE_LIMIT)
    return make_result(Status.INFEASIBLE, certificate=weights, nit=0) if weights.any() else None


def status_of(result: Result, tol: float) -> str:
    """Raises on a failure, since the error that CVXPY would raise has no room for our message."""
    if result.status in _STATUSES:
        return str(_STATUSES[result.status])
    largest = max(result.residuals.values())
    is_near = largest <= max(INACCURATE_FACTOR * tol, INACCURATE_TOL) and largest < 0.5
    if result.status == Status.STALLED and is_near:
        return str(keys.OPTIMAL_INACCURATE)
    residuals = ", ".join(f"{name} {value:.1e}" for name, value in result.residuals.items())
    raise SolverError(f"Solver '{NAME}' failed, with the residuals {residuals}. {result.message}")
