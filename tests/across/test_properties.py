"""What must hold across the solvers, on random QPs."""

import numpy as np
import pytest
from hypothesis import example, given
from kkt import is_feasible_ray, kkt_error, proves_infeasibility
from pytest import approx
from scipy.optimize import Bounds, LinearConstraint, linprog
from seeds import SEEDS
from ties import random_qp

import hybridprox as hp

SOLVERS = {
    "minimize": lambda P, q, **more: hp.minimize(
        lambda x: (x @ (P @ x / 2 + q), P @ x + q), 0 * q, jac=True, **more
    ),
    "solve_qp": hp.solve_qp,
    "solve_vi": lambda P, q, **more: hp.solve_vi(hp.Affine(P, q), 0 * q, **more),
}
every_solver = pytest.mark.parametrize("solver", SOLVERS)


@given(SEEDS)
@example(16452)
@example(116)
@example(288)
@example(1692)
def test_four_solvers_agree(seed):
    qp = random_qp(seed, definite=True)
    results = [solve(**qp, tol=1e-8) for solve in SOLVERS.values()]
    F, n = hp.Affine(qp["P"], qp["q"]), qp["q"].size
    scenario = hp.Scenario(F, 1, bounds=qp["bounds"], constraints=qp["constraints"])
    for method in ("extensive", "newton"):
        results.append(hp.solve_svi([scenario], [n // 2, n - n // 2], method=method, tol=1e-8))
    for result in results:
        assert result.success
        assert np.ravel(result.x) == approx(results[0].x, abs=1e-5)


@every_solver
@given(SEEDS)
@example(26342955)
@example(92)
@example(590)
@example(1133)
@example(2190)
def test_order_and_units_change_nothing(solver, seed):
    qp, random = random_qp(seed, definite=True), np.random.default_rng(seed + 1)
    rows, bounds = qp["constraints"], qp["bounds"]
    # The new variables are u, where x = X u; the new rows are R times the old.
    (i, row_units), (j, units) = (
        (random.permutation(k), 10 ** random.uniform(-2, 2, k)) for k in rows.A.shape
    )
    change, weight = np.eye(j.size)[:, j] * units, 10 ** random.uniform(-6, 6)
    result = SOLVERS[solver](
        weight * change.T @ qp["P"] @ change,
        weight * qp["q"] @ change,
        bounds=Bounds(bounds.lb[j] / units, bounds.ub[j] / units),
        constraints=LinearConstraint(
            row_units[:, None] * rows.A[i] @ change, row_units * rows.lb[i], row_units * rows.ub[i]
        ),
        tol=1e-8,
    )
    assert result.success
    assert change @ result.x == approx(hp.solve_qp(**qp, tol=1e-10).x, abs=1e-3)


@every_solver
@given(SEEDS)
@example(8382)
@example(88)
@example(407)
@example(496)
@example(1677)
def test_every_status_is_confirmed(solver, seed):
    qp = random_qp(seed, definite=False)
    result, region = SOLVERS[solver](**qp), (qp["bounds"], qp["constraints"])
    if result.success:
        gradient = qp["P"] @ result.x + qp["q"]
        assert kkt_error(result, gradient, *region) <= 2e-5 * max(1, abs(gradient).max())
    elif result.status is hp.Status.INFEASIBLE:
        assert proves_infeasibility(result, *region)
    else:
        assert result.status is hp.Status.UNBOUNDED
        assert is_feasible_ray(result, *region)
        assert abs(qp["P"] @ result.certificate).max() < 1e-5
        assert qp["q"] @ result.certificate < 0


@given(SEEDS)
@example(1351)
@example(2839)
def test_lps_agree_with_highs(seed):
    qp = random_qp(seed, definite=False) | {"P": None}
    rows, bounds = qp["constraints"], qp["bounds"]
    matrix, limit = np.vstack([rows.A, -rows.A]), np.append(rows.ub, -rows.lb)
    finite = np.isfinite(limit)
    theirs = linprog(qp["q"], matrix[finite], limit[finite], bounds=np.c_[bounds.lb, bounds.ub])
    result = hp.solve_qp(**qp)
    assert result.success == theirs.success
    assert not result.success or result.fun == approx(theirs.fun, rel=1e-5, abs=1e-5)
