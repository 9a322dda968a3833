import matrix_game
import nash_cournot
import numpy as np
import obstacle
import pytest
import traffic
from kkt import is_feasible_ray, kkt_error, proves_infeasibility
from pytest import approx
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from vi_problems import PlantedVI, planted_affine, sioux_falls

import hybridprox as hp
from hybridprox._variational.saddle_system import SaddleSystem
from hybridprox._variational.solve import METHODS

every_method = pytest.mark.parametrize("method", METHODS)
AVI4 = {
    "F": hp.Affine([[1, 1, 0, 0], [-1, 0, 2, 0], [0, -2, 0, 1], [0, 0, -1, 1]], [-4, -2, 6, -2]),
    "x0": np.zeros(4),
    "bounds": Bounds(0),
    "constraints": LinearConstraint([[1, 1, 1, 1], [1, -1, 0, 0]], [3, -1], [3, -1]),
}
BALL = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
SMALL_GAME = matrix_game.game(np.array([[0, 1, -2], [-1, 0, 3], [2, -3, 0]]))
LARGE_GAME = matrix_game.game(np.random.default_rng(0).uniform(-1, 1, (50, 50)))
MARKET = {"F": nash_cournot.marginal_loss, "x0": np.full(5, 10), "bounds": Bounds(0)}
OUTPUTS = [36.93251082, 41.81814166, 43.70657852, 42.65923974, 39.17895252]


@pytest.fixture
def solves(monkeypatch):
    """Counts the linear solves."""
    calls, solve = [], SaddleSystem.solve
    monkeypatch.setattr(SaddleSystem, "solve", lambda *a: calls.append(1) or solve(*a))
    return calls


#: Each problem, its answer, and the (iterations, solves) of reference prototypes under METHODS.
REFERENCE = {
    "avi4": (AVI4, [1, 2, 0, 0], [(6, 14), (9, 35), (5, 7)]),
    "avi100": (*planted_affine(100, 50, 1, 20, 30), [(5, 10), (9, 57), (6, 14)]),
    "small game": (SMALL_GAME, [1 / 2, 1 / 3, 1 / 6] * 2, [(6, 7), (6, 32), (5, 10)]),
    "large game": (LARGE_GAME, None, [(7, 23), (9, 76), (7, 20)]),
    "market": (MARKET, OUTPUTS, [(6, 8), (8, 26), (6, 8)]),
    "easy": (*planted_affine(500, 250, 1), [(5, 12), None, None]),
    "skew": (*planted_affine(500, 5, 10), [(9, 43), None, None]),
    "symmetric": (planted_affine(200, 5, 0)[0], None, [None] * 3),
    "obstacle": (obstacle.mesh(101), None, [(8, 16), (9, 50), None]),
}


@every_method
@pytest.mark.parametrize("name", REFERENCE)
def test_reference_problems(name, method, solves):
    problem, answer, counts = REFERENCE[name]
    result = hp.solve_vi(**problem, method=method, tol=1e-8)
    assert result.success
    value = problem["F"](result.x)
    assert kkt_error(result, value, problem["bounds"], problem.get("constraints", ())) <= 1e-8
    assert answer is None or result.x == approx(answer, abs=1e-6)
    if reference := counts[METHODS.index(method)]:
        assert result.nit <= 2 * reference[0]
        assert len(solves) <= 2 * reference[1]


@pytest.mark.parametrize(
    ("method", "limit"), [("hybrid", 170), ("interior", 172), ("generalized", 340)]
)
def test_sioux_falls(outside_data, method, limit, solves):
    links, trips, flows = sioux_falls(outside_data("traffic"))
    result = hp.solve_vi(**traffic.equilibrium(links, trips), method=method)
    assert result.success
    assert result.x[: len(flows)] == approx(flows, abs=1e-3, rel=0)
    assert len(solves) <= limit


@every_method
def test_rank_one_rows_leave_the_undetermined_variable_alone(method):
    row = LinearConstraint([[1, 1, 0]], ub=5)
    result = hp.solve_vi(
        lambda x: [x[1] - 1, 2 - x[0], 0], [0, 0, 7], constraints=row, method=method
    )
    assert result.x == approx([2, 1, 7], abs=1e-5)


@every_method
def test_mixed_complementarity(method):
    def F(x):
        assert x[1] >= 0
        return 2 * x[0] - x[1] + 3, x[0] + x[1]

    result = hp.solve_vi(F, [0, -5], bounds=[(None, None), (0, None)], method=method)
    assert result.x == approx([-1, 1], abs=1e-5)


@pytest.mark.parametrize("method", ["hybrid", "generalized"])
def test_ball(method):
    result = hp.solve_vi(lambda x: [x[1] - 2, -x[0] - 1], [0, 0], constraints=BALL, method=method)
    assert result.x == approx([0.6, 0.8], abs=1e-5)
    assert result.y == approx([1], abs=1e-5)


@every_method
@pytest.mark.parametrize("seed", range(25))
def test_planted(seed, method):
    problem = PlantedVI(seed, curved=method != "interior")
    result = hp.solve_vi(**problem.arguments(), method=method, tol=1e-8)
    assert result.success
    assert problem.error(result) < 1e-6


@every_method
@pytest.mark.parametrize(
    ("f_scale", "length", "row"), [(1e-12, 1, 1), (1e12, 1, 1e-9), (1, 1e-8, 1), (1, 1e8, 1e6)]
)
def test_units(method, f_scale, length, row):
    F, rows = AVI4["F"], AVI4["constraints"]
    result = hp.solve_vi(
        hp.Affine(f_scale * F.M / length, f_scale * F.q),
        np.zeros(4),
        bounds=Bounds(0),
        method=method,
        constraints=LinearConstraint(row * rows.A / length, row * rows.lb, row * rows.ub),
    )
    assert result.success
    assert result.x / length == approx([1, 2, 0, 0], abs=1e-5)


@every_method
def test_warm_start(method):
    first = hp.solve_vi(**AVI4, tol=1e-10)
    assert hp.solve_vi(**AVI4 | {"x0": first.x}, y0=first.y, method=method).nit == 0


@every_method
def test_infeasible(method):
    region = {"bounds": Bounds(0), "constraints": LinearConstraint([[1, 1]], -1, -1)}
    result = hp.solve_vi(lambda x: x - 1, [0, 0], **region, method=method)
    assert result.status is hp.Status.INFEASIBLE
    assert proves_infeasibility(result, **region)


@every_method
@pytest.mark.parametrize(
    "F", [hp.Affine([[0, 1], [-1, 0]], [1, -1]), lambda x: [x[0], np.tanh(x[1]) - 2]]
)
def test_no_solution(method, F):
    result = hp.solve_vi(F, [0, 0], bounds=Bounds(0), method=method)
    assert result.status is hp.Status.UNBOUNDED
    assert result.certificate == approx([0, 1], abs=1e-6)
    assert is_feasible_ray(result, Bounds(0))


@pytest.mark.parametrize("seed", range(12))
def test_planted_conflicts(seed):
    problem = PlantedVI(seed)
    problem.region.make_infeasible(np.random.default_rng(seed))
    arguments = problem.arguments()
    result = hp.solve_vi(**arguments)
    assert result.status is hp.Status.INFEASIBLE
    assert proves_infeasibility(result, arguments["bounds"], arguments["constraints"])


def test_a_distant_solution_is_found():
    turn = np.array([[1, 1], [1, -1]])
    result = hp.solve_vi(hp.Affine(turn @ np.diag([1, 1e-8]) @ turn, [1, -1]), [0, 0])
    assert result.success
    assert result.x == approx([-0.5e8, 0.5e8], rel=1e-5)


@every_method
def test_a_failure_names_an_operator_that_is_not_monotone(method):
    result = hp.solve_vi(lambda x: -1 - x**2, [1], bounds=Bounds(0), method=method)
    assert not result.success
    assert "not to be monotone" in result.message


@every_method
@pytest.mark.parametrize("exact", [True, False])
def test_eps_subgradients(method, exact):
    """Minimises |x|_1 + |x - a|^2 / 2, whose solution shrinks a."""
    a, requests = np.array([3, 0.5, -0.2, -2]), []

    def F(x, eps):
        requests.append(eps)
        slope = np.clip(x / eps, -1, 1)
        return slope + x - a, abs(x).sum() - slope @ x

    jac = (lambda x, eps: np.diag(1 + (abs(x) < eps) / eps)) if exact else None
    result = hp.solve_vi(
        F, a, jac=jac, method=method, tol=1e-6 if exact else 1e-4, options={"enlargement": True}
    )
    assert result.success
    assert result.x == approx([2, 0, 0, -1], abs=1e-5 if exact else 1e-3)
    assert requests == sorted(requests, reverse=True)


@every_method
def test_an_eps_that_stays_large_forbids_success(method):
    result = hp.solve_vi(lambda x: (x - 1, 0.01), [0, 0], method=method)
    assert not result.success
    assert result.residuals["gap"] >= 0.01


@every_method
def test_limits_and_callback(method):
    def stop(x):
        raise StopIteration

    for keywords, status in (
        ({"options": {"maxiter": 1}}, hp.Status.ITERATION_LIMIT),
        ({"options": {"time_limit": 0}}, hp.Status.TIME_LIMIT),
        ({"callback": stop}, hp.Status.STOPPED),
        ({"F": lambda x: x + np.nan}, hp.Status.NOT_FINITE),
    ):
        assert hp.solve_vi(**MARKET | keywords, method=method).status is status


@every_method
def test_fixed_parameters(method):
    options = {"c": 10, "adaptive": False, "scale": False}
    assert hp.solve_vi(**AVI4, method=method, options=options).x == approx([1, 2, 0, 0], abs=1e-5)


def test_large_sparse_nonsymmetric_jacobian():
    n = 3000
    matrix = sparse.diags_array([-3.0, 2.1, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    q = np.sin(np.arange(n))
    result = hp.solve_vi(
        lambda x: matrix @ x + x**3 + q,
        np.zeros(n),
        bounds=Bounds(0),
        jac=lambda x: matrix + sparse.diags_array(3 * x**2),
    )
    assert abs(np.minimum(result.x, matrix @ result.x + result.x**3 + q)).max() <= 1e-6


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"F": lambda x: x[:3]}, ValueError, "F must return 4"),
        ({"F": hp.Affine(np.eye(2), [0, 0])}, ValueError, "F has 2 variables"),
        ({"F": np.eye(4)}, TypeError, "F must be callable"),
        ({"F": lambda x: (x, -1.0)}, ValueError, "eps of F must not be negative"),
        ({"F": np.copy, "jac": lambda x: np.eye(3)}, ValueError, "jac of F must return shape"),
        (
            {"F": np.copy, "jac": lambda x: -np.eye(4), "options": {"check_derivatives": True}},
            ValueError,
            "disagrees",
        ),
        ({"constraints": BALL, "method": "interior"}, ValueError, "default method, 'hybrid'"),
        ({"options": {"chi": 1}}, ValueError, "needs method='generalized'"),
        ({"method": "lemke"}, ValueError, "unknown method"),
    ],
)
def test_bad_input(keywords, error, words):
    with pytest.raises(error, match=words):
        hp.solve_vi(**AVI4 | keywords)


@pytest.mark.parametrize(
    ("method", "algorithm"),
    [
        ("hybrid", "hybrid proximal extragradient"),
        ("interior", "interior proximal"),
        ("generalized", "generalized proximal"),
    ],
)
def test_every_result_names_its_algorithm(method, algorithm):
    conflict = LinearConstraint([[1, 1], [1, 1]], [1, -np.inf], [np.inf, 0])
    for status, F, keywords in (
        (hp.Status.SOLVED, np.sinh, {}),
        (hp.Status.ITERATION_LIMIT, np.sinh, {"options": {"maxiter": 0}}),
        (hp.Status.NOT_FINITE, lambda x: x * np.nan, {}),
        (hp.Status.INFEASIBLE, np.copy, {"constraints": conflict}),
        (hp.Status.UNBOUNDED, np.ones_like, {}),
    ):
        result = hp.solve_vi(F, np.ones(2), method=method, **keywords)
        assert (result.status, result.algorithm) == (status, algorithm)


def test_an_affine_operator_names_the_affine_solvers_algorithm():
    assert hp.solve_vi(**AVI4).algorithm in ("proximal interior-point", "proximal active-set")
