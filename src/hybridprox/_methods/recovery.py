"""What every solver does after a stall, or once it has found a ray.

A stall may hide that the rows conflict, and a ray proves nothing without a feasible point. The
feasibility phase, which solves the same problem with F = 0, settles both. A stall that remains gets
one restart, in which the solver changes what it can: its scaling, or its inner method.
"""

from typing import Protocol

from .._problem.types import Array
from .._result import Result, Status

#: A result counts these over the attempts at the problem itself.
_COUNTS = ("nit", "nfev", "njev")


class Attempts(Protocol):
    """What a solver can do with the problem at hand."""

    @property
    def tol(self) -> float: ...

    def find_feasible_point(self) -> Result:
        """The feasibility phase."""

    def test(self, x: Array) -> Result:
        """The result of taking no step from x, with y = 0."""

    def restart(self, stalled: Result, is_feasible: bool) -> Result | None:
        """None if the limits or the options leave no room for it. `is_feasible` tells the
        termination test that the rows do not conflict, so that it may allow for any rounding."""


def recover(result: Result, attempts: Attempts) -> Result:
    """The final result, given that of the first attempt."""
    phase: Result | None = None
    if result.status == Status.STALLED:
        is_feasible = result.residuals["primal"] <= attempts.tol
        if not is_feasible:
            phase = attempts.find_feasible_point()
            if phase.status == Status.INFEASIBLE:
                return _at_point_of(phase, phase, result, attempts)
            is_feasible = phase.success
        if (second := attempts.restart(result, is_feasible)) is not None:
            result = _better(result, second)
    if result.status in (Status.STALLED, Status.UNBOUNDED):
        phase = phase or attempts.find_feasible_point()
        if result.status == Status.UNBOUNDED and phase.success:
            return _at_point_of(phase, result, result, attempts)
        # A certified conflict is reported even if it is below tol, since it explains the stall.
        if result.status == Status.UNBOUNDED or phase.status == Status.INFEASIBLE:
            return _at_point_of(phase, phase, result, attempts)
    return result


def _at_point_of(phase: Result, ending: Result, first: Result, attempts: Attempts) -> Result:
    """The status of `ending`, at the point of the feasibility phase."""
    result = attempts.test(phase.x)
    result.update(status=ending.status, message=ending.message, success=False)
    if "algorithm" in first:
        result.algorithm = first.algorithm
    if "certificate" in ending:
        result.certificate = ending.certificate
    return _counted(result, first, result)


def _better(first: Result, second: Result) -> Result:
    is_conclusive = second.status in (Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED)
    if (
        is_conclusive
        or "scenario" in second
        or max(second.residuals.values()) <= max(first.residuals.values())
    ):
        return _counted(second, first, second)
    if second.status in (Status.TIME_LIMIT, Status.ITERATION_LIMIT, Status.STOPPED):
        first.update(status=second.status, message=second.message)
    return _counted(first, first, second)


def _counted(result: Result, first: Result, second: Result) -> Result:
    result.update({key: first[key] + second[key] for key in _COUNTS if key in first})
    return result
