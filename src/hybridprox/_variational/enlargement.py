"""Operators whose values lie in an eps-enlargement: what to count, and what to ask of them."""

from .saddle import Point, Saddle

#: An eps below this part of what the termination test allows counts as zero.
NEGLIGIBLE = 0.1
#: A request shrinks by at most this factor at a time, so that Newton's method can follow.
STEEPEST_FALL = 0.1


def counted_eps(saddle: Saddle, point: Point, tol: float) -> float:
    """The scaled eps of the point, as it enters an acceptance test."""
    if point.eps == 0 or point.eps <= NEGLIGIBLE * tol * saddle.eps_unit(point):
        return 0.0
    return point.eps


def request_eps(saddle: Saddle, point: Point, affordable: float, tol: float) -> bool:
    """Asks F for a smaller eps if that of the point is not affordable. Returns whether it did."""
    operator = saddle.operator
    if operator.wanted is None or counted_eps(saddle, point, tol) <= affordable:
        return False
    operator.wanted *= max(affordable / point.eps / 2, STEEPEST_FALL)
    return True
