"""Runs a method to its end: the termination test, the limits, and the best point."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .._methods.monitor import Monitor
from .._native.progress import PATIENCE, StallCounters
from .._native.termination import Incumbent
from .._problem.types import Array
from .._result import Status
from .saddle import Measurement, Point, Saddle

#: Newton steps without smoothing try to finish from this part of the expected length, and from
#: this much less each time that they fail.
NEAR, NEARER, MAX_POLISHING_STEPS = 1e-7, 1e-2, 5
LEAST_DAMPING, DAMPING = 1e-13, 1e-5


@dataclass(frozen=True)
class Iteration:
    """The end of an outer iteration."""

    #: The subproblem failed, or the step is as long as it may be.
    stuck: bool


#: A method yields each of its trial points, and an `Iteration` after each subproblem.
Method = Iterator[Point | Iteration]


class Run:
    """The best point so far, with its measurement."""

    def __init__(self, saddle: Saddle, tol: float) -> None:
        self.saddle, self.tol, self._incumbent = saddle, tol, Incumbent(tol)
        self.status, self.nit = Status.ITERATION_LIMIT, 0
        self.certificate: Array | None = None
        self.least_miss, self._near = math.inf, min(NEAR, tol) * saddle.length
        self._compare(saddle.start)

    def take(self, point: Point) -> None:
        """Reports this point, whether or not it is the best."""
        self.point, self.measured = point, self.saddle.measure(point, self.tol)

    def offer(self, point: Point) -> Measurement:
        measured = self._compare(point)
        if not self._is_polished() and (measured.miss <= self._near or self.is_solved()):
            self._near = NEARER * measured.miss
            self._polish(point, measured)
        return measured

    def _compare(self, point: Point, is_sharp: bool = False) -> Measurement:
        measured = self.saddle.measure(point, self.tol, is_sharp)
        if point.blocks and measured.residuals.largest <= self.tol and not is_sharp:
            point = self.saddle.sharpened(point)
            measured = self.saddle.measure(point, self.tol)
        self.least_miss = min(self.least_miss, measured.miss)
        if self._incumbent.offer(measured.residuals, measured.miss):
            self.point, self.measured = point, measured
        return measured

    def _polish(self, point: Point, measured: Measurement) -> None:
        """Where the solution is not unique, an undamped step slides far along the solutions."""
        damping = LEAST_DAMPING
        for _ in range(MAX_POLISHING_STEPS):
            if self._is_polished() or (better := self.saddle.polished(point, damping)) is None:
                return
            new = self._compare(better)
            if new.miss < measured.miss:
                point, measured = better, new
            elif damping == LEAST_DAMPING:
                damping = DAMPING
            else:
                return

    def _is_polished(self) -> bool:
        """Smoothing leaves a variable a trace off the bound that holds it."""
        if not self.is_final():
            return False
        region, z = self.saddle.region, self.measured.z
        bound = np.where(z > 0, region.upper, region.lower)
        return not ((z != 0) & (self.point.x != bound)).any()

    def refine(self) -> None:
        """Once the steps stall: measures the noise at the best point, and polishes it."""
        point = self.saddle.sharpened(self.point)
        self._polish(point, self._compare(point, is_sharp=True))

    def is_solved(self) -> bool:
        return self.measured.residuals.largest <= self.tol

    def is_final(self) -> bool:
        return self._incumbent.is_final


#: Sees the last trial points of two successive iterations, and may end the run.
Review = Callable[[Run, Point, Point], bool]


def run_method(
    method: Method,
    saddle: Saddle,
    tol: float,
    maxiter: int,
    monitor: Monitor,
    review: Review | None = None,
    final: bool = True,
) -> Run:
    """Unless `final`, a run that stalls will be begun again, so it gives up sooner."""
    saddle.only_test = maxiter == 0
    run = Run(saddle, tol)
    if maxiter:
        _iterate(run, method, maxiter, monitor, review, StallCounters(1, final))
    if run.is_solved() and run.status != Status.UNBOUNDED:
        run.status, run.certificate = Status.SOLVED, None
    return run


def _iterate(
    run: Run,
    method: Method,
    maxiter: int,
    monitor: Monitor,
    review: Review | None,
    stall_counters: StallCounters,
) -> None:
    before = trial = run.saddle.start
    residuals = run.measured.residuals

    def report() -> bool:
        return monitor.listening and monitor.report(run.nit, trial.x, residuals.for_user())

    while not run.is_final():
        if monitor.seconds_left() <= 0:
            run.status = Status.TIME_LIMIT
            return
        event = next(method)
        if isinstance(event, Point):
            trial, residuals = event, run.offer(event).residuals
            if run.is_final():
                run.nit += 1
                report()
            continue
        run.nit += 1
        if report():
            run.status = Status.STOPPED
            return
        stall_counters.count([run.least_miss], [event.stuck])
        if stall_counters.without_progress[0]:
            if event.stuck and stall_counters.failures[0] % (PATIENCE - 1) == 0:
                run.refine()
            if run.is_solved() or (review is not None and review(run, before, trial)):
                return
        stalls = stall_counters.failures[0] >= stall_counters.patience
        if stalls or run.nit >= maxiter:
            run.status = Status.STALLED if stalls else Status.ITERATION_LIMIT
            return
        before = trial


class StepSize:
    """The proximal step lambda, which grows while Newton's method finds the subproblems easy."""

    SHORTEST = 1e-8

    def __init__(self, first: float, longest: float, adaptive: bool) -> None:
        self.value, self._longest, self._adaptive = first, max(first, longest), adaptive

    def after(self, factor: float) -> Iteration:
        """Ends an iteration. A factor below 1 says that its subproblem failed."""
        step = self.value
        if self._adaptive:
            self.value = min(max(step * factor, self.SHORTEST), self._longest)
        return Iteration(step >= self._longest or factor < 1)
