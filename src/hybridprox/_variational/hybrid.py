"""The hybrid proximal extragradient method of Solodov and Svaiter, on the saddle operator.

A trial point z is accepted, with z+ = P(z^k - lambda H(z)) as the next centre, when

    |z+ - z|^2 + 2 lambda eps <= sigma^2 |z - z^k|^2,

where eps covers the enlargements of both F and the normal cone. On a monotone problem,
convergence rests on that test. On any other, the proximal steps lead out of a local minimum of the
merit function, as in the proximal perturbation of Billups and Ferris (1997).

Unless lambda is fixed, it starts infinite: the first subproblem is the problem itself. That is
tried again whenever the proximal steps have reduced the residual by a fixed factor. Its best point
becomes the centre only if that does so too. So either the residual tends to 0, or from some
iteration on the centres are those of the paper.
"""

import math

from .. import _core
from .._methods.step_size import StepRule
from .._problem.options import ProximalOptions
from .enlargement import counted_eps, request_eps
from .iteration import SaddleMethod
from .newton import Newton, Prox, norm
from .saddle import Point, Saddle

STEP_RULE = StepRule(first=1.0, growth=5, slow=0.01, least=1e-8, largest=1e12)
#: For a proximal subproblem, and for the problem itself.
MAX_NEWTON_STEPS, MAX_STEPS_ON_THE_PROBLEM = 15, 100
#: The factor on the least residual, below which the problem itself is tried again.
DECREASE = 0.5
#: Proximal steps may take this many iterations to lead out of a local minimum.
LONG_SEARCH = 50


class HybridMethod(SaddleMethod):
    algorithm = "hybrid proximal extragradient"

    def __init__(self, saddle: Saddle, options: ProximalOptions, tol: float) -> None:
        super().__init__(saddle, tol, STEP_RULE, options)
        self.options, self.centre = options, saddle.start.z
        #: Where Newton steps start.
        self.point = saddle.start
        may_skip = options.c is None and options.adaptive and saddle.operator.requested_eps is None
        #: The problem itself is tried once the least residual is at most this.
        self._try_below = math.inf if may_skip else -math.inf
        self._is_proximal = False
        self._failures = 0

    def solve_subproblem(self, k: int) -> None:
        self._is_proximal = self._run.least_residual > self._try_below
        if self._is_proximal:
            self._solve_proximal_subproblem()
        else:
            self._solve_problem_itself()

    def _solve_problem_itself(self) -> None:
        before = self._run.least_residual
        newton = Newton(Prox(self.saddle, self.centre, math.inf), self.point, self._ends_newton)
        newton.run(MAX_STEPS_ON_THE_PROBLEM, self._monitor.seconds_left())
        if self._offered is not newton.best:
            self.ends_at(newton.best, polishes=False)
        self.accepted = self._measured.natural_residual <= DECREASE * before
        if self.accepted:
            self.point, self.centre = newton.best, newton.best.z
        self._try_below = DECREASE * self._run.least_residual

    def _ends_newton(self, newton: Newton) -> bool:
        """Each step is an iteration. The termination test waits until it might pass."""
        has_ended = False
        if newton.record.residual <= self.tol:
            has_ended = self.ends_at(newton.point, polishes=False)
        elif self._monitor.listening:
            self._trial, self._measured = newton.point, self.saddle.measure(newton.point, 0)
        return self.count_step() or has_ended

    def _solve_proximal_subproblem(self) -> None:
        """Newton steps on 0 in lambda (H + N)(z) + z - z^k, until z passes the test."""
        limit = MAX_NEWTON_STEPS * (1 if self.options.adaptive else 10)
        prox, point = Prox(self.saddle, self.centre, self.step), self.point
        self.accepted, self._distance = False, 0.0
        while True:
            newton = Newton(prox, point, self._ends_subproblem)
            newton.run(limit, self._monitor.seconds_left())
            if newton.point is point:
                self._ends_subproblem(newton)
            point = newton.point
            if self.accepted or self._must_stop() or not self._request_eps(point):
                break
            point = self.saddle.evaluate(point.z)
        self._failures = 0 if self.accepted else self._failures + 1
        if self.accepted:
            self.point = point

    def _ends_subproblem(self, newton: Newton) -> bool:
        self.accepted = self._is_acceptable(newton.point)
        return self.ends_at(newton.point) or self.accepted

    def is_stuck(self) -> bool:
        """Without monotonicity, a failure is how lambda finds its largest value. So it takes
        two in a row, unless the residual is so small that rounding is the likelier cause, or has
        not fallen for long."""
        is_near = self._run.least_residual <= self.tol * self.saddle.length
        is_long = self._stall_counters.without_progress[0] >= LONG_SEARCH
        return self._failures >= (1 if is_near or is_long else 2) or self.step >= STEP_RULE.largest

    def move_centre(self) -> None:
        """The extragradient step; or after a failure, the same centre with a smaller lambda."""
        if not self._is_proximal:
            return
        self.adapt_step()
        if self.accepted:
            self.centre = self._extragradient
            self._request_eps(self.point)
        if self.saddle.operator.requested_eps is not None:  # F may have changed with its eps
            self.point = self.saddle.evaluate(self.point.z)

    def _is_acceptable(self, point: Point) -> bool:
        """The relative error test. Keeps z+ and |z - z^k|."""
        saddle, step = self.saddle, self.step
        self._extragradient, error = _core.extragradient_test(
            self.centre, point.z, point.h, saddle.lower, saddle.upper, saddle.n, step
        )
        self._distance = norm(point.z - self.centre)
        allowed = (self.options.sigma * self._distance) ** 2
        return bool(error + 2 * step * counted_eps(saddle, point, self.tol) <= allowed < math.inf)

    def _request_eps(self, point: Point) -> bool:
        """Asks F for an eps that takes up at most a quarter of the test's right side."""
        largest = (self.options.sigma * self._distance) ** 2 / (8 * self.step)
        return request_eps(self.saddle, point, largest, self.tol)
