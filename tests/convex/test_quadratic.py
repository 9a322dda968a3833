import numpy as np
import pytest
from kkt import is_feasible_ray, kkt_error, proves_infeasibility
from planted import PlantedProgram
from pytest import approx
from qp_problems import Masses, maros_meszaros
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import hybridprox as hp
from hybridprox._convex.methods import METHODS

B = {"P": 2 * np.eye(2), "q": [-6, 2], "constraints": LinearConstraint([[1, 1]], ub=1)}


def planted(seed, kind, copies):
    """A planted program without its curved parts, repeated so as to be sparse if copies > 1."""
    problem = PlantedProgram(seed, kind, curved=False)
    arguments, n = problem.arguments(), problem.region.n
    (rows,), bounds = arguments["constraints"], arguments["bounds"]
    root = problem.root / problem.region.unit
    repeat = (
        (lambda a: sparse.block_diag([sparse.csr_array(a)] * copies)) if copies > 1 else np.asarray
    )
    return problem, {
        "P": repeat(problem.unit * root.T @ root),
        "q": np.tile(problem.fun(np.zeros(n))[1], copies),
        "bounds": Bounds(np.tile(bounds.lb, copies), np.tile(bounds.ub, copies)),
        "constraints": LinearConstraint(
            repeat(rows.A), np.tile(rows.lb, copies), np.tile(rows.ub, copies)
        ),
    }


@pytest.mark.parametrize("copies", [1, 5])
@pytest.mark.parametrize("seed", range(30))
def test_planted(seed, copies):
    problem, qp = planted(seed, "solved", copies)
    result = hp.solve_qp(**qp)
    assert result.success
    assert problem.error(result.x[: problem.region.n]) < 1e-4

    _, qp = planted(seed, "infeasible", copies)
    result = hp.solve_qp(**qp)
    assert result.status is hp.Status.INFEASIBLE
    assert proves_infeasibility(result, qp["bounds"], qp["constraints"])

    _, qp = planted(seed, "unbounded", copies)
    result = hp.solve_qp(**qp)
    assert result.status is hp.Status.UNBOUNDED
    assert is_feasible_ray(result, qp["bounds"], qp["constraints"])
    assert qp["q"] @ result.certificate < 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("options", [{}, {"c": 1, "adaptive": False, "scale": False}])
def test_every_method(method, options):
    result = hp.solve_qp(**B, method=method, options=options)
    assert result.x == approx([2.5, -1.5], abs=1e-5)
    assert result.y == approx([1], abs=1e-5)
    assert result.fun == approx(-9.5, abs=1e-5)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_of_the_objective(unit):
    result = hp.solve_qp(**B | {"P": unit * B["P"], "q": unit * np.array(B["q"])})
    assert result.success
    assert result.x == approx([2.5, -1.5], abs=1e-5)


@pytest.mark.parametrize("infinity", [np.inf, 1e20, 1e30])
@pytest.mark.parametrize("n", [1, 60])
def test_an_lp_with_stand_ins_for_infinity(infinity, n):
    rows = LinearConstraint(
        sparse.kron(sparse.eye_array(n), [[1, 2], [3, 1]]), -infinity, np.tile([4, 6], n)
    )
    result = hp.solve_qp(None, -np.ones(2 * n), bounds=Bounds(0, infinity), constraints=rows)
    assert result.success
    assert result.x == approx(np.tile([1.6, 1.2], n), abs=1e-6)
    assert kkt_error(result, -1, Bounds(0), rows) < 1e-6


def test_edge_cases():
    assert hp.solve_qp(None, [0, 0]).success
    assert hp.solve_qp(None, [1]).status is hp.Status.UNBOUNDED
    assert hp.solve_qp(np.eye(2), [1, 2], bounds=Bounds(3, 3)).z == approx([-4, -5])
    assert (
        hp.solve_qp(None, [1], constraints=LinearConstraint([[0]], 1)).status
        is hp.Status.INFEASIBLE
    )
    assert hp.solve_qp([[1e-12]], [-1]).x == approx([1e12])
    assert hp.solve_qp(**B, options={"time_limit": 0}).status is hp.Status.TIME_LIMIT


def test_maros_meszaros(outside_data):
    for name, problem in maros_meszaros(outside_data("maros_meszaros"), 2300).items():
        result = hp.solve_qp(**problem.arguments())
        assert result.success, name
        assert problem.is_solved_by(result.x, np.append(result.y, result.z)), name


def test_a_warm_start_saves_factorisations():
    plant, state = Masses(6, 30), np.r_[2.0, -1, 1, 0, -2, 1, np.zeros(6)]
    solver = hp.QPSolver(**plant.problem(state).arguments())
    last = solver.solve()
    cold, state = solver._solver.factorisations, plant.a @ state + plant.b @ last.x[:3]
    problem = plant.problem(state).arguments()
    solver = hp.QPSolver(**problem)
    warm = solver.solve(x0=plant.shifted(last.x), y0=plant.shifted(last.y))
    assert solver._solver.factorisations <= cold / 3
    assert warm.x == approx(hp.solve_qp(**problem).x, abs=1e-5)
    assert hp.solve_qp(**problem, x0=warm.x, y0=warm.y).nit == 0


@pytest.mark.parametrize(
    "form", [np.asarray, lambda a: sparse.block_diag([a, sparse.eye_array(40)])]
)
def test_rounding_may_leave_p_slightly_indefinite(form):
    root = np.random.default_rng(0).standard_normal((2, 8))
    rounded = form((root.T @ root).astype(np.float32))
    assert hp.solve_qp(rounded, np.ones(rounded.shape[0]), bounds=Bounds(-1, 1)).success
    indefinite = form(root.T @ root - 0.01 * np.eye(8))
    with pytest.raises(ValueError, match="not positive semidefinite"):
        hp.solve_qp(indefinite, np.ones(rounded.shape[0]))


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"P": [[2, 2], [0, 2]]}, ValueError, "P is not symmetric"),
        ({"P": sparse.csc_matrix([[2, 2], [0, 2]])}, ValueError, "P is not symmetric"),
        ({"P": np.diag([1e8, -1])}, ValueError, "not positive semidefinite"),
        ({"P": np.eye(3)}, ValueError, "P must have shape"),
        ({"q": [1, np.inf]}, ValueError, "q contains"),
        ({"x0": [1]}, ValueError, "x0 must have length 2"),
        ({"constraints": NonlinearConstraint(sum, 0, 1)}, TypeError, "use `minimize`"),
        ({"options": {"inner": "newton"}}, ValueError, "unknown option"),
    ],
)
def test_bad_input(keywords, error, words):
    with pytest.raises(error, match=words):
        hp.solve_qp(**B | keywords)
