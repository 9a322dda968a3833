"""One run of `minimize`, SLSQP or IPOPT on a model, in the same terms."""

import time
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np
import scipy.optimize
from nlp_model import Functions
from scipy.optimize import LinearConstraint

import hybridprox as hp
from hybridprox._problem.types import Array


@dataclass
class Run:
    x: Array
    #: In the order of the model's rows.
    y: Array
    status: str
    values: int
    gradients: int
    #: Of the processor, less those in the problem's functions.
    seconds: float
    #: By the residuals, whatever the status.
    solved: bool


def _measure(functions: Functions, minimize: Any, arguments: dict[str, Any]) -> tuple[Any, ...]:
    """The result, the calls of f and of its gradient, and the solver's own time."""
    functions.calls.clear()
    functions.seconds, began = 0.0, time.process_time()
    result = minimize(**arguments)
    seconds = time.process_time() - began - functions.seconds
    return result, functions.calls["fun"], functions.calls["jac"], seconds


def hybridprox(
    functions: Functions,
    limit: float,
    hessians: bool = False,
    pattern: bool = False,
    inner: str = "auto",
    start: Run | None = None,
) -> Run:
    arguments = functions.arguments(hessians) | {"options": {"time_limit": limit, "inner": inner}}
    if pattern:
        arguments["hess_sparsity"] = functions.hessian_pattern()
    if start is not None:
        arguments |= {"x0": start.x, "y0": start.y[np.r_[functions.linear, functions.nonlinear]]}
    result, *costs = _measure(functions, hp.minimize, arguments)
    y = functions.in_model_order(result.y)
    return Run(result.x, y, result.status.name, *costs, functions.is_solution(result.x, y))


def slsqp(functions: Functions, limit: float) -> Run:
    deadline = time.perf_counter() + limit

    def stop_in_time(x: Array) -> None:
        if time.perf_counter() > deadline:
            raise StopIteration

    arguments = functions.arguments() | {"method": "SLSQP", "callback": stop_in_time}
    arguments["options"] = {"ftol": 1e-10, "maxiter": 3000}
    result, *costs = _measure(functions, scipy.optimize.minimize, arguments)
    y = functions.in_model_order(_slsqp_multipliers(arguments["constraints"], result.multipliers))
    return Run(result.x, y, result.message, *costs, functions.is_solution(result.x, y))


def _slsqp_multipliers(constraints: list[LinearConstraint], multipliers: Array) -> Array:
    """One for each row. SciPy splits a constraint into its equalities and its inequalities, lower
    limits first. It lists all the equalities, then the inequalities of the constraints that had no
    equality, and then the rest."""
    parts = [np.zeros(len(constraint.lb)) for constraint in constraints]
    equalities, whole, split = [], [], []
    for y, constraint in zip(parts, constraints, strict=True):
        is_equality = constraint.lb == constraint.ub
        equalities.append((y, is_equality, -1))
        for limit, sign in ((constraint.lb, -1), (constraint.ub, 1)):
            rows = np.isfinite(limit) & ~is_equality
            (split if is_equality.any() else whole).append((y, rows, sign))
    for y, rows, sign in equalities + whole + split:
        taken, multipliers = np.split(multipliers, [rows.sum()])
        y[rows] += sign * taken
    return np.concatenate([[], *parts])


def ipopt(functions: Functions, limit: float, hessians: bool = False) -> Run:
    model = functions.model
    options = {"print_level": 0, "sb": "yes", "max_wall_time": float(limit)}
    options["hessian_approximation"] = "exact" if hessians else "limited-memory"
    quiet = {"print_time": False, "record_time": True, "show_eval_warnings": False}
    problem = dict(zip("xfg", model.expressions(), strict=True))
    solver = casadi.nlpsol("peer", "ipopt", problem, {"ipopt": options, **quiet})
    result = solver(
        x0=model.x0, lbx=model.lower, ubx=model.upper, lbg=model.row_lower, ubg=model.row_upper
    )
    stats = solver.stats()
    in_functions = sum(value for key, value in stats.items() if key.startswith("t_proc_nlp_"))
    x, y = (result[name].full().ravel() for name in ("x", "lam_g"))
    costs = stats["n_call_nlp_f"], stats["n_call_nlp_grad_f"], stats["t_proc_total"] - in_functions
    return Run(x, y, stats["return_status"], *costs, functions.is_solution(x, y))
