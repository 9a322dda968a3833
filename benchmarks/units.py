"""Planted problems for every solver, in any units and far from the origin."""

from collections.abc import Callable
from typing import Any

import numpy as np
from planted import PlantedProgram
from scipy.optimize import Bounds, NonlinearConstraint
from vi_problems import PlantedVI

import hybridprox as hp
from hybridprox._problem.types import Array

#: An answer is right if its error, in the units in which the problem was planted, is below this,
#: once it has been allowed this part of the distance to the origin: 10 times the default tol.
RIGHT, RELATIVE = 1e-4, 1e-5
Attempt = tuple[hp.Result, float]


def beyond_tol(error: float, origin: Array, unit: Array) -> float:
    return max(error - RELATIVE * float(abs(origin / unit).max()), 0.0)


def posed(problem: Any, seed: int, orders: float, offset: float) -> Any:
    """Every fourth problem starts from 0, however far away that is."""
    random = np.random.default_rng([seed, 1])
    problem.region.repose(random, orders, offset)
    problem.unit = 10 ** random.uniform(-orders / 2, orders / 2)
    if seed % 4 == 3:
        problem.region.x0 = np.zeros(problem.region.n)
    return problem


def without_jacobians(arguments: dict[str, Any]) -> dict[str, Any]:
    rows = [
        NonlinearConstraint(c.fun, c.lb, c.ub) if isinstance(c, NonlinearConstraint) else c
        for c in arguments["constraints"]
    ]
    return arguments | {"jac": None, "constraints": rows}


def program(seed: int, *posing: float, exact: bool = True, inner: str = "auto") -> Attempt:
    problem = posed(
        PlantedProgram(seed, n=0 if exact and inner == "auto" else 2 + seed % 7), seed, *posing
    )
    arguments = problem.arguments()
    if not exact:
        arguments = without_jacobians(arguments) | {"fun": lambda x: problem.fun(x)[0]}
    result = hp.minimize(**arguments, options={"inner": inner})
    return result, beyond_tol(problem.error(result.x), problem.region.origin, problem.region.unit)


def quadratic(seed: int, *posing: float) -> Attempt:
    problem = posed(PlantedProgram(seed, curved=False), seed, *posing)
    result = hp.solve_qp(**problem.quadratic_arguments())
    return result, beyond_tol(problem.error(result.x), problem.region.origin, problem.region.unit)


def inequality(
    seed: int, *posing: float, exact: bool = True, seconds: float | None = None
) -> Attempt:
    problem = posed(PlantedVI(seed // 2), seed, *posing)
    arguments = problem.arguments()
    if not exact:
        arguments = without_jacobians(arguments) | {"F": problem.fun}
    result = hp.solve_vi(**arguments, options={"time_limit": seconds})
    return result, beyond_tol(problem.error(result), problem.region.origin, problem.region.unit)


def stochastic(
    seed: int, orders: float, offset: float, exact: bool = True, method: str = "auto"
) -> Attempt:
    """Two stages in a box. Each scenario has its own planted point, with a common first stage."""
    random, count, first, n = np.random.default_rng(seed), 2 + seed % 3, 2, 3 + seed % 3
    u, w = random.uniform(0.1, 0.9, (count, n)), random.standard_normal((count, n))
    at_bound = random.random(n) < 0.3
    u[:, :first], u[:, at_bound] = u[0, :first], 0
    w[:, first:] = 0
    force = at_bound * random.uniform(0.1, 2, (count, n)) - (w - w.mean(axis=0))
    root, skew = random.standard_normal((2, count, n, n))
    slopes = root @ root.transpose(0, 2, 1) / n + 0.1 * np.eye(n) + skew - skew.transpose(0, 2, 1)
    unit, cost = (10 ** random.uniform(-orders / 2, orders / 2, size) for size in (n, 1))
    origin = unit * random.choice([-1, 0, 1], n) * max(offset, 1) ** random.random(n) * (offset > 0)
    M, x, force = cost * slopes / np.outer(unit, unit), origin + unit * u, cost * force / unit
    q, p, box = force - (M @ x[..., None])[..., 0], 1 / count, Bounds(origin, origin + unit)

    def operator(point: Array, s: int) -> Array:
        return M[s] @ (point - x[s]) + force[s]

    scenarios: Any = hp.StackedScenarios(M, q, [p] * count, lower=box.lb, upper=box.ub)
    if not exact:
        scenarios = [hp.Scenario(operator, p, args=(s,), bounds=box) for s in range(count)]
    elif seed % 2:
        scenarios = [hp.Scenario(hp.Affine(M[s], q[s]), p, bounds=box) for s in range(count)]
    result = hp.solve_svi(scenarios, [first, n - first], method=method)
    return result, beyond_tol(float(abs((result.x - x) / unit).max()), origin, unit)


#: Each takes a seed, the orders of magnitude that the units span, and the largest offset.
FAMILIES: dict[str, Callable[..., Attempt]] = {
    "minimize": program,
    "minimize, no derivatives": lambda *given: program(*given, exact=False),
    "minimize, lbfgsb": lambda *given: program(*given, inner="lbfgsb"),
    "solve_qp": quadratic,
    "solve_vi": inequality,
    "solve_vi, no derivatives": lambda *given: inequality(*given, exact=False),
    "solve_svi": stochastic,
    "solve_svi, hedging": lambda *given: stochastic(*given, method="newton"),
    "solve_svi, no derivatives": lambda *given: stochastic(*given, exact=False),
}
