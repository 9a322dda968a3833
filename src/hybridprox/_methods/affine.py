"""The proximal method for a QP or an affine variational inequality, and its recovery."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._native.affine_solver import AffineSolver, Attempt, Request, stored_forms
from .._native.outcomes import Outcome
from .._problem.options import ProximalOptions
from .._problem.region import Region
from .._problem.types import Array
from .._result import Result
from .monitor import Monitor, quiet_monitor
from .outer import iterate
from .recovery import recover

#: That of the acceptance test in iteration k.
Tolerance = Callable[[int], float]


def solve_affine_problem(
    solver: AffineSolver,
    vectors: Array,
    start: Array,
    warm: bool,
    tolerance: Tolerance,
    maxiter: int,
    monitor: Monitor,
) -> Result:
    """`start` is (x, y); without one, `warm` asks for the last solution."""
    request = Request(Attempt.FIRST if maxiter else Attempt.ONLY_TEST, vectors, start, warm, True)
    result = _Iteration(solver, request, tolerance, maxiter or 1, monitor).run()
    if result["success"]:
        return result
    return recover(result, _Attempts(solver, vectors, tolerance, maxiter, monitor, keep=True))


def solve_affine_problems(
    solver: AffineSolver,
    own: Array,
    vectors: Array,
    tolerances: Array,
    seconds: float,
    threads: int,
) -> list[Result]:
    """A result for each row of `vectors`. The first attempts run in threads, and any recovery on
    this one."""
    limits = tolerances.item, tolerances.size, quiet_monitor(seconds)
    return [
        result
        if result["success"]
        else recover(result, _Attempts(solver, vectors[k], *limits, keep=False))
        for k, result in enumerate(solver.solve_many(own, vectors, tolerances, seconds, threads))
    ]


def find_feasible_point(region: Region, tol: float, seconds: float) -> Result:
    """The feasibility phase of any solver, for a region whose rows are all linear."""
    solver = AffineSolver(*stored_forms(None, region.linear), True)
    solver.choose(ProximalOptions.read(None), tol)
    return _feasibility_phase(
        solver, np.concatenate((np.zeros(region.n), *region.limits())), seconds
    )


@dataclass
class _Iteration:
    """The `ProximalMethod` of one attempt. The core has the centre, c and the best point."""

    solver: AffineSolver
    request: Request
    tolerance: Tolerance
    maxiter: int
    monitor: Monitor

    def run(self) -> Result:
        iterate(self, self.maxiter)
        return self.solver.result(self.values, self.report)

    def solve_subproblem(self, k: int) -> None:
        self.values, self.report = self.solver.find_trial(
            self.request, k, k + 1 == self.maxiter, self.tolerance(k), self.monitor.seconds_left()
        )

    def has_ended(self, k: int) -> bool:
        report = self.report
        if self.monitor.listening and report.outcome <= Outcome.SOLVED and report.iterations > k:
            best = self.solver.result(self.values, report)
            fields = {"fun": best.fun, "c": report.c} if self.solver.has_objective else {}
            stop = self.monitor.report(k + 1, best.x, best.residuals, **fields)
            if stop and report.outcome != Outcome.SOLVED:
                passes = max(best.residuals.values()) <= self.solver.method.tol
                self.report = report._replace(outcome=Outcome.SOLVED if passes else Outcome.STOPPED)
        return self.report.outcome != Outcome.ACCEPTED

    def move_centre(self) -> None:
        self.solver.move_centre()


@dataclass
class _Attempts:
    """The further attempts of recovery.py at an affine problem."""

    solver: AffineSolver
    vectors: Array
    tolerance: Tolerance
    maxiter: int
    monitor: Monitor
    keep: bool

    @property
    def tol(self) -> float:
        return float(self.solver.method.tol)

    def find_feasible_point(self) -> Result:
        return _feasibility_phase(self.solver, self.vectors, self.monitor.seconds_left())

    def test(self, x: Array) -> Result:
        request = Request(Attempt.ONLY_TEST, self.vectors, np.append(x, np.zeros(self.solver.m)))
        return _Iteration(self.solver, request, self.tolerance, 1, self.monitor).run()

    def restart(self, stalled: Result, is_feasible: bool) -> Result | None:
        """Cold, in the user's units; unless the user has asked for the paper's fixed c. The stalled
        point is the start only so that it stays the best if none is better."""
        if stalled.nit >= self.maxiter or not self.solver.method.adaptive:
            return None
        start, maxiter = np.append(stalled.x, stalled.y), self.maxiter - stalled.nit
        request = Request(Attempt.RESTART, self.vectors, start, False, self.keep, is_feasible)
        self.monitor.earlier_iterations = stalled.nit
        return _Iteration(self.solver, request, self.tolerance, maxiter, self.monitor).run()


def _feasibility_phase(solver: AffineSolver, vectors: Array, seconds: float) -> Result:
    """From the point of the box nearest to 0, so that it finds one of ordinary size."""
    options, request = ProximalOptions.read(None), Request(Attempt.FEASIBILITY_PHASE, vectors)
    monitor = quiet_monitor(seconds)
    return _Iteration(solver, request, lambda k: options.sigma, options.maxiter, monitor).run()
