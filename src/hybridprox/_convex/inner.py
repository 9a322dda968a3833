"""The choice of the inner solver; docs/minimize.md has the reasons."""

from dataclasses import dataclass
from typing import Any

from .._problem.region import Region
from .records import Inner

#: The values of options["inner"]. "newton" is either of the last two.
CHOICES = ("auto", "lbfgsb", "newton", "sqp", "interior-point")
#: For a restart: SQP that leaves aside any second derivatives, since those may have been the fault.
QUASI_NEWTON = "quasi-newton"
NAMED = {
    "lbfgsb": Inner.LBFGSB,
    "sqp": Inner.SQP,
    QUASI_NEWTON: Inner.SQP,
    "interior-point": Inner.INTERIOR_POINT,
}
ALGORITHMS = {
    Inner.LBFGSB: "proximal L-BFGS-B",
    Inner.SQP: "proximal SQP",
    Inner.INTERIOR_POINT: "proximal interior-point",
}

#: Dense steps are cheap up to this many variables, and this many multiplications to form a system.
DENSE_VARIABLES, DENSE_WORK = 100, 1e8
#: Where nothing else gives Newton steps, dense ones are taken up to this many multiplications.
MAX_DENSE_WORK = 1e10
#: A gradient by differences costs n calls, so the fewer steps of dense BFGS pay up to this size.
ESTIMATED_VARIABLES = 500
#: Far more than L-BFGS-B needs on a well-conditioned problem, or Newton steps on a small one.
TAKEOVER_EVALUATIONS = 1000


def dense_steps_are_cheap(region: Region, variables: int = DENSE_VARIABLES) -> bool:
    return region.n <= variables and region.m * region.n**2 <= DENSE_WORK


@dataclass(frozen=True)
class Derivatives:
    """What a program offers."""

    #: Some Hessian, its products or its pattern.
    has_second: bool = False
    #: Exact first derivatives that the host can difference, so as to estimate the second.
    can_estimate: bool = False
    #: The gradient is itself a finite difference.
    by_differences: bool = False
    #: Some Jacobian is known only by products.
    by_products: bool = False


def takeover_evaluations(inner: Inner, region: Region, derivatives: Derivatives) -> int | None:
    """The evaluations after which another inner solver takes over, if any can. Dense steps cost
    more with n, and so wait longer."""
    if inner != Inner.LBFGSB:
        is_small = dense_steps_are_cheap(region)
        return TAKEOVER_EVALUATIONS if inner == Inner.INTERIOR_POINT and is_small else None
    if derivatives.can_estimate and not derivatives.by_products:
        return TAKEOVER_EVALUATIONS
    return TAKEOVER_EVALUATIONS + 2 * region.n if _is_affordable(region) else None


def _is_affordable(region: Region) -> bool:
    return (region.n + region.m) * region.n**2 <= MAX_DENSE_WORK


@dataclass(frozen=True)
class Preference:
    """What the user has said that bears on the choice."""

    inner: str = "auto"
    #: Whether c is left to the solver, so that the centre may move at every step.
    moving_centre: bool = True
    hess_sparsity: Any = None

    def choose(self, region: Region, derivatives: Derivatives) -> tuple[Inner, bool]:
        """The inner solver, and whether it keeps a dense quasi-Newton matrix."""
        variables = ESTIMATED_VARIABLES if derivatives.by_differences else DENSE_VARIABLES
        is_small = dense_steps_are_cheap(region, variables)
        has_hessian = derivatives.has_second or (derivatives.can_estimate and not is_small)
        is_dense = not has_hessian and _is_affordable(region)
        inner = NAMED.get(self.inner)
        if self.inner == "auto" and not is_small:
            needs_newton = has_hessian and region.m > 0 and self.moving_centre
            if derivatives.by_products or not (derivatives.has_second or needs_newton):
                inner = Inner.LBFGSB
        if inner is None:
            inner = Inner.SQP if is_dense else Inner.INTERIOR_POINT
        # Only SQP can keep to a row from its boundary, or hold the centre for the outer loop.
        if inner == Inner.INTERIOR_POINT and (region.to_keep or not self.moving_centre):
            inner = Inner.SQP
        if self.inner in ("sqp", QUASI_NEWTON):
            is_dense = self.inner == QUASI_NEWTON or not derivatives.has_second
        return inner, is_dense and inner == Inner.SQP
