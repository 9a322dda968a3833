"""The infeasible interior extragradient algorithm of Burachik, Lopes and Da Silva.

Numbers are those of R. S. Burachik, J. O. Lopes and G. J. P. Da Silva, An infeasible interior
proximal method for the variational inequality problem. Each finite limit is a row of their
A x <= b. With p = -grad d(y, y^{k-1}) / lambda, system (3.4) reads

    T(x) + A'p = 0,      Y(-lambda p) + A x - b - delta^k = 0,

where Y inverts the gradient of the log-quadratic distance d. The slack y is always carried as
Y, since that of an active row is squared in each iteration and b + delta - A x would lose it.
So is its offset y - b, since the slack of a far limit would lose A x.

Departures from the paper: an equality is a row with Y = delta = 0. A variable without bounds
gets a quadratic distance, which lifts the assumption rank A = n. Outside the bounds F is
continued by its Jacobian, so that it is never called there. lambda has an upper limit, which
Corollaries 3.5 and 3.6 need.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .. import _core
from .._methods.step_size import StepRule
from .._problem.options import ProximalOptions
from .._problem.types import Array
from .enlargement import counted_eps, request_eps
from .iteration import SaddleMethod
from .newton import norm
from .saddle import Point, Saddle
from .saddle_system import SaddleSystem

#: The constants of (2.6) for nu = 2 and mu = 1, and that of (3.11).
THETA, TAU, GAMMA = 3.0, 1.0, 1.0
STEP_RULE = StepRule(first=1.0, growth=4, slow=0.1, least=1e-8, largest=1e6)
#: delta^k / delta^{k-1}.
SHIFT_RATIO = 0.1
MAX_NEWTON_STEPS, MAX_FROZEN_STEPS = 20, 8
#: The line search is nonmonotone: a step must improve on the worst of MEMORY last residuals.
SUFFICIENT_DECREASE, MAX_HALVINGS, MEMORY = 1e-4, 20, 5
#: Relative residuals: below which (3.4) counts as exact, and to which (3.9) is solved.
EXACT, FROZEN_ACCURACY = 1e-12, 1e-11
#: (3.9) costs several linear solves, so it is solved only once the error is this part of the step.
SMALL_ERROR = 0.01
#: Arrays over the inequalities, such as p and y, hold the lower limits first and then the upper.
SIGN = np.array([[-1.0], [1.0]])


@dataclass
class Trial:
    x: Array
    p: Array
    #: T(x), and the evaluation at the nearest point of the box from which it comes.
    u: Array
    point: Point
    y: Array
    offset: Array
    #: 1 / |dY/dp|, the weight of each inequality in the reduced Newton matrix.
    weight: Array
    #: The residuals of the two equations, and their joint norm.
    first: Array
    second: Array
    error: float


class Subproblem:
    """System (3.4), or (3.9) with its constant T, in the scaled variables of a `Saddle`."""

    def __init__(self, saddle: Saddle) -> None:
        self.saddle, self.n = saddle, saddle.n
        n, start = saddle.n, saddle.start
        self.frozen = SaddleSystem()
        self.frozen.load(sparse.csr_array((n, n)), saddle.rows, saddle.scale)
        self.equal = saddle.lower >= saddle.upper
        self.limits = np.array([saddle.lower, saddle.upper])
        self.inequality = np.isfinite(self.limits) & ~self.equal
        self.constrained = self.inequality | [0 * self.equal > 0, self.equal]
        self.unbounded = ~self.constrained[:, :n].any(axis=0)
        #: The rows' values at x = 0.
        product = self.frozen.times(start.z)
        self._origin = np.append(np.zeros(n), (product - start.h)[n:])

        self.step, self.shift = STEP_RULE.first, saddle.length
        self.centre = start.z[:n]
        slack = SIGN * (self.limits - np.append(self.centre, -start.h[n:]))
        #: y^{k-1}; at first, positive for any start.
        self.last = np.where(self.inequality, np.maximum(slack, 0), 0) + saddle.length
        #: y^{k-1} - b.
        ax = SIGN * np.append(self.centre, -product[n:])
        self.last_offset = np.where(self.inequality, saddle.length - ax - np.minimum(slack, 0), 0)

    def trial(self, x: Array, p: Array, frozen: Trial | None = None) -> Trial:
        saddle, n = self.saddle, self.n
        if frozen is None:
            point = saddle.evaluate(_core.interior_pair(self.limits, x, p))
            with np.errstate(all="ignore"):
                outside = np.append(x - point.z[:n], np.zeros(saddle.size - n))
                u = saddle.scale[:n] * point.f + saddle.system.times(outside)[:n]
        else:
            u, point = frozen.u, frozen.point
        posed = self._origin, self.limits, self.last, self.last_offset, self.centre
        steps = self.step, self.shift, THETA / self.step
        parts = _core.interior_residuals(*self.frozen.arguments, *posed, *steps, x, p, u)
        return Trial(x, p, u, point, *parts)

    def newton_step(self, trial: Trial, worst: float, frozen: bool = False) -> Trial | None:
        """A step of interior_newton.f90, shortened until the error is below `worst`. With `frozen`,
        it is a step on (3.9)."""
        if not frozen:
            self.saddle.linearise(trial.point)
        system = self.frozen if frozen else self.saddle.system
        residuals = trial.weight, trial.first, trial.second
        d = system.solve(*_core.interior_pose(THETA / self.step, *residuals))
        if d is None:
            return None
        dx, dp = d[: self.n], _core.interior_finish(*residuals, d, system.times(d))
        for length in 0.5 ** np.arange(MAX_HALVINGS):
            new = self.trial(
                trial.x + length * dx, trial.p + length * dp, trial if frozen else None
            )
            if new.error <= (1 - SUFFICIENT_DECREASE * length) * worst:
                return new
        return None

    def slack_distance(self, a: Trial, b: Trial | None = None) -> float:
        """The distance between slacks, among which the unbounded variables count; by default, from
        those of the centre."""
        y, offset, x = (b.y, b.offset, b.x) if b else (self.last, self.last_offset, self.centre)
        change = np.where(a.y > abs(a.offset), a.offset - offset, a.y - y) * self.inequality
        return float(np.hypot(norm(change.ravel()), norm((a.x - x) * self.unbounded)))

    def extragradient(self, trial: Trial, sigma: float, eps: float) -> Trial | None:
        """The pair of (3.12), if the trial is an approximate solution by Definition 3.2."""
        scale = max(self.saddle.length_at(trial.point), norm(trial.x), norm(trial.p.ravel()))
        if trial.error <= EXACT * scale and eps == 0:
            return trial  # (3.10) would compare a rounding error with a squared step
        moved = self.slack_distance(trial)
        if (
            self.step * norm(trial.first) + norm(trial.second.ravel()) > SMALL_ERROR * moved
            and trial.error > EXACT * scale
        ):
            return None
        new: Trial | None = trial
        for _ in range(MAX_FROZEN_STEPS):
            if new is None or new.error <= FROZEN_ACCURACY * scale:
                break
            new = self.newton_step(new, new.error, frozen=True)
        if new is None or new.error > FROZEN_ACCURACY * scale:
            return None
        moved = self.slack_distance(new)
        # The trial may violate an equality; its multiplier times that residual is not an error.
        equality_term = (new.p * (trial.second - new.second))[1] @ self.equal
        gap = eps + trial.u @ (trial.x - new.x) + equality_term
        outside = (trial.second - trial.y).max() > EXACT * scale  # (3.8)
        small_gap = self.step * gap <= sigma * TAU / 2 * moved**2  # (3.10)
        near = self.slack_distance(trial, new) <= GAMMA * moved  # (3.11)
        return new if small_gap and near and not outside else None


class InteriorMethod(SaddleMethod):
    algorithm = "interior proximal"

    def __init__(self, saddle: Saddle, options: ProximalOptions, tol: float) -> None:
        super().__init__(saddle, tol, STEP_RULE, options)
        self.options, self.system = options, (system := Subproblem(saddle))
        system.shift *= SHIFT_RATIO
        y = SIGN * np.append(np.zeros(saddle.n), saddle.start.z[saddle.n :])
        #: Where Newton's method starts.
        self._x = system.centre
        self._p = np.where(system.inequality, np.maximum(y, 0), y) * system.constrained

    def solve_subproblem(self, k: int) -> None:
        """Newton steps on (3.4), until the trial is an approximate solution by Definition 3.2."""
        system, p = self.system, self._p
        # As lambda changes, an active inequality keeps its multiplier and any other its slack.
        self._p = np.where(system.inequality & (p < 0), p * system.step / self.step, p)
        system.step, self.accepted = self.step, False
        trial = system.trial(self._x, self._p)
        recent: deque[float] = deque(maxlen=MEMORY)
        for _ in range(MAX_NEWTON_STEPS * (1 if self.options.adaptive else 10)):
            recent.append(trial.error)
            better = system.newton_step(trial, max(recent))
            trial = better or trial
            if self.ends_at(trial.point):
                return
            eps = counted_eps(self.saddle, trial.point, self.tol)
            if new := system.extragradient(trial, self.options.sigma, eps):
                self._x, self._p = trial.x, trial.p
                self._extragradient, self.accepted = new, True
                return
            if self._request_eps(trial):
                trial = system.trial(trial.x, trial.p)
                recent.clear()
            elif better is None:
                return

    def move_centre(self) -> None:
        """Step (3.12); or after a failure, the same centre with a smaller lambda."""
        self.adapt_step()
        if not self.accepted:
            return
        system, new = self.system, self._extragradient
        system.centre, system.last = new.x, np.where(system.inequality, new.y, 1)
        system.last_offset = new.offset
        system.shift = max(system.shift * SHIFT_RATIO, 1e-16 * self.saddle.length)

    def _request_eps(self, trial: Trial) -> bool:
        """Once the error is small, asks F for an eps within a quarter of (3.10)'s right side."""
        system = self.system
        moved = system.slack_distance(trial)
        largest = self.options.sigma * TAU / 8 * moved**2 / system.step
        return trial.error < moved / system.step and request_eps(
            self.saddle, trial.point, largest, self.tol
        )
