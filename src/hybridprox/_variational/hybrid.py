"""The hybrid proximal extragradient method of Solodov and Svaiter, on the saddle operator.

A trial point z is accepted, with z+ = P(z^k - lambda H(z)) as the next centre, when

    |z+ - z|^2 + 2 lambda eps <= sigma^2 |z - z^k|^2,

where eps covers the enlargements of both F and the normal cone. Convergence rests on that
test. The rules for lambda and for the smoothing are heuristics.
"""

import math

from .. import _core
from .._problem.options import ProximalOptions
from .enlargement import counted_eps, request_eps
from .iteration import Method, StepSize
from .newton import Newton, Prox, norm
from .saddle import Saddle

FIRST_STEP, LONGEST_STEP = 1.0, 1e12
MAX_NEWTON_STEPS = 15
#: The lambda of the first attempt, and how much of the residual its first step, which only
#: guesses the active set, and each later one may leave.
BOLD_STEP, BOLD_START, BOLD_DECREASE = 1e10, 10.0, 0.9


def growth(newton_steps: int) -> float:
    return 10 if newton_steps <= 4 else 2 if newton_steps <= 8 else 1


def _active_set_steps(newton: Newton) -> Method:
    """An affine problem that is easy, or started near its solution, ends in a few full steps
    without smoothing. They are undone as soon as one falls short."""
    saddle, before = newton.saddle, newton.state
    newton.begin(Prox(saddle, saddle.start.z, BOLD_STEP))
    for count in range(MAX_NEWTON_STEPS):
        if not newton.step(BOLD_DECREASE if count else BOLD_START):
            break
        yield newton.state.point
    newton.state = before


def hybrid(saddle: Saddle, options: ProximalOptions, tol: float) -> Method:
    size = StepSize(options.c or FIRST_STEP, LONGEST_STEP, options.adaptive)
    newton, centre = Newton(saddle, saddle.start), saddle.start.z

    def width_for(distance: float) -> float:
        """The smoothing that takes up a quarter of the test's right side."""
        return 0.5 * distance / math.sqrt(2 * size.value * max(saddle.walls, 1))

    if (
        options.c is None
        and options.adaptive
        and saddle.operator.constant
        and not saddle.start.blocks
    ):
        yield from _active_set_steps(newton)
    first_residual = norm(saddle.start.h + newton.state.normal)
    newton.smooth(width_for(min(size.value, 1) * first_residual))
    while True:
        step, before, factor = size.value, newton.state, 0.2
        newton.begin(Prox(saddle, centre, step))
        for count in range(1, MAX_NEWTON_STEPS * (1 if options.adaptive else 10) + 1):
            length = newton.step()
            point = newton.state.point
            yield point
            corrected, error = _core.extragradient_test(
                centre, point.z, point.h, saddle.lower, saddle.upper, saddle.n, step
            )
            distance = norm(point.z - centre)
            allowed = (options.sigma * distance) ** 2
            if error + 2 * step * counted_eps(saddle, point, tol) <= allowed < math.inf:
                centre, factor = corrected, growth(count)
                break
            if length == 0 and not request_eps(saddle, point, 0, tol):
                break
            if length in (0, 1):
                width = newton.state.width
                narrower = min(width, max(options.sigma * width_for(distance), width / 10))
                if (
                    request_eps(saddle, point, allowed / (8 * step), tol)
                    or narrower < width
                    or not length
                ):
                    newton.smooth(narrower)
        yield size.after(factor)
        if factor < 1:
            newton.state = before
            if saddle.operator.wanted is not None:
                newton.smooth(before.width)
        elif (
            request_eps(saddle, point, allowed / (8 * size.value), tol)
            or width_for(distance) < newton.state.width
        ):
            newton.smooth(min(newton.state.width, width_for(distance)))
