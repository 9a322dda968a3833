"""What `scipy.optimize.minimize` lets pass."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import NonlinearConstraint, OptimizeWarning

import hybridprox as hp


def square(x):
    return x @ x


class Column:
    """Like a polars Series, whose dtype is not NumPy's."""

    dtype = object()

    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None, copy=None):
        return np.array(self.values, dtype=dtype)


def test_any_array_like():
    row = {"type": "eq", "fun": lambda x, a, b: Column([x.sum() - a * b]), "args": np.array([2, 3])}
    result = hp.minimize(
        square,
        Column([0, 0]),
        jac=lambda x: Column(2 * x),
        bounds=[(np.array([4.0]), None), (1, 5)],
        constraints=row,
    )
    assert result.x == approx([4, 2])
    assert result.jac == approx([8, 4])
    assert result.constr_violation <= 1e-9


@pytest.mark.parametrize(
    "options",
    [{"ftol": 1e-9}, {"gtol": 1e-8}, {"eps": 1e-6}, {"finite_diff_rel_step": 1e-6}, {"iprint": 0}],
)
@pytest.mark.filterwarnings("error")
def test_options_with_a_meaning(options):
    assert hp.minimize(square, [3], bounds=[(1, 5)], options=options).x == approx([1])


def test_other_options_warn_and_misspelt_ones_fail(capsys):
    with pytest.warns(OptimizeWarning, match="initial_tr_radius"):
        assert hp.minimize(square, [3], options={"initial_tr_radius": 2, "verbose": 2}).success
    assert any(capsys.readouterr())
    with pytest.raises(ValueError, match="maxiter"):
        hp.minimize(square, [3], options={"maxitr": 5})


def test_an_unknown_key_in_a_constraint():
    row = {"type": "ineq", "fun": lambda x: x - 1, "name": "floor"}
    assert hp.minimize(square, [3], constraints=row).x == approx([1])


def test_curved_rows_cannot_be_kept_feasible():
    row = NonlinearConstraint(square, 1, np.inf, keep_feasible=True)
    with pytest.warns(OptimizeWarning, match="keep_feasible"):
        hp.minimize(square, [3], constraints=row)


def test_an_exception_beside_a_fixed_variable_is_not_swallowed():
    def fun(x):
        if x[0] != 1:
            raise LookupError("off the table")
        return square(x)

    with pytest.raises(LookupError, match="off the table"):
        hp.minimize(fun, [1, 3], bounds=[(1, 1), (None, None)])


def test_a_portfolio_without_a_gradient_takes_few_gradients():
    mean, variance = np.random.default_rng(0).uniform(0.02, 0.1, (2, 150))
    result = hp.minimize(
        lambda x: -(mean @ x) / np.sqrt(variance @ x**2),
        np.full(150, 1 / 150),
        bounds=[(0, 1)] * 150,
        constraints={"type": "eq", "fun": lambda x: x.sum() - 1},
    )
    assert result.x == approx(mean / variance / sum(mean / variance), abs=1e-7)
    assert result.nfev <= 100 * 150
