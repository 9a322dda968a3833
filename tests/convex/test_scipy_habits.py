"""What `scipy.optimize.minimize` lets pass."""

import ctypes
from functools import partial

import numpy as np
import pytest
import scipy.optimize
from pytest import approx
from scipy import LowLevelCallable, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning
from scipy.sparse.linalg import aslinearoperator

import hybridprox as hp
from hybridprox._methods.monitor import Monitor
from hybridprox._problem.options import Options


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


def quartic(x):
    return ((x - 3) ** 4).sum()


def slope(x):
    return 4 * (x - 3) ** 3


def solve_in_steps(callback=None, **options):
    """A small fixed c makes for several iterations."""
    ball = NonlinearConstraint(square, -np.inf, 1, jac=lambda x: 2 * x)
    options = {"c": 1, "adaptive": False} | options
    return hp.minimize(
        quartic, [0, 0], jac=slope, constraints=ball, callback=callback, options=options
    )


@pytest.mark.parametrize(
    ("inner", "form"),
    [
        ("auto", np.array),
        ("lbfgsb", np.array),
        ("lbfgsb", sparse.csr_array),
        ("lbfgsb", aslinearoperator),
    ],
)
def test_the_state_has_the_fields_of_trust_constr(inner, form):
    calls, states = {"nfev": 0, "njev": 0, "nhev": 0}, []

    def counted(name, function):
        return lambda x: calls.update({name: calls[name] + 1}) or function(x)

    A = np.array([[1.0, -1, 0], [0, 1, 1]])
    ball = NonlinearConstraint(
        square, -np.inf, 1, lambda x: form(2 * x[None]), lambda x, v: 2 * v[0] * np.eye(3)
    )
    result = hp.minimize(
        counted("nfev", quartic),
        np.zeros(3),
        jac=counted("njev", slope),
        hess=counted("nhev", lambda x: np.diag(12 * (x - 3) ** 2)),
        bounds=Bounds(-1, [1, 1, 0.2]),
        constraints=[LinearConstraint(A[:1], 0.1, 1), ball, LinearConstraint(A[1:], -5, 5)],
        callback=lambda x, state: states.append((state, dict(calls))),
        options={"inner": inner},
    )
    assert result.success
    for nit, (state, counts) in enumerate(states, 1):
        x, jacobian = state.x, np.vstack([block @ np.eye(3) for block in state.jac])
        assert (state.nit, state.niter, state.status) == (nit, nit, None)
        assert {name: state[name] for name in counts} == counts
        assert state.fun == approx(quartic(x)) and state.grad == approx(slope(x))
        assert np.hstack(state.constr) == approx(np.r_[A[0] @ x, x @ x, A[1] @ x, x])
        assert jacobian == approx(np.vstack([A[0], 2 * x, A[1], np.eye(3)]))
        lagrangian_grad = state.grad + np.hstack(state.v) @ jacobian
        assert state.lagrangian_grad == approx(lagrangian_grad, abs=1e-9)
        assert state.optimality == abs(state.lagrangian_grad).max()
        assert state.constr_violation == approx(max(0, x @ x - 1, 0.1 - A[0] @ x), abs=1e-12)
        assert state.execution_time > 0
    assert np.hstack(state.v) == approx(np.r_[result.y, result.z], abs=1e-3)


class Stopper:
    def __call__(self, x, state):
        return state.nit


@pytest.mark.parametrize(
    "callback",
    [
        lambda x, state=None: state.nit == 1,
        lambda x, state, i=0: state.nit == 1,
        lambda x, *args: args[0].nit == 1,
        lambda *args: args[1].x[0] < np.inf,
        lambda intermediate_result: intermediate_result.nit == 1,
        lambda *, intermediate_result: intermediate_result.nit == 1,
        partial(lambda intermediate_result, last: intermediate_result.nit == last, last=1),
        partial(lambda last, x, state: state.nit == last, 1),
        Stopper(),
        lambda x: next(iter(())),
    ],
)
def test_callbacks_that_stop(callback):
    result = solve_in_steps(callback)
    assert (result.status, result.nit) == (hp.Status.STOPPED, 1)


@pytest.mark.parametrize(
    "callback",
    [
        lambda x: True,
        lambda x, i=2: x[i - 1] < np.inf,
        lambda x, res=(): res.count(0),
        lambda x, file=None: print(x, file=file),
        lambda *args, **keywords: square(*args, **keywords),
        lambda intermediate_result: intermediate_result.fun,
        lambda x, state=None: len(x),
    ],
)
def test_callbacks_that_do_not_stop(callback):
    assert solve_in_steps(callback).success


@pytest.mark.parametrize("maxiter", [None, np.inf, 1e4, 1e30])
def test_maxiter_and_disp_in_every_solver(maxiter, capsys):
    options = {"maxiter": maxiter, "disp": None}
    scenarios = [hp.Scenario(hp.Affine([[1]], [1]), 1)]
    assert scipy.optimize.minimize(square, [3], method=hp.scipy_method, options=options).success
    assert hp.solve_qp(np.eye(2), [1, 1], options=options).success
    assert hp.solve_vi(np.sinh, [1], options=options).success
    result = hp.solve_svi(scenarios, [1], options=options)
    assert result.success and (result.method == "extensive") == (maxiter is None)
    assert not capsys.readouterr().out


@pytest.mark.parametrize("maxiter", [-np.inf, np.nan, 2.5, "9"])
def test_a_wrong_maxiter(maxiter):
    with pytest.raises(TypeError, match="maxiter"):
        solve_in_steps(maxiter=maxiter)


def test_the_log_marks_restoration_and_repeats_a_header_that_changes(capsys):
    monitor = Monitor(Options(disp=True))
    monitor.log(1, {"fun": -1.0})
    monitor.log(2, {"fun": -1.0}, restoring=True)
    monitor.log(3, {"fun": -1.0, "regularisation": 1e-4})
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert [words[0] for words in lines] == ["iter", "1", "2r", "iter", "3"]
    assert lines[3] == ["iter", "fun", "regularisation", "seconds"]


def test_hess_sparsity_among_the_options(monkeypatch):
    monkeypatch.setattr("hybridprox._scipy.minimize", lambda *args, **named: (args[-1], named))
    options = {"hess_sparsity": "pattern", "maxiter": 5}
    passed = scipy.optimize.minimize(square, [3], method=hp.scipy_method, options=options)
    assert passed == ({"maxiter": 5}, {"hess_sparsity": "pattern"})


DOUBLES = ctypes.POINTER(ctypes.c_double)


@ctypes.CFUNCTYPE(None, ctypes.c_int, DOUBLES, DOUBLES, DOUBLES, DOUBLES)
def compiled_distance(n, x, f, gradient, target):
    f[0], gradient[0] = (x[0] - target[0]) ** 2, 2 * (x[0] - target[0])


@ctypes.CFUNCTYPE(None, ctypes.c_int, ctypes.c_int, DOUBLES, DOUBLES, DOUBLES, DOUBLES)
def compiled_row(n, m, x, g, jacobian, target):
    g[0], jacobian[0] = x[0] ** 2 - target[0], 2 * x[0]


def as_capsule(function):
    new = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)
    name = b"void (int, double const *, double *, double *, void *)"
    return new(("PyCapsule_New", ctypes.pythonapi))(function, name, None)


@pytest.mark.parametrize("function", [compiled_distance, as_capsule(compiled_distance)])
def test_a_low_level_callable_with_its_data(function):
    target, states = np.array([4.0]), []
    objective = LowLevelCallable(function, ctypes.c_void_p(target.ctypes.data))
    assert hp.minimize(hp.CompiledProblem(objective, 1), [0]).x == approx([4])
    row = NonlinearConstraint(LowLevelCallable(compiled_row), -np.inf, 0)
    problem = hp.CompiledProblem(objective, 1, constraints=row)
    result = hp.minimize(problem, [0], callback=lambda x, state: states.append(state))
    assert result.x == approx([2])
    assert states[-1].jac[0][0] == approx(2 * states[-1].x) and states[-1].nfev == result.nfev
    with pytest.raises(ValueError, match="same data"):
        hp.CompiledProblem(objective, 1, data=np.zeros(1))


def test_a_low_level_callable_with_a_wrong_signature():
    integrand = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(abs)
    for function in (integrand, compiled_row):
        with pytest.raises(TypeError, match=r"must have 'void \(int, double \*"):
            hp.CompiledProblem(LowLevelCallable(function), 1)
