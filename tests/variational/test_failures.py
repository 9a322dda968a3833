"""What `solve_vi` tells a modeller whose model is wrong."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import hybridprox as hp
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
