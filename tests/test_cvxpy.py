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
        cases.StandardTestInfeasibleProblems,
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
