"""What the log and the callback are told of an iteration of `minimize`."""

import weakref
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._methods.monitor import Monitor
from .._native.outcomes import Outcome
from .._native.records import array_at
from .._problem.region import Region
from .._problem.types import Array, Matrix
from .batch import Batch

_RESIDUALS = ("primal", "dual", "gap")
#: The log has a column for each from the first step in which it is not zero.
_STEP_COLUMNS = ("mu", "regularisation", "step_length")


def report_subproblem(monitor: Monitor, batch: Batch, k: int) -> None:
    """Reports the start with the largest KKT error."""
    start = int(np.argmax(batch.progress["kkt_error"] * (batch.outcome <= Outcome.SOLVED)))
    if batch.progress["minimizations"][start] <= k or batch.outcome[start] > Outcome.SOLVED:
        return
    # The best point has the multipliers that passed the test, without the penalty's rounding error.
    is_best = np.array_equal(batch.x_trial[start], batch.x_best[start])
    progress, y = batch.progress[start], (batch.y_best if is_best else batch.y_trial)[start]
    monitor.log(k + 1, {"fun": progress["f"], **_select(progress, "c", *_RESIDUALS)})
    if monitor.call_back(k + 1, batch.x_trial[start], lambda: _state(monitor, batch, start, y)):
        batch.outcome[batch.outcome <= Outcome.UNACCEPTED] = Outcome.STOPPED


def step_reporter(monitor: Monitor, owner: Batch) -> Callable[[], None]:
    """The handler of the core's report of a step, for a batch of one start."""
    batch = weakref.proxy(owner)
    shown: list[str] = []

    def report() -> None:
        record, progress = batch.program.record, batch.progress[0]
        nit, y = int(progress["steps"]), array_at(record.host.input, record.m)
        shown[:] = [name for name in _STEP_COLUMNS if name in shown or progress[name]]
        columns = {"fun": progress["f"], **_select(progress, *_RESIDUALS, *shown)}
        monitor.log(nit, columns, bool(progress["restoring"]))
        if monitor.call_back(nit, batch.x_trial[0], lambda: _state(monitor, batch, 0, y)):
            batch.outcome[0] = Outcome.STOPPED

    return report


def _select(progress: Any, *names: str) -> dict[str, float]:
    return {name: float(progress[name]) for name in names}


def _state(monitor: Monitor, batch: Batch, start: int, y: Array) -> dict[str, Any]:
    """The fields of trust-constr's state at the trial point, with no call of the user's functions.

    Its lists have an entry for each constraint, and then one for the bounds if any is finite. The
    bounds' multipliers are those that make `lagrangian_grad` the projected gradient.
    """
    program, progress, region = batch.program, batch.progress[start], batch.program.region
    x, gradient, g = batch.x_trial[start], batch.gradient[start], batch.g[start]
    constr, v = _by_constraint(region, g), _by_constraint(region, y)
    jac = _jacobians(region, program.nonlinear_jacobians(batch, start))
    stationarity = gradient + sum(map(_transposed_product, jac, v))
    projected = np.clip(stationarity, x - region.upper, x - region.lower)
    if program.record.bounded:
        constr.append(x.copy())
        v.append(projected - stationarity)
        jac.append(sparse.eye_array(region.n, format="csr"))
    return {
        "fun": float(progress["f"]),
        "grad": gradient.copy(),
        "constr": constr,
        "jac": jac,
        "v": v,
        "lagrangian_grad": projected,
        "optimality": float(abs(projected).max()),
        "constr_violation": float(region.violation(g)),
        "constr_penalty": float(progress["c"]),
        "barrier_parameter": float(progress["mu"]),
        "c": float(progress["c"]),
        "residuals": _select(progress, *_RESIDUALS),
        **program.count_calls(monitor.earlier_evaluations + int(progress["evaluations"])),
    }


def _by_constraint(region: Region, rows: Array) -> list[Array]:
    ordered = region.to_user(rows)
    return [ordered[first:end].copy() for first, end in pairwise(region.first_rows)]


def _jacobians(region: Region, nonlinear: list[Matrix]) -> list[Matrix]:
    """A copy of the Jacobian of each constraint, in the user's order."""
    blocks, jacobians = iter(nonlinear), []
    linear_row = region.to_user(np.arange(region.m, dtype=float) - region.m_nonlinear)
    for first, end in pairwise(region.first_rows):
        if first == end:
            block = np.empty((0, region.n))
        elif (row := int(linear_row[first])) >= 0:
            block = region.linear[row : row + end - first]
        else:
            block = next(blocks)
        jacobians.append(block if isinstance(block, LinearOperator) else block.copy())
    return jacobians


def _transposed_product(matrix: Matrix, y: Array) -> Any:
    return np.ravel(matrix.rmatvec(y.copy()) if isinstance(matrix, LinearOperator) else y @ matrix)
