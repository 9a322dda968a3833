"""An affine operator with linear rows is a problem of the engine as it stands."""

import numpy as np

from .._methods.affine import solve_affine_problem
from .._methods.monitor import Monitor
from .._native.affine_solver import AffineSolver, stored_forms
from .._problem.options import ProximalOptions
from .._problem.region import Region
from .._problem.types import Array
from .._result import Result, Status
from .diagnosis import NO_SOLUTION
from .forms import is_indefinite
from .operators import Affine


def solve_affine(
    F: Affine,
    region: Region,
    y: Array,
    warm: bool,
    options: ProximalOptions,
    tol: float,
    monitor: Monitor,
) -> Result | None:
    """By the hybrid method. None leaves it to Newton's method with pivoting and line searches,
    which may still solve a problem that is not monotone, and says so if it does not."""
    top, rows = stored_forms(F.M, region.linear)
    solver = AffineSolver(top, rows, None)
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
