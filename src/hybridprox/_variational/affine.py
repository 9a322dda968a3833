"""An affine operator with linear rows goes directly to the affine solver."""

import numpy as np

from .._methods.affine import solve_affine_problem
from .._methods.monitor import Monitor
from .._native.affine_solver import AffineSolver, stored_forms
from .._problem.options import ProximalOptions
from .._problem.region import Region
from .._problem.types import Array
from .._result import Result, Status
from .diagnosis import NO_SOLUTION
from .equations import natural_residuals
from .forms import is_indefinite
from .operators import Affine

#: A start is warm if its natural residual is below this part of that at the origin.
WARM = 0.5


def solve_affine(
    F: Affine,
    region: Region,
    y: Array,
    warm: bool,
    options: ProximalOptions,
    tol: float,
    monitor: Monitor,
) -> Result | None:
    """Returns None if the diagonal shows that M is not monotone, after a stall, or if a ray was
    found for an M that is not. The caller then uses hybrid.py, which may solve such a problem."""
    if F.M.diagonal().min() < 0:
        return None
    warm = warm or _is_near_a_solution(F, region)
    matrix, rows = stored_forms(F.M, region.linear)
    solver = AffineSolver(matrix, rows, None)
    solver.choose(options, tol)
    start, vectors = np.append(region.start, y), np.concatenate((F.q, *region.limits()))
    result = solve_affine_problem(
        solver, vectors, start, warm, lambda k: options.sigma, int(options.maxiter), monitor
    )
    if result.status == Status.STALLED:
        return None
    if result.status == Status.UNBOUNDED:
        if is_indefinite(F.M):  # the certificate assumes monotonicity
            return None
        result.message = NO_SOLUTION
    result.update(fun=F(result.x), nfev=solver.factorisations + 1, njev=0)
    return result


def _is_near_a_solution(F: Affine, region: Region) -> bool:
    """With rows, only multipliers can show that."""
    if region.m or not region.start.any():
        return False
    here, cold = (
        abs(natural_residuals(region, x, F(x))).max()
        for x in (region.start, region.clip(np.zeros(region.n)))
    )
    return bool(here < WARM * cold)
