"""Runs a method to its end: the stopping test, the limits, and the best point."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .._base.monitor import Monitor
from .._base.result import Status
from .._base.types import Array
from .saddle import Point, Saddle

RESIDUALS = ("primal", "dual", "gap")
#: An iteration is idle unless it leaves at most this part of the best residual.
PROGRESS = 0.95
#: Idle iterations in which the method was stuck, before giving up.
PATIENCE = 12


@dataclass(frozen=True)
class Iteration:
    """The end of an outer iteration."""

    #: The subproblem failed, or the step is as long as it may be.
    stuck: bool


#: A method yields each of its trial points, and an `Iteration` after each subproblem.
Method = Iterator[Point | Iteration]


@dataclass
class Run:
    saddle: Saddle
    tol: float
    point: Point
    residuals: Array
    held: Array
    status: Status = Status.ITERATION_LIMIT
    nit: int = 0
    certificate: Array | None = None

    def offer(self, point: Point) -> Array:
        """Keeps the point if it is the best so far, and returns its residuals."""
        residuals, held = self.saddle.measure(point, self.tol)
        if residuals.max() <= self.residuals.max():
            self.point, self.residuals, self.held = point, residuals, held
        return residuals

    def is_solved(self) -> bool:
        return bool(self.residuals.max() <= self.tol)


#: Sees the last trial points of two successive iterations, and may end the run.
Review = Callable[[Run, Point, Point], bool]


def run_method(
    method: Method,
    saddle: Saddle,
    tol: float,
    maxiter: int,
    monitor: Monitor,
    review: Review | None = None,
) -> Run:
    run = Run(saddle, tol, saddle.start, *saddle.measure(saddle.start, tol))
    before = trial = saddle.start
    residuals, record, hopeless = run.residuals, np.inf, 0

    def report() -> bool:
        named = dict(zip(RESIDUALS, residuals.tolist(), strict=True))
        return monitor.report(run.nit, trial.x, named)

    while not run.is_solved():
        if monitor.seconds_left() <= 0:
            run.status = Status.TIME_LIMIT
            return run
        event = next(method)
        if isinstance(event, Point):
            trial, residuals = event, run.offer(event)
            if run.is_solved():
                run.nit += 1
                report()
            continue
        run.nit += 1
        if monitor.listening and report():
            run.status = Status.STOPPED
            return run
        if run.residuals.max() <= PROGRESS * record:
            record, hopeless = run.residuals.max(), 0
        else:
            hopeless += event.stuck
            if review is not None and review(run, before, trial):
                return run
        if hopeless >= PATIENCE or run.nit >= maxiter:
            run.status = Status.STALLED if hopeless >= PATIENCE else Status.ITERATION_LIMIT
            return run
        before = trial
    run.status = Status.SOLVED
    return run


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
