"""`minimize` beside SLSQP, trust-constr, NLopt's AUGLAG and IPOPT.

Answers are judged, not statuses.
Arguments choose among the sections small, dense, sharpe, large, planted and rescaled; the default
is all.
"""

import multiprocessing
import sys
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi
import nlopt
import numpy as np
import scipy.optimize
import units
from families import FAMILIES, Dense
from harness import describe_machine, geometric_mean, header, peak_megabytes, row, timed
from planted import PlantedProgram
from scipy import sparse
from table1_functions import NumpyProblem

import hybridprox as hp
from hybridprox._problem.types import Array
from hybridprox.hs_problems import PROBLEMS

STARTS, SLOW_STARTS, IPOPT_SECONDS = 100, 10, 100
Solver = Callable[[Array], Array]


def like_scipy(minimize: Any, p: NumpyProblem, **keywords: Any) -> Solver:
    call = partial(minimize, jac=p.gradient, bounds=p.bounds, constraints=p.constraints())
    return lambda x0: call(p.f, x0, **keywords).x


def auglag(p: NumpyProblem) -> Solver:
    def objective(x: Array, gradient: Array) -> float:
        if gradient.size:
            gradient[:] = p.gradient(x)
        return float(p.f(x))

    def inequalities(g: Array, x: Array, jacobian: Array) -> None:
        g[:] = p.g(x)
        if jacobian.size:
            jacobian[:] = p.jacobian(x)

    def equalities(g: Array, x: Array, jacobian: Array) -> None:
        g[:] = p.equalities[0].A @ x - p.equalities[0].lb
        if jacobian.size:
            jacobian[:] = p.equalities[0].A

    def solve(x0: Array) -> Array:
        solver = nlopt.opt(nlopt.LD_AUGLAG, p.n)
        solver.set_min_objective(objective)
        solver.set_lower_bounds(p.bounds.lb)
        solver.set_upper_bounds(p.bounds.ub)
        if p.m:
            solver.add_inequality_mconstraint(inequalities, [1e-8] * p.m)
        if p.equalities:
            solver.add_equality_mconstraint(equalities, [1e-8] * len(p.equalities[0].A))
        solver.set_xtol_rel(1e-9)
        solver.set_maxeval(5000)
        try:
            return solver.optimize(np.clip(x0, p.bounds.lb, p.bounds.ub))
        except (nlopt.RoundoffLimited, nlopt.runtime_error):
            return x0

    return solve


def ipopt(
    x: Any, f: Any, rows: list[Any], limits: list[Any], bounds: Any, **options: Any
) -> Solver:
    """IPOPT gets symbolic functions, which cost it less than Python's, and its set-up is free."""
    options = {"print_level": 0, "sb": "yes", **options}
    nlp = {"x": x, "f": f, "g": casadi.vertcat(*rows)}
    solver = casadi.nlpsol("ipopt", "ipopt", nlp, {"print_time": False, "ipopt": options})
    lbg, ubg = (np.hstack([[], *(pair[side] for pair in limits)]) for side in (0, 1))
    return lambda x0: solver(x0=x0, lbx=bounds.lb, ubx=bounds.ub, lbg=lbg, ubg=ubg)["x"].full()[
        :, 0
    ]


def small_ipopt(p: NumpyProblem) -> Solver:
    x = casadi.SX.sym("x", p.n)
    rows = [c.A @ x for c in p.equalities] + ([p.g0 + p.a @ x + p.d @ x**2] if p.m else [])
    limits = [(c.lb, c.ub) for c in p.equalities] + [(np.full(p.m, -np.inf), np.zeros(p.m))]
    return ipopt(x, casadi.dot(x, p.q + p.hessian @ x / 2), rows, limits, p.bounds)


def small() -> None:
    """An answer counts if its violation and its objective's error are within 10 tol."""
    slsqp = partial(like_scipy, scipy.optimize.minimize, method="SLSQP", options={"maxiter": 500})
    solvers = {
        "hybridprox": (partial(like_scipy, hp.minimize), STARTS, 1e-6),
        "hybridprox, tol 1e-9": (partial(like_scipy, hp.minimize, tol=1e-9), STARTS, 1e-9),
        "hybridprox, lbfgsb": (
            partial(like_scipy, hp.minimize, options={"inner": "lbfgsb"}),
            STARTS,
            1e-6,
        ),
        "SLSQP": (partial(slsqp, tol=1e-7), STARTS, 1e-6),
        "trust-constr": (
            partial(like_scipy, scipy.optimize.minimize, method="trust-constr"),
            SLOW_STARTS,
            1e-6,
        ),
        "AUGLAG": (auglag, SLOW_STARTS, 1e-6),
        "IPOPT": (small_ipopt, STARTS, 1e-6),
    }
    figures: dict[str, list[tuple[float, float, float]]] = {}
    for name, compiled in PROBLEMS.items():
        p = NumpyProblem(name)
        starts = np.random.default_rng(0).uniform(-2, 2, (STARTS, p.n))
        for label, (make, count, tol) in solvers.items():
            solve, p.evaluations = make(p), 0
            seconds, points = timed(partial(list, map(solve, starts[:count])))
            right = np.mean([p.error(x) <= 10 * tol for x in points])
            figures.setdefault(label, []).append((right, p.evaluations / count, seconds / count))
        seconds, results = timed(partial(hp.minimize_many, compiled, starts, threads=1), 3)
        right = np.mean([p.error(r.x) <= 1e-5 for r in results])
        entry = (right, np.mean([r.nfev for r in results]), seconds / STARTS)
        figures.setdefault("minimize_many, compiled", []).append(entry)
    header("The 15 problems, geometric means", "solver", "right", "evaluations", "ms")
    for label, entries in figures.items():
        right, evaluations, seconds = np.array(entries).T
        count = geometric_mean(evaluations) if evaluations.all() else ""
        row(label, f"{right.mean():.1%}", count, 1e3 * geometric_mean(seconds))


def dense() -> None:
    header("Dense, n = 500, seconds", "seed", "here", "SLSQP", "ratio", "difference in f")
    for seed in range(3):
        arguments = Dense(500, seed).arguments()
        ours, result = timed(partial(hp.minimize, **arguments), 2)
        slsqp = partial(scipy.optimize.minimize, method="SLSQP", options={"maxiter": 1000})
        theirs, rival = timed(partial(slsqp, **arguments))
        row(seed, ours, theirs, theirs / ours, result.fun - rival.fun)


def sharpe() -> None:
    random, n = np.random.default_rng(0), 150
    factors = random.normal([0.15, 0, 0], 0.06, (n, 3))
    covariance = factors @ factors.T + np.diag(random.uniform(0.1, 0.25, n) ** 2)
    mean = 0.4 * factors[:, 0] + random.normal(0, 0.02, n)
    problem = {
        "fun": lambda x: -(mean @ x) / np.sqrt(x @ covariance @ x),
        "x0": np.full(n, 1 / n),
        "bounds": [(0, 1)] * n,
        "constraints": {"type": "eq", "fun": lambda x: x.sum() - 1},
    }
    scaled = scipy.optimize.LinearConstraint(mean, 1, 1)
    best = hp.solve_qp(covariance, 0 * mean, bounds=[(0, None)] * n, constraints=scaled).x
    header("The Sharpe ratio of 150 assets, no gradient", "solver", "evaluations", "ms", "error")
    slsqp = partial(scipy.optimize.minimize, method="SLSQP")
    for name, solve in (
        ("hybridprox", hp.minimize),
        ("SLSQP", slsqp),
        ("SLSQP, tol 1e-12", partial(slsqp, tol=1e-12)),
    ):
        seconds, result = timed(partial(solve, **problem))
        row(name, result.nfev, 1e3 * seconds, float(abs(result.x - best / best.sum()).max()))


def large_solve(name: str, n: int, rival: bool) -> tuple[float, float, float, float]:
    """Seconds, megabytes, objective and violation; for a process of its own."""
    p = FAMILIES[name](n)
    if rival:
        x = casadi.MX.sym("x", n)
        f, curved = p.symbolic(casadi, x)
        rows = [casadi.DM(sparse.csc_matrix(p.linear.A)) @ x, *curved]
        limits = [(c.lb, c.ub) for c in (p.linear, *p.curved)]
        options = {"hessian_approximation": "limited-memory", "max_wall_time": IPOPT_SECONDS}
        seconds, point = timed(
            partial(ipopt(x, f, rows, limits, p.bounds, tol=1e-6, **options), p.x0)
        )
    else:
        seconds, point = timed(lambda: hp.minimize(**p.arguments()).x)
    return seconds, peak_megabytes(), p.fun(point)[0], p.violation(point)


def large() -> None:
    columns = ("seconds", "MB", "violation", "IPOPT, seconds", "ratio", "its f, relative to ours")
    header(f"Families; IPOPT is stopped after {IPOPT_SECONDS} s", "family", "n", *columns)
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in FAMILIES:
            for n in (10**3, 10**4, 10**5, 10**6):
                ours, megabytes, f, violation = pool.apply(large_solve, (name, n, False))
                comparison: tuple[object, ...] = ("", "", "")
                if n < 10**6:
                    theirs, _, their_f, _ = pool.apply(large_solve, (name, n, True))
                    comparison = (theirs, theirs / ours, (their_f - f) / abs(f))
                row(name, n, ours, round(megabytes), violation, *comparison)


def planted() -> None:
    header("Planted problems", "truth", "statuses", "largest error of a SOLVED")
    for kind, count in (("solved", 1000), ("infeasible", 200), ("unbounded", 200)):
        problems = [PlantedProgram(seed, kind) for seed in range(count)]
        results = [hp.minimize(**p.arguments()) for p in problems]
        errors = [p.error(r.x) for p, r in zip(problems, results, strict=True) if r.success]
        statuses = Counter(result.status.name for result in results)
        row(kind, ", ".join(f"{v} {k}" for k, v in statuses.items()), max(errors, default=""))


def rescaled() -> None:
    title = "Units over 12 orders, and origins up to 1e7 sizes away"
    header(title, "solver", "problems", "solved", "false statuses")
    slow = {"solve_vi, no derivatives": partial(units.inequality, exact=False, seconds=10)}
    for name, attempt in (units.FAMILIES | slow).items():
        count = {"solve_vi, no derivatives": 40, "solve_svi, no derivatives": 60}.get(name, 400)
        answers = [attempt(seed, 12, 1e7) for seed in range(count)]
        right = sum(result.success and error <= units.RIGHT for result, error in answers)
        claims = sum(result.status <= hp.Status.UNBOUNDED for result, _ in answers)
        row(name, count, right, claims - right)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    describe_machine()
    for section in sys.argv[1:] or ("small", "dense", "sharpe", "large", "planted", "rescaled"):
        globals()[section]()
