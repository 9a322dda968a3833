"""Solves a program from a batch of starts, and turns what the core recorded into results."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._methods import certificates
from .._methods.affine import find_feasible_point
from .._methods.monitor import Monitor, quiet_monitor
from .._methods.recovery import recover
from .._native.host import Request
from .._native.outcomes import EXPLANATIONS, STATUSES, Outcome
from .._native.termination import MOST_DUAL_ERROR, Feasibility
from .._problem.types import Array
from .._result import MESSAGES, Result, Status, not_finite_message, stall_message
from .batch import Batch
from .control import DIVERGENCE, NEWTON_RULES, Control
from .inner import ALGORITHMS, QUASI_NEWTON, dense_steps_are_cheap, takeover_evaluations
from .methods import METHODS
from .objective import BudgetSpentError
from .options import ConvexOptions
from .outer import run_batch
from .program import Program
from .records import UNLIMITED, Inner, Settings, Wolfe
from .reports import step_reporter

MAX_INNER_ITERATIONS = 5000
#: Unless `maxiter` is given; as in IPOPT.
MAX_NEWTON_STEPS = 3000

_DIVERGED = " The iterates grew very large, so the problem may be unbounded."
_LOCAL = " If they are not convex, the conflict may be only local, and another start may help."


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
    #: The limit on steps that move the centre, if the user gave `maxiter`.
    max_steps: int | None = None
    #: The size of each variable, if the user gave it.
    x_scale: Array | None = None
    #: Whether a restart may change the inner solver.
    may_switch: bool = False
    #: In a later attempt: the user's start, and the magnitudes of the gradient there.
    reference: tuple[Array, Array] | None = None
    feasibility: Feasibility = Feasibility.UNKNOWN
    #: Whether no restart will follow a stall.
    final: bool = False


def solve(program: Program, task: Task, x0: Array, y0: Array) -> list[Result]:
    """A result for each row of x0, which must lie inside the bounds."""
    takeover = takeover_evaluations(program.inner, program.region, program.derivatives)
    switches = task.may_switch and takeover is not None
    budget = takeover if switches and takeover else UNLIMITED
    batch = _run(program, task, x0, y0, budget)
    results = list(_results(batch))
    is_excused = batch.progress["best_dual_with_rounding"] > task.tol
    for start in ((batch.outcome > Outcome.NOT_FINITE) | is_excused).nonzero()[0].tolist():
        result, reference = results[start], (x0[start], batch.reference_gradient[start])
        if result.status == Status.ITERATION_LIMIT and result.nfev == budget < task.max_evaluations:
            result.update(status=Status.STALLED, message=MESSAGES[Status.STALLED])
        later = replace(task, reference=reference)
        attempts = _Attempts(program, later, x0[start], switches, _diverged(batch, start))
        if result.success and is_excused[start]:
            attempts.check_rounding(result, batch.progress["best_dual_with_rounding"][start])
        results[start] = result = recover(result, attempts)
        if result.status == Status.INFEASIBLE and _weights_nonlinear_rows(program, result):
            result.message += _LOCAL
    return results


def _weights_nonlinear_rows(program: Program, result: Result) -> bool:
    region = program.region
    return bool(region.to_internal(result.certificate)[: region.m_nonlinear].any())


@dataclass
class _Attempts:
    """The further attempts of recovery.py at a program."""

    program: Program
    task: Task
    x0: Array
    #: Whether another inner solver may take over.
    switches: bool
    diverged: bool
    #: Where to restart, if not near the first attempt.
    restart_point: Array | None = None

    @property
    def tol(self) -> float:
        return self.task.tol

    def check_rounding(self, result: Result, excused: float) -> None:
        """The termination test allows for rounding up to a fraction of the gradient at x0, which
        is huge if x0 was far off. So that allowance must also be small beside the gradient
        extrapolated to x = 0, as in a QP. If not, the result is a stall, and restarts from 0."""
        region, spent = self.program.region, self.task.max_evaluations - result.nfev < 1
        if region.to_keep or spent:
            return
        origin = region.clip(np.zeros(region.n))
        halfway = self.test((result.x + origin) / 2)
        result.update({key: result[key] + halfway[key] for key in ("nfev", "njev")})
        norm = max(1, abs(result.jac).max())
        residual = excused * norm / np.maximum(norm, abs(2 * halfway.jac - result.jac).max())
        if residual > max(MOST_DUAL_ERROR, self.tol):
            message = stall_message(residual) + _DIVERGED * self.diverged
            result.update(status=Status.STALLED, success=False, message=message)
            result.residuals["dual"] = min(float(residual), 1.0)
            self.restart_point, self.task = origin, replace(self.task, reference=None)

    def find_feasible_point(self) -> Result:
        x0, region = self.x0, self.program.region
        seconds = self.task.monitor.seconds_left()
        if not region.nonlinear:
            return find_feasible_point(region, self.tol, seconds)
        # With its centre held, each subproblem is a least-squares problem for the violation.
        options = ConvexOptions(c=NEWTON_RULES[0].first if dense_steps_are_cheap(region) else None)
        task = Task("hybrid", self.tol, options, quiet_monitor(seconds), final=True)
        # Only the rounding at a point of ordinary size is excused, however far off x0 is.
        zeros = np.zeros(region.n)
        task.feasibility, task.reference = Feasibility.SOUGHT, (region.clip(zeros), zeros)
        return _find_feasible_point(self.program.without_objective(x0), task, x0)

    def test(self, x: Array) -> Result:
        task = replace(self.task, options=ConvexOptions(maxiter=0))
        return _solve_from(self.program.restarted(x, ""), task, x)

    def restart(self, stalled: Result, is_feasible: bool) -> Result | None:
        """From the best point, since the first scaling came from a start that may have been far
        off; and by the other inner solver, if this one has made no progress."""
        task = self.task
        maxiter = task.options.maxiter - (0 if task.max_steps is None else stalled.nit)
        evaluations = task.max_evaluations - stalled.nfev
        if maxiter <= 0 or evaluations <= 0 or self.program.is_spent():
            return None
        rest = replace(task, options=replace(task.options, maxiter=maxiter), final=True)
        task.monitor.earlier_iterations = stalled.nit
        task.monitor.earlier_evaluations = stalled.nfev
        rest.feasibility = Feasibility.KNOWN if is_feasible else Feasibility.UNKNOWN
        if task.max_steps is not None:
            rest.max_steps = maxiter
        if task.max_evaluations < UNLIMITED:
            rest.max_evaluations = evaluations
        if self.restart_point is not None:
            return _solve_from(
                self.program.restarted(self.restart_point, ""), rest, self.restart_point
            )
        if (
            is_feasible
            and self.program.inner != Inner.LBFGSB
            and stalled.residuals["dual"] <= self.tol
        ):
            # The steps have converged, and what is new is the finding on feasibility.
            y = self.program.region.to_internal(stalled.y)
            return _solve_from(self.program.restarted(stalled.x, ""), rest, stalled.x, y)
        x = self.x0 if self.diverged and task.may_switch else stalled.x
        return _solve_from(self.program.restarted(x, self._other_solver()), rest, x)

    def _other_solver(self) -> str:
        """Or "", if there is none."""
        if self.program.inner == Inner.SQP:
            return "interior-point" if self.task.may_switch else ""
        if self.program.inner == Inner.INTERIOR_POINT:
            return QUASI_NEWTON if self.switches else ""
        return "newton" if self.switches or dense_steps_are_cheap(self.program.region) else ""


def moves_centre(program: Program) -> bool:
    """Whether the inner solver can move the centre at every step."""
    return program.inner != Inner.LBFGSB or program.region.m == 0


def _solve_from(program: Program, task: Task, x: Array, y: Array | None = None) -> Result:
    y = np.zeros(program.region.m) if y is None else y
    (result,) = _results(_run(program, task, x[None], y[None]))
    return result


def _run(program: Program, task: Task, x0: Array, y0: Array, evaluations: int = UNLIMITED) -> Batch:
    method, options = METHODS[task.method], task.options
    moving_centre = options.moving_centre and moves_centre(program)
    reports_steps = moving_centre and task.monitor.listening and len(x0) == 1
    is_limited = task.max_evaluations < UNLIMITED or task.monitor.time_limit < math.inf
    max_steps = UNLIMITED if program.inner == Inner.LBFGSB else MAX_NEWTON_STEPS
    max_steps = max_steps if task.max_steps is None else task.max_steps
    settings = Settings(
        criterion=method.criterion(options.criterion),
        inner=program.inner,
        memory=task.memory,
        threads=task.threads,
        max_inner=30 + 6 * len(x0[0]) if program.inner == Inner.SQP else MAX_INNER_ITERATIONS,
        proximal=method.proximal,
        scaled=bool(options.scale),
        own_scales=bool(options.scale) and task.x_scale is None,
        adaptive=bool(options.scale and options.adaptive),
        sparse=program.sparse,
        test_every_iterate=is_limited or reports_steps or task.max_steps is not None,
        moving_centre=moving_centre,
        reports_steps=reports_steps,
        max_steps=max_steps,
        feasibility=task.feasibility,
        has_reference=task.reference is not None,
        max_evaluations=min(task.max_evaluations, evaluations),
        tol=task.tol,
        wolfe=Wolfe(sufficient_decrease=1e-4, curvature=0.9 if moving_centre else 0.5),
    )
    batch = Batch(program, settings, x0, y0)
    batch.handlers[Request.REPORT] = step_reporter(task.monitor, batch)
    if task.reference is not None:
        batch.reference[:], batch.reference_gradient[:] = task.reference
    if task.x_scale is not None:
        batch.scale[:] = np.exp2(np.round(np.log2(task.x_scale)))
    control = Control(batch, options, task.monitor, task.final)
    try:
        run_batch(batch, method, options.sigma, int(options.maxiter), task.monitor, control)
    except BudgetSpentError as error:
        if not program.owns(error):
            raise
        batch.outcome[:] = Outcome.OUT_OF_EVALUATIONS
    return batch


def _results(batch: Batch) -> Iterator[Result]:
    program, progress, tol = batch.program, batch.progress, batch.settings.tol
    algorithm = ALGORITHMS[program.inner]
    iterations = "steps" if batch.settings.moving_centre else "minimizations"
    columns = ("outcome", iterations, "evaluations", "best_f", "best_primal", "best_dual")
    rows = zip(
        *(progress[name].tolist() for name in (*columns, "best_gap")),
        batch.x_best.copy(),
        program.region.to_user(batch.y_best).copy(),
        batch.z_best.copy(),
        batch.gradient_best.copy(),
        program.region.violation(batch.g_best).tolist(),
        strict=True,
    )
    for start, (outcome, nit, nfev, f, primal, dual, gap, x, y, z, jac, violation) in enumerate(
        rows
    ):
        if primal <= tol and dual <= tol and gap <= tol:
            outcome = outcome if outcome == Outcome.UNBOUNDED else Outcome.SOLVED
        elif outcome != Outcome.SOLVED and not primal + dual < math.inf:  # nothing was measured
            f, primal, dual, gap = float(progress["f"][start]), math.nan, math.nan, math.nan
            jac, violation = jac + math.nan, math.nan
        result = Result(
            message=EXPLANATIONS[outcome],
            success=outcome == Outcome.SOLVED,
            status=STATUSES[outcome],
            fun=f,
            x=x,
            y=y,
            z=z,
            jac=jac,
            constr_violation=violation,
            nit=nit,
            nfev=nfev,
            njev=nfev,
            residuals={"primal": primal, "dual": dual, "gap": gap},
            algorithm=algorithm,
        )
        if outcome != Outcome.SOLVED:
            _explain(batch, start, result)
        yield result


def _explain(batch: Batch, start: int, result: Result) -> None:
    outcome = batch.outcome[start]
    if outcome == Outcome.NOT_FINITE and result.nit == 0:
        result.message = not_finite_message(batch.program.name_non_finite(batch, start))
    elif outcome == Outcome.NOT_FINITE:
        result.message = "The penalty overflowed. Rescale the problem, or add bounds."
    elif outcome == Outcome.STALLED:
        diverged, attainable = _diverged(batch, start), batch.progress["best_attainable"][start]
        result.message = stall_message(attainable, "" if diverged else batch.program.stall_hint)
        result.message += _DIVERGED * diverged
    elif outcome == Outcome.INFEASIBLE:
        result.certificate = batch.program.region.to_user(batch.certificates[start])
    elif outcome == Outcome.UNBOUNDED:
        result.certificate = batch.certificates[start]
    if outcome == Outcome.INFEASIBLE and batch.program.region.nonlinear:
        # For nonlinear rows the certificate refers to their linearisation at this point.
        progress = batch.progress[start]
        result.update(
            x=batch.x_trial[start].copy(),
            fun=float(progress["f"]),
            jac=batch.gradient[start].copy(),
            constr_violation=float(batch.program.region.violation(batch.g[start])),
            residuals={name: float(progress[name]) for name in result.residuals},
        )


def _diverged(batch: Batch, start: int) -> bool:
    """At a kink the scales collapse and inflate the scaled distance, so check the unscaled too."""
    x0 = batch.reference[start]
    is_far = abs(batch.x_trial[start] - x0).max() > 100 * abs(x0).max()
    return bool(is_far and batch.progress["distance_growth"][start] > DIVERGENCE)


def _find_feasible_point(feasibility: Program, task: Task, x0: Array) -> Result:
    """The feasibility phase for nonlinear rows. A certificate of infeasibility needs an accurate
    point of least violation, so it is polished; after a stall, from the first subproblem's."""
    region = feasibility.region
    batch = _run(feasibility, task, x0[None], np.zeros((1, region.m)))
    (found,) = _results(batch)
    if found.residuals["primal"] <= task.tol:  # with no objective, y = 0 completes a solution
        found.update(status=Status.SOLVED, success=True)
    if found.status not in (Status.STALLED, Status.INFEASIBLE) or not dense_steps_are_cheap(region):
        return found
    if found.status == Status.STALLED:
        task = replace(task, options=replace(task.options, maxiter=1))
        batch = _run(feasibility.restarted(x0, ""), task, x0[None], np.zeros((1, region.m)))
    y = batch.certificates.get(0, batch.y_trial[0])
    x, y = certificates.polished(region, batch.x_trial[0], batch.scale[0], y)
    weights = certificates.infeasibility(
        region, x, np.maximum(batch.max_distance, batch.scale)[0], [y]
    )
    if weights is not None:
        status = Status.INFEASIBLE
        found.update(status=status, message=MESSAGES[status], x=x)
        found.certificate = region.to_user(weights)
    return found
