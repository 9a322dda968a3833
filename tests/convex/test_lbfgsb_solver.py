"""`minimize` by L-BFGS-B: its cost beside SciPy's, warm starts, scaling and awkward functions."""

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.special import expit, xlogy

import hybridprox as hp
from hybridprox._problem.differences import EPS, SINGLE_EPS, SinglePrecisionCheck

POSITIVE = Bounds(0, np.inf)


def solve(fun, x0, options=(), **more):
    with np.errstate(all="ignore"):
        return hp.minimize(fun, x0, jac=True, options={"inner": "lbfgsb", **dict(options)}, **more)


def logistic(n=300, dtype=float):
    random = np.random.default_rng(0)
    X = random.normal(size=(5 * n, n)).astype(dtype)
    y = np.sign(X @ random.normal(size=n) * 0.15 + random.logistic(size=5 * n)).astype(dtype)

    def loss(w, factor=1.0):
        w, weight = w.astype(dtype), dtype(1e-3 * factor)
        z = -y * (X @ w)
        gradient = X.T @ (-y * expit(z)) / dtype(5 * n) + (weight + weight) * w
        return float(np.logaddexp(0, z).mean() + weight * (w @ w)), gradient.astype(float)

    return loss, np.zeros(n), Bounds(-0.3, 0.3)


def membrane(side=50):
    """A point load, whose effect the iterates spread by one cell at a time."""
    load = np.zeros(side**2)
    load[side**2 // 2 + side // 3] = 1

    def energy(x, factor=1.0):
        u = np.pad(x.reshape(side, side), 1)
        ax = 4 * x - (u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2]).ravel()
        return x @ ax / 2 - factor * load @ x, ax - factor * load

    return energy, np.zeros(side**2), POSITIVE


def projected_gradient(x, gradient, bounds):
    return abs(np.clip(x - gradient, bounds.lb, bounds.ub) - x).max()


@pytest.mark.parametrize("problem", [logistic, membrane])
def test_bounds_alone_cost_what_they_cost_scipy(problem):
    fun, x, bounds = problem()
    for factor in (1.0, 1.01):
        ours = solve(fun, x, args=(factor,), bounds=bounds)
        reached = projected_gradient(ours.x, fun(ours.x, factor)[1], bounds)
        options = {"gtol": reached, "ftol": 0}
        own = Bounds(bounds.lb, bounds.ub)  # SciPy resizes it
        theirs = scipy.optimize.minimize(
            fun, x, (factor,), "L-BFGS-B", jac=True, bounds=own, options=options
        )
        assert ours.success and reached <= 1e-8
        assert ours.nfev <= 1.3 * theirs.nfev
        x = ours.x


def test_with_bounds_alone_each_step_is_an_iteration():
    fun, x0, bounds = logistic(20)
    seen = []
    result = solve(fun, x0, bounds=bounds, callback=lambda x: seen.append(fun(x)[0]))
    assert result.success and len(seen) == result.nit > result.nfev / 2
    assert (np.diff(seen) <= 1e-15).all()
    limited = solve(fun, x0, {"maxiter": 3}, bounds=bounds)
    assert (limited.status, limited.nit) == (hp.Status.ITERATION_LIMIT, 3)
    assert limited.fun == seen[2]


@pytest.mark.parametrize("options", [{"adaptive": False}, {"c": 100.0}, {"scale": False}])
def test_fixed_parameters_keep_the_proximal_loop(options):
    fun, x0, bounds = logistic(20)
    result = solve(fun, x0, options, bounds=bounds)
    assert result.success and abs(result.x - solve(fun, x0, bounds=bounds).x).max() <= 1e-5
    assert solve(fun, x0, {**options, "maxiter": 1}, bounds=bounds).nfev > 2


@pytest.mark.parametrize("orders", [2, 6])
def test_least_squares_in_unlike_units(orders):
    random = np.random.default_rng(1)
    A, b = random.normal(size=(300, 200)), random.normal(size=300)
    unit = 10 ** random.uniform(-orders / 2, orders / 2, 200)

    def fun(x):
        residual = A @ (x / unit) - b
        return residual @ residual / 2, residual @ A / unit

    result = solve(fun, np.zeros(200), bounds=POSITIVE)
    assert result.success and result.nfev <= 400
    assert abs(result.x / unit - scipy.optimize.nnls(A, b)[0]).max() <= 1e-5


@pytest.mark.parametrize("limit", [40, 52, 54, 56, 58, 60])
def test_the_limit_on_evaluations_holds_while_scaling(limit):
    fun, x0, bounds = membrane(30)
    result = solve(fun, x0, {"maxfev": limit}, bounds=bounds)
    assert (result.status, result.nfev) == (hp.Status.ITERATION_LIMIT, limit)
    assert result.fun == fun(result.x)[0] < 0


@pytest.mark.parametrize(
    "rows",
    [
        LinearConstraint(np.random.default_rng(1).normal(size=(20, 300)), 0, 0),
        NonlinearConstraint(lambda x: x @ x, -np.inf, 2, jac=lambda x: 2 * x),
    ],
)
def test_a_nearer_start_is_cheaper_with_rows(rows):
    fun, x0, bounds = logistic()
    region = {"bounds": bounds, "constraints": rows}
    cold = solve(fun, x0, **region)
    near, nearer = (solve(fun, cold.x, args=(k,), y0=cold.y, **region) for k in (1.01, 1.0001))
    assert cold.success and near.success and nearer.success
    assert nearer.nfev < near.nfev < 0.7 * cold.nfev


WEIGHTS = np.arange(1.0, 31)
SIMPLEX = LinearConstraint(np.ones(30), 1, 1)


@pytest.mark.parametrize(
    ("fun", "bounds", "shares"),
    [
        (lambda x: (-WEIGHTS @ np.log(x), -WEIGHTS / x), POSITIVE, WEIGHTS),
        (lambda x: (-WEIGHTS @ np.log(x), -WEIGHTS / x), None, WEIGHTS),
        (lambda x: (WEIGHTS @ (1 / x), -WEIGHTS / x**2), POSITIVE, WEIGHTS**0.5),
        (lambda x: (xlogy(x, x / WEIGHTS).sum(), np.log(x / WEIGHTS) + 1), POSITIVE, WEIGHTS),
    ],
    ids=["log", "NaN outside", "pole", "entropy"],
)
@pytest.mark.parametrize("copies", [1, 3])
def test_functions_that_are_not_finite_at_zero(fun, bounds, shares, copies):
    result = solve(fun, np.ones(30), bounds=bounds, constraints=[SIMPLEX] * copies)
    assert result.success and abs(result.x - shares / shares.sum()).max() <= 1e-6


@pytest.mark.parametrize("bounds", [None, POSITIVE])
def test_unbounded_without_rows(bounds):
    def fun(x):
        return WEIGHTS @ (x[1:] - 1) ** 2 - x[0], np.append(-1, 2 * WEIGHTS * (x[1:] - 1))

    result = solve(fun, np.zeros(31), bounds=bounds)
    assert result.status == hp.Status.UNBOUNDED
    assert result.certificate == pytest.approx(np.eye(31)[0], abs=1e-9)


def test_a_subproblem_that_is_unbounded_below_is_convexified():
    A = np.random.default_rng(0).normal(size=(150, 150))
    A, simplex = A + A.T, LinearConstraint(np.ones(150), 1, 1)
    result = solve(
        lambda x: (x @ A @ x, 2 * A @ x), np.ones(150) / 150, bounds=POSITIVE, constraints=simplex
    )
    assert result.success and abs(result.x.sum() - 1) <= 1e-6
    assert projected_gradient(result.x, 2 * A @ result.x + result.y, POSITIVE) <= 1e-5


@pytest.mark.parametrize("inner", ["auto", "lbfgsb"])
def test_single_precision_cast_to_double(inner):
    x0, exact = np.zeros(30), logistic(30)[0]
    result = solve(logistic(30, np.float32)[0], x0, {"inner": inner}, tol=1e-3)
    assert result.success and result.nfev <= 100
    assert abs(exact(result.x)[1]).max() <= 1e-4


def precision_after(fun, *points):
    check = SinglePrecisionCheck()
    for x in map(np.array, points):
        if check.is_possible:
            check.observe(x, *fun(x))
    return check.precision


def test_exact_arithmetic_is_not_taken_for_single_precision():
    data = np.float32([0.1, 0.7]).astype(float)
    assert precision_after(lambda x: (x @ x, 2 * x), [3001.0, 2], [2001.0, 1]) == EPS
    assert precision_after(lambda x: (data @ x, data), [0.0, 0], [1.0, 0]) == EPS
    assert precision_after(lambda x: (data @ x, data), [0.0, 0], [1.0, 0], [0.3, 0]) == EPS


def test_a_longer_result_withdraws_single_precision():
    def fun(x):
        return (float(np.float32(x @ x)) if x[0] < 1 else x @ x), np.ones(1)

    assert precision_after(fun, [0.0], [0.3]) == SINGLE_EPS
    assert precision_after(fun, [0.0], [0.3], [1.1], [0.3]) == EPS
