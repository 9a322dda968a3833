"""Whole-number QPs in odd units. A variable often starts at its solution, f often vanishes there,
and rows often meet in a single point."""

import numpy as np
import pytest
from kkt import kkt_error
from scipy.optimize import Bounds, LinearConstraint
from ties import random_qp

import hybridprox as hp

LIMIT = {"time_limit": 20}


def by_minimize(jac, inner="auto"):
    def solve(F, **region):
        return hp.minimize(
            lambda x: x @ (F.M @ x / 2 + F.q),
            0 * F.q,
            jac=F if jac else None,
            **region,
            options=LIMIT | {"inner": inner},
        )

    return solve


def by_hedging(F, **region):
    scenarios, n = [hp.Scenario(F, 0.5, **region)] * 2, F.q.size
    return hp.solve_svi(scenarios, [n // 2, n - n // 2], options={"maxiter": 2000})


SOLVERS = {
    "solve_qp": lambda F, **region: hp.solve_qp(F.M, F.q, **region),
    "minimize": by_minimize(True),
    "lbfgsb": by_minimize(True, "lbfgsb"),
    "no gradient": by_minimize(False),
    "solve_vi": lambda F, **region: hp.solve_vi(F.__call__, 0 * F.q, jac=lambda x: F.M, **region),
    "hedging": by_hedging,
}


def is_solved(solver, seed, orders):
    """Fails on any false status."""
    qp, random = random_qp(seed, definite=True), np.random.default_rng(seed + 1)
    rows, box = qp["constraints"], qp["bounds"]
    r, u = (10 ** random.uniform(-orders, orders, k) for k in rows.A.shape)
    weight = 10 ** random.uniform(-2 * orders, 2 * orders)
    result = SOLVERS[solver](
        hp.Affine(weight * u[:, None] * qp["P"] * u, weight * qp["q"] * u),
        bounds=Bounds(box.lb / u, box.ub / u),
        constraints=LinearConstraint(r[:, None] * rows.A * u, r * rows.lb, r * rows.ub),
    )
    assert result.status not in (hp.Status.INFEASIBLE, hp.Status.UNBOUNDED), seed
    plain = hp.solve_qp(**qp, tol=1e-10)
    assert kkt_error(plain, qp["P"] @ plain.x + qp["q"], box, rows) < 1e-3, seed
    assert not result.success or abs(result.x * u - plain.x).max() < 1e-4, seed
    return result.success


@pytest.mark.parametrize(
    ("solver", "seed", "orders"),
    [
        pytest.param("solve_qp", 3480, 3, id="a row's rounding is no length"),
        pytest.param("hedging", 1203, 3, id="nor is it in hedging"),
        pytest.param("solve_qp", 4340, 0, id="multipliers that cancel are dropped"),
        pytest.param("no gradient", 671, 0, id="f and its slope vanish at the start"),
        pytest.param("no gradient", 1490, 5, id="errors of differences are no curvature"),
        pytest.param("no gradient", 696, 0, id="the start is the solution"),
        pytest.param("lbfgsb", 27, 0, id="the way leads back to the start"),
        pytest.param("minimize", 100, 0, id="one variable starts at its solution"),
    ],
)
def test_known_cases(solver, seed, orders):
    assert is_solved(solver, seed, orders)


@pytest.mark.slow
@pytest.mark.parametrize("orders", [0, 3])
@pytest.mark.parametrize("solver", SOLVERS)
def test_sweep(solver, orders):
    assert sum(is_solved(solver, seed, orders) for seed in range(2000)) >= 1994
