"""No status is false, on the kinds of input that have caused false ones."""

import awkward
import numpy as np
import pytest
from kkt import is_feasible_ray, proves_infeasibility
from pytest import approx
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog
from scipy.special import softmax, xlogy

import hybridprox as hp

inf = np.inf
CORNER = {"bounds": Bounds(0), "constraints": LinearConstraint([[1, 2], [3, 1]], ub=[4, 6])}


def minimize(P, q, x0=None, inner="auto", **region):
    return hp.minimize(
        lambda x: (x @ (P @ x / 2 + q), P @ x + q),
        0 * q if x0 is None else x0,
        jac=True,
        **region,
        options={"inner": inner},
    )


SOLVERS = {
    "solve_qp": hp.solve_qp,
    "minimize": minimize,
    "lbfgsb": lambda *data, **more: minimize(*data, inner="lbfgsb", **more),
    "solve_vi": lambda P, q, x0=None, **region: hp.solve_vi(
        lambda x: P @ x + q, 0 * q if x0 is None else x0, jac=lambda x: P, **region
    ),
}
every_solver = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)


@pytest.mark.parametrize("orders", [0, 12])
@pytest.mark.parametrize("solver", awkward.SOLVERS)
def test_awkward_kinds(solver, orders):
    kinds = [kind for kind in awkward.KINDS if kind not in awkward.BORDERLINE]
    grades = {kind: awkward.grade(solver, kind, 0, orders) for kind in kinds}
    allowed = {"right", "unfinished"} if "differences" in solver else {"right"}
    assert {kind: grade for kind, grade in grades.items() if grade not in allowed} == {}


def test_a_slope_within_the_error_of_its_ray_is_not_unbounded():
    """Along the last step of this LP, the cost falls by 1e-13 of its terms."""
    assert awkward.grade("minimize, lbfgsb", "large entries", 38, 12) == "right"


@pytest.mark.slow
@pytest.mark.parametrize("solver", awkward.SOLVERS)
def test_awkward_sweep(solver):
    seeds = range(20 if "differences" in solver else 100)
    grades = [awkward.grade(solver, kind, seed, 0, 5) for kind in awkward.KINDS for seed in seeds]
    assert "false" not in grades
    assert "differences" in solver or grades.count("unfinished") <= len(grades) / 250


@every_solver
@pytest.mark.parametrize("box", [1e9, 1e12, 1e15, 1e19, 1e20, 1e30])
@pytest.mark.parametrize("count", [2, 3])
def test_rows_that_conflict_in_a_huge_box(solve, box, count):
    """They sum to 0 >= 1, and the objective pulls to a corner."""
    for seed in range(3):
        random = np.random.default_rng(seed)
        rows = random.integers(1, 6, (count - 1, 4)) * random.choice([-1, 1], (count - 1, 4))
        constraints = LinearConstraint([*rows, -rows.sum(axis=0)], np.eye(count)[0])
        region = {"bounds": Bounds(-box, box), "constraints": constraints}
        result = solve(np.zeros((4, 4)), random.integers(-5, 6, 4) + 0.5, **region)
        assert result.status is hp.Status.INFEASIBLE
        assert proves_infeasibility(result, None, constraints)


@pytest.mark.parametrize("solver", ["minimize", "solve_vi"])
@pytest.mark.parametrize("start", [1e14, 1e17])
def test_a_far_start_does_not_hide_a_conflict(solver, start):
    cycle = np.eye(3) - np.roll(np.eye(3), 1, axis=1)
    for rows in (
        LinearConstraint(cycle, 1),
        NonlinearConstraint(lambda x: cycle @ x, 1, inf, jac=lambda x: cycle),
    ):
        x0 = np.full(3, start)
        assert not SOLVERS[solver](np.zeros((3, 3)), np.zeros(3), x0=x0, constraints=rows).success


@pytest.mark.parametrize("bounds", [Bounds(1e15), Bounds(-1e15, 0)])
def test_a_problem_that_lives_at_1e15(bounds):
    row = LinearConstraint([[1, 0.3, -0.7]], 0, 0)
    result = hp.solve_qp(None, np.ones(3), bounds=bounds, constraints=row)
    theirs = linprog(np.ones(3), A_eq=row.A, b_eq=[0], bounds=(bounds.lb / 1e15, bounds.ub))
    assert result.success
    assert result.fun == approx(1e15 * theirs.fun)


@every_solver
@pytest.mark.parametrize("seed", range(4))
def test_a_ray_beside_a_conflict_is_infeasible(solve, seed):
    row, q = np.random.default_rng(seed).integers(-4, 5, (2, 4)) + np.array([[0.5], [0]])
    rows = LinearConstraint([row, 3 * row], [1, -inf], [inf, 0])
    assert solve(np.zeros((4, 4)), q, constraints=rows).status is hp.Status.INFEASIBLE


@every_solver
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_an_unbounded_valley(solve, unit):
    root, row = np.array([[-3.0, 1]]), LinearConstraint([[1, 1]], ub=-7)
    result = solve(unit * root.T @ root, unit * np.array([-2.0, 3]), constraints=row)
    assert result.status is hp.Status.UNBOUNDED
    assert result.certificate == approx([-1 / 3, -1], abs=1e-6)
    assert is_feasible_ray(result, None, row) and abs(result.x).max() < 1e3


def test_a_row_that_overflows_along_a_direction_blocks_it():
    row = NonlinearConstraint(
        lambda x: np.exp(x[:1] - 1e4), -inf, 1, jac=lambda x: [[np.exp(x[0] - 1e4), 0]]
    )
    scenarios = [
        hp.Scenario(lambda x, t=t: [-1, x[1] - t], 0.5, constraints=row) for t in (0.0, 1.0)
    ]
    with np.errstate(over="ignore", invalid="ignore"):
        result = hp.solve_svi(scenarios, [1, 1], options={"maxiter": 40})
    assert result.status is not hp.Status.UNBOUNDED


@every_solver
@pytest.mark.parametrize("start", [1e9, 1e15, 1e19])
def test_a_far_start(solve, start):
    result = solve(np.zeros((2, 2)), -np.ones(2), x0=[start, start], **CORNER)
    assert result.success
    assert result.x == approx([1.6, 1.2], rel=1e-5)


@pytest.mark.parametrize("bound", [1e12, 1e15, 1e19])
def test_solving_again_after_a_huge_bound(bound):
    solver = hp.QPSolver(None, [-1, -1], bounds=Bounds(0, bound), constraints=CORNER["constraints"])
    solver.update(row_ub=inf)
    assert solver.solve().x == approx([bound, bound])
    solver.update(row_ub=[4, 6])
    assert solver.solve().x == approx([1.6, 1.2])


@pytest.mark.parametrize("affine", [True, False])
def test_unsymmetric_lcps(affine):
    """They are not monotone, so they need not be solved."""
    for seed in range(30):
        random = np.random.default_rng(seed)
        n = 2 + seed % 3
        M = random.integers(-9, 10, (n, n)) * 11.0 ** random.integers(2, size=(n, n))
        M[0, 0] = 0
        F = hp.Affine(M, -M @ np.full(n, 2))
        result = hp.solve_vi(F if affine else F.__call__, np.ones(n), bounds=Bounds(0))
        assert result.status not in (hp.Status.INFEASIBLE, hp.Status.UNBOUNDED), seed
        assert not result.success or abs(np.minimum(result.x, F(result.x))).max() < 1e-3, seed


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("top", [30, 60, 100])
def test_a_softmax_with_a_thin_tail(top):
    cost = np.linspace(0, top, 10)
    result = hp.minimize(
        lambda p: (cost @ p + xlogy(p, p).sum(), cost + np.log(p) + 1),
        np.full(10, 0.1),
        jac=True,
        hess=lambda p: np.diag(1 / p),
        bounds=Bounds(0, 1),
        constraints=LinearConstraint(np.ones(10), 1, 1),
    )
    assert result.success
    assert result.x == approx(softmax(-cost), abs=1e-6)


@pytest.mark.parametrize("trace", [1e-4, 1e-8, 1e-10])
def test_a_trace_coefficient(trace):
    row = LinearConstraint([[2, trace]], 7)
    result = hp.solve_qp(np.eye(2), [0, 0], bounds=Bounds(-inf, [3, inf]), constraints=row)
    assert result.success
    assert result.x == approx([3, 1 / trace], rel=1e-5)


@pytest.mark.parametrize("ratio", [1e-7, 1e-3, 0.5])
def test_a_chain_of_small_coefficients(ratio):
    """x[k + 1] = ratio x[k] + u[k]. Units that made every entry 1 would span ratio^60."""
    chain = sparse.eye_array(60, 61, k=1) - ratio * sparse.eye_array(60, 61)
    result = hp.solve_qp(
        None, np.ones(61), bounds=Bounds(0), constraints=LinearConstraint(chain, 1)
    )
    assert result.success
    assert result.x[1:] == approx((1 - ratio ** np.arange(1, 61)) / (1 - ratio), rel=1e-6)


@pytest.mark.parametrize("cap", [1e-3, 1e-6, 1e-9])
def test_a_narrow_inflow_beside_a_free_loop(cap):
    """Growth uses traces of two metabolites, which only the inflow supplies."""
    balance = [[1, -1, 0, 1, -7e-5], [0, 1, -1, 0, -1e-4], [0, 0, 1, -1, 0]]
    bounds, rows = Bounds(0, [cap, *[1000] * 4]), LinearConstraint(balance, 0, 0)
    result = hp.solve_qp(None, -np.eye(5)[4], bounds=bounds, constraints=rows)
    assert result.success
    assert result.x[4] == approx(cap / 1.7e-4, rel=1e-3, abs=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_reduced_costs_that_nearly_tie(seed):
    random = np.random.default_rng(seed)
    A = random.integers(-3, 6, (15, 30)) * (random.random((15, 30)) < 0.2)
    x = np.append(random.integers(50, size=15), np.zeros(15))
    cost = random.integers(-9, 10, 15) @ A + (np.arange(30) >= 15) * random.choice([1e-8, 1], 30)
    rows = LinearConstraint(A, A @ x, A @ x)
    result = hp.solve_qp(None, cost, bounds=Bounds(0), constraints=rows)
    assert result.success
    assert result.fun == approx(cost @ x, rel=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_a_zero_optimum_on_a_wide_face(seed):
    """Ten assets with five returns each have a portfolio of no variance."""
    returns = np.random.default_rng(seed).integers(-4, 6, (5, 10)) / 100
    rows = LinearConstraint([returns.mean(axis=0), np.ones(10)], [0.01, 1], [0.01, 1])
    result = hp.solve_qp(np.cov(returns.T), np.zeros(10), constraints=rows)
    assert result.success
    assert np.var(returns @ result.x) < 1e-14 and rows.A @ result.x == approx(rows.lb)


@pytest.mark.parametrize("solver", ["minimize", "lbfgsb", "solve_vi"])
@pytest.mark.parametrize(("curvature", "start"), [(1e4, 1e10), (1e8, 1e6), (1e14, 1)])
def test_a_steep_start_lets_rounding_excuse_no_slope(solver, curvature, start):
    """Along the valley x[0] = x[1], the slope is below 32 roundings of the gradient's terms."""
    P = curvature * np.array([[1.0, -1], [-1, 1]])
    result = SOLVERS[solver](P, np.ones(2), x0=[start, 2 * start], bounds=Bounds(0))
    assert result.success or solver == "solve_vi"
    assert not result.success or abs(result.x).max() < 1e-6


@pytest.mark.parametrize("start", [1e9, 1e12])
def test_a_flat_operator_far_from_its_solution_is_not_unbounded(start):
    result = hp.solve_vi(np.tanh, [start], options={"maxiter": 60})
    assert result.status is not hp.Status.UNBOUNDED


@pytest.mark.parametrize("box", [1e12, 1e15, 1e18])
def test_an_optimum_on_a_huge_bound(box):
    row = LinearConstraint([[1, -1, 0], [0, 1, 1]], [0, -inf], [inf, 3])
    result = hp.solve_qp(None, [-1, 2, 1], bounds=Bounds([0, 0, 1], box), constraints=row)
    assert result.success
    assert result.x == approx([box, 0, 1])
