"""The generalized proximal point method (2.2) of Kaplan and Tichatschke.

A. Kaplan and R. Tichatschke, A general view on proximal point methods to variational
inequalities in Hilbert spaces. Step k finds x^{k+1} in K^k such that, as in their Remark 1,

    e + Q^k(x) + chi_k (grad h(x) - grad h(x^k)) + N(x)  contains 0,     |e| <= delta_k.

Rows other than bounds enter by their multipliers, which have a proximal term of their own.
By section 5 a value may come from an eps_k-enlargement, if eps_k / chi_k is summable.
"""

import itertools
import math
from collections.abc import Callable, Generator, Mapping
from typing import Any

import numpy as np

from .._problem import checks
from .._problem.types import Array
from .enlargement import request_eps
from .hybrid import LONGEST_STEP, MAX_NEWTON_STEPS, growth
from .iteration import Iteration, Method, StepSize
from .levels import Level, Levels, prolonged
from .newton import Newton, Prox, norm
from .options import VariationalOptions
from .regularizers import GeneralProx
from .saddle import Point, Saddle

#: A hierarchy gets one step on each level, which the proximal term must not hold back.
FIRST_STEP, FIRST_STEP_OF_LEVELS = 1.0, 1e6
#: A subproblem that cannot be made easier gets this many Newton steps.
MAX_STEPS_WHEN_FIXED = 500
#: Smoothing starts at this part of the error for each limit.
FIRST_WIDTH = 0.05


def generalized(
    saddle: Saddle, options: VariationalOptions, tol: float, problem: Mapping[str, Any]
) -> Method:
    """Checks the input at once, and returns the iterations."""
    return _steps(Levels(saddle, {**vars(options), **problem}), options, tol)


def _steps(levels: Levels, options: VariationalOptions, tol: float) -> Method:
    target = levels.target.saddle
    nested = isinstance(options.approximations, list | tuple)
    size = StepSize(
        options.c or (FIRST_STEP_OF_LEVELS if nested else FIRST_STEP),
        LONGEST_STEP,
        options.adaptive,
    )
    x, y = target.start.x, target.multipliers(target.start)
    newton, last, first_residual = None, None, 0.0
    for k in itertools.count(1):
        entry = levels.entry(k)
        if k == 1 and entry is not None and "x0" in entry:
            x = checks.as_vector("the x0 of approximation 1", entry["x0"])
        if entry is None and x.size != target.n:
            raise ValueError(
                f"approximation {k - 1} hands on {x.size} variables, but the problem has "
                f"{target.n}; give it a 'prolong'"
            )
        level = levels.target if entry is None else levels.build(k, entry, x, y)
        saddle = level.saddle
        y = y if y.size == saddle.region.m else np.zeros(saddle.region.m)
        if level is not last or newton is None:
            # The centre may lie outside K^k; only Newton's start is projected.
            inside = saddle.scaled(saddle.region.clip(x), saddle.region.with_valid_signs(y))
            newton, last = Newton(saddle, saddle.evaluate(inside)), level
            first_residual = norm(newton.state.point.h + newton.state.normal)

        before, summable = newton.state, first_residual * 0.5**k / size.value
        newton.begin(_prox(level, x, y, size.value, _term("chi", options.chi, k)))
        is_small = _test(level, _term("delta", options.delta, k), summable, tol)
        fixed = options.chi is not None or not options.adaptive or entry is not None or nested
        trials = _solve(
            newton,
            is_small,
            summable * first_residual,
            MAX_STEPS_WHEN_FIXED if fixed else MAX_NEWTON_STEPS,
            tol,
        )
        point, count, accepted = yield from _seen(trials, saddle is target, target.start)
        if accepted or fixed:
            x, y = point.x, saddle.multipliers(point)
        else:
            newton.state = before
        if entry is not None:
            x = prolonged(k, entry, x)
            if x.size == target.n and y.size == target.region.m:
                yield target.evaluate(
                    target.scaled(target.region.clip(x), target.region.with_valid_signs(y))
                )
        ended = size.after(max(growth(count), 2 * fixed) if accepted else 0.2)
        users_schedule = options.chi is not None or entry is not None
        yield Iteration(not accepted and entry is None) if users_schedule else ended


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
    anchor = x if h.operator.constant else saddle.region.clip(x)
    chi = chi or 1 / (step * h.scaled_size(saddle, anchor))
    return GeneralProx(saddle, saddle.scaled(x, y), step, h, chi, anchor)


def _test(
    level: Level, delta: float | None, default: float, tol: float
) -> Callable[[Array, Point], bool]:
    """|e| <= delta_k. An error well below the final tolerance passes whatever delta_k is."""
    saddle = level.saddle

    def is_small(e: Array, point: Point) -> bool:
        if abs(e).max() <= 1e-3 * tol**2 * saddle.scale_at(point):
            return True
        if delta is None:
            return norm(e) <= default
        users = e / saddle.one
        return math.hypot(level.dual_norm(users[: saddle.n]), norm(users[saddle.n :])) <= delta

    return is_small


def _solve(
    newton: Newton, is_small: Callable[[Array, Point], bool], eps: float, max_steps: int, tol: float
) -> Generator[Point, None, tuple[Point, int, bool]]:
    """Active-set steps, which are smoothed once one fails. Returns the last point, the number of
    steps, and whether the test holds. The test is taken on K^k itself, without smoothing."""
    saddle, walls = newton.saddle, math.sqrt(max(newton.saddle.walls, 1))
    for count in range(1, max_steps + 1):
        length, width = newton.step(), newton.state.width
        exact = newton.split(newton.state.t, 0.0) if width else newton.state
        yield exact.point
        error, size = newton.residual(exact)
        terms = saddle.system.terms(exact.point.z) + abs(exact.t)
        passed = is_small(error, exact.point) or bool(
            (abs(error) <= 16 * saddle.operator.precision * terms).all()
        )
        if passed and request_eps(saddle, exact.point, eps, tol):
            newton.smooth(width)
        elif passed:
            newton.state = exact
            return exact.point, count, True
        elif length < 1 and width == 0 and saddle.walls and size < math.inf:
            newton.smooth(FIRST_WIDTH * size / walls)
        elif length == 0:
            break
        elif length == 1 and width and newton.residual(newton.state)[1] < width * walls:
            newton.smooth(width / 10)
    return exact.point, count, False


def _seen(
    trials: Generator[Point, None, tuple[Point, int, bool]], on_target: bool, stand_in: Point
) -> Generator[Point, None, tuple[Point, int, bool]]:
    """Points of an approximation cannot be judged, but the clock must still be read."""
    while True:
        try:
            point = next(trials)
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]
        yield point if on_target else stand_in
