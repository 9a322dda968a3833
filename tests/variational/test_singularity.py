"""The remark that the Jacobian is singular at the returned point."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import hybridprox as hp


def exchange(n, seed, orders):
    """The excess supply of three Cobb-Douglas consumers, in random units; and prices near those
    that clear it."""
    random = np.random.default_rng(seed)
    shares = random.dirichlet(np.full(n, 5), 3)
    owned = shares * random.uniform(0.95, 1.05, (3, n))
    unit, row_unit = 10 ** random.uniform(-orders / 2, orders / 2, (2, n))
    return lambda x: row_unit * (owned.sum(0) - owned @ (x / unit) @ shares / (x / unit)), unit


@pytest.mark.parametrize("orders", [0, 4])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("has_numeraire", [False, True])
def test_a_missing_numeraire_is_mentioned(has_numeraire, seed, orders):
    F, start = exchange(6, seed, orders)
    lower, upper = start / 100, np.full(6, np.inf)
    if has_numeraire:
        lower[0] = upper[0] = start[0]
    result = hp.solve_vi(F, start, bounds=Bounds(lower, upper))
    assert result.success and ("numeraire" in result.message) != has_numeraire


@pytest.mark.parametrize("n", [10, 3000])
@pytest.mark.parametrize("is_floating", [False, True])
def test_an_ill_conditioned_jacobian_is_not_singular(n, is_floating):
    difference = sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - is_floating, n))
    M = sparse.csr_array(difference.T @ difference)
    q = M @ np.cos(np.arange(n))
    result = hp.solve_vi(lambda x: M @ x - q, np.zeros(n), jac=lambda x: M)
    assert result.success and ("singular" in result.message) == is_floating


@pytest.mark.parametrize(
    ("given", "is_singular"),
    [
        ({}, True),
        ({"options": {"maxiter": 0}}, True),
        ({"bounds": [(None, None), (3, 3)]}, False),
        ({"constraints": LinearConstraint([[1, 1]], -50, 50)}, True),
        ({"constraints": LinearConstraint([[1, 1], [2, 2]], [1, 2], [1, 2])}, False),
        ({"constraints": NonlinearConstraint(lambda x: x @ x, -np.inf, 0.25)}, False),
    ],
)
def test_only_free_variables_and_active_rows_count(given, is_singular):
    result = hp.solve_vi(lambda x: np.array([x[0] - 1, 0]), [0, 0], names=["a", "b"], **given)
    assert ("singular at `x`, in a direction that moves b," in result.message) == is_singular
    assert ("singular" in result.message) == is_singular
