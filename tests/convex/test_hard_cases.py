"""Kinds of input that break other solvers. B is the small problem that many of them vary."""

import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from families import Portfolio
from kkt import is_feasible_ray, proves_infeasibility
from pytest import approx
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import hybridprox as hp
from hybridprox.hs_problems import PROBLEMS

ROW = LinearConstraint([[1, 1]], -np.inf, 1)
ANSWER = approx([2.5, -1.5], abs=1e-5)
BALL = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=lambda x: 2 * x)


def f(x):
    return (x[0] - 3) ** 2 + (x[1] + 1) ** 2


def gradient(x):
    return 2 * (np.asarray(x) - [3, -1])


@pytest.fixture(params=["auto", "lbfgsb"])
def solve(request):
    def run(*args, options=(), **keywords):
        return hp.minimize(*args, options={"inner": request.param, **dict(options)}, **keywords)

    return run


@pytest.mark.parametrize("unit", [1e-30, 1e-9, 1, 1e8, 1e30])
@pytest.mark.parametrize("exact", [True, False])
def test_units_of_f(solve, unit, exact):
    jac = (lambda x: unit * gradient(x)) if exact else None
    result = solve(lambda x: unit * f(x), [0, 0], jac=jac, constraints=ROW)
    assert result.success
    assert result.x == ANSWER
    assert result.y / unit == approx([1], rel=1e-4)


@pytest.mark.parametrize("unit", [1e-12, 1e-6, 1e6, 1e12])
def test_units_of_a_row(solve, unit):
    for row in (
        LinearConstraint([[unit, unit]], -np.inf, unit),
        {"type": "ineq", "fun": lambda x: unit * (1 - x.sum())},
    ):
        result = solve(f, [0, 0], jac=gradient, constraints=row)
        assert result.success
        assert result.x == ANSWER
        assert abs(result.y) * unit == approx([1], rel=1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1e-3, 1e3, 1e8])
def test_units_of_x(solve, unit):
    row = LinearConstraint([[1, 1]], -np.inf, unit)
    result = solve(
        lambda x: f(x / unit), [0, 0], jac=lambda x: gradient(x / unit) / unit, constraints=row
    )
    assert result.success
    assert result.x / unit == ANSWER


def test_redundant_rows(solve):
    empty = LinearConstraint([[0, 0]], -1, 0)
    result = solve(f, [0, 0], jac=gradient, constraints=[ROW] * 50 + [empty])
    assert result.success
    assert result.x == ANSWER
    assert result.y[:50].sum() == approx(1, rel=1e-4)


def test_large_constant_in_f(solve):
    weights = np.arange(1, 11) ** 2
    result = solve(
        lambda x: 1e12 + weights @ (x - 1) ** 2 / 2,
        np.zeros(10),
        jac=lambda x: weights * (x - 1),
        bounds=Bounds(0),
    )
    assert result.success
    assert result.x == approx(np.ones(10), abs=1e-5)


def test_differences_lost_in_a_large_constant_claim_no_success(solve):
    result = solve(lambda x: 1e12 + f(x), [0, 0], constraints=ROW)
    assert not result.success or result.x == approx([2.5, -1.5], abs=1e-2)


def test_infeasible_linear(solve):
    rows = LinearConstraint([[1, 1], [1, 1]], [-np.inf, 2], [1, np.inf])
    result = solve(lambda x: x @ x, [0, 0], jac=lambda x: 2 * x, constraints=rows)
    assert result.status is hp.Status.INFEASIBLE
    assert result.certificate == approx([1, -1])


@pytest.mark.parametrize(
    "rows",
    [
        [LinearConstraint([[1, 1]], 3), BALL],
        [NonlinearConstraint(lambda x: x @ x, -np.inf, -1, jac=lambda x: 2 * x)],
    ],
)
def test_infeasible_nonlinear(solve, rows):
    result = solve(lambda x: x[0], [0.5, 0], jac=lambda x: [1, 0], constraints=rows)
    assert result.status is hp.Status.INFEASIBLE
    assert len(rows) == 1 or proves_infeasibility(result, None, rows)


@pytest.mark.parametrize("jac", [lambda x: [-1, 2 * x[1]], None])
def test_unbounded(solve, jac):
    row = LinearConstraint([[1, -1]], 0)
    result = solve(lambda x: x[1] ** 2 - x[0], [0, 0], jac=jac, constraints=row)
    assert result.status is hp.Status.UNBOUNDED
    assert result.certificate == approx([1, 0], abs=1e-6)
    assert is_feasible_ray(result, None, row)


def test_a_ray_without_a_feasible_point_is_infeasible(solve):
    rows = LinearConstraint([[0, 1], [0, 1]], [-np.inf, 2], [1, np.inf])
    result = solve(lambda x: -x[0], [0, 0], jac=lambda x: [-1, 0], constraints=rows)
    assert result.status is hp.Status.INFEASIBLE


@pytest.mark.parametrize("distance", [1e6, 1e12])
def test_a_distant_solution_is_not_unbounded(solve, distance):
    curved = solve(lambda x: x @ x / distance / 2 - x[0], [0], jac=lambda x: x / distance - 1)
    ball = NonlinearConstraint(lambda x: x @ x - distance**2, -np.inf, 0, jac=lambda x: 2 * x)
    walled = solve(lambda x: -x[0], [0], jac=lambda x: [-1], constraints=ball)
    for result in (curved, walled):
        assert result.success
        assert result.x == approx([distance], rel=1e-5)


def test_no_minimiser_and_no_ray_is_no_success(solve):
    result = solve(lambda x: -np.log(x[0]), [1], jac=lambda x: -1 / x, bounds=[(1, None)])
    assert not result.success


def test_undefined_outside_the_bounds(solve):
    def fun(x):
        assert 0 <= x[0] <= 1
        return (1 - x[0]) ** 1.5 - 3 * x[0] + (x[1] - 2) ** 2

    row = LinearConstraint([[1, 1]], -np.inf, 2.5)
    result = solve(fun, [5, 0], bounds=[(0, 1), (None, None)], constraints=row)
    assert result.success
    assert result.x == approx([1, 1.5], abs=1e-5)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_infinite_gradient_on_a_bound(solve):
    cost = np.array([0, 2, 8])
    result = solve(
        lambda x: x @ (np.log(x) + cost),
        np.ones(3),
        jac=lambda x: np.log(x) + 1 + cost,
        bounds=Bounds(0),
    )
    assert result.success
    assert result.x == approx(np.exp([-1, -3, -9]), rel=1e-4)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("jac", [lambda x: 10 - 1 / x, None])
def test_nan_at_a_trial_point(solve, jac):
    result = solve(lambda x: 10 * x[0] - np.log(x[0]), [3], jac=jac)
    assert result.success
    assert result.x == approx([0.1], rel=1e-5)


@pytest.mark.parametrize(
    ("keywords", "name"),
    [
        ({"fun": lambda x: np.nan}, "fun"),
        ({"jac": lambda x: [np.inf, 0]}, "jac"),
        ({"constraints": [ROW, {"type": "eq", "fun": lambda x: np.nan}]}, "constraints[1]"),
        (
            {"constraints": {"type": "eq", "fun": sum, "jac": lambda x: [np.nan, 1]}},
            "the jac of constraints[0]",
        ),
    ],
)
def test_nan_at_the_start(solve, keywords, name):
    result = solve(**{"fun": f, "x0": [0, 0], "jac": gradient, **keywords})
    assert result.status is hp.Status.NOT_FINITE
    assert result.nfev == 1
    assert result.message.startswith(name + " returned")


def test_dependent_equalities(solve):
    sums = [[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]]
    rows = LinearConstraint(sums, [3, 5, 2, 6], [3, 5, 2, 6])
    result = solve(lambda x: x @ x / 2, np.zeros(4), bounds=Bounds(0), constraints=rows)
    assert result.success
    assert result.x == approx([0.5, 2.5, 1.5, 3.5], abs=1e-5)


def test_fixed_variable(solve):
    result = solve(
        lambda x: (x[0] - 1) ** 2 + (x[1] - x[0]) ** 2 + (x[2] - x[1]) ** 2,
        np.zeros(3),
        bounds=[(None, None), (4, 4), (None, None)],
        constraints=LinearConstraint([[1, 0, 1]], -np.inf, 5),
    )
    assert result.success
    assert result.x == approx([2, 4, 3], abs=1e-5)
    assert result.y == approx([2], abs=1e-4)
    assert result.z == approx([0, -6, 0], abs=1e-4)


def test_shared_arrays(solve):
    buffer, kept = np.empty(2), []

    def spoiling(function):
        def call(x):
            value = function(x)
            x[:] = np.nan
            return value

        return call

    def reused(values):
        buffer[:] = values
        return buffer

    row = {
        "type": "ineq",
        "fun": spoiling(lambda x: reused(1 - x.sum())[:1]),
        "jac": spoiling(lambda x: reused(-1)),
    }
    x0 = np.zeros(2)
    result = solve(
        spoiling(f),
        x0,
        jac=spoiling(lambda x: reused(gradient(x))),
        constraints=row,
        callback=lambda x: kept.append((x, x.copy())),
    )
    assert result.x == ANSWER
    assert not x0.any()
    assert kept
    assert all((x == copy).all() for x, copy in kept)


@pytest.mark.parametrize("convert", [list, np.int32, np.float32])
def test_other_types_of_start(solve, convert):
    assert solve(f, convert([0, 0]), constraints=ROW).x == ANSWER


@pytest.mark.parametrize("exact", [True, False])
def test_single_precision_functions(solve, exact):
    jac = (lambda x: np.float32(gradient(x))) if exact else None
    result = solve(lambda x: np.float32(f(x)), [0, 0], jac=jac, constraints=ROW)
    assert result.x == approx([2.5, -1.5], abs=1e-3)


def test_nesting(solve):
    def v(x):
        return solve(lambda u: (u[0] - x) ** 2 + u[0] ** 2, [0], tol=1e-9).fun

    assert solve(lambda x: (x[0] - 3) ** 2 + v(x[0]), [0]).x == approx([2], abs=1e-4)


def test_threads_match_serial(solve):
    def run(k):
        return solve(f, [k, -k], jac=gradient, constraints=ROW).x.tolist()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, range(40))) == list(map(run, range(40)))


@pytest.mark.parametrize("error", [ZeroDivisionError("mine"), KeyboardInterrupt(), StopIteration()])
def test_exceptions_pass_through(solve, error):
    def fun(x):
        if x.any():
            raise error
        return f(x)

    with pytest.raises(type(error)) as caught:
        solve(fun, [0, 0], jac=gradient)
    assert caught.value is error


@pytest.mark.parametrize("threads", [1, 2])
def test_sigint_ends_a_long_compiled_solve(threads):
    starts = np.random.default_rng(0).uniform(-2, 2, (300_000, 15))
    timer = threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer.start()
    began = time.process_time()
    with pytest.raises(KeyboardInterrupt):
        hp.minimize_many(PROBLEMS["S384"], starts, threads=threads)
    signal.signal(signal.SIGINT, previous)
    assert time.process_time() - began < 10  # the whole solve takes minutes


def test_multiplier_signs(solve):
    target = np.array([4, 3, -5, 0])
    result = solve(
        lambda x: (x - target) @ (x - target) / 2,
        np.zeros(4),
        bounds=Bounds([-np.inf, -np.inf, 0, -np.inf]),
        constraints=LinearConstraint([[1, 1, 0, 0], [0, 0, 0, 1]], [-np.inf, 1], [3, 1]),
    )
    assert result.x == approx([2, 1, 0, 1], abs=1e-5)
    assert result.y == approx([2, -1], abs=1e-4)
    assert result.z == approx([0, 0, -5, 0], abs=1e-4)


@pytest.mark.parametrize("hess", [None, lambda x: sparse.eye_array(x.size)])
def test_large_and_sparse(hess):
    n = 200_000  # a dense Hessian or Jacobian would not fit in memory
    target = np.tile([2.0, 1.0], n // 2)
    rows = LinearConstraint(sparse.kron(sparse.eye_array(n // 2), [[1, 1]]), -np.inf, 1)
    result = hp.minimize(
        lambda x: ((x - target) @ (x - target) / 2, x - target),
        np.zeros(n),
        jac=True,
        hess=hess,
        constraints=rows,
    )
    assert result.success
    assert abs(result.x - (target - 1)).max() < 1e-5


def test_wrong_gradient(solve):
    wrong = {"jac": lambda x: 2 * x, "constraints": ROW}
    with pytest.raises(ValueError, match=r"jac disagrees .* component 0"):
        solve(f, [0, 0], **wrong, options={"check_derivatives": True})
    right = solve(f, [0, 0], jac=gradient, constraints=BALL, options={"check_derivatives": True})
    assert right.success


@pytest.mark.parametrize("jac", [gradient, None])
@pytest.mark.parametrize("budget", [1, 2, 5])
@pytest.mark.parametrize("check", [False, True])
def test_budget(solve, jac, budget, check):
    calls = []
    options = {"maxfev": budget, "check_derivatives": check}
    result = solve(
        lambda x: calls.append(x) or f(x), [0, 0], jac=jac, constraints=ROW, options=options
    )
    assert result.nfev == len(calls) <= budget
    assert result.x == ANSWER if result.success else "maxfev" in result.message


def test_warm_start(solve):
    result = solve(f, [2.5, -1.5], jac=gradient, constraints=ROW, y0=[1])
    assert result.success
    assert (result.nit, result.nfev) == (0, 1)


@pytest.mark.parametrize("power", [2, 4])
def test_a_multiple_root_costs_few_steps(power):
    """Plain Newton steps shrink by a fixed ratio there, and would need over forty."""
    touching = NonlinearConstraint(
        lambda x: (x[0] - 3) ** power - x[1],
        -np.inf,
        0,
        jac=lambda x: [[power * (x[0] - 3) ** (power - 1), -1]],
    )
    bounds = [(None, None), (0, None)]
    result = hp.minimize(
        lambda x: (x[1], [0, 1]), [1.2, 0], jac=True, bounds=bounds, constraints=touching
    )
    assert result.success and result.nfev <= 40
    assert abs(result.x[0] - 3) ** power <= 1e-12 and result.x[1] <= 1e-12


def test_lbfgsb_keeps_its_penalty_after_a_flat_step():
    """The gradient vanishes at this solution, so only the curvature gives c a scale."""
    starts = np.random.default_rng(0).uniform(-2, 2, (1000, 3))
    for result in hp.minimize_many(PROBLEMS["S28"], starts, options={"inner": "lbfgsb"}):
        assert result.success and result.nfev <= 300
        assert abs(result.x - [0.5, -0.5, 0.5]).max() <= 1e-5


def test_evaluations_hardly_grow_with_the_size():
    small, large = (hp.minimize(**Portfolio(n).arguments()) for n in (1000, 30_000))
    assert small.success and large.success
    assert large.nfev <= 2 * small.nfev
