"""Other QP solvers, on one thread, at an absolute tolerance of 1e-6; Clarabel at its defaults.

Each takes a problem and a time limit, converts the data, and returns the call to be timed. That
gives x, the multipliers of the rows and bounds, and the status: True for solved, False for
infeasible or unbounded, None for neither.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from qp_problems import QP
from scipy import sparse

import hybridprox as hp
from hybridprox._problem.types import Array

TOL = 1e-6
Answer = tuple[Array, Array, bool | None]
Call = Callable[[], Answer]


def hybridprox(p: QP, seconds: float) -> Call:
    arguments = p.arguments()

    def call() -> Answer:
        result = hp.solve_qp(**arguments, options={"time_limit": seconds})
        claims = {hp.Status.SOLVED: True, hp.Status.INFEASIBLE: False, hp.Status.UNBOUNDED: False}
        return result.x, np.append(result.y, result.z), claims.get(result.status)

    return call


def _limited(p: QP) -> tuple[sparse.csc_matrix, Array, Array, Callable[[Array], Array]]:
    """The rows and bounds that have a limit, and the way back to multipliers for all."""
    matrix, lower, upper = p.stacked()
    kept = np.isfinite(lower) | np.isfinite(upper)

    def spread(y: Array) -> Array:
        full = np.zeros(kept.size)
        full[kept] = y
        return full

    return matrix[kept].tocsc(), lower[kept], upper[kept], spread


def _claim(status: object, solved: str) -> bool | None:
    text = str(status).lower()
    return True if text.endswith(solved) else False if "infeasible" in text else None


def qpalm(p: QP, seconds: float) -> Call:
    import qpalm

    matrix, lower, upper, spread = _limited(p)
    data, settings = qpalm.Data(p.q.size, lower.size), qpalm.Settings()
    data.Q, data.q, data.A = sparse.csc_matrix(p.P), p.q, matrix
    data.bmin, data.bmax = np.maximum(lower, -1e20), np.minimum(upper, 1e20)
    settings.eps_abs, settings.eps_rel, settings.verbose = TOL, 0, 0
    settings.time_limit, settings.max_iter = seconds, 10**6

    def call() -> Answer:
        solver = qpalm.Solver(data, settings)
        solver.solve()
        return (
            solver.solution.x.copy(),
            spread(solver.solution.y),
            _claim(solver.info.status, "solved"),
        )

    return call


def osqp(p: QP, seconds: float) -> Call:
    import osqp

    matrix, lower, upper, spread = _limited(p)
    hessian = sparse.csc_matrix(sparse.triu(p.P))
    settings = {
        "eps_abs": TOL,
        "eps_rel": 0,
        "verbose": False,
        "time_limit": seconds,
        "max_iter": 10**8,
    }

    def call() -> Answer:
        solver = osqp.OSQP()
        solver.setup(hessian, p.q, matrix, lower, upper, **settings)
        result = solver.solve(raise_error=False)
        return result.x, spread(result.y), _claim(result.info.status, "solved")

    return call


def proxqp(p: QP, seconds: float) -> Call:
    from proxsuite import proxqp

    matrix, lower, upper, spread = _limited(p)
    equal, hessian = lower == upper, sparse.csc_matrix(p.P)
    parts = (
        matrix[equal],
        lower[equal],
        matrix[~equal],
        *np.clip([lower[~equal], upper[~equal]], -1e20, 1e20),
    )

    def call() -> Answer:
        result, y = (
            proxqp.sparse.solve(hessian, p.q, *parts, eps_abs=TOL, eps_rel=0),
            np.zeros(equal.size),
        )
        y[equal], y[~equal] = result.y, result.z
        return result.x, spread(y), _claim(result.info.status, "_solved")

    return call


def clarabel(p: QP, seconds: float) -> Call:
    import clarabel

    matrix, lower, upper = p.stacked()
    equal = lower == upper
    below, above = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
    eye = sparse.eye(equal.size, format="csr")
    pick = sparse.vstack([eye[equal], eye[above], -eye[below]])
    rows, side = (pick @ matrix).tocsc(), np.r_[upper[equal], upper[above], -lower[below]]
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())]
    hessian, settings = sparse.csc_matrix(sparse.triu(p.P)), clarabel.DefaultSettings()
    settings.verbose, settings.time_limit, settings.max_threads = False, seconds, 1

    def call() -> Answer:
        result = clarabel.DefaultSolver(hessian, p.q, rows, side, cones, settings).solve()
        return np.array(result.x), np.array(result.z) @ pick, _claim(result.status, "solved")

    return call


def piqp(p: QP, seconds: float) -> Call:
    import piqp

    equal, rows = p.row_lower == p.row_upper, sparse.csr_matrix(p.A)
    parts = (
        rows[equal].tocsc(),
        p.row_lower[equal],
        rows[~equal].tocsc(),
        p.row_lower[~equal],
        p.row_upper[~equal],
    )
    hessian = sparse.csc_matrix(p.P)

    def call() -> Answer:
        solver, y = piqp.SparseSolver(), np.zeros(equal.size)
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = TOL
        solver.setup(hessian, p.q, *parts, p.lower, p.upper)
        status, result = solver.solve(), solver.result
        y[equal], y[~equal] = result.y, result.z_u - result.z_l
        return result.x.copy(), np.append(y, result.z_bu - result.z_bl), _claim(status, "_solved")

    return call


def highs(p: QP, seconds: float, method: str = "choose") -> Call:
    """For LPs."""
    import highspy

    lp, rows = highspy.HighsLp(), sparse.csc_matrix(p.A)
    lp.num_row_, lp.num_col_ = rows.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = p.q, p.lower, p.upper
    lp.row_lower_, lp.row_upper_ = p.row_lower, p.row_upper
    matrix = lp.a_matrix_
    matrix.start_, matrix.index_, matrix.value_ = rows.indptr, rows.indices, rows.data
    options = {"output_flag": False, "threads": 1, "time_limit": float(seconds), "solver": method}

    def call() -> Answer:
        solver = highspy.Highs()
        for name, value in options.items():
            solver.setOptionValue(name, value)
        solver.passModel(lp)
        solver.run()
        found, claim = solver.getSolution(), _claim(solver.getModelStatus(), "optimal")
        return np.array(found.col_value), -np.append(found.row_dual, found.col_dual), claim

    return call


LP_SOLVERS = {
    "hybridprox": hybridprox,
    "HiGHS": highs,
    "HiGHS, interior": partial(highs, method="ipm"),
    "PIQP": piqp,
    "Clarabel": clarabel,
}
SOLVERS = {
    "hybridprox": hybridprox,
    "PIQP": piqp,
    "Clarabel": clarabel,
    "QPALM": qpalm,
    "ProxQP": proxqp,
    "OSQP": osqp,
}
