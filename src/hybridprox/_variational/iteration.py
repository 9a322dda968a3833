"""What the methods of `solve_vi` share: the best point, the termination test and the limits."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from .._methods.monitor import Monitor
from .._methods.outer import iterate
from .._methods.step_size import StepRule
from .._native.progress import PATIENCE, StallCounters
from .._native.termination import Incumbent
from .._problem.options import ProximalOptions
from .._problem.types import Array
from .._result import Status
from .newton import Newton, Prox
from .saddle import Measurement, Point, Saddle

#: Polishing starts once the natural residual is this part of the expected distance to the solution.
#: After a failure it waits until the residual has fallen by the second factor.
POLISH_BELOW, POLISH_RETRY, MAX_POLISHING_STEPS = 1e-7, 1e-2, 5


class Run:
    """The state of one attempt: its status, and the best point so far with its residuals."""

    def __init__(self, saddle: Saddle, tol: float, algorithm: str) -> None:
        self.algorithm = algorithm
        self.saddle, self.tol, self._incumbent = saddle, tol, Incumbent(tol)
        self.status, self.nit = Status.ITERATION_LIMIT, 0
        self.seconds_left: Callable[[], float] = lambda: math.inf
        self.certificate: Array | None = None
        self.least_residual, self._polish_below = math.inf, min(POLISH_BELOW, tol) * saddle.length
        self._compare(saddle.start)

    def take(self, point: Point) -> None:
        """Makes this the point to be returned, whether or not it is the best."""
        self.point, self.measured = point, self.saddle.measure(point, self.tol)

    def offer(self, point: Point, polishes: bool) -> Measurement:
        """Tests a trial point, keeps it if it is the best, and polishes it near a solution."""
        measured = self._compare(point)
        if (
            polishes
            and not self._is_polished()
            and (measured.natural_residual <= self._polish_below or self.is_solved())
        ):
            self._polish_below = POLISH_RETRY * measured.natural_residual
            self._polish(point)
        return measured

    def _compare(self, point: Point, noise_is_known: bool = False) -> Measurement:
        measured = self.saddle.measure(point, self.tol, noise_is_known)
        if point.blocks and measured.residuals.largest <= self.tol and not noise_is_known:
            point = self.saddle.with_error_estimates(point)
            measured = self.saddle.measure(point, self.tol)
        self.least_residual = min(self.least_residual, measured.natural_residual)
        if self._incumbent.offer(measured.residuals, measured.natural_residual):
            self.point, self.measured = point, measured
        return measured

    def _polish(self, point: Point) -> None:
        """A few Newton steps on the problem itself."""

        def ends_at(newton: Newton) -> bool:
            self._compare(newton.point)
            return self._is_polished()

        if not self._is_polished():
            prox = Prox(self.saddle, point.z, math.inf)
            Newton(prox, point, ends_at).run(MAX_POLISHING_STEPS, self.seconds_left())

    def _is_polished(self) -> bool:
        """Whether the solve may end, with each variable that has a multiplier exactly on its
        bound."""
        if not self.is_final():
            return False
        region, z = self.saddle.region, self.measured.z
        bound = np.where(z > 0, region.upper, region.lower)
        return not ((z != 0) & (self.point.x != bound)).any()

    def refine(self) -> None:
        """Once the steps stall: measures the noise at the best point, and polishes it."""
        point = self.saddle.with_error_estimates(self.point)
        self._compare(point, noise_is_known=True)
        self._polish(point)

    def is_solved(self) -> bool:
        return self.measured.residuals.largest <= self.tol

    def is_final(self) -> bool:
        return self._incumbent.is_final


#: Looks for a certificate in the last trial points of two successive iterations. If it finds one,
#: it sets the run's status and returns True.
CertificateSearch = Callable[[Run, Point, Point], bool]


class SaddleMethod(ABC):
    """A `ProximalMethod` on a `Saddle`. A subclass solves subproblems and takes steps; it passes
    every trial point to `ends_at`."""

    #: Its name in a result.
    algorithm: str

    def __init__(
        self, saddle: Saddle, tol: float, rule: StepRule, options: ProximalOptions
    ) -> None:
        self.saddle, self.tol, self._rule, self._adaptive = saddle, tol, rule, options.adaptive
        #: The proximal step lambda.
        self.step: float = options.c or rule.first
        #: Whether the last subproblem ended with a point that passed the acceptance test.
        self.accepted = False

    @abstractmethod
    def solve_subproblem(self, k: int) -> None: ...

    @abstractmethod
    def move_centre(self) -> None: ...

    def solve(
        self,
        maxiter: int,
        monitor: Monitor,
        seek_certificate: CertificateSearch | None = None,
        final: bool = True,
    ) -> Run:
        """Unless `final`, a stall will be followed by a restart, so it is declared sooner."""
        self.saddle.only_test = maxiter == 0
        self._run = run = Run(self.saddle, self.tol, self.algorithm)
        run.seconds_left = monitor.seconds_left
        self._monitor, self._seek_certificate = monitor, seek_certificate
        self._maxiter, self._stall_counters = maxiter, StallCounters(1, final)
        self._previous = self._trial = self._offered = self.saddle.start
        self._last_residual, self._measured = run.least_residual, run.measured
        self._is_counted = False
        if maxiter and not self._must_stop():
            iterate(self, maxiter)
        if run.is_solved() and run.status != Status.UNBOUNDED:
            run.status, run.certificate = Status.SOLVED, None
        return run

    def ends_at(self, point: Point, polishes: bool = True) -> bool:
        """Applies the termination test to a trial point, and checks the time limit."""
        self._trial = self._offered = point
        self._measured = self._run.offer(point, polishes)
        return self._must_stop()

    def count_step(self) -> bool:
        """Counts and reports an iteration, and returns whether `maxiter` or the callback ends the
        solve. A subproblem that has not called this counts as one."""
        run, self._is_counted = self._run, True
        run.nit += 1
        if self._monitor.listening and self._monitor.report(
            run.nit, self._trial.x, self._measured.residuals.for_user()
        ):
            run.status = Status.STOPPED
        return run.status == Status.STOPPED or run.nit >= self._maxiter

    def adapt_step(self) -> None:
        residual = self._run.least_residual
        is_slow = self._rule.is_slow(residual, self._last_residual)
        if self._adaptive:
            self.step = float(self._rule.next(self.step, is_slow, not self.accepted))
        self._last_residual = residual

    def is_stuck(self) -> bool:
        """Whether a longer step cannot be expected to help the next iteration."""
        return not self.accepted or self.step >= self._rule.largest

    def has_ended(self, k: int) -> bool:
        run, counters = self._run, self._stall_counters
        if run.status == Status.TIME_LIMIT:
            return True
        if not self._is_counted:
            self.count_step()
        self._is_counted = False
        if run.is_final() or run.status == Status.STOPPED:
            return True
        counters.count([run.least_residual], [self.is_stuck()])
        if counters.without_progress[0]:
            if self.is_stuck() and counters.failures[0] % (PATIENCE - 1) == 0:
                run.refine()
            seek = self._seek_certificate
            if run.is_solved() or (seek is not None and seek(run, self._previous, self._trial)):
                return True
        if counters.failures[0] >= counters.patience:
            run.status = Status.STALLED
            return True
        self._previous = self._trial
        return run.nit >= self._maxiter or self._must_stop()

    def _must_stop(self) -> bool:
        if self._run.is_final():
            return True
        if self._monitor.seconds_left() <= 0:
            self._run.status = Status.TIME_LIMIT
        return self._run.status == Status.TIME_LIMIT
