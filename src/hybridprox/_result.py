"""How a solve ended, and what it returns."""

from enum import IntEnum
from typing import Any

from scipy.optimize import OptimizeResult


class Status(IntEnum):
    """How a solve ended. Only residuals measured at the returned point earn SOLVED."""

    SOLVED = 0  #: The residuals at `x` are at most `tol`.
    INFEASIBLE = 1  #: `certificate` weights the rows that conflict.
    UNBOUNDED = 2  #: There is no solution; `certificate` is a ray from `x`.
    ITERATION_LIMIT = 3  #: `maxiter` or `maxfev` was reached.
    TIME_LIMIT = 4  #: `time_limit` was reached.
    STALLED = 5  #: The residuals stopped falling; `message` says what to try.
    NOT_FINITE = 6  #: A function returned NaN or infinity at the start.
    STOPPED = 7  #: The callback ended the solve.


class Result(OptimizeResult):  # type: ignore[misc]
    """The outcome of a solve, as a `scipy.optimize.OptimizeResult`.

    It has `x`, `success`, `status`, `message`, `algorithm`, `nit` and `residuals` and, where they
    apply, `fun`, `nfev`, `njev`, `y`, `z`, `w` and `certificate`. The multipliers satisfy
    grad f + J'y + z = 0: positive at an upper limit, negative at a lower one.
    """


MESSAGES = {
    Status.SOLVED: "The KKT residuals meet the tolerance.",
    Status.INFEASIBLE: (
        "No point satisfies the constraints, provided that they are convex. "
        "`certificate` weights the rows that conflict; check those."
    ),
    Status.UNBOUNDED: (
        "The objective falls without limit along the feasible ray from `x` in the direction "
        "`certificate`. Look for a missing bound or constraint."
    ),
    Status.ITERATION_LIMIT: (
        "The iteration limit was reached. Raise options['maxiter'], or restart from this point."
    ),
    Status.TIME_LIMIT: (
        "The time limit was reached. Raise options['time_limit'], or restart from this point."
    ),
    Status.STALLED: (
        "The residuals stopped falling before they met the tolerance; `residuals` shows the `tol` "
        "that this point would pass. Raise `tol`, or rescale the variables."
    ),
    Status.NOT_FINITE: "A function returned NaN or infinity. Start inside its domain.",
    Status.STOPPED: "The callback stopped the solve.",
}


def make_result(status: Status, message: str | None = None, **fields: Any) -> Result:
    return Result(
        message=message or MESSAGES[status],
        success=status is Status.SOLVED,
        status=status,
        **fields,
    )


def stall_message(attainable: float, hint: str = "") -> str:
    """`attainable` is the error that rounding and noise leave, if that is too large; else 0."""
    if not attainable > 0:
        return MESSAGES[Status.STALLED] + hint
    return (
        f"tol is below the accuracy that rounding or noise allows (about {attainable:.0e}). Give "
        "exact derivatives in double precision, remove large constants and offsets, or raise `tol`."
    )


def not_finite_message(name: str) -> str:
    return f"{name} returned NaN or infinity at the starting point. Start inside its domain."
