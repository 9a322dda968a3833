"""`minimize` and `minimize_many`: users' smooth programs, in SciPy's terms."""

import contextlib
import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._methods.monitor import Callback, Monitor
from .._problem import checks
from .._problem.functions import read_args
from .._problem.options import gives_maxiter, read_method, read_threads, read_tol
from .._problem.region import Region
from .._problem.types import Array
from .._result import Result
from . import scipy_options
from .compiled import CompiledProblem, CompiledProgram
from .inner import Preference
from .methods import METHODS
from .objective import BudgetSpentError, Objective
from .options import MinimizeOptions
from .python_program import PythonProgram
from .records import UNLIMITED
from .solve import Task, solve

#: `minimize_many` solves as many starts at a time as have this many numbers of state.
BATCH_NUMBERS = 2**22


def minimize(
    fun: Callable[..., Any] | CompiledProblem,
    x0: Any,
    args: Any = (),
    method: str | None = "hybrid",
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = 1e-6,
    callback: Callback | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    y0: Any = None,
    hess_sparsity: Any = None,
) -> Result:
    """Minimise a smooth function subject to bounds and smooth constraints.

    If the problem is not convex, the solution is local. The arguments are those of
    `scipy.optimize.minimize`, in its order.

    Parameters
    ----------
    fun
        `fun(x, *args)`, which with `jac=True` also returns the gradient; or a
        `CompiledProblem`, which brings its own derivatives, bounds and constraints.
    method
        "hybrid", "hybrid-projection", "proximal", "classical" or "relative".
    jac, hess, hessp
        Derivatives of `fun`; those that are missing are estimated. `hess` gives both triangles.
    bounds, constraints
        Whatever SciPy takes. Functions are called inside the bounds only.
    tol
        The limit on the relative residuals of each variable and row.
    callback
        `callback(x)`, `callback(intermediate_result)` or `callback(x, state)`, after each
        iteration. The state has the fields of trust-constr's. To stop the solve, raise
        `StopIteration` or, in the last two forms, return True.
    options
        `maxiter`, `time_limit`, `disp`, `maxfev`, `inner`, `memory`, `check_derivatives`,
        `x_scale`, `c`, `sigma`, `criterion`, `adaptive` and `scale`; and those of SLSQP and
        trust-constr.
    y0
        Multipliers to start from, one for each constraint row.
    hess_sparsity
        A matrix whose nonzeros cover those of the Lagrangian's Hessian, for estimating it.

    Returns
    -------
    Result
        With multipliers `y` for the rows and `z` for the bounds: grad f + J'y + z = 0.
        `algorithm` is "proximal SQP", "proximal interior-point" or "proximal L-BFGS-B".
    """
    x = checks.as_vector("x0", x0)
    scipys = scipy_options.translate(options, x.size)
    settings = MinimizeOptions.read(scipys.options, scipy_options.NAMES)
    task = _read_task(method, scipys.tol or tol, settings, callback, x.size)
    task.max_steps = settings.maxiter if gives_maxiter(scipys.options) else None
    if isinstance(fun, CompiledProblem):
        extras = {"args": args, "jac": jac, "hess": hess, "hessp": hessp, "bounds": bounds}
        _require_unused({**extras, "constraints": constraints, "hess_sparsity": hess_sparsity})
        starts = checks.as_vector("x0", x, fun.n)[None]
        return task.monitor.finish(_solve_compiled(fun, starts, y0, settings, task)[0])

    objective = Objective(fun, read_args(args), jac, hess, hessp, task.max_evaluations)
    region = Region(bounds, constraints, x)
    y = region.read_multipliers(y0)
    if scipys.first_steps is not None:
        for estimator in (
            objective.differences(region),
            *(f.differences for f in region.nonlinear),
        ):
            estimator.first_steps = estimator.first_steps or scipys.first_steps
    if settings.check_derivatives:
        with contextlib.suppress(BudgetSpentError):  # the solve then ends at once, and says why
            _check_derivatives(objective, region)
    program = PythonProgram(
        objective, region, Preference(settings.inner, settings.moving_centre, hess_sparsity)
    )
    program.warn_of_keep_feasible()
    (result,) = solve(program, task, region.start[None], y[None])
    program.complete(result)
    return task.monitor.finish(result)


def minimize_many(
    problem: CompiledProblem,
    starts: Any,
    *,
    method: str | None = "hybrid",
    tol: float | None = 1e-6,
    callback: Callback | None = None,
    options: Mapping[str, Any] | None = None,
    y0: Any = None,
    threads: int | None = None,
) -> list[Result]:
    """Solve a `CompiledProblem` from each row of `starts`, in threads.

    Each result is what `minimize` gives from that start, bit for bit. `y0` is one vector of
    multipliers, or a row for each start. `threads` defaults to one for each processor.
    `time_limit` covers the whole call; the other limits apply to each start. The log and the
    callback follow the start with the largest KKT error, and the callback stops all of them.
    """
    if not isinstance(problem, CompiledProblem):
        raise TypeError(
            f"problem must be a CompiledProblem, not {type(problem).__name__}; "
            "for Python functions, call `minimize` in a loop"
        )
    scipys = scipy_options.translate(options, problem.n)
    settings = MinimizeOptions.read(scipys.options, scipy_options.NAMES)
    task = _read_task(method, scipys.tol or tol, settings, callback, problem.n)
    task.max_steps = settings.maxiter if gives_maxiter(scipys.options) else None
    task.threads = read_threads(threads)
    points = checks.as_real("starts", starts)
    if points.ndim != 2 or points.shape[1] != problem.n:
        raise ValueError(
            f"starts must have a row of {problem.n} numbers for each, not shape {points.shape}"
        )
    checks.require_finite("starts", points)
    return _solve_compiled(problem, points, y0, settings, task)


def _read_task(
    method: str | None,
    tol: float | None,
    options: MinimizeOptions,
    callback: Callback | None,
    n: int,
) -> Task:
    name = read_method(method, METHODS)
    METHODS[name].criterion(options.criterion)
    return Task(
        name,
        read_tol(tol),
        options,
        Monitor(options, callback),
        x_scale=options.read_x_scale(n),
        may_switch=options.inner == "auto",
        memory=int(options.memory),
        max_evaluations=min(int(options.maxfev or UNLIMITED), UNLIMITED),
    )


def _solve_compiled(
    problem: CompiledProblem, starts: Array, y0: Any, options: MinimizeOptions, task: Task
) -> list[Result]:
    program = CompiledProgram(problem, Preference(options.inner, options.moving_centre))
    region = program.region
    if region.to_keep and len(starts):
        region = copy.copy(region)
        region.start, program.region = region.clip(starts[0]), region
        program.warn_of_keep_feasible()
    if np.ndim(y0) == 2:
        if len(y0) != len(starts):
            raise ValueError(f"y0 must have one row for each of the {len(starts)} starts")
        y = np.array([region.read_multipliers(row) for row in y0])
    else:
        y = np.broadcast_to(region.read_multipliers(y0), (len(starts), region.m))
    if options.check_derivatives and len(starts):
        local = Region(problem.bounds, problem.constraints, starts[0])
        _check_derivatives(Objective(problem.objective, jac=True), local)
    size = max(1, BATCH_NUMBERS // program.numbers_per_start(), task.threads)
    results = []
    for first in range(0, len(starts), size):
        part = slice(first, first + size)
        results += solve(program, task, region.clip(starts[part]), y[part])
    return results


def _check_derivatives(objective: Objective, region: Region) -> None:
    objective.check_gradient(region)
    region.check_jacobians()


def _require_unused(arguments: Mapping[str, Any]) -> None:
    for name, value in arguments.items():
        if value is not None and not (isinstance(value, tuple | list) and not value):
            raise ValueError(f"{name} cannot be given with a CompiledProblem, which has its own")
