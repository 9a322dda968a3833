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
from .diagnosis import diagnose, is_seen_not_monotone, seek_certificate
from .generalized import generalized
from .hybrid import hybrid
from .interior import interior
from .iteration import RESIDUALS, Run, run_method
from .operators import Affine, read_operator
from .options import VariationalOptions
from .saddle import NotFiniteError, Saddle

METHODS = ("hybrid", "interior", "generalized")
NO_SOLUTION = (
    "There is no solution: F keeps pulling along the feasible ray from `x` in the direction "
    "`certificate`. Look for a missing bound or constraint."
)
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
) -> Result:
    """Find x in a convex set C with F(x)'(u - x) >= 0 for all u in C, for a monotone F.

    Parameters
    ----------
    F
        `F(x, *args)`, or an `Affine`. It is called inside the bounds only. It may return a pair
        (value, eps) if the value lies only in the eps-enlargement of the operator.
    jac
        `jac(x, *args)`, dense or sparse. Without it, differences give a dense Jacobian.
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
    y = region.read_multipliers(y0)
    operator = read_operator("F", F, jac, args, region, settings.enlargement)
    if method == "interior" and region.nonlinear:
        raise ValueError(
            f"method 'interior' takes bounds and LinearConstraint only, but "
            f"{region.nonlinear[0].name} is a function; use the default method, 'hybrid'"
        )
    if settings.check_derivatives:
        operator.check_jacobian(region.start)
        region.check_jacobians()

    try:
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
        run = run_method(steps, saddle, tol, settings.maxiter, monitor, review)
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
    if run.status == Status.SOLVED:
        snap(run)
    elif failed:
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
        z=np.where(run.held == 0, 0, -run.point.h / (saddle.weight * saddle.one))[:n],
        nit=run.nit,
        residuals=dict(zip(RESIDUALS, run.residuals.tolist(), strict=True)),
    )
    if run.certificate is not None:
        is_ray = run.status == Status.UNBOUNDED
        result.certificate = run.certificate if is_ray else saddle.region.to_user(run.certificate)
    return result


def snap(run: Run) -> None:
    """Puts held variables on their bounds and idle multipliers at 0, if that too is a solution."""
    saddle, z, held, n = run.saddle, run.point.z, run.held, run.saddle.n
    snapped = np.where(held == 0, 0.0, z)
    snapped[:n] = np.where(held == 0, z, np.where(held > 0, saddle.upper, saddle.lower))[:n]
    if (snapped != z).any():
        point = saddle.evaluate(snapped)
        residuals, held = saddle.measure(point, run.tol)
        if residuals.max() <= run.tol:
            run.point, run.residuals, run.held = point, residuals, held
