"""Operators whose values lie in an eps-enlargement: the eps that enters a test, and requests
for a smaller one."""

from .saddle import Point, Saddle

#: An eps below this part of what the termination test allows counts as zero.
NEGLIGIBLE = 0.1
#: A request shrinks by at most this factor at a time, so that Newton's method can follow.
LEAST_RATIO = 0.1
#: A request that is this part of the eps that came back shows that F can do no better.
UNHEEDED = 1e-12


def counted_eps(saddle: Saddle, point: Point, tol: float) -> float:
    """The scaled eps of the point, as it enters an acceptance test."""
    if point.eps == 0 or point.eps <= NEGLIGIBLE * tol * saddle.eps_scale(point):
        return 0.0
    return point.eps


def request_eps(saddle: Saddle, point: Point, largest: float, tol: float) -> bool:
    """Asks F for a smaller eps if that of the point exceeds `largest`. Returns whether it did."""
    operator = saddle.operator
    if operator.requested_eps is None or counted_eps(saddle, point, tol) <= largest:
        return False
    if operator.requested_eps < UNHEEDED * point.eps:
        return False
    operator.requested_eps *= max(largest / point.eps / 2, LEAST_RATIO)
    return True
