"""What the manual says of `tol`, `residuals`, `maxiter=0` and the point that is returned."""

import re
from pathlib import Path

import awkward
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import Bounds, LinearConstraint

import hybridprox as hp
from hybridprox.hs_problems import PROBLEMS

P, Q, ROW = np.eye(2), np.array([-3.0, 1]), LinearConstraint([[1, 1]], ub=1)
NO_STEP = {"maxiter": 0}
#: Each takes P, q, x0, and the keywords that all share.
SOLVERS = {
    "solve_qp": lambda P, q, x0, **more: hp.solve_qp(P, q, x0=x0, **more),
    "minimize": lambda P, q, x0, **more: hp.minimize(
        lambda x: (x @ (P @ x / 2 + q), P @ x + q), x0, jac=True, **more
    ),
    "solve_vi, Affine": lambda P, q, x0, **more: hp.solve_vi(hp.Affine(P, q), x0, **more),
    "solve_vi": lambda P, q, x0, **more: hp.solve_vi(lambda x: P @ x + q, x0, **more),
}
every_solver = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)


def largest(result):
    return max(result.residuals.values())


@pytest.fixture(scope="module")
def passes():
    """The check in the manual."""
    page, names = (Path(__file__).parents[2] / "docs/choosing.md").read_text(), {}
    exec(re.search(r"(?s)```python\n(.*?def passes.*?)```", page)[1], names)
    return names["passes"]


@pytest.mark.parametrize("orders", [0, 12])
@pytest.mark.parametrize("kind", awkward.KINDS)
def test_a_user_can_check_a_solved_answer(passes, kind, orders):
    for seed in range(10):
        posed = awkward.Posed.of(awkward.AwkwardQP(kind, seed), orders, 10)
        result, rows, box = (
            awkward.SOLVERS["solve_qp"](posed),
            *map(posed.region.get, ("constraints", "bounds")),
        )
        limits = np.append(rows.lb, box.lb), np.append(rows.ub, box.ub)
        assert not result.success or passes(result, posed.F.M, posed.F.q, rows.A, *limits), seed


@pytest.mark.parametrize(("x", "y"), [([2.5, -1.4999], 0.5), ([2.5, -1.5], 0.5001), ([2, -2], 1)])
def test_the_check_in_the_manual_can_fail(passes, x, y):
    result = hp.Result(x=np.array(x), y=np.array([y]), z=np.zeros(2))
    assert not passes(result, P, Q, ROW.A, -np.inf, [1, np.inf, np.inf])


@every_solver
def test_maxiter_0_only_tests_the_start(solve):
    right = solve(P, Q, [2.5, -1.5], y0=[0.5], constraints=ROW, options=NO_STEP)
    assert right.success and right.nit == 0
    wrong = solve(P, Q, [1, -1], y0=[0.5], constraints=ROW, options=NO_STEP)
    assert wrong.status is hp.Status.ITERATION_LIMIT and wrong.nit == 0
    assert wrong.x.tolist() == [1, -1] and wrong.y.tolist() == [0.5]


@pytest.mark.parametrize("method", ["newton", "extensive"])
def test_maxiter_0_only_tests_the_start_of_a_tree(method):
    scenarios = [hp.Scenario(hp.Affine(P, Q + shift), 0.5) for shift in (-1, 1)]
    solved = hp.solve_svi(scenarios, [1, 1], tol=1e-9)
    for x0, status in ((solved.x, hp.Status.SOLVED), (solved.x + 1, hp.Status.ITERATION_LIMIT)):
        result = hp.solve_svi(scenarios, [1, 1], x0=x0, w0=solved.w, method=method, options=NO_STEP)
        assert (result.status, result.nit) == (status, 0)
        assert result.x == approx(x0, abs=1e-12)


@every_solver
@pytest.mark.parametrize("kind", ["plain", "solution 0", "zero multipliers", "duplicate rows"])
def test_a_solved_answer_passes_as_a_start(solve, kind):
    for seed in range(10):
        posed = awkward.Posed.of(awkward.AwkwardQP(kind, seed), 0, 10)
        first = solve(posed.F.M, posed.F.q, posed.x0, **posed.region)
        again = posed.region | {"options": NO_STEP, "y0": first.y}
        assert solve(posed.F.M, posed.F.q, first.x, **again).success, seed


def test_maxiter_0_in_solve_many():
    results = hp.QPSolver(P, Q, options=NO_STEP).solve_many(q=[[0, 0], [1, 0]])
    assert [result.status for result in results] == [hp.Status.SOLVED, hp.Status.ITERATION_LIMIT]


@every_solver
@pytest.mark.parametrize("error", [1e-2, 1e-5, 1e-8])
@pytest.mark.parametrize("direction", [[1, 0, 0], [-1, 0, 0], [0, 0, 1]])
def test_residuals_are_the_tol_at_which_a_point_passes(solve, error, direction):
    start = np.array([2.5, -1.5, 0.5]) + error * np.array(direction)

    def test(tol):
        return solve(P, Q, start[:2], y0=start[2:], constraints=ROW, tol=tol, options=NO_STEP)

    residual = largest(test(5 * error))
    assert error / 10 < residual < 5 * error
    assert test(1.01 * residual).success and not test(0.99 * residual).success


@every_solver
@pytest.mark.parametrize("unit", [1e-12, 1e-6])
def test_small_units_excuse_nothing(solve, unit):
    """The usual test alone would pass this point."""
    rows = LinearConstraint([[unit, unit]], ub=unit)
    assert not solve(unit * P, unit * Q, [3, -1], constraints=rows, options=NO_STEP).success
    assert not solve(unit * P, unit * Q, [0, 0], constraints=rows, options=NO_STEP).success


@every_solver
def test_multipliers_that_cancel_excuse_nothing(solve):
    rows, y0 = LinearConstraint([[1, 1], [1, 1]], 1, 1), [1e20, -1e20]
    assert not solve(P, Q, [0, 1], y0=y0, constraints=rows, options=NO_STEP).success


@every_solver
@pytest.mark.parametrize("kind", ["plain", "large entries", "big M", "distant solution"])
def test_the_point_is_no_worse_than_the_start(solve, kind):
    for seed in range(5):
        posed = awkward.Posed.of(problem := awkward.AwkwardQP(kind, seed), 0, 10)
        for x0 in (posed.x0, problem.x + 1e-3):
            start, early = (
                solve(posed.F.M, posed.F.q, x0, **posed.region | {"options": options})
                for options in (NO_STEP, {"maxiter": 1, "c": 1e-2, "adaptive": False})
            )
            assert largest(early) <= largest(start), seed


def test_a_restart_from_the_solution_is_cheap():
    random, problems = np.random.default_rng(0), list(PROBLEMS.values()) * 5
    first = [hp.minimize(problem, random.uniform(-2, 2, problem.n)) for problem in problems]
    again = [hp.minimize(p, r.x, y0=r.y) for p, r in zip(problems, first, strict=True)]
    assert all(result.success for result in again)
    assert sum(result.nfev for result in again) <= sum(result.nfev for result in first) / 2


@every_solver
@pytest.mark.parametrize("infinity", [1e20, 1e30])
def test_limits_of_1e20_are_infinite(solve, infinity):
    row = LinearConstraint([[1, -1]], -infinity, infinity)
    region = {"bounds": Bounds(-infinity, infinity), "constraints": row}
    assert solve(0 * P, Q, [0, 0], **region).status is hp.Status.UNBOUNDED
    with pytest.raises(ValueError, match=r"1e\+20 or more is infinite"):
        solve(P, Q, [0, 0], bounds=Bounds(infinity))


def test_limits_of_1e20_are_infinite_in_updates_and_stacks():
    solver = hp.QPSolver(None, [-1], bounds=Bounds(0, 1))
    assert solver.solve_many(ub=[[1e20]])[0].status is hp.Status.UNBOUNDED
    solver.update(ub=np.array([1e20]))
    assert solver.solve().status is hp.Status.UNBOUNDED
    stack = hp.StackedScenarios([[0]], [[-1], [-2]], [0.5, 0.5], lower=0, upper=1e20)
    assert hp.solve_svi(stack, [1]).status is hp.Status.UNBOUNDED


@pytest.mark.parametrize("big", [1e3, 1e6, 1e8])
@pytest.mark.parametrize("seed", range(3))
def test_hedging_on_big_m_lps(big, seed):
    """Open a plant, u in [0, 1], and build x <= M u; then buy what is missing."""
    demands = np.random.default_rng(seed).uniform(10, 100, 4)
    rows = [[-big, 1, 0], [0, -1, -1]]
    scenarios = [
        hp.Scenario(
            hp.Affine(np.zeros((3, 3)), [500, 1, 3]),
            0.25,
            bounds=Bounds(0, [1, np.inf, np.inf]),
            constraints=LinearConstraint(rows, ub=[0, -demand]),
        )
        for demand in demands
    ]
    result, whole = (hp.solve_svi(scenarios, [2, 1], method=m) for m in ("newton", "extensive"))
    assert result.success
    shared = result.x[:, :2]
    assert (np.ptp(shared, axis=0) <= 1e-6 * np.maximum(1, shared.max(axis=0))).all()
    assert result.fun == approx(whole.fun, rel=1e-5)


@pytest.mark.parametrize("x0", [None, [3, -2]])
@pytest.mark.parametrize("pull", [0, 1])
def test_hedging_to_a_solution_of_0(x0, pull):
    scenarios = [hp.Scenario(hp.Affine(k * P, [s * pull, 0]), 0.5) for k, s in ((1, 1), (3, -1))]
    result = hp.solve_svi(scenarios, [1, 1], x0=x0, method="newton")
    assert result.success and result.nit < 200
    assert abs(result.x).max() < 1e-6


def test_a_qp_that_is_stopped_within_tol_is_solved():
    def stop_within_tol(x, state):
        return largest(state) <= 1e-3

    fixed = {"c": 1, "adaptive": False, "scale": False}
    result = hp.solve_qp(P, Q, constraints=ROW, tol=1e-3, options=fixed, callback=stop_within_tol)
    assert result.success and largest(result) > 1e-5


@pytest.mark.parametrize("solver", ["minimize", "solve_vi"])
def test_iterations_are_numbered_on_through_a_restart(solver):
    """No x passes the test at this jump, so the solve stalls twice."""
    seen = []
    more = {"callback": lambda x, state: seen.append(state.nit)}
    if solver == "minimize":
        result = hp.minimize(
            lambda x: abs(x[0] - 0.3), [1], jac=lambda x: 2.0 * (x > 0.3) - 1, **more
        )
    else:
        result = hp.solve_vi(lambda x: 2.0 * (x > 0.3) - 1, [1], jac=lambda x: [[0]], **more)
    assert result.status is hp.Status.STALLED
    assert seen == sorted(set(seen)) and result.nit - 1 <= seen[-1] <= result.nit
