"""What `solve_vi` tells a modeller whose model is wrong."""

import tracemalloc

import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

import hybridprox as hp
from hybridprox._native import memory
from hybridprox._variational.operators import DIFFERENCE_ARRAYS
from hybridprox._variational.solve import METHODS

every_method = pytest.mark.parametrize("method", METHODS)
SHIFT = hp.Affine(np.eye(3), [-1, 20, -300])


@every_method
@pytest.mark.parametrize("F", [SHIFT, lambda x: SHIFT(x)])
def test_a_failure_names_the_worst_equations(F, method):
    given = {"bounds": Bounds(0), "method": method, "options": {"maxiter": 0}}
    result = hp.solve_vi(F, np.zeros(3), names=["corn", "iron", "wine"], **given)
    assert result.equation_residuals == approx([-1, 0, -300])
    assert "wine (-300), corn (-1)." in result.message
    assert "F[2] (-300), F[0] (-1)." in hp.solve_vi(F, np.zeros(3), **given).message


@pytest.mark.parametrize("curved", [[], [NonlinearConstraint(lambda x: x @ x, -np.inf, 4)]])
def test_equation_residuals_include_the_multipliers(curved):
    rows = [LinearConstraint([[1, 1, 1]], 1, 1), *curved]
    result = hp.solve_vi(SHIFT, np.zeros(3), constraints=rows)
    assert result.success and result.equation_residuals == approx(np.zeros(3), abs=1e-3)
    assert "equation_residuals" not in result.message


def test_equation_residuals_do_not_cancel():
    result = hp.solve_vi(lambda x: 0 * x + 1e-3, [1e17], options={"maxiter": 0})
    assert result.equation_residuals == approx([1e-3])


def test_entries_that_are_not_finite_are_named():
    result = hp.solve_vi(lambda x: np.array([1, np.nan, np.inf]), np.ones(3), names=list("abc"))
    assert result.status == hp.Status.NOT_FINITE and "b (nan), c (inf)." in result.message
    assert np.isnan(result.equation_residuals).all()


@pytest.mark.parametrize("names", ["abc", 3, {"a", "b", "c"}, ["a", "b"], ["a", "b", 3]])
def test_bad_names_are_refused(names):
    with pytest.raises((TypeError, ValueError), match="names"):
        hp.solve_vi(SHIFT, np.zeros(3), names=names)


def excess_supply(p):
    with np.errstate(divide="ignore"):
        return p - 2 / p


@every_method
@pytest.mark.parametrize(("bounds", "sign"), [(Bounds(0), 1), (Bounds(-9, 0), -1)])
def test_a_start_at_a_pole_is_moved_inside(method, bounds, sign):
    result = hp.solve_vi(excess_supply, [0.0], bounds=bounds, method=method)
    assert result.success and result.x == approx([sign * 2**0.5], abs=1e-5)


def test_the_push_shrinks_if_f_overflows():
    result = hp.solve_vi(
        lambda p: np.where(p < 1e-3, excess_supply(1e4 * p), np.inf), [0.0], bounds=Bounds(0)
    )
    assert result.success and result.x == approx([2**0.5 / 1e4], rel=1e-5)


def test_a_nan_in_the_first_jacobian_moves_the_start():
    def jac(x):
        return np.diag(np.where(x > 0, 1, np.nan))

    result = hp.solve_vi(lambda x: x - 1, [0.0], jac=jac, bounds=Bounds(0))
    assert result.success and result.x == approx([1])


@pytest.mark.parametrize(("F", "maxiter"), [(excess_supply, 0), (lambda x: x + np.nan, 9)])
def test_a_start_that_is_not_moved_is_returned(F, maxiter):
    result = hp.solve_vi(F, [0.0], bounds=Bounds(0), options={"maxiter": maxiter})
    assert result.status == hp.Status.NOT_FINITE and result.x == [0] and "F[0]" in result.message


def test_a_large_problem_is_told_of_jac_sparsity(monkeypatch):
    start = np.zeros(6000)
    monkeypatch.setattr(memory, "free_bytes", lambda: 1e9)
    with pytest.raises(MemoryError, match="jac_sparsity"):
        hp.solve_vi(lambda x: pytest.fail("F was called"), start)
    assert hp.solve_vi(lambda x: x - 1, start, jac_sparsity=sparse.eye_array(start.size)).success
    monkeypatch.setattr(memory, "free_bytes", lambda: np.inf)
    with pytest.warns(OptimizeWarning, match="jac_sparsity") as caught:
        hp.solve_vi(lambda x: x + np.nan, start)
    assert caught[0].filename == __file__


def test_dense_differences_take_the_memory_that_is_asked_for():
    n = 300
    tracemalloc.start()
    try:
        hp.solve_vi(lambda x: np.exp(x) - 2, np.zeros(n))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert DIFFERENCE_ARRAYS / 2 < peak / (8 * n**2) < DIFFERENCE_ARRAYS
