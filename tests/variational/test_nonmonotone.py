"""Complementarity problems that are not monotone, and the cost of the Newton steps."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from scipy.optimize import Bounds

import hybridprox as hp
from hybridprox import _core
from hybridprox._variational.saddle_system import SaddleSystem


def natural_residual(F, x, lower=0, upper=np.inf):
    return abs(np.clip(F(x), x - upper, x - lower)).max()


def kojima_shindo(x):
    a, b, c, d = x
    return np.array(
        [
            3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
            2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
            3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
            a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
        ]
    )


@pytest.mark.parametrize("x0", [[0, 0, 0, 0], [1, 1, 1, 1], [100] * 4, [1, 0, 1, 0], [0, 1, 1, 0]])
def test_kojima_and_shindo(x0):
    result = hp.solve_vi(kojima_shindo, x0, bounds=Bounds(0))
    assert result.success and natural_residual(kojima_shindo, result.x) < 1e-6


def test_proximal_steps_leave_a_local_minimum_of_the_merit_function():
    """Billups's example: from 0, F gets worse before it gets better."""
    result = hp.solve_vi(lambda x: (x - 1) ** 2 - 1.01, [0], bounds=Bounds(0))
    assert result.success and result.x == approx(1 + 1.01**0.5)


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("n", [6, 300])
def test_the_steps_do_not_depend_on_the_order_and_signs_of_free_equations(n, form):
    """Flows x >= 0 in pairs, each pair with a demand whose price is free."""
    random, pairs = np.random.default_rng(0), np.kron(np.eye(n), [1, 1])
    cost, demand = random.uniform(1, 3, 2 * n), random.uniform(1, 2, n)
    order = np.r_[np.arange(2 * n), 2 * n + random.permutation(n)]
    signs = np.r_[np.ones(2 * n), random.choice([-1, 1], n)]

    def F(z):
        x, price = np.split(z, [2 * n])
        return np.r_[cost + x**3 - price @ pairs, pairs @ x - demand]

    def jac(z):
        return np.block([[np.diag(3 * z[: 2 * n] ** 2), -pairs.T], [pairs, np.zeros((n, n))]])

    region = {"x0": np.ones(3 * n), "bounds": Bounds(np.repeat([0, -np.inf], [2 * n, n]))}
    given = hp.solve_vi(F, jac=lambda z: form(jac(z)), **region)
    shuffled = hp.solve_vi(
        lambda z: signs * F(z)[order], jac=lambda z: form(signs[:, None] * jac(z)[order]), **region
    )
    assert given.success and natural_residual(F, given.x, region["bounds"].lb) < 1e-6
    assert (shuffled.nit, shuffled.nfev) == (given.nit, given.nfev)
    assert shuffled.x == approx(given.x, abs=1e-9)
    assert shuffled.fun == approx(signs * F(shuffled.x)[order], abs=1e-14)


def test_a_sparse_jacobian_that_needs_pivoting(monkeypatch):
    """A cyclic shift, with bounds, so that no matching mends its diagonal."""
    calls, solve = [], SaddleSystem.solve_with_pivoting
    monkeypatch.setattr(
        SaddleSystem, "solve_with_pivoting", lambda *given: calls.append(1) or solve(*given)
    )
    n = 200
    shift = sparse.csr_array(np.roll(np.eye(n), 1, axis=1))
    target = 2 + np.sin(np.arange(n))
    result = hp.solve_vi(
        lambda x: shift @ (x**3 - target**3),
        1.05 * target,
        jac=lambda x: shift * (3 * x**2),
        bounds=Bounds(0),
    )
    assert result.success and result.x == approx(target) and result.njev <= 6 and calls


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_jacobian_of_zeros_ends_without_a_crash(form):
    result = hp.solve_vi(lambda x: x**2 + 1, np.zeros(100), jac=lambda x: form(np.diag(2 * x)))
    assert not result.success


@pytest.mark.parametrize("diagonal", [4, -4])
def test_an_affine_counterfactual_takes_few_steps(diagonal):
    n, random = 400, np.random.default_rng(0)
    M = sparse.diags_array([1.0, 4.0, -2.0], offsets=[-1, 0, 1], shape=(n, n), format="lil")
    M[0, 0] = diagonal
    x = random.uniform(1, 2, n) * (np.arange(n) % 3 < 2)
    F = hp.Affine(M.tocsr(), (x == 0) - M @ x * random.uniform(0.99, 1.01, n))
    result = hp.solve_vi(F, x, bounds=Bounds(0))
    assert result.success and natural_residual(F, result.x) < 1e-7 and result.nfev <= 4


def test_a_small_solve_makes_few_calls_into_the_core(monkeypatch):
    calls = []
    for name, routine in vars(_core).items():
        if type(routine).__name__ == "fortran":
            monkeypatch.setattr(
                _core, name, lambda *a, name=name, f=routine: calls.append(name) or f(*a)
            )
    q = np.sin(np.arange(10))
    result = hp.solve_vi(
        lambda x: x + x**3 - q, np.ones(10), jac=lambda x: np.diag(1 + 3 * x**2), bounds=Bounds(0)
    )
    assert result.success and calls.count("semismooth_newton_run") == 1
    assert len(calls) <= 12 + result.njev


def test_each_newton_step_is_an_iteration():
    seen, problem = [], {"F": kojima_shindo, "x0": np.ones(4), "bounds": Bounds(0)}
    result = hp.solve_vi(**problem, callback=seen.append)
    assert len(seen) == result.nit > 2
    short = hp.solve_vi(**problem, options={"maxiter": 2})
    assert (short.status, short.nit) == (hp.Status.ITERATION_LIMIT, 2)


@pytest.mark.parametrize("lower", [1e-5, -np.inf])
@pytest.mark.parametrize("money", [1, 1e3, 1e6])
def test_equations_in_any_order_and_unit_beside_bounds_that_only_guard(money, lower):
    """Prices near 1 and quantities in units of money, with a CES demand for each good."""
    n, random = 30, np.random.default_rng(0)
    supply = money * random.lognormal(0, 1, n)
    order, signs = random.permutation(2 * n + 1), random.choice([-1, 1], 2 * n + 1)
    shock = random.uniform(0.8, 1.3, n)

    def F(z):
        q, p, income = z[:n], z[n:-1], z[-1]
        demand = supply * p**-2 * income / (supply @ p**-1)
        markets = q - demand
        markets[0] = p[0] - 1
        return signs * np.r_[q - shock * supply * p**0.5, markets, income - p @ q][order]

    result = hp.solve_vi(F, np.r_[supply, np.ones(n), supply.sum()], bounds=Bounds(lower))
    assert result.success and result.njev <= 7
    assert abs(F(result.x)).max() < 1e-8 * supply.sum()


@pytest.mark.parametrize("cost", [1e2, 1e4, 3e4, 1e6])
def test_a_price_far_above_its_start_is_no_ray(cost):
    result = hp.solve_vi(lambda x: [cost - x[1], x[0] - 8], [0, 0], bounds=Bounds(0, [10, np.inf]))
    assert result.success and result.x == approx([8, cost])


@pytest.mark.parametrize("size", [1e9, 1e11, 1e13])
@pytest.mark.parametrize("unit", [1, 1e13])
def test_a_function_that_flattens_before_its_root_has_no_ray(size, unit):
    result = hp.solve_vi(lambda x: unit * (1 / size - 1 / (x + 1)), [0.5], bounds=Bounds(0))
    assert result.status is not hp.Status.UNBOUNDED
    assert not result.success or result.x == approx([size], rel=1e-4)


def test_a_solution_beyond_the_excluded_range_is_no_ray():
    result = hp.solve_vi(lambda x: 1 - 10 * x**-0.1, [1], bounds=Bounds(1e-3))
    assert result.status is not hp.Status.UNBOUNDED


@pytest.mark.parametrize("method", ["hybrid", "generalized"])
def test_an_eps_with_a_floor_ends_the_requests(method):
    options = {"enlargement": True}
    result = hp.solve_vi(lambda x, eps: (x - 1, 0.01), [0, 0], method=method, options=options)
    assert not result.success
