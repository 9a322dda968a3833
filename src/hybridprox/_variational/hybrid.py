"""The hybrid proximal extragradient method of Solodov and Svaiter, on the saddle operator.

A trial point z is accepted, with z+ = P(z^k - lambda H(z)) as the next centre, when

    |z+ - z|^2 + 2 lambda eps <= sigma^2 |z - z^k|^2,

where eps covers the enlargements of both F and the normal cone. Convergence rests on that
test. The rules for lambda and for the smoothing are heuristics.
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
MAX_NEWTON_STEPS = 15
#: For the active-set steps on an affine problem: lambda, and the largest ratio of the new residual
#: to the old in the first step (which only guesses the active set) and in each later one.
ACTIVE_SET_STEP, FIRST_RATIO, LATER_RATIO = 1e10, 10.0, 0.9


class HybridMethod(SaddleMethod):
    algorithm = "hybrid proximal extragradient"

    def __init__(self, saddle: Saddle, options: ProximalOptions, tol: float) -> None:
        super().__init__(saddle, tol, STEP_RULE, options)
        self.options, self.centre = options, saddle.start.z
        self.newton = Newton(saddle, saddle.start)

    def solve_subproblem(self, k: int) -> None:
        """Newton steps on 0 in lambda (H + N)(z) + z - z^k, until z passes the test."""
        if k == 0:
            if self._ends_by_active_sets():
                return
            residual = norm(self.saddle.start.h + self.newton.state.normal)
            self.newton.smooth(self._smoothing_for(min(self.step, 1) * residual))
        newton, limit = self.newton, MAX_NEWTON_STEPS * (1 if self.options.adaptive else 10)
        self._newton_start, self.accepted = newton.state, False
        newton.begin(Prox(self.saddle, self.centre, self.step))
        for _ in range(limit):
            length = newton.step()
            if self.ends_at(newton.state.point):
                return
            self.accepted = self._is_acceptable(newton.state.point)
            if self.accepted or not self._tighten(length):
                return

    def move_centre(self) -> None:
        """The extragradient step; or after a failure, the same centre with a smaller lambda."""
        newton = self.newton
        self.adapt_step()
        if not self.accepted:
            newton.state = self._newton_start
            if self.saddle.operator.requested_eps is not None:  # F may have changed with its eps
                newton.smooth(newton.state.smoothing)
            return
        self.centre = self._extragradient
        smoothing = self._smoothing_for(self._distance)
        if self._request_eps() or smoothing < newton.state.smoothing:
            newton.smooth(min(newton.state.smoothing, smoothing))

    def _is_acceptable(self, point: Point) -> bool:
        """The relative error test. Keeps z+ and |z - z^k|."""
        saddle, step = self.saddle, self.step
        self._extragradient, error = _core.extragradient_test(
            self.centre, point.z, point.h, saddle.lower, saddle.upper, saddle.n, step
        )
        self._distance = norm(point.z - self.centre)
        allowed = (self.options.sigma * self._distance) ** 2
        return bool(error + 2 * step * counted_eps(saddle, point, self.tol) <= allowed < math.inf)

    def _tighten(self, length: float) -> bool:
        """After a Newton step of that length whose point failed the test: reduces the smoothing and
        the eps asked of F, if they may be the cause. Returns whether to go on."""
        newton = self.newton
        if length == 0 and not request_eps(self.saddle, newton.state.point, 0, self.tol):
            return False
        if length in (0, 1):
            smoothing, target = newton.state.smoothing, self._smoothing_for(self._distance)
            reduced = min(smoothing, max(self.options.sigma * target, smoothing / 10))
            if self._request_eps() or reduced < smoothing or not length:
                newton.smooth(reduced)
        return True

    def _request_eps(self) -> bool:
        """Asks F for an eps that takes up at most a quarter of the test's right side."""
        largest = (self.options.sigma * self._distance) ** 2 / (8 * self.step)
        return request_eps(self.saddle, self.newton.state.point, largest, self.tol)

    def _smoothing_for(self, distance: float) -> float:
        """The smoothing parameter whose error takes up a quarter of distance^2 in the test."""
        return 0.5 * distance / math.sqrt(2 * self.step * max(self.saddle.inequality_count, 1))

    def _ends_by_active_sets(self) -> bool:
        """An affine problem that is easy, or started near its solution, ends in a few full Newton
        steps without smoothing. They are undone as soon as one reduces the residual too little."""
        saddle, newton, start = self.saddle, self.newton, self.newton.state
        is_affine = saddle.operator.constant and not saddle.start.blocks
        if not (is_affine and self.options.c is None and self.options.adaptive):
            return False
        newton.begin(Prox(saddle, saddle.start.z, ACTIVE_SET_STEP))
        for count in range(MAX_NEWTON_STEPS):
            if not newton.step(LATER_RATIO if count else FIRST_RATIO):
                break
            if self.ends_at(newton.state.point):
                return True
        newton.state = start
        return False
