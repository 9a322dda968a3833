"""Runs a method to its end: the stopping test, the limits, and the best point."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from .._base.monitor import Monitor
from .._base.progress import DOUBT, Tallies
from .._base.result import Status
from .._base.types import Array
from .saddle import Point, Saddle, Verdict

RESIDUALS = ("primal", "dual", "gap")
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
    """The best point so far, with its verdict."""

    def __init__(self, saddle: Saddle, tol: float) -> None:
        self.saddle, self.tol = saddle, tol
        self.status, self.nit = Status.ITERATION_LIMIT, 0
        self.certificate: Array | None = None
        self.take(saddle.start)
        self._near = min(NEAR, tol) * saddle.length

    def take(self, point: Point, settled: bool = False) -> None:
        self.point, self.verdict = point, self.saddle.measure(point, self.tol, settled)

    def offer(self, point: Point) -> Verdict:
        verdict = self._compare(point)
        if verdict.miss <= self._near and not self.is_solved():
            self._near = NEARER * verdict.miss
            self._polish(point, verdict)
        return verdict

    def _compare(self, point: Point) -> Verdict:
        verdict = self.saddle.measure(point, self.tol)
        if point.blocks and verdict.residuals.max() <= self.tol:
            point = self.saddle.sharpened(point)
            verdict = self.saddle.measure(point, self.tol)
        if verdict.miss <= self.verdict.miss or verdict.residuals.max() <= self.tol:
            self.point, self.verdict = point, verdict
        return verdict

    def _polish(self, point: Point, verdict: Verdict) -> None:
        """Where the solution is not unique, an undamped step slides far along the solutions."""
        damping = LEAST_DAMPING
        for _ in range(MAX_POLISHING_STEPS):
            if (better := self.saddle.polished(point, damping)) is None:
                return
            new = self._compare(better)
            if self.is_solved():
                return
            if new.miss < verdict.miss:
                point, verdict = better, new
            elif damping == LEAST_DAMPING:
                damping = DAMPING
            else:
                return

    def settle(self, final: bool) -> None:
        """Gives the best point its last chances, now that the steps have stopped improving."""
        self.take(self.saddle.sharpened(self.point))
        self._polish(self.point, self.verdict)
        if final and not self.is_solved():
            self.take(self.point, settled=True)

    def is_solved(self) -> bool:
        return bool(self.verdict.residuals.max() <= self.tol)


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
    run, tallies = Run(saddle, tol), Tallies(1, final)
    before = trial = saddle.start
    residuals = run.verdict.residuals

    def report() -> bool:
        named = dict(zip(RESIDUALS, residuals.tolist(), strict=True))
        return monitor.report(run.nit, trial.x, named)

    while not run.is_solved():
        if monitor.seconds_left() <= 0:
            run.status = Status.TIME_LIMIT
            return run
        event = next(method)
        if isinstance(event, Point):
            trial, residuals = event, run.offer(event).residuals
            if run.is_solved():
                run.nit += 1
                report()
            continue
        run.nit += 1
        if monitor.listening and report():
            run.status = Status.STOPPED
            return run
        tallies.note([run.verdict.miss], [event.stuck])
        if tallies.idle[0]:
            if event.stuck and tallies.hopeless[0] % (DOUBT - 1) == 0:
                run.settle(final)
                if run.is_solved():
                    break
            if review is not None and review(run, before, trial):
                return run
        stalls = tallies.hopeless[0] >= tallies.patience
        if stalls or run.nit >= maxiter:
            run.status = Status.STALLED if stalls else Status.ITERATION_LIMIT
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
