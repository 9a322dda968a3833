"""Solves a program from a batch of starts, and turns what the core recorded into results."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._base.monitor import Monitor
from .._base.options import Options
from .._base.result import MESSAGES, Result, Status, not_finite_message
from .._base.types import Array
from .batch import Batch
from .control import FAR, Control
from .methods import METHODS
from .objective import BudgetSpentError
from .options import ConvexOptions
from .outer import iterate
from .program import Program
from .records import UNLIMITED, Inner, Outcome, Settings

MAX_INNER_ITERATIONS = {
    Inner.LBFGSB: 5000,
    Inner.BFGS: 200,
    Inner.HESSIAN: 100,
    Inner.CONSTANT: 20,
}

#: Newton steps take over, if one costs at most LAST_RESORT multiplications, after L-BFGS-B has
#: had TRIAL_EVALUATIONS evaluations and two more for each variable.
LAST_RESORT, TRIAL_EVALUATIONS = 1e10, 1500

#: The values of c with which a ray is sought after a stall far from the start.
RAY_PARAMETERS = (1e9, 1e10, 1e8)

_STATUSES = {
    Outcome.ACCEPTED: Status.ITERATION_LIMIT,
    Outcome.UNACCEPTED: Status.ITERATION_LIMIT,
    Outcome.SOLVED: Status.SOLVED,
    Outcome.NOT_FINITE: Status.NOT_FINITE,
    Outcome.OUT_OF_EVALUATIONS: Status.ITERATION_LIMIT,
    Outcome.OUT_OF_TIME: Status.TIME_LIMIT,
    Outcome.INFEASIBLE: Status.INFEASIBLE,
    Outcome.UNBOUNDED: Status.UNBOUNDED,
    Outcome.STALLED: Status.STALLED,
    Outcome.STOPPED: Status.STOPPED,
}
_RAN_OFF = " The iterates grew very large, so the problem may be unbounded."
_OUT_OF_EVALUATIONS = (
    "The limit on evaluations was reached. Raise options['maxfev'], or restart from this point."
)


@dataclass
class Task:
    """How to solve: all that `solve` needs besides the program and its starts."""

    method: str
    tol: float
    options: ConvexOptions
    monitor: Monitor
    threads: int = 1
    memory: int = 10
    max_evaluations: int = UNLIMITED
    #: Whether the starts may be near enough to show the active set.
    warm: bool = False
    #: Whether Newton steps may take over from an L-BFGS-B that is getting nowhere.
    may_switch: bool = False


def solve(program: Program, task: Task, x0: Array, y0: Array) -> list[Result]:
    """A result for each row of x0, which must lie inside the bounds."""
    n, m = program.region.n, program.region.m
    on_trial = task.may_switch and program.inner == Inner.LBFGSB and (n + m) * n**2 <= LAST_RESORT
    batch = _run(program, task, x0, y0, TRIAL_EVALUATIONS + 2 * n if on_trial else UNLIMITED)
    results = list(_results(batch))
    for start in np.flatnonzero(batch.outcome > Outcome.NOT_FINITE).tolist():
        result, outcome = results[start], batch.outcome[start]
        if on_trial and outcome in (Outcome.OUT_OF_EVALUATIONS, Outcome.STALLED):
            results[start] = _go_on_with_newton(program, task, result)
        elif outcome in (Outcome.UNBOUNDED, Outcome.STALLED):
            affordable = (
                program.inner in (Inner.BFGS, Inner.HESSIAN) and task.max_evaluations == UNLIMITED
            )
            if outcome == Outcome.STALLED and affordable and _ran_off(batch, start):
                _seek_ray(program, task, x0[start], result)
            results[start] = _reconsider(program, task, result)
    return results


def _go_on_with_newton(program: Program, task: Task, first: Result) -> Result:
    maxiter, evaluations = task.options.maxiter - first.nit, task.max_evaluations - first.nfev
    if maxiter <= 0 or evaluations <= 0 or program.is_spent():
        if evaluations > 0 and maxiter <= 0 and first.status == Status.ITERATION_LIMIT:
            first.message = MESSAGES[Status.ITERATION_LIMIT]
        return first
    rest = replace(task, options=replace(task.options, maxiter=maxiter))
    if task.max_evaluations < UNLIMITED:
        rest.max_evaluations = evaluations
    y = program.region.to_internal(first.y)
    (result,) = solve(program.with_newton(first.x), rest, first.x[None], y[None])
    result.update({key: first[key] + result[key] for key in ("nit", "nfev", "njev")})
    return result


def _run(program: Program, task: Task, x0: Array, y0: Array, evaluations: int = UNLIMITED) -> Batch:
    method, options = METHODS[task.method], task.options
    settings = Settings(
        criterion=method.criterion(options.criterion),
        inner=program.inner,
        memory=task.memory,
        threads=task.threads,
        max_inner=MAX_INNER_ITERATIONS[program.inner],
        proximal=method.proximal,
        scaled=bool(options.scale),
        sparse=program.sparse,
        thorough=task.max_evaluations < UNLIMITED or task.monitor.time_limit < math.inf,
        max_evaluations=min(task.max_evaluations, evaluations),
        tol=task.tol,
        sufficient_decrease=1e-4,
        flat_enough=0.5,
    )
    batch = Batch(program, settings, x0, y0)
    if task.warm:
        batch.progress["updates"] = 1
    control = Control(batch, options, task.monitor)
    try:
        iterate(batch, method, options.sigma, int(options.maxiter), task.monitor, control)
    except BudgetSpentError as error:
        if not program.owns(error):
            raise
        batch.outcome[:] = Outcome.OUT_OF_EVALUATIONS
    return batch


def _results(batch: Batch) -> Iterator[Result]:
    program, progress = batch.program, batch.progress
    columns = ("outcome", "minimizations", "evaluations", "best_f", "best_primal", "best_dual")
    rows = zip(
        *(progress[name].tolist() for name in (*columns, "best_gap", "best_residual")),
        batch.x_best.copy(),
        program.region.to_user(batch.y_best).copy(),
        batch.z_best.copy(),
        strict=True,
    )
    for start, (outcome, nit, nfev, f, primal, dual, gap, best, x, y, z) in enumerate(rows):
        status = _STATUSES[outcome]
        if outcome != Outcome.SOLVED and not 0 < best < math.inf:  # nothing was measured
            f, primal, dual, gap = float(progress["f"][start]), math.nan, math.nan, math.nan
        result = Result(
            message=MESSAGES[status],
            success=outcome == Outcome.SOLVED,
            status=status,
            fun=f,
            x=x,
            y=y,
            z=z,
            nit=nit,
            nfev=nfev,
            njev=nfev,
            residuals={"primal": primal, "dual": dual, "gap": gap},
        )
        if outcome != Outcome.SOLVED:
            _explain(batch, start, result)
        yield result


def _explain(batch: Batch, start: int, result: Result) -> None:
    outcome = batch.outcome[start]
    if outcome == Outcome.NOT_FINITE and result.nit == 0:
        result.message = not_finite_message(batch.program.blame(batch, start))
    elif outcome == Outcome.NOT_FINITE:
        result.message = "The penalty overflowed. Rescale the problem, or add bounds."
    elif outcome == Outcome.OUT_OF_EVALUATIONS:
        result.message = _OUT_OF_EVALUATIONS
    elif outcome == Outcome.STALLED:
        result.message += _RAN_OFF if _ran_off(batch, start) else batch.program.stall_hint
    elif outcome == Outcome.INFEASIBLE:
        # For curved rows the proof rests on their tangents at this point.
        progress = batch.progress[start]
        result.update(
            x=batch.x_trial[start].copy(),
            fun=float(progress["f"]),
            residuals={name: float(progress[name]) for name in result.residuals},
            certificate=batch.program.region.to_user(batch.certificates[start]),
        )
    elif outcome == Outcome.UNBOUNDED:
        result.certificate = batch.certificates[start]


def _ran_off(batch: Batch, start: int) -> bool:
    progress = batch.progress[start]
    return bool(progress["largest_x"] > FAR**2 * progress["first_x"])


def _seek_ray(program: Program, task: Task, x0: Array, result: Result) -> None:
    """Steps that outran the arithmetic point along a ray only roughly. A few accurate ones of
    moderate length show it better."""
    for c in RAY_PARAMETERS:
        options = ConvexOptions(maxiter=4, c=c, sigma=1e-3, adaptive=False)
        search = Task("hybrid", task.tol, options, _quiet(task))
        batch = _run(program.with_newton(x0), search, x0[None], np.zeros((1, program.region.m)))
        if batch.outcome[0] == Outcome.UNBOUNDED:
            status = Status.UNBOUNDED
            result.update(
                status=status, message=MESSAGES[status], certificate=batch.certificates[0]
            )
            return


def _quiet(task: Task) -> Monitor:
    return Monitor(Options(time_limit=max(task.monitor.seconds_left(), 0.0)))


def _reconsider(program: Program, task: Task, result: Result) -> Result:
    """A ray proves nothing without a feasible point, and a stall may hide that there is none.

    The region alone settles both, with no objective to blur the certificate.
    """
    if result.residuals["primal"] <= task.tol:
        return result
    feasibility = program.without_objective()
    search = Task("hybrid", task.tol, ConvexOptions(), _quiet(task))
    region = feasibility.region
    (found,) = _results(_run(feasibility, search, region.start[None], np.zeros((1, region.m))))
    if result.status == Status.STALLED and found.status != Status.INFEASIBLE:
        return result
    residuals = {"primal": found.residuals["primal"], "dual": math.nan, "gap": math.nan}
    result.update(x=found.x, fun=program.value_or_nan(found.x), residuals=residuals)
    if not found.success:
        result.pop("certificate", None)
        result.update(
            {key: found[key] for key in found.keys() & {"status", "message", "certificate"}}
        )
    return result
