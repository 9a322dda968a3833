import ctypes

import numpy as np
import pytest
from scipy import optimize

from hybridprox import _core
from hybridprox._native.lapack import LAPACK
from hybridprox._native.records import array_at

LIBRARY = ctypes.addressof(LAPACK)
Objective = ctypes.CFUNCTYPE(None, ctypes.c_int, *[ctypes.c_void_p] * 4)


def lbfgsb(function, x0, lower=-np.inf, upper=np.inf, gtol=1e-9, iterations=5000):
    """Returns x, f, the iterations, the evaluations, and whether the callback accepted."""

    @Objective
    def objective(n, x, f, gradient, data):
        array_at(f, 1)[0], array_at(gradient, n)[:] = function(array_at(x, n).copy())

    address, ones = ctypes.cast(objective, ctypes.c_void_p).value, np.ones(len(x0))
    return _core.probe_lbfgsb(LIBRARY, address, x0, lower * ones, upper * ones, 7, gtol, iterations)


def rosenbrock(x):
    return optimize.rosen(x), optimize.rosen_der(x)


def log_sum_exp(seed, n):
    a = np.random.default_rng(seed).normal(size=(4 * n, n))

    def function(x):
        terms = np.exp(a @ (x - 1))
        return np.log(terms.sum()) + 0.01 * x @ x, terms @ a / terms.sum() + 0.02 * x

    return function


@pytest.mark.parametrize("limits", [(-np.inf, np.inf), (-0.5, 0.8), (0.0, np.inf)])
@pytest.mark.parametrize(
    ("function", "n"), [(rosenbrock, 2), (rosenbrock, 3), (log_sum_exp(0, 30), 30)]
)
def test_minima_agree_with_scipy(function, n, limits):
    x, f, _, _, accepted = lbfgsb(function, np.zeros(n), *limits)
    theirs = optimize.minimize(
        function, np.zeros(n), jac=True, method="L-BFGS-B", bounds=[limits] * n, tol=1e-15
    )
    assert accepted
    assert f == pytest.approx(theirs.fun, abs=1e-10)
    assert x == pytest.approx(theirs.x, abs=1e-5)


def dense_bfgs(s, y):
    b = np.eye(len(s)) * (y[:, -1] @ y[:, -1]) / (s[:, -1] @ y[:, -1])
    for step, change in zip(s.T, y.T, strict=True):
        bs = b @ step
        b = b - np.outer(bs, bs) / (step @ bs) + np.outer(change, change) / (change @ step)
    return b


def naive_cauchy_step(b, x, g, lower, upper):
    times = np.where(g > 0, x - lower, x - upper) / g
    begin = 0.0
    for end in [*np.unique(times[times > 0]), np.inf]:
        step, d = np.clip(x - begin * g, lower, upper) - x, np.where(times > begin, -g, 0)
        slope = (g + b @ step) @ d
        if slope >= 0:
            return step
        if begin - slope / (d @ b @ d) < end:
            return step - slope / (d @ b @ d) * d
        begin = end


def random_pairs(random, n, count):
    root, s = random.normal(size=(n, n)), random.normal(size=(n, count))
    return s, (root @ root.T / n + 0.1 * np.eye(n)) @ s + 0.01 * random.normal(size=s.shape)


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("count", [1, 4, 11])
def test_both_forms_match_dense_bfgs(bounded, count):
    random = np.random.default_rng(count)
    (s, y), (x, g) = random_pairs(random, 20, count), random.normal(size=(2, 20))
    d, _, found = _core.probe_direction(LIBRARY, s, y, x, g, x - 1e9, x + 1e9, 4, bounded)
    assert found
    assert d == pytest.approx(-np.linalg.solve(dense_bfgs(s[:, -4:], y[:, -4:]), g), abs=1e-9)


@pytest.mark.parametrize("seed", range(30))
def test_cauchy_point_and_subspace_step_match_naive_versions(seed):
    random, n = np.random.default_rng(seed), 25
    (s, y), (x, g) = random_pairs(random, n, 1 + seed % 9), random.normal(size=(2, n))
    room = random.choice([0, 0.1, 1, np.inf], size=(2, n)) * random.uniform(0.5, 1, (2, n))
    lower, upper, b = x - room[0], x + room[1], dense_bfgs(s[:, -5:], y[:, -5:])
    d, cauchy, found = _core.probe_direction(LIBRARY, s, y, x, g, lower, upper, 5, True)

    step = naive_cauchy_step(b, x, g, lower, upper)
    assert found
    assert cauchy == pytest.approx(step, abs=1e-10)
    free = np.where(g > 0, x + step - lower, upper - x - step) > 1e-13
    step[free] -= np.linalg.solve(b[np.ix_(free, free)], (g + b @ step)[free])
    assert d == pytest.approx(np.clip(x + step, lower, upper) - x, abs=1e-9)


def test_callback_ends_the_run_early():
    loose, tight = (lbfgsb(rosenbrock, np.zeros(3), gtol=gtol) for gtol in (0.5, 1e-9))
    assert loose[4] and loose[2] < tight[2]
    assert 1e-9 < abs(optimize.rosen_der(loose[0])).max() <= 0.5


@pytest.mark.parametrize("outside", [np.nan, np.inf])
def test_backs_off_from_values_that_are_not_finite(outside):
    def barrier(x):
        return (10 * x[0] - np.log(x[0]), 10 - 1 / x) if x[0] > 0 else (outside, outside)

    assert lbfgsb(barrier, [3.0])[0] == pytest.approx(0.1, abs=1e-9)


def test_goes_on_by_derivatives_when_f_is_rounding_noise():
    weights = np.arange(1.0, 11) ** 2
    x, *_, accepted = lbfgsb(
        lambda x: (1e16 + weights @ (x - 1) ** 2 / 2, weights * (x - 1)), np.zeros(10), 0
    )
    assert accepted and x == pytest.approx(1, abs=1e-9)


def test_a_stall_is_not_acceptance():
    assert not lbfgsb(lambda x: (x @ x, 2 * x + 1), np.zeros(2), iterations=200)[4]
