"""The inexact proximal point method, which every solver but hedging runs.

To find a zero of a maximal monotone operator T, iteration k solves

    0 in c T(z) + z - z^k

until a trial point z~, with an element v of T or of its enlargement there, passes the method's
acceptance test. The method's step then gives the next centre; for the hybrid methods that is the
extragradient step z^k - c v. A solve ends as soon as any point passes the termination test.

The interior-point and SQP inner solvers also raise c within a subproblem, unless it is fixed.
"""

from typing import Protocol


class ProximalMethod(Protocol):
    """A method at work on a problem. It keeps its centre, its c and its best point."""

    def solve_subproblem(self, k: int) -> None:
        """Works until a trial point is accepted, the subproblem fails, or the solve ends."""

    def has_ended(self, k: int) -> bool:
        """Reports the iteration; and looks for a solution, a certificate, a limit or a stall."""

    def move_centre(self) -> None:
        """Takes the method's step from the trial point, and chooses the next c."""


def iterate(method: ProximalMethod, maxiter: int) -> None:
    for k in range(maxiter):
        method.solve_subproblem(k)
        if method.has_ended(k):
            return
        method.move_centre()
