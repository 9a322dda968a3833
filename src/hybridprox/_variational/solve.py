"""`solve_vi`."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from .._methods.monitor import Callback, Monitor
from .._methods.recovery import recover
from .._native.termination import NOT_MEASURED
from .._problem import checks
from .._problem.functions import read_args
from .._problem.options import ProximalOptions, read_method, read_tol
from .._problem.region import Region, listed
from .._problem.types import Array
from .._result import Result, Status, make_result, not_finite_message
from .affine import solve_affine
from .diagnosis import find_feasible_point, result_of, seek_certificate
from .equations import Names, natural_residuals
from .generalized import GeneralizedMethod
from .hybrid import HybridMethod
from .interior import InteriorMethod
from .iteration import Run, SaddleMethod
from .operators import Affine, read_operator
from .options import VariationalOptions
from .saddle import NotFiniteError, Saddle
from .singularity import null_vector
from .start import finite_saddle

METHODS = ("hybrid", "interior", "generalized")
_CLASSES: dict[str, type[SaddleMethod]] = {
    "hybrid": HybridMethod,
    "interior": InteriorMethod,
    "generalized": GeneralizedMethod,
}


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
    names: Sequence[str] | None = None,
) -> Result:
    """Find x in a convex set C with F(x)'(u - x) >= 0 for all u in C.

    Convergence is guaranteed for a monotone F. The default method also solves many problems that
    are not monotone, without a guarantee: if it fails on one, try another start. The other two
    methods require a monotone F.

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
    names
        A string for each variable, by which messages call it and its equation.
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
        With `fun` = F(x), and multipliers such that F(x) + J'y + z = 0. `algorithm` names
        the algorithm that found `x`. `equation_residuals` is x - clip(x - F(x) - J'y) for the
        bounds, in the units of the problem; after a failure `message` names the largest.
    """
    settings = VariationalOptions.read(options)
    method, tol, args = read_method(method, METHODS), read_tol(tol), read_args(args)
    settings.require_fit(method)
    monitor = Monitor(settings, callback)
    constraints = listed(constraints)
    region = Region(bounds, constraints, checks.as_vector("x0", x0))
    region.refuse_to_keep()
    y, labels = region.read_multipliers(y0), Names(names, region.n)
    operator = read_operator("F", F, jac, args, region, settings.enlargement)
    if jac_sparsity is not None:
        operator.use_sparsity(jac_sparsity)
    operator.check_size()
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
            jty = region.to_internal(result.y) @ region.linear if region.m else 0.0
            result.equation_residuals = natural_residuals(region, result.x, result.fun + jty)
            return monitor.finish(_with_worst_equations(result, labels))

    try:
        matches = method == "hybrid" and bool(settings.scale)
        saddle = (finite_saddle if settings.maxiter else Saddle)(
            operator, region, y, settings.scale, matches
        )
        solver: SaddleMethod
        if method == "generalized":
            box = Bounds(region.lower, region.upper)
            problem = {"F": F, "jac": jac, "args": args, "bounds": box, "constraints": constraints}
            solver = GeneralizedMethod(saddle, settings, tol, problem)
        else:
            solver = (HybridMethod if method == "hybrid" else InteriorMethod)(saddle, settings, tol)
        attempts = _Attempts(saddle, method, tol, settings, monitor)
        search = seek_certificate if settings.approximations is None else None
        run = solver.solve(settings.maxiter, monitor, search, final=not attempts.may_restart)
        result = recover(attempts.record(run), attempts)
        result.message += labels.singular(attempts.null_vector_at(result))
    except NotFiniteError as error:
        unknown, message = np.full(region.n, np.nan), not_finite_message(error.args[0])
        if error.args[0] == "F" and operator.first_value is not None:
            message += labels.not_finite(operator.first_value)
        result = make_result(
            Status.NOT_FINITE,
            message,
            x=region.start,
            fun=unknown,
            y=region.to_user(y),
            z=unknown.copy(),
            nit=0,
            algorithm=_CLASSES[method].algorithm,
            residuals=NOT_MEASURED.for_user(),
            equation_residuals=unknown.copy(),
        )
    result.update(nfev=operator.nfev, njev=operator.njev)
    return monitor.finish(_with_worst_equations(result, labels))


def _with_worst_equations(result: Result, names: Names) -> Result:
    if not result.success:
        result.message += names.worst_equations(result.equation_residuals)
    return result


@dataclass
class _Attempts:
    """The further attempts of recovery.py. `first` is the scaled problem of the first one."""

    first: Saddle
    method: str
    tol: float
    options: VariationalOptions
    monitor: Monitor
    _runs: list[tuple[Result, Run]] = field(default_factory=list)

    def record(self, run: Run) -> Result:
        self._runs.append((result_of(run), run))
        return self._runs[-1][0]

    def null_vector_at(self, result: Result) -> Array | None:
        """If the Jacobian is singular there. Not sought for an `Affine`, whose whole solve may cost
        less, nor once the user wants the solve to end."""
        run = next((run for own, run in self._runs if own is result), None)
        is_sought = result.status in (Status.SOLVED, Status.STALLED, Status.ITERATION_LIMIT)
        if run is None or not is_sought or run.saddle.operator.constant:
            return None
        if not result.success:  # else the termination test has seen to a Jacobian from nearby
            run.saddle.linearise(run.point)
        return null_vector(run.saddle, run.point, self.tol)

    @property
    def may_restart(self) -> bool:
        """Not if the user has set the scaling, or the sequence of subproblems."""
        return bool(self.options.scale) and self.options.approximations is None

    def find_feasible_point(self) -> Result:
        seconds = self.monitor.seconds_left()
        return find_feasible_point(self.first.region, self.first.start.x, self.tol, seconds)

    def test(self, x: Array) -> Result:
        saddle, run = self.first, Run(self.first, self.tol, _CLASSES[self.method].algorithm)
        run.take(saddle.evaluate(saddle.scaled(x, np.zeros(saddle.region.m))))
        return result_of(run)

    def restart(self, stalled: Result, is_feasible: bool) -> Result | None:
        """By the default method. If that is the one that stalled, from the best point, since the
        first scaling came from a start that may have been far off."""
        maxiter = self.options.maxiter - stalled.nit
        if maxiter <= 0 or not self.may_restart:
            return None
        operator, region = self.first.operator, copy.copy(self.first.region)
        if self.method == "hybrid":
            region.restart(stalled.x.copy())
            operator.choose_difference_steps(region.start, stalled.fun)
        try:
            saddle = finite_saddle(operator, region, np.zeros(region.m), True, True)
        except NotFiniteError:
            return None
        f = self.first.users_f(self.first.start)
        f = f if saddle.matching is None else saddle.matching(f)
        saddle.reference, saddle.is_feasible = replace(self.first.start, f=f), is_feasible
        solver = HybridMethod(saddle, ProximalOptions.read(None), self.tol)
        self.monitor.earlier_iterations = stalled.nit
        return self.record(solver.solve(maxiter, self.monitor, seek_certificate))
