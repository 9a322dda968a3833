import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as cases

from hybridprox.cvxpy import HybridProx

CONTINUOUS = [
    getattr(group, name)
    for group in (
        cases.StandardTestLPs,
        cases.StandardTestQPs,
        getattr(cases, "StandardTestInfeasibleProblems", None),  # new in CVXPY 1.9
    )
    for name in dir(group)
    if name.startswith(("test_lp", "test_qp")) and name != "test_lp_7"  # that one imports SDPA
]


@pytest.mark.parametrize("case", CONTINUOUS, ids=lambda case: case.__name__)
def test_cvxpys_own_cases(case):
    case(solver=HybridProx())


def test_duals_options_and_warm_start():
    x, limit = cp.Variable(2), cp.Parameter(value=1)
    row = cp.sum(x) <= limit
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - np.array([3, -1])) + 7), [row])
    solver = HybridProx()
    assert problem.solve(solver=solver, tol=1e-9) == pytest.approx(7.5)
    assert row.dual_value == pytest.approx(1)
    problem.solve(solver=solver)
    assert problem.solver_stats.num_iters == 0
    limit.value = 0
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=solver, time_limit=0)
    assert problem.status == cp.USER_LIMIT


def test_a_loop_compiles_once_and_keeps_its_solver():
    x, row, target = cp.Variable(3), cp.Parameter(3), cp.Parameter(3)
    weight = cp.Parameter(nonneg=True)
    cost = weight * cp.sum_squares(x) - target @ x
    problem = cp.Problem(cp.Minimize(cost), [row @ x <= 1, cp.sum(x) == 1, x >= -1])
    reference = cp.Problem(problem.objective, problem.constraints)
    random, kept = np.random.default_rng(0), []
    for step in range(12):
        row.value, target.value = random.random((2, 3)) * [[1, 1, step % 4 > 0], [5, 5, 5]]
        weight.value = step % 3
        expected = reference.solve(solver=cp.CLARABEL)
        assert problem.solve(solver=HybridProx()) == pytest.approx(expected, abs=1e-6)
        kept.append(problem._solver_cache["HYBRIDPROX"].solver)
    assert len(set(kept)) == 1


def test_the_method_is_given_to_the_constructor():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.square(x - 2)), [x <= 1])
    assert problem.solve(solver=HybridProx(method="proximal")) == pytest.approx(1)
    assert HybridProx("proximal") != HybridProx() == HybridProx()
    with pytest.raises(ValueError, match="method"):
        HybridProx("simplex")
