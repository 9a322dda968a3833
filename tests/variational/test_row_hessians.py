"""Nonlinear rows whose Hessian is estimated."""

import tracemalloc

import numpy as np
from pytest import approx
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint

import hybridprox as hp
from hybridprox._problem.region import Region
from hybridprox._variational.row_hessians import RowHessian


def test_second_differences_are_kept_until_the_secant_equation_fails():
    calls = []

    def g(x):
        calls.append(1)
        assert (x >= 0).all() and (x <= 3).all()
        return [x[0] * x[1] + x[2] ** 2, np.exp(x[1])]

    region = Region(Bounds(0, 3), NonlinearConstraint(g, -np.inf, 0), np.array([0.0, 1, 3]))
    hessian = RowHessian(region.nonlinear[0], np.ones(3))
    for x, y, is_new in [([0, 1, 3], [1, 1], 1), ([1, 1, 2], [5, 2], 0), ([1, 2, 2], [1, 3], 1)]:
        x, y = np.array(x, float), np.array(y, float)
        block = region.jacobians(x, region.values(x))[0]
        calls.clear()
        exact = [[0, y[0], 0], [y[0], y[1] * np.exp(x[1]), 0], [0, 0, 2 * y[0]]]
        assert hessian.at(x, y, block).toarray() == approx(np.array(exact), rel=1e-2, abs=1e-3)
        assert bool(calls) == is_new


def test_sparse_rows_without_hess_stay_sparse():
    n = 4000
    target = np.random.default_rng(0).uniform(1, 2, (n // 2, 2))
    discs = NonlinearConstraint(
        lambda x: x[::2] ** 2 + x[1::2] ** 2,
        -np.inf,
        1,
        jac=lambda x: sparse.csr_array((2 * x, np.arange(n), np.arange(0, n + 1, 2))),
    )
    F = hp.Affine(sparse.eye_array(n), -target.ravel())
    tracemalloc.start()
    try:
        result = hp.solve_vi(F, np.zeros(n), constraints=discs)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.success and peak < n**2
    assert result.x == approx((target / np.hypot(*target.T)[:, None]).ravel(), abs=1e-5)


def test_a_row_without_a_sparse_pattern_gets_dense_differences():
    n, random = 120, np.random.default_rng(0)
    root, x = random.standard_normal((n, n)), random.standard_normal(n)
    Q = root @ root.T
    rows = NonlinearConstraint(
        lambda x: [x @ Q @ x / 2, x[0] ** 2], 0, 1, jac=lambda x: [Q @ x, 2 * x * np.eye(n)[0]]
    )
    region = Region(None, rows, x)
    block = region.jacobians(x, region.values(x))[0]
    hessian = RowHessian(region.nonlinear[0], np.ones(n)).at(x, np.array([2.0, 3]), block)
    assert hessian == approx(2 * Q + np.diag(6 * np.eye(n)[0]), abs=1e-3)
