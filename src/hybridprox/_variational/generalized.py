"""The generalized proximal point method (2.2) of Kaplan and Tichatschke.

A. Kaplan and R. Tichatschke, A general view on proximal point methods to variational
inequalities in Hilbert spaces. Step k finds x^{k+1} in K^k such that, as in their Remark 1,

    e + Q^k(x) + chi_k (grad h(x) - grad h(x^k)) + N(x)  contains 0,     |e| <= delta_k.

Rows other than bounds enter by their multipliers, which have a proximal term of their own.
By section 5 a value may come from an eps_k-enlargement, if eps_k / chi_k is summable.

Departure from the paper: a subproblem may end without passing that test. It is then tried again
with a larger chi_k, unless the schedule is fixed (by `chi`, by `approximations`, or by
`adaptive=False`). In that case its last point becomes x^{k+1} although it failed, and the paper's
theory does not cover the step. The termination test is the same either way.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._problem import checks
from .._problem.types import Array
from .enlargement import request_eps
from .hybrid import MAX_NEWTON_STEPS, STEP_RULE
from .iteration import SaddleMethod
from .levels import Level, Levels, prolonged
from .newton import Newton, Prox, norm
from .options import VariationalOptions
from .regularizers import GeneralProx
from .saddle import Point, Saddle

#: A list of approximations gets one step on each, so its proximal term must be weak.
RULE_OF_LEVELS = replace(STEP_RULE, first=1e6)
#: With a fixed schedule a subproblem cannot be made easier, so it gets this many Newton steps.
MAX_STEPS_WHEN_FIXED = 500


class GeneralizedMethod(SaddleMethod):
    algorithm = "generalized proximal"

    def __init__(
        self, saddle: Saddle, options: VariationalOptions, tol: float, problem: Mapping[str, Any]
    ) -> None:
        self.options, self.levels = options, Levels(saddle, {**vars(options), **problem})
        self._nested = isinstance(options.approximations, list | tuple)
        super().__init__(saddle, tol, RULE_OF_LEVELS if self._nested else STEP_RULE, options)
        #: The centre, in the user's units.
        self.x, self.y = saddle.start.x, saddle.multipliers(saddle.start)
        self._level: Level | None = None
        #: Where Newton steps start, and the residual at the start of the level.
        self._point, self._first_residual = saddle.start, 0.0

    def solve_subproblem(self, k: int) -> None:
        k += 1  # the paper and the user's sequences count from 1
        options, target, step = self.options, self.saddle, self.step
        entry = self._entry = self.levels.entry(k)
        level = self._enter_level(k, entry)
        start, summable = self._point, self._first_residual * 0.5**k / step
        prox = _prox(level, self.x, self.y, step, _term("chi", options.chi, k))
        is_small = _test(level, _term("delta", options.delta, k), summable, self.tol)
        self._fixed = (
            options.chi is not None or not options.adaptive or entry is not None or self._nested
        )
        point = self._newton_solve(prox, is_small, summable * self._first_residual)
        if point is None:
            return
        x, y = self.x, self.y
        if self.accepted or self._fixed:
            x, y = point.x, level.saddle.multipliers(point)
        else:
            self._point = start
        if entry is not None:
            x = prolonged(k, entry, x)
            if x.size == target.n and y.size == target.region.m:
                self.ends_at(_evaluate_projected(target, x, y))
        self._next = x, y

    def move_centre(self) -> None:
        """The classical proximal step: the subproblem's point is the next centre."""
        self.x, self.y = self._next
        self.adapt_step()

    def is_stuck(self) -> bool:
        """Never on an approximation; and under the user's chi, only if the subproblem failed."""
        if self._entry is not None:
            return False
        return super().is_stuck() if self.options.chi is None else not self.accepted

    def _enter_level(self, k: int, entry: Mapping[str, Any] | None) -> Level:
        """Builds (Q^k, K^k), and starts Newton's method afresh if they have changed."""
        if k == 1 and entry is not None and "x0" in entry:
            self.x = checks.as_vector("the x0 of approximation 1", entry["x0"])
        if entry is None and self.x.size != self.saddle.n:
            raise ValueError(
                f"approximation {k - 1} hands on {self.x.size} variables, but the problem has "
                f"{self.saddle.n}; give it a 'prolong'"
            )
        level = self.levels.target if entry is None else self.levels.build(k, entry, self.x, self.y)
        saddle = level.saddle
        if self.y.size != saddle.region.m:
            self.y = np.zeros(saddle.region.m)
        if level is not self._level:
            # The centre may lie outside K^k; only Newton's start is projected.
            self._point = _evaluate_projected(saddle, self.x, self.y)
            self._first_residual = norm(saddle.least_element(self._point.z, self._point.h))
            self._level = level
        return level

    def _newton_solve(
        self, prox: Prox, is_small: Callable[[Array, Point], bool], eps: float
    ) -> Point | None:
        """Returns the last point, or None if the whole solve has ended."""
        saddle = prox.saddle

        def ends_at(newton: Newton) -> bool:
            point = newton.point
            error = saddle.least_element(point.z, point.h + prox.value(point))
            rounding = saddle.system.terms(point.z) + abs(point.z) + abs(point.h)
            self.accepted = is_small(error, point) or bool(
                (abs(error) <= 16 * saddle.operator.precision * rounding).all()
            )
            # The termination test does not apply to an approximation.
            return (saddle is self.saddle and self.ends_at(point)) or self.accepted

        while True:
            newton = Newton(prox, self._point, ends_at)
            limit = MAX_STEPS_WHEN_FIXED if self._fixed else MAX_NEWTON_STEPS
            newton.run(limit, self._monitor.seconds_left())
            if newton.point is self._point:
                ends_at(newton)
            self._point = newton.point
            if self._must_stop():
                return None
            if not (self.accepted and request_eps(saddle, self._point, eps, self.tol)):
                return self._point
            self._point = saddle.evaluate(self._point.z)


def _evaluate_projected(saddle: Saddle, x: Array, y: Array) -> Point:
    """At x projected on the bounds, and y on the valid signs."""
    return saddle.evaluate(saddle.scaled(saddle.region.clip(x), saddle.region.with_valid_signs(y)))


def _term(name: str, sequence: Any, k: int) -> float | None:
    """Term k of a user's sequence: a number, a function of k, or a list whose last term stays."""
    if sequence is None:
        return None
    if callable(sequence):
        sequence = sequence(k)
    elif np.ndim(sequence):
        sequence = sequence[min(k, len(sequence)) - 1]
    checks.require_between(f"options[{name!r}] at k = {k}", sequence, closed=name == "delta")
    return float(sequence)


def _prox(level: Level, x: Array, y: Array, step: float, chi: float | None) -> Prox:
    saddle, h = level.saddle, level.h
    if h is None:
        return Prox(saddle, saddle.scaled(x, y), step)
    centre_x = x if h.operator.constant else saddle.region.clip(x)
    chi = chi or 1 / (step * h.scaled_size(saddle, centre_x))
    return GeneralProx(saddle, saddle.scaled(x, y), step, h, chi, centre_x)


def _test(
    level: Level, delta: float | None, default: float, tol: float
) -> Callable[[Array, Point], bool]:
    """|e| <= delta_k. An error well below the final tolerance passes whatever delta_k is."""
    saddle = level.saddle

    def is_small(e: Array, point: Point) -> bool:
        if abs(e).max() <= 1e-3 * tol**2 * saddle.length_at(point):
            return True
        if delta is None:
            return norm(e) <= default
        users = e / saddle.scale
        return math.hypot(level.dual_norm(users[: saddle.n]), norm(users[saddle.n :])) <= delta

    return is_small
