"""`solve_vi`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from .._base import checks
from .._base.functions import read_args
from .._base.monitor import Callback, Monitor
from .._base.options import read_method, read_tol
from .._base.region import Region, listed
from .._base.result import MESSAGES, Result, Status, make_result, not_finite_message
from .._base.types import Array
from .affine import solve_affine
from .diagnosis import (
    NO_SOLUTION,
    diagnose,
    has_falling_secant,
    has_run_off,
    is_seen_not_monotone,
    seek_certificate,
)
from .generalized import generalized
from .hybrid import hybrid
from .interior import interior
from .iteration import RESIDUALS, Run, run_method
from .operators import Affine, read_operator
from .options import VariationalOptions
from .saddle import NotFiniteError, Saddle

METHODS = ("hybrid", "interior", "generalized")
RESTARTS = 2
NOT_MONOTONE = " The likely cause: F was seen not to be monotone, which these methods require."


def solve_vi(
    F: Callable[..., Any] | Affine,
    x0: Any,
    *,
    args: Any = (),
    jac: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    y0: Any = None,
    method: str | None = "hybrid",
    tol: float | None = 1e-6,
    callback: Callback | None = None,
    options: Mapping[str, Any] | None = None,
    jac_sparsity: Any = None,
) -> Result:
    """Find x in a convex set C with F(x)'(u - x) >= 0 for all u in C, for a monotone F.

    Parameters
    ----------
    F
        `F(x, *args)`, or an `Affine`. It is called inside the bounds only. It may return a pair
        (value, eps) if the value lies only in the eps-enlargement of the operator.
    jac
        `jac(x, *args)`, dense or sparse. Without it, differences give a dense Jacobian.
    jac_sparsity
        A matrix, dense or sparse, with an entry wherever the Jacobian may have one. Differences
        then step many variables at once, and give a sparse Jacobian. Ignored if there is a `jac`.
    bounds, constraints, y0, callback
        As for `minimize`. Bounds alone make a mixed complementarity problem.
    method
        "hybrid" (Solodov and Svaiter), "interior" (Burachik, Lopes and Da Silva; linear rows
        only) or "generalized" (Kaplan and Tichatschke).
    tol
        The limit on the relative residuals of feasibility, stationarity and complementarity.
    options
        `maxiter`, `time_limit`, `disp`, `c`, `sigma`, `adaptive`, `scale`, `enlargement` and
        `check_derivatives`. For "generalized" also `approximations`, `chi`, `delta`,
        `regularizer`, `regularizer_hess`, `subspace` and `gram`.

    Returns
    -------
    Result
        With `fun` = F(x), and multipliers such that F(x) + J'y + z = 0.
    """
    settings = VariationalOptions.read(options)
    method, tol, args = read_method(method, METHODS), read_tol(tol), read_args(args)
    settings.require_fit(method)
    monitor = Monitor(settings, callback)
    constraints = listed(constraints)
    region = Region(bounds, constraints, checks.as_vector("x0", x0))
    region.refuse_to_keep()
    y = region.read_multipliers(y0)
    operator = read_operator("F", F, jac, args, region, settings.enlargement)
    if jac_sparsity is not None:
        operator.use_sparsity(jac_sparsity)
    if method == "interior" and region.nonlinear:
        raise ValueError(
            f"method 'interior' takes bounds and LinearConstraint only, but "
            f"{region.nonlinear[0].name} is a function; use the default method, 'hybrid'"
        )
    if settings.check_derivatives:
        operator.check_jacobian(region.start)
        region.check_jacobians()

    if method == "hybrid" and isinstance(F, Affine) and not region.nonlinear:
        result = solve_affine(F, region, y, y0 is not None, settings, tol, monitor)
        if result is not None:
            return monitor.finish(result)

    def attempt(y: Array, maxiter: int, final: bool) -> Run:
        saddle = Saddle(operator, region, y, settings.scale)
        if method == "generalized":
            problem = {
                "F": F,
                "jac": jac,
                "args": args,
                "bounds": Bounds(region.lower, region.upper),
                "constraints": constraints,
            }
            steps = generalized(saddle, settings, tol, problem)
        else:
            steps = (hybrid if method == "hybrid" else interior)(saddle, settings, tol)
        review = seek_certificate if settings.approximations is None else None
        return run_method(steps, saddle, tol, maxiter, monitor, review, final)

    try:
        may_restart = bool(settings.scale) and settings.approximations is None
        run = attempt(y, settings.maxiter, not may_restart)
        # The units come from the start, which may have been far off and unlike the solution.
        for left in range(RESTARTS * may_restart - 1, -1, -1):
            if run.status != Status.STALLED or run.nit >= settings.maxiter or has_run_off(run):
                break
            if has_falling_secant(run):
                break
            diagnose(run, method, monitor)
            if run.status != Status.STALLED:
                break
            done = run.nit
            region.restart(run.point.x.copy())
            operator.sharpen(region.start, run.point.f)
            run = attempt(0 * y, settings.maxiter - done, left == 0)
            run.nit += done
    except NotFiniteError as error:
        unknown = np.full(region.n, np.nan)
        result = make_result(
            Status.NOT_FINITE,
            not_finite_message(error.args[0]),
            x=region.start,
            fun=unknown,
            y=region.to_user(y),
            z=unknown.copy(),
            nit=0,
            residuals=dict.fromkeys(RESIDUALS, np.nan),
        )
    else:
        result = _conclude(run, method, monitor)
    result.update(nfev=operator.nfev, njev=operator.njev)
    return monitor.finish(result)


def _conclude(run: Run, method: str, monitor: Monitor) -> Result:
    saddle, n = run.saddle, run.saddle.n
    failed = run.status not in (Status.SOLVED, Status.STOPPED, Status.INFEASIBLE)
    not_monotone = failed and is_seen_not_monotone(run)
    if failed:
        diagnose(run, method, monitor)
    if not_monotone and run.status == Status.UNBOUNDED:  # the proof assumes monotonicity
        run.status, run.certificate = Status.STALLED, None
    message = NO_SOLUTION if run.status == Status.UNBOUNDED else MESSAGES[run.status]
    result = make_result(
        run.status,
        message + NOT_MONOTONE * (not_monotone and run.status != Status.INFEASIBLE),
        x=run.point.x,
        fun=run.point.f,
        y=saddle.region.to_user(saddle.multipliers(run.point)),
        z=np.where(saddle.sides(run.point) == 0, 0, -run.point.h / saddle.one)[:n],
        nit=run.nit,
        residuals=dict(zip(RESIDUALS, run.verdict.residuals.tolist(), strict=True)),
    )
    if run.certificate is not None:
        is_ray = run.status == Status.UNBOUNDED
        result.certificate = run.certificate if is_ray else saddle.region.to_user(run.certificate)
    return result
