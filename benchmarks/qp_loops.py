"""QPs that differ in q and the rows' limits, by each solver's own update and solve.

Each solver takes the first problem, and returns a step: from (q, row_lower, row_upper) to x.
"""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from harness import SHARED, header, row, timed
from qp_problems import QP, Masses, dense_controller
from scipy import sparse

import hybridprox as hp
from hybridprox._problem.types import Array

Step = Callable[[Array, Array, Array], Array]


def hybridprox(p: QP) -> Step:
    solver = hp.QPSolver(**p.arguments())

    def step(q: Array, lower: Array, upper: Array) -> Array:
        solver.update(q=q, row_lb=lower, row_ub=upper)
        return solver.solve().x

    return step


def piqp(p: QP) -> Step:
    """The dense problems have upper limits on rows alone, the sparse ones equalities and bounds."""
    import piqp

    is_sparse = sparse.issparse(p.A)
    solver = piqp.SparseSolver() if is_sparse else piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-6
    if is_sparse:
        P, A = sparse.csc_matrix(p.P), sparse.csc_matrix(p.A)
        solver.setup(P, p.q, A, p.row_upper, x_l=p.lower, x_u=p.upper)
    else:
        solver.setup(np.asfortranarray(p.P), p.q, G=np.asfortranarray(p.A), h_u=p.row_upper)

    def step(q: Array, lower: Array, upper: Array) -> Array:
        solver.update(c=q, b=upper) if is_sparse else solver.update(c=q, h_u=upper)
        solver.solve()
        return solver.result.x.copy()

    return step


def osqp(p: QP) -> Step:
    import osqp

    solver, (rows, low, high), m = osqp.OSQP(), p.stacked(), p.row_lower.size
    kept = slice(None if np.isfinite(p.upper).any() else m)
    data = sparse.csc_matrix(sparse.triu(p.P)), p.q, rows[kept].tocsc(), low[kept], high[kept]
    solver.setup(*data, eps_abs=1e-6, eps_rel=0, verbose=False, max_iter=10**6)

    def step(q: Array, lower: Array, upper: Array) -> Array:
        low[:m], high[:m] = lower, upper
        solver.update(q=q, l=low[kept], u=high[kept])
        return solver.solve(raise_error=False).x

    return step


def daqp(p: QP) -> Step:
    import daqp

    model = daqp.Model()
    model.setup(p.P.copy(), p.q.copy(), p.A.copy(), p.row_upper.copy())

    def step(q: Array, lower: Array, upper: Array) -> Array:
        model.update(f=q, bupper=upper)
        return model.solve()[0].copy()

    return step


def _one_sided(hessian: Array, rows: Array, q: Array, h: Array) -> list[QP]:
    free = np.full(len(hessian), np.inf)
    return [QP(hessian, a, rows, b - np.inf, b, -free, free) for a, b in zip(q, h, strict=True)]


def _closed_loop(masses: int, horizon: int) -> list[QP]:
    plant, random, problems = Masses(masses, horizon), np.random.default_rng(0), []
    state = np.append(random.uniform(-2, 2, masses), np.zeros(masses))
    for _ in range(40):
        problems.append(plant.problem(state))
        force = hp.solve_qp(**problems[-1].arguments()).x[: plant.inputs]
        state = plant.a @ state + plant.b @ force + 0.01 * random.standard_normal(2 * masses)
    return problems


def _run(make: Callable[[QP], Step], problems: list[QP]) -> tuple[float, Array]:
    """The time of a step after the first, and each x."""
    first, *rest = problems
    step = make(first)
    step(first.q, first.row_lower, first.row_upper)
    began = time.perf_counter()
    answers = [step(p.q, p.row_lower, p.row_upper) for p in rest]
    return (time.perf_counter() - began) / len(rest), np.array(answers)


def control() -> None:
    loops = {"dense, 50 by 100": _one_sided(*dense_controller(50, 100, 100))}
    if (path := SHARED / "mpc" / "lipmwalk.npz").exists():
        loops["LIPMWALK"] = _one_sided(*(np.load(path)[key] for key in "PGqh"))
    for size in ((6, 30), (12, 40), (20, 60)):
        problems = _closed_loop(*size)
        loops[f"sparse, {problems[0].q.size} variables"] = problems
    solvers = (hybridprox, piqp, osqp, daqp)
    title = "ms a step, and the largest error in x against a fresh solve at tol=1e-10"
    header(title, "controller", *(solver.__name__ for solver in solvers))
    for name, problems in loops.items():
        exact, cells = [hp.solve_qp(**p.arguments(), tol=1e-10).x for p in problems[1:]], []
        for solver in solvers[: 3 if name.startswith("sparse") else 4]:
            seconds, answers = min((_run(solver, problems) for _ in range(5)), key=lambda r: r[0])
            cells.append(f"{1e3 * seconds:.3g} ({abs(answers - exact).max():.0e})")
        row(name, *cells)


def many() -> None:
    hessian, rows, q, h = dense_controller(10, 20, 1)
    random, (first,) = np.random.default_rng(1), _one_sided(hessian, rows, q, h)
    costs, solver = 3 * random.standard_normal((10_000, 10)), hp.QPSolver(**first.arguments())
    theirs, answers = _run(piqp, [first, *(replace(first, q=cost) for cost in costs)])
    title = "10,000 unrelated QPs, 10 variables and 20 rows"
    header(title, "solver", "ms", "largest difference from PIQP")
    row("a loop over PIQP", 1e3 * theirs * len(costs), 0)
    for threads in (1, 2):
        seconds, results = timed(lambda t=threads: solver.solve_many(q=costs, threads=t), 5)
        assert all(result.success for result in results)
        difference = float(abs(answers - [result.x for result in results]).max())
        row(f"solve_many, {threads} thread(s)", 1e3 * seconds, difference)
