"""Solves a program from a batch of starts, and turns what the core recorded into results."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base import certificates
from .._base.monitor import Monitor, quiet_monitor
from .._base.outcomes import EXPLANATIONS, STATUSES, Outcome
from .._base.result import MESSAGES, Result, Status, not_finite_message
from .._base.types import Array
from .batch import Batch
from .control import FAR, Control, seek_certificate
from .methods import METHODS
from .objective import BudgetSpentError
from .options import ConvexOptions
from .outer import iterate
from .program import Program
from .python_program import dense_newton_is_cheap
from .records import UNLIMITED, Inner, Settings

MAX_INNER_ITERATIONS = 5000

#: Newton steps take over, if one costs at most LAST_RESORT multiplications, after L-BFGS-B has
#: had TRIAL_EVALUATIONS evaluations and two more for each variable.
LAST_RESORT, TRIAL_EVALUATIONS = 1e10, 1500

#: The values of c with which a ray is sought after a stall far from the start.
RAY_PARAMETERS = (1e9, 1e10, 1e8, 1e7)

#: A success is confirmed by a fresh start if the way was this many times the size of x.
DOUBTFUL = 1e6
#: Rounding alone moves a variable that starts at its solution, by up to this part of its scale.
STILL = 1e-10

FIRST = ["first_f", "first_noise"]
_RAN_OFF = " The iterates grew very large, so the problem may be unbounded."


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
    #: The size of each variable, if the user gave it.
    x_scale: Array | None = None
    #: Whether Newton steps may take over from an L-BFGS-B that is getting nowhere.
    may_switch: bool = False
    #: Whether this is the second attempt, after a stall.
    final: bool = False
    #: How often a doubtful success may still be put to the test.
    confirmations: int = 2
    #: How far each variable went in the attempts that were doubted.
    doubted: Array | float = 0.0
    #: In a later attempt: the first start, the steepest gradients since, and its FIRST.
    home: tuple[Array, Array, Any] | None = None


def solve(program: Program, task: Task, x0: Array, y0: Array) -> list[Result]:
    """A result for each row of x0, which must lie inside the bounds."""
    n, m = program.region.n, program.region.m
    on_trial = task.may_switch and program.inner == Inner.LBFGSB and (n + m) * n**2 <= LAST_RESORT
    batch = _run(program, task, x0, y0, TRIAL_EVALUATIONS + 2 * n if on_trial else UNLIMITED)
    results = list(_results(batch))
    for start in _in_doubt(batch, x0):
        first, reach = results[start], batch.reach[start]
        if not task.confirmations and (reach <= STILL**2 * task.doubted).all():
            continue  # each attempt passed, ever nearer to the first start
        again = replace(task, confirmations=task.confirmations - 1, home=_home(batch, start))
        again.doubted = np.maximum(task.doubted, reach)
        first.update(success=False, status=Status.STALLED, message=EXPLANATIONS[Outcome.BLURRED])
        if task.confirmations:
            inner = "newton" if dense_newton_is_cheap(program.region) else ""
            results[start] = _go_on(program, again, first, inner, True)
    for start in (batch.outcome > Outcome.NOT_FINITE).nonzero()[0].tolist():
        result, outcome = results[start], batch.outcome[start]
        stalled = outcome in (Outcome.STALLED, Outcome.BLURRED)
        may_fall = stalled and not task.final and _ran_off(batch, start)
        if may_fall and (n + m) * n**2 <= LAST_RESORT and task.max_evaluations == UNLIMITED:
            _seek_ray(program, task, x0[start], result)
            stalled = result.status == Status.STALLED
        home = _home(batch, start)
        if on_trial and (stalled or outcome == Outcome.OUT_OF_EVALUATIONS):
            results[start] = _go_on(
                program, replace(task, home=home), result, "newton", not stalled
            )
        elif stalled and not task.final:
            again = _go_on(program, replace(task, final=True, home=home), result, "", False)
            if again.status == Status.STALLED and _ran_off(batch, start):
                again.message = result.message
            results[start] = again
        elif stalled or result.status == Status.UNBOUNDED:
            results[start] = _reconsider(program, task, result)
    return results


def _home(batch: Batch, start: int) -> tuple[Array, Array, Any]:
    return batch.home[start], batch.seen[start], batch.progress[FIRST][start]


def _in_doubt(batch: Batch, x0: Array) -> list[int]:
    """The solved starts whose leeway, which grows with the way travelled, may have been too wide:
    after an excursion, or a long way with L-BFGS-B, which is allowed a larger part of it."""
    whole_way, far = abs(batch.x_best - batch.home), batch.progress["travel"] > DOUBTFUL
    way, region = np.minimum(abs(batch.x_best - x0), whole_way), batch.program.region
    returned = batch.reach > DOUBTFUL * way
    if not (np.count_nonzero(far) or np.count_nonzero(returned)):
        return []
    if far.any() and batch.program.inner != Inner.LBFGSB:
        far &= (batch.reach / batch.scale).max(axis=1) > 100 * (way / batch.scale).max(axis=1)
    # Scales may have grown with an excursion, and then hide it. Among many variables, a few end
    # where they began by chance.
    returned &= (batch.reach > STILL * batch.scale) & (region.lower < x0) & (x0 < region.upper)
    doubtful = (batch.outcome == Outcome.SOLVED) & (far | (returned.mean(axis=1) > 0.05))
    if doubtful.any():  # a later attempt that hardly moved has a narrow leeway anyway
        doubtful &= (batch.reach > 1e-3 * whole_way).any(axis=1)
    return [int(start) for start in np.flatnonzero(doubtful)]


def _go_on(program: Program, task: Task, first: Result, inner: str, warm: bool) -> Result:
    """Begins again from the best point. A start may have been any distance off, and what was learnt
    on the way there, of scales and of multipliers, may be what holds the solve back."""
    maxiter, evaluations = task.options.maxiter - first.nit, task.max_evaluations - first.nfev
    if maxiter <= 0 or evaluations <= 0 or program.is_spent():
        if evaluations > 0 and maxiter <= 0 and first.status == Status.ITERATION_LIMIT:
            first.message = MESSAGES[Status.ITERATION_LIMIT]
        return first
    rest = replace(task, options=replace(task.options, maxiter=maxiter))
    if task.max_evaluations < UNLIMITED:
        rest.max_evaluations = evaluations
    y = program.region.to_internal(first.y) * warm
    (result,) = solve(program.restarted(first.x, inner), rest, first.x[None], y[None])
    result.update({key: first[key] + result[key] for key in ("nit", "nfev", "njev")})
    return result


def _run(program: Program, task: Task, x0: Array, y0: Array, evaluations: int = UNLIMITED) -> Batch:
    method, options = METHODS[task.method], task.options
    settings = Settings(
        criterion=method.criterion(options.criterion),
        inner=program.inner,
        memory=task.memory,
        threads=task.threads,
        max_inner=MAX_INNER_ITERATIONS if program.inner == Inner.LBFGSB else 30 + 6 * len(x0[0]),
        proximal=method.proximal,
        scaled=bool(options.scale),
        own_scales=bool(options.scale) and task.x_scale is None,
        lifts=bool(options.scale and options.adaptive),
        sparse=program.sparse,
        thorough=task.max_evaluations < UNLIMITED or task.monitor.time_limit < math.inf,
        max_evaluations=min(task.max_evaluations, evaluations),
        tol=task.tol,
        sufficient_decrease=1e-4,
        flat_enough=0.5,
    )
    batch = Batch(program, settings, x0, y0)
    if task.home is not None:
        batch.home[:], batch.seen[:], batch.progress[FIRST] = task.home
    if task.x_scale is not None:
        batch.scale[:] = np.exp2(np.round(np.log2(task.x_scale)))
    control = Control(batch, options, task.monitor, task.final)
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
        *(progress[name].tolist() for name in (*columns, "best_gap", "best_miss")),
        batch.x_best.copy(),
        program.region.to_user(batch.y_best).copy(),
        batch.z_best.copy(),
        batch.gradient_best.copy(),
        program.region.violation(batch.g_best).tolist(),
        strict=True,
    )
    for start, (outcome, nit, nfev, f, primal, dual, gap, best, x, y, z, jac, over) in enumerate(
        rows
    ):
        if outcome != Outcome.SOLVED and not (0 < best + dual < math.inf):  # nothing was measured
            f, primal, dual, gap = float(progress["f"][start]), math.nan, math.nan, math.nan
            jac, over = jac + math.nan, math.nan
        result = Result(
            message=EXPLANATIONS[outcome],
            success=outcome == Outcome.SOLVED,
            status=STATUSES[outcome],
            fun=f,
            x=x,
            y=y,
            z=z,
            jac=jac,
            constr_violation=over,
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
    elif outcome in (Outcome.STALLED, Outcome.BLURRED) and _ran_off(batch, start):
        result.message += _RAN_OFF
    elif outcome == Outcome.STALLED:
        result.message += batch.program.stall_hint
    elif outcome == Outcome.INFEASIBLE:
        # For curved rows the proof rests on their tangents at this point.
        progress = batch.progress[start]
        result.update(
            x=batch.x_trial[start].copy(),
            fun=float(progress["f"]),
            jac=batch.gradient[start].copy(),
            constr_violation=float(batch.program.region.violation(batch.g[start])),
            residuals={name: float(progress[name]) for name in result.residuals},
            certificate=batch.program.region.to_user(batch.certificates[start]),
        )
    elif outcome == Outcome.UNBOUNDED:
        result.certificate = batch.certificates[start]


def _ran_off(batch: Batch, start: int) -> bool:
    """At a kink the scales collapse, and a short way then looks long in their units."""
    home = batch.home[start]
    is_far = abs(batch.x_trial[start] - home).max() > 100 * abs(home).max()
    return bool(is_far and batch.progress["travel"][start] > FAR)


def _seek_ray(program: Program, task: Task, x0: Array, result: Result) -> None:
    """Steps that outran the arithmetic point along a ray only roughly. A few accurate ones of
    moderate length show it better."""
    for c in RAY_PARAMETERS:
        options = ConvexOptions(maxiter=4, c=c, sigma=1e-3, adaptive=False)
        search = Task("hybrid", task.tol, options, quiet_monitor(task.monitor.seconds_left()))
        batch = _run(
            program.restarted(x0, "newton"), search, x0[None], np.zeros((1, program.region.m))
        )
        if batch.outcome[0] <= Outcome.UNACCEPTED:
            seek_certificate(batch, 0)
        if batch.outcome[0] == Outcome.UNBOUNDED:
            status = Status.UNBOUNDED
            result.update(
                status=status, message=MESSAGES[status], certificate=batch.certificates[0]
            )
            return


def _seek_point(feasibility: Program, task: Task) -> Result:
    """The least violation of the rows proves that they conflict, if it is found almost exactly.
    After a stall, that of the first subproblem is polished."""
    region, start = feasibility.region, feasibility.region.start
    search = Task(
        "hybrid", task.tol, ConvexOptions(), quiet_monitor(task.monitor.seconds_left()), final=True
    )
    (found,) = _results(_run(feasibility, search, start[None], np.zeros((1, region.m))))
    if found.status != Status.STALLED or not dense_newton_is_cheap(region):
        return found
    search.options = ConvexOptions(maxiter=1)
    batch = _run(feasibility.restarted(start, ""), search, start[None], np.zeros((1, region.m)))
    x, y = certificates.polished(region, batch.x_trial[0], batch.scale[0], batch.y_trial[0])
    weights = certificates.infeasibility(region, x, np.maximum(batch.reach, batch.scale)[0], [y])
    if weights is not None:
        status, over = Status.INFEASIBLE, float(region.violation(region.values(x)))
        found.update(status=status, message=MESSAGES[status], x=x, constr_violation=over)
        found.certificate = region.to_user(weights)
    return found


def _reconsider(program: Program, task: Task, result: Result) -> Result:
    """A ray proves nothing without a feasible point, and a stall may hide that there is none.

    The region alone settles both, with no objective to blur the certificate.
    """
    if result.residuals["primal"] <= task.tol:
        return result
    found = _seek_point(program.without_objective(), task)
    if result.status == Status.STALLED and found.status != Status.INFEASIBLE:
        return result
    residuals = {"primal": found.residuals["primal"], "dual": math.nan, "gap": math.nan}
    result.update(x=found.x, fun=program.value_or_nan(found.x), residuals=residuals)
    result.update(jac=found.jac + math.nan, constr_violation=found.constr_violation)
    if not found.success:
        result.pop("certificate", None)
        result.update(
            {key: found[key] for key in found.keys() & {"status", "message", "certificate"}}
        )
    return result
