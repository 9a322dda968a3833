"""Answers are right to `tol` in any units, origin or order; and inputs as users pose them."""

import itertools

import numpy as np
import pytest
import units
from planted import PlantedProgram
from pytest import approx
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import hybridprox as hp

POSITIVE, ROW = Bounds(0), {"type": "ineq", "fun": lambda x: 1 - x.sum()}
both_inner = pytest.mark.parametrize("inner", ["newton", "lbfgsb"])


def bowl(x):
    """Under ROW, least at (2.5, -1.5)."""
    return (x[0] - 3) ** 2 + (x[1] + 1) ** 2


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        # In this one, the Hessians of curved rows come from differences of differences.
        pytest.param(*case, marks=[pytest.mark.slow] * (case == ("solve_vi, no derivatives", 3)))
        for case in itertools.product(units.FAMILIES, range(8))
    ],
)
@pytest.mark.parametrize("offset", [0, 1e7])
def test_planted_problems_in_any_units(family, seed, offset):
    result, error = units.FAMILIES[family](seed, 12, offset)
    assert result.success
    assert error <= units.RIGHT


@pytest.mark.parametrize("solver", ["minimize", "solve_qp", "solve_vi"])
@pytest.mark.parametrize("seed", range(6))
def test_the_order_of_variables_and_rows(solver, seed):
    problem = units.posed(PlantedProgram(seed, curved=False), seed, 12, 1e5)
    given, random = problem.quadratic_arguments(), np.random.default_rng(seed)
    box, (rows,) = given["bounds"], given["constraints"]
    j, i = random.permutation(box.lb.size), random.permutation(rows.lb.size)
    back, x0 = np.argsort(j), problem.region.x0[j]
    region = {
        "bounds": Bounds(box.lb[j], box.ub[j]),
        "constraints": LinearConstraint(rows.A[i][:, j], rows.lb[i], rows.ub[i]),
    }

    def gradient(x):
        return problem.fun(x[back])[1][j]

    if solver == "solve_qp":
        result = hp.solve_qp(given["P"][j][:, j], given["q"][j], **region)
    elif solver == "minimize":
        result = hp.minimize(lambda x: problem.fun(x[back])[0], x0, jac=gradient, **region)
    else:
        result = hp.solve_vi(gradient, x0, **region)
    assert result.success
    assert problem.error(result.x[back]) <= units.RIGHT


@both_inner
@pytest.mark.parametrize("start", [[0.5, 2], [0, 0], [1e3, 1e-3]])
@pytest.mark.parametrize("exact", [True, False])
def test_variables_of_unlike_sizes(inner, start, exact):
    s = np.array([1e5, 1e-5])
    result = hp.minimize(
        lambda x: ((x / s - 1) ** 2).sum(),
        s * start,
        jac=(lambda x: 2 * (x / s - 1) / s) if exact else None,
        bounds=POSITIVE,
        options={"inner": inner},
    )
    assert result.success
    assert result.x / s == approx([1, 1], rel=1e-5)


@pytest.mark.parametrize("span", [1e9, 1e12, 1e15])
def test_a_line_through_timestamps(span):
    a = np.vander(np.linspace(0, span, 50), 2, True)
    b = a @ [6, 1 / span]
    result = hp.minimize(
        lambda p: ((a @ p - b) ** 2).sum(), [1, 1], jac=lambda p: 2 * (a @ p - b) @ a
    )
    assert result.success
    assert result.x / [6, 1 / span] == approx([1, 1], rel=1e-5)


@pytest.mark.parametrize("options", [{}, {"x_scale": [1e6, 1e-9]}])
def test_a_resistor_and_a_capacitor(options):
    def admittance(p):
        return 1 / p[0] + 1j * np.logspace(1, 5, 30) * p[1]

    result = hp.minimize(
        lambda p: (abs(admittance([1e6, 1e-9]) / admittance(p) - 1) ** 2).sum(),
        [5e5, 2e-9],
        bounds=[(1e4, 1e8), (1e-11, 1e-7)],
        options=options,
    )
    assert result.success
    assert result.x / [1e6, 1e-9] == approx([1, 1], rel=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_noise_ends_near_the_answer_or_says_so(seed):
    random = np.random.default_rng(seed)
    result = hp.minimize(lambda x: bowl(x) + 1e-4 * random.normal(), [0, 0], constraints=ROW)
    assert result.x == approx([2.5, -1.5], abs=0.05)
    assert result.success or "noise" in result.message


@pytest.mark.parametrize(
    ("fun", "tol", "error"), [(bowl, 1e-12, 1e-8), (lambda x: np.float32(bowl(x)), None, 1e-3)]
)
def test_the_test_allows_for_the_error_of_differences(fun, tol, error):
    result = hp.minimize(fun, [0, 0], constraints=ROW, tol=tol)
    assert result.success
    assert result.x == approx([2.5, -1.5], abs=error)


@pytest.mark.parametrize("keep", [True, False])
def test_a_pole_just_beyond_a_linear_row(keep):
    def delay(x):
        assert x.sum() < 100
        return x.sum() / (100 - x.sum()) - 10 * x.sum() + 0.01 * (x[0] - x[1]) ** 2

    row = LinearConstraint([[1, 1]], ub=100 - 1e-5, keep_feasible=keep)
    result = hp.minimize(delay, [0, 0], bounds=POSITIVE, constraints=row)
    assert result.success
    assert result.x.sum() == approx(100 - 10**0.5)


def test_a_row_that_is_flat_at_the_start():
    sphere = {"type": "eq", "fun": lambda x: x @ x - 1}
    result = hp.minimize(
        lambda x: ((x - [1, 2, 2]) ** 2).sum(), np.zeros(3), bounds=POSITIVE, constraints=sphere
    )
    assert result.success
    assert 3 * result.x == approx([1, 2, 2], abs=1e-5)


def test_a_small_variable_without_a_gradient():
    result = hp.minimize(lambda p: p[0] / 1e-4 - np.log(p[0]), [3e-4], bounds=[(1e-15, None)])
    assert result.success
    assert result.x == approx([1e-4], rel=1e-5)


def test_map_coordinates():
    target, box = 5e6 + np.array([0.3, 0.7]), Bounds(5e6, 5e6 + 1)
    pulls = target + np.array([[0.2, 0], [-0.2, 0]])
    scenarios = [hp.Scenario(hp.Affine(np.eye(2), -t), 0.5, bounds=box) for t in pulls]
    stack = hp.StackedScenarios(np.eye(2), -pulls, [0.5, 0.5], lower=5e6, upper=5e6 + 1)
    for result in (
        hp.solve_qp(np.eye(2), -target, bounds=box),
        hp.solve_vi(lambda x: x - target, [0, 0], bounds=box),
        hp.solve_svi(scenarios, [2]),
        hp.solve_svi(stack, [2]),
        hp.solve_svi(scenarios, [2], method="newton"),
        hp.solve_svi(stack, [2], method="newton"),
    ):
        assert result.success
        assert abs(result.x - target).max() <= 1e-5


def test_a_large_penalty():
    row, box = LinearConstraint([[1, 1, 1]], 5, 5), Bounds(0, [3, 3, np.inf])
    result = hp.solve_qp(None, [1, 2, 1e9], bounds=box, constraints=row)
    assert result.success
    assert result.fun == approx(7, abs=1e-5)


@pytest.mark.slow
def test_a_kink_ends_soon_with_advice():
    random = np.random.default_rng(0)
    held, gain = np.full(60, 1 / 60), random.random(60)
    turnover = NonlinearConstraint(lambda x: abs(x - held).sum(), -np.inf, 0.2)
    result = hp.minimize(
        lambda x: (x @ x - gain @ x, 2 * x - gain),
        held,
        jac=True,
        bounds=POSITIVE,
        constraints=[turnover, LinearConstraint(np.ones(60), 1, 1)],
    )
    assert result.status is hp.Status.STALLED
    assert "split" in result.message
    assert result.nfev < 5000


def test_a_start_on_a_curved_limit():
    """The gap that an earlier solve leaves is no measure of the problem."""
    ball = NonlinearConstraint(lambda x: x @ x - 1, -np.inf, 0, jac=lambda x: 2 * x)
    start = np.array([0.6, 0.8]) * (1 - 1e-15)
    result = hp.solve_vi(lambda x: x - [0, 2], start, constraints=ball)
    assert result.success
    assert result.nit <= 10
    assert result.x == approx([0, 1], abs=1e-6)


@pytest.mark.parametrize("seed", [291, 383])
def test_a_long_way_excuses_nothing(seed):
    result, error = units.program(seed, 12, 1e7, inner="lbfgsb")
    assert not result.success or error <= units.RIGHT


def test_an_excursion_excuses_nothing():
    assert not hp.minimize(**PlantedProgram(57, "unbounded").arguments()).success


@pytest.mark.parametrize("seed", [78, 170, 290])
def test_curved_rows_whose_rounding_dwarfs_their_limits(seed):
    """Only a feasibility phase can show that this rounding hides no conflict."""
    result, error = units.program(seed, 12, 1e7)
    assert result.success and error <= units.RIGHT


@pytest.mark.parametrize("method", ["hybrid", "generalized"])
@pytest.mark.parametrize("weight", [1e-9, 1e9])
def test_a_row_whose_gradient_vanishes_at_the_start(method, weight):
    centres, target = np.array([[0, 0], [0.5, 0]]), np.array([3, 4])
    balls = NonlinearConstraint(
        lambda x: weight * (((x - centres) ** 2).sum(axis=1) - 1),
        -np.inf,
        0,
        jac=lambda x: 2 * weight * (x - centres),
    )
    result = hp.solve_vi(lambda x: x - target, [0, 0], constraints=balls, method=method)
    assert result.success and result.x == approx([0.6, 0.8], abs=1e-5)


@pytest.mark.parametrize("seed", [1, 5, 9])
def test_rounding_in_a_row_ends_the_iteration(seed):
    centre, step = np.full(3, 1e5), 3 * np.random.default_rng(seed).normal(size=3)
    ball = NonlinearConstraint(
        lambda x: 1e7 * ((x - centre) @ (x - centre) - 1),
        -np.inf,
        0,
        jac=lambda x: 2e7 * (x - centre),
    )
    result = hp.minimize(
        lambda x: ((x - centre - step) ** 2).sum() / 2,
        centre,
        jac=lambda x: x - centre - step,
        constraints=ball,
    )
    assert result.success and result.x - centre == approx(step / np.linalg.norm(step), abs=1e-5)
