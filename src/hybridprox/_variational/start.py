"""The start of a solve, which is moved off the bounds if F has a pole there."""

import contextlib

import numpy as np

from .._problem.region import Region
from .._problem.types import Array
from .operators import Operator
from .saddle import NotFiniteError, Saddle

#: The first is IPOPT's `bound_push`. The others serve if F overflows that far from the bound.
PUSHES = (1e-2, 1e-4, 1e-6, 1e-8)


def finite_saddle(
    operator: Operator, region: Region, y: Array, scaled: bool, matches: bool
) -> Saddle:
    """At the start; or if F or its Jacobian is not finite there, just inside the bounds, which then
    becomes `region.start`. If that fails too, raises the error of the user's own start."""
    start = region.start
    try:
        return Saddle(operator, region, y, scaled, matches)
    except NotFiniteError as error:
        if error.args[0] not in ("F", "The Jacobian of F"):
            raise
        for push in PUSHES:
            inside = _pushed(region, start, push)
            if np.array_equal(inside, start):
                break
            region.restart(inside)
            with contextlib.suppress(NotFiniteError):
                return Saddle(operator, region, y, scaled, matches)
        region.restart(start)
        raise


def _pushed(region: Region, x: Array, push: float) -> Array:
    """Section 3.6 of Waechter and Biegler, for only those variables that are on a bound."""
    inward = 1.0 * (x == region.lower) - (x == region.upper)
    length = np.minimum(np.maximum(abs(x), 1), region.upper - region.lower)
    return region.clip(x + push * inward * length)
