import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as cases

import hybridprox as hp
from hybridprox.cvxpy import HybridProx

#: The first imports SDPA. The others assert that bounds reach the solver as such, not as rows.
LEFT_OUT = ("test_lp_7", "test_lp_bound_attr", "test_qp_bound_attr")
CONTINUOUS = [
    getattr(group, name)
    for group in (
        cases.StandardTestLPs,
        cases.StandardTestQPs,
        getattr(cases, "StandardTestInfeasibleProblems", None),  # new in CVXPY 1.9
    )
    for name in dir(group)
    if name.startswith(("test_lp", "test_qp")) and name not in LEFT_OUT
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


def test_the_name_is_registered_but_is_not_cvxpys_default():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.square(x - 2)), [x <= 1])
    problem.solve()
    assert problem.solver_stats.solver_name != "HYBRIDPROX"
    assert problem.solve(solver="HYBRIDPROX") == pytest.approx(1)
    assert problem.solver_stats.solver_name == "HYBRIDPROX"
    assert "HYBRIDPROX" in cp.installed_solvers()


def test_the_method_is_given_to_the_constructor():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.square(x - 2)), [x <= 1])
    assert problem.solve(solver=HybridProx(method="proximal")) == pytest.approx(1)
    assert HybridProx("proximal") != HybridProx() == HybridProx()
    with pytest.raises(ValueError, match="method"):
        HybridProx("simplex")


@pytest.mark.parametrize("seed", range(5))
def test_hinge_losses_and_bounds(seed):
    random, x = np.random.default_rng(seed), cp.Variable(3, bounds=[-1, 2] if seed else None)
    margins = 2 * (random.standard_normal((6, 3)) @ x)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.pos(1 - margins)) + cp.sum_squares(x)))
    expected = problem.solve(solver=cp.CLARABEL)
    assert problem.solve(solver=HybridProx()) == pytest.approx(expected, abs=1e-6)


def test_every_model_that_cvxpy_accepts_gets_an_answer():
    x, free = cp.Variable(2, bounds=[-1, 1]), cp.Variable()
    models = [
        (cp.Variable(nonneg=True, bounds=[-5, -1]), [], np.inf),
        (free, [free <= -np.inf], np.inf),
        (free, [free >= 1, free <= np.inf], 1),
        (cp.quad_form(x, np.array([[2, 1 + 1e-6], [1, 2]])) + x[0], [], -1 / 6),
        (cp.quad_form(x, np.diag([1, -1e-12])) + x[0], [], -1 / 4),
    ]
    for cost, rows, value in models:
        problem = cp.Problem(cp.Minimize(cost), rows)
        assert problem.solve(solver=HybridProx()) == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize("residual", [1e-5, 1e-2])
def test_a_stall_is_inaccurate_or_carries_our_message(residual, monkeypatch):
    solve, x = hp.QPSolver.solve, cp.Variable()

    def stall(self, **start):
        result = solve(self, **start)
        result.update(status=hp.Status.STALLED, success=False, message="Our words.")
        result.residuals["dual"] = residual
        return result

    monkeypatch.setattr(hp.QPSolver, "solve", stall)
    problem = cp.Problem(cp.Minimize(cp.square(x - 2)), [x <= 1])
    if residual > 1e-4:
        with pytest.raises(cp.SolverError, match=r"dual 1\.0e-02.*Our words"):
            problem.solve(solver=HybridProx())
        return
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=HybridProx())
    assert problem.status == cp.OPTIMAL_INACCURATE and x.value == pytest.approx(1)
