"""A smoothing Newton method for a proximal subproblem; smoothed_newton.f90 has the formulas."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .. import _core
from .._problem.types import Array, Flags
from .saddle import Point, Saddle

SUFFICIENT_DECREASE, SHORTEST_STEP = 1e-4, 1e-6
#: The line search is nonmonotone: a step must improve on the worst of this many last residuals.
MEMORY = 5


def step_lengths() -> Iterator[float]:
    length = 1.0
    while length >= SHORTEST_STEP:
        yield length
        length /= 2


def norm(vector: Array) -> float:
    """The 2-norm, with infinity in place of NaN."""
    with np.errstate(all="ignore"):
        size = float(vector @ vector) ** 0.5
    return size if size == size else np.inf


class Prox:
    """The proximal term (z - centre) / step."""

    def __init__(self, saddle: Saddle, centre: Array, step: float) -> None:
        self.saddle, self.centre, self.step = saddle, centre, step

    def value(self, point: Point) -> Array:
        with np.errstate(all="ignore"):
            return (point.z - self.centre) / self.step

    def solve(
        self, point: Point, diagonal: Array, free: Flags, right_side: Array
    ) -> tuple[Array, Array] | None:
        """With G' the Jacobian of H plus this term: the d that is zero outside `free` and solves
        (G' + diagonal) d = right_side there, and G' d."""
        self.saddle.linearise(point)
        system = self.saddle.system
        d = system.solve(diagonal + 1 / self.step, free, right_side)
        return None if d is None else (d, system.times(d) + d / self.step)


@dataclass
class State:
    """t = z + normal, split under a smoothing parameter, and the derivatives of both parts in t."""

    t: Array
    smoothing: float
    point: Point
    normal: Array
    z_slope: Array
    normal_slope: Array


class Newton:
    """Solves H(z) + prox(z) + normal = 0 for t. Since z is a projection of t, the user's
    functions are called inside the bounds only."""

    def __init__(self, saddle: Saddle, point: Point) -> None:
        self.saddle = saddle
        self._recent: deque[float] = deque(maxlen=MEMORY)
        t = _core.newton_start(saddle.n, point.z, point.h, saddle.lower, saddle.upper)
        self.state = self.split(t, 0.0, lambda z: point)

    def split(
        self, t: Array, smoothing: float, evaluate: Callable[[Array], Point] | None = None
    ) -> State:
        saddle = self.saddle
        z, *parts = _core.split_normal_map(t, saddle.lower, saddle.upper, saddle.n, smoothing)
        return State(t, smoothing, (evaluate or saddle.evaluate)(z), *parts)

    def begin(self, prox: Prox) -> None:
        self.prox = prox
        self._recent.clear()

    def smooth(self, smoothing: float) -> None:
        """Sets the smoothing parameter and evaluates F afresh, unless F is not finite there."""
        state = self.split(self.state.t, smoothing)
        if norm(state.point.h) < np.inf:
            self.state = state
            self._recent.clear()

    def residual(self, state: State) -> tuple[Array, float]:
        """H + prox + normal, and its norm."""
        point = state.point
        residual, size = _core.newton_residual(point.h, state.normal, self.prox.value(point))
        return residual, size

    def step(self, ratio: float | None = None) -> float:
        """Takes a step, and returns its length: 1 for a full step, 0 for none. With a `ratio`,
        only a full step is tried, and the new residual may be at most that multiple of the old."""
        state = self.state
        (residual, size), slopes = self.residual(state), (state.z_slope, state.normal_slope)
        self._recent.append(size)
        diagonal, free = _core.newton_pose(*slopes)
        solution = self.prox.solve(state.point, diagonal, free, -residual)
        if solution is None:
            return 0.0
        dt = _core.newton_finish(*slopes, residual, *solution)
        worst = max(self._recent) if ratio is None else ratio * self._recent[-1]
        for length in step_lengths() if ratio is None else [1.0]:
            trial = self.split(state.t + length * dt, state.smoothing)
            if self.residual(trial)[1] <= (1 - SUFFICIENT_DECREASE * length) * worst < np.inf:
                self.state = trial
                return length
        return 0.0
