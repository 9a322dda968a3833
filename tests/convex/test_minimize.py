import ctypes
import pickle

import numba
import numpy as np
import pytest
import scipy.optimize
from kkt import kkt_error, proves_infeasibility
from planted import PlantedProgram
from pytest import approx
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

import hybridprox as hp
from hybridprox._convex.methods import METHODS
from hybridprox.hs_problems import PROBLEMS

TARGET = np.array([2.0, 1.0, -2.0])
ON_BALL = approx(TARGET / 3, abs=1e-5)


def distance(x, target=TARGET):
    return (x - target) @ (x - target) / 2


def ball(form=np.asarray, hess=None):
    return NonlinearConstraint(
        lambda x: x @ x, -np.inf, 1, jac=lambda x: form(2 * x[None]), hess=hess
    )


@pytest.mark.parametrize("inner", ["newton", "lbfgsb"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_table_problems_under_every_method(name, method, inner):
    problem = PROBLEMS[name]
    starts = np.random.default_rng(1).uniform(-2, 2, (10, problem.n))
    for result in hp.minimize_many(problem, starts, method=method, options={"inner": inner}):
        assert result.success
        assert result.fun == approx(problem.f_star, rel=1e-5, abs=1e-5)
        gradient = problem.objective(result.x)[1]
        error = kkt_error(result, gradient, problem.bounds, problem.constraints)
        assert error <= 1e-3 * max(1, abs(gradient).max())


@pytest.mark.parametrize("seed", range(40))
def test_planted_solutions(seed):
    problem = PlantedProgram(seed)
    result = hp.minimize(**problem.arguments())
    assert result.success
    assert problem.error(result.x) < 1e-4


@pytest.mark.parametrize("seed", [*range(15), 116])
def test_planted_failures(seed):
    arguments = PlantedProgram(seed, "infeasible").arguments()
    result = hp.minimize(**arguments)
    assert result.status is hp.Status.INFEASIBLE
    assert proves_infeasibility(result, arguments["bounds"], arguments["constraints"])
    result = hp.minimize(**PlantedProgram(seed, "unbounded").arguments())
    assert "unbounded" in (result.status.name + result.message).lower()


@pytest.mark.parametrize("inner", ["newton", "lbfgsb"])
@pytest.mark.parametrize(
    "form", [np.asarray, sparse.csr_matrix, sparse.coo_array, aslinearoperator]
)
@pytest.mark.parametrize("n", [3, 300])
def test_forms_of_jacobian_and_hessian(form, inner, n):
    target = np.resize(TARGET, n)
    row = ball(form, lambda x, v: form(2 * v[0] * np.eye(n)))
    for second in ({"hess": lambda x, t: form(np.eye(n))}, {"hessp": lambda x, p, t: p}, {}):
        result = hp.minimize(
            distance,
            np.ones(n),
            (target,),
            jac=np.subtract,
            constraints=row,
            **second,
            options={"inner": inner},
        )
        assert result.success
        assert result.x == approx(target / np.linalg.norm(target), abs=1e-5)


def test_multipliers_follow_the_order_given():
    constraints = [
        LinearConstraint([[1, 0, 0]], -np.inf, 1),
        {"type": "ineq", "fun": lambda x, limit: x[2] - limit, "args": (1,)},
        LinearConstraint(sparse.csr_array([[0, 1, 0]]), 3, 3),
    ]
    result = hp.minimize(distance, np.zeros(3), constraints=constraints)
    assert result.y == approx([1, -3, -2], abs=1e-4)
    assert hp.minimize(distance, result.x, constraints=constraints, y0=result.y).nit == 0


def test_no_constraints_even_on_a_curved_valley():
    result = hp.minimize(scipy.optimize.rosen, [-1.2, 1], jac=scipy.optimize.rosen_der)
    assert result.success
    assert result.x == approx([1, 1], abs=1e-4)
    assert result.y.shape == (0,)


def test_through_scipy():
    result = scipy.optimize.minimize(
        lambda x: (distance(x), x - TARGET),
        np.zeros(3),
        jac=True,
        constraints=ball(),
        tol=1e-10,
        method=hp.scipy_method,
        options={"method": "classical", "maxiter": 50},
    )
    assert result.x == approx(TARGET / 3, abs=1e-9)
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert pickle.loads(pickle.dumps(result)).status is hp.Status.SOLVED


def test_the_papers_fixed_penalty_is_reachable():
    seen = []
    options = {
        "c": 1,
        "adaptive": False,
        "scale": False,
        "inner": "lbfgsb",
        "criterion": "simplified",
    }
    result = hp.minimize(
        distance,
        np.zeros(3),
        constraints=ball(),
        options=options,
        callback=lambda intermediate_result: seen.append(intermediate_result.c),
    )
    assert result.x == ON_BALL
    assert seen == [1] * result.nit


def stop(x):
    raise StopIteration


@pytest.mark.parametrize(
    ("keywords", "status"),
    [
        ({"options": {"maxiter": 1}}, hp.Status.ITERATION_LIMIT),
        ({"options": {"time_limit": 0}}, hp.Status.TIME_LIMIT),
        ({"callback": stop}, hp.Status.STOPPED),
        ({"callback": lambda x, state: True}, hp.Status.STOPPED),
        ({"jac": lambda x: TARGET - x, "constraints": ()}, hp.Status.STALLED),
    ],
)
def test_other_statuses_come_with_the_best_point(keywords, status):
    result = hp.minimize(distance, np.zeros(3), **{"constraints": ball(), "tol": 1e-9, **keywords})
    assert result.status is status
    assert not result.success
    assert result.fun == distance(result.x)
    assert max(result.residuals.values()) > 1e-9


def test_log(capsys):
    result = hp.minimize(distance, np.zeros(3), constraints=ball(), options={"disp": True})
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == result.nit + 2
    assert lines[-1].startswith("SOLVED")


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"x0": [0, np.nan, 0]}, ValueError, "x0 contains NaN"),
        ({"x0": [1j, 0, 0]}, TypeError, "x0 is complex"),
        ({"x0": np.zeros((3, 3))}, ValueError, "x0 must be one-dimensional"),
        ({"x0": []}, ValueError, "x0 is empty"),
        ({"fun": 3}, TypeError, "fun must be callable"),
        ({"fun": lambda x: x}, ValueError, "fun must return 1"),
        ({"fun": lambda x: None}, TypeError, "result of fun"),
        ({"fun": lambda x: 1j}, TypeError, "result of fun is complex"),
        ({"jac": True}, TypeError, "jac=True"),
        ({"jac": lambda x: x[:2]}, ValueError, "jac must return 3"),
        ({"hess": lambda x: np.eye(2)}, ValueError, "hess must return shape"),
        ({"bounds": [(0, 1)] * 2}, ValueError, "bounds must have"),
        ({"bounds": [(0, 1), (2, 1), (0, 1)]}, ValueError, "bounds, index 1"),
        ({"bounds": Bounds(np.nan, 1)}, ValueError, "bounds has a NaN"),
        ({"constraints": LinearConstraint([[1, 1]], 0, 1)}, ValueError, r"constraints\[0\]"),
        ({"constraints": LinearConstraint([[1, 1, np.nan]], 0, 1)}, ValueError, "NaN"),
        ({"constraints": {"type": "geq", "fun": sum}}, ValueError, "'geq'"),
        ({"constraints": [ball(), "x > 0"]}, TypeError, r"constraints\[1\]"),
        ({"y0": [1]}, ValueError, "y0 must have length 0"),
        ({"method": "SLSQP"}, ValueError, "unknown method 'SLSQP'"),
        ({"tol": -1}, ValueError, "tol"),
        ({"options": {"max_iter": 3}}, ValueError, "did you mean 'maxiter'"),
        ({"options": {"tol": 1e-9}}, ValueError, "argument `tol`"),
        ({"options": {"ftoll": 1e-9}}, ValueError, "did you mean 'ftol'"),
        ({"options": {"x_scale": [1, 0, 1]}}, ValueError, "x_scale.* must be positive"),
        ({"options": {"sigma": 1}}, ValueError, "sigma"),
        ({"options": {"criterion": "4"}}, ValueError, "criterion"),
        ({"options": {"inner": "cg"}}, ValueError, "inner"),
    ],
)
def test_bad_input(keywords, error, words):
    with pytest.raises(error, match=words):
        hp.minimize(**{"fun": distance, "x0": np.zeros(3), **keywords})


@pytest.mark.parametrize("inner", ["newton", "lbfgsb"])
def test_results_do_not_depend_on_batch_or_threads(inner):
    problem, options = PROBLEMS["HS43"], {"inner": inner}
    starts = np.random.default_rng(0).uniform(-2, 2, (60, problem.n))
    together = hp.minimize_many(problem, starts, threads=3, options=options)
    for start, result in zip(starts, together, strict=True):
        alone = hp.minimize(problem, start, options=options)
        assert (alone.x.tolist(), alone.nfev) == (result.x.tolist(), result.nfev)


def test_a_callback_stops_every_start():
    problem = PROBLEMS["S384"]
    results = hp.minimize_many(
        problem, np.zeros((40, 15)), callback=stop, options={"inner": "lbfgsb"}
    )
    assert {result.status for result in results} == {hp.Status.STOPPED}


def objective(n, x, f, gradient, data):
    f[0] = 0
    for j in range(n):
        gradient[j] = x[j] - data[j]
        f[0] += gradient[j] ** 2 / 2


def rows(n, m, x, g, jacobian, data):
    g[0], g[1] = 0, x[1]
    jacobian[n + 1] = 1
    for j in range(n):
        g[0] += x[j] ** 2
        jacobian[j] = 2 * x[j]


@pytest.mark.parametrize("compiler", ["numba", "ctypes"])
def test_users_compiled_functions(compiler):
    def compiled(function, integers):
        if compiler == "ctypes":
            types = [ctypes.c_int] * integers + [ctypes.POINTER(ctypes.c_double)] * 4
            return ctypes.CFUNCTYPE(None, *types)(function)
        types = [numba.intc] * integers + [numba.types.CPointer(numba.double)] * 4
        return numba.cfunc(numba.void(*types))(function)

    constraint = NonlinearConstraint(compiled(rows, 2), -np.inf, [1, 5])
    problem = hp.CompiledProblem(compiled(objective, 1), 3, constraints=constraint, data=TARGET)
    for result in hp.minimize_many(problem, np.eye(3), options={"check_derivatives": True}):
        assert result.x == ON_BALL
        assert result.y == approx([1, 0], abs=1e-4)


def test_bad_compiled_input():
    with pytest.raises(TypeError, match="Python functions go straight"):
        hp.CompiledProblem(distance, 3)
    with pytest.raises(TypeError, match="must be a CompiledProblem"):
        hp.minimize_many(distance, np.eye(3))
    with pytest.raises(ValueError, match="starts must have a row of 2"):
        hp.minimize_many(PROBLEMS["S21"], np.eye(3))
    with pytest.raises(ValueError, match="bounds cannot be given"):
        hp.minimize(PROBLEMS["S21"], [0, 0], bounds=Bounds(0))


def test_newton_steps_take_over_from_a_slow_lbfgsb():
    problem = PlantedProgram(0, n=120)
    result = hp.minimize(**problem.arguments())
    assert result.success
    assert problem.error(result.x) < 1e-4
    alone = hp.minimize(**problem.arguments(), options={"inner": "lbfgsb", "maxfev": result.nfev})
    assert not alone.success
    assert (result.algorithm, alone.algorithm) == ("proximal interior-point", "proximal L-BFGS-B")


@pytest.mark.parametrize("maxiter", [0, 100])
@pytest.mark.parametrize(
    ("inner", "name"),
    [
        ("sqp", "proximal SQP"),
        ("interior-point", "proximal interior-point"),
        ("lbfgsb", "proximal L-BFGS-B"),
    ],
)
def test_every_result_names_its_algorithm(inner, name, maxiter):
    options, start = {"inner": inner, "maxiter": maxiter}, np.zeros(3)
    conflict = [ball(), LinearConstraint(np.ones(3), lb=5)]
    results = [
        hp.minimize(distance, start, constraints=ball(), options=options),
        hp.minimize(distance, start, hess=lambda x: np.eye(3), options=options),
        hp.minimize(distance, start, constraints=conflict, options=options),
        hp.minimize(np.sum, start, jac=np.ones_like, options=options),
        hp.minimize(lambda x: np.nan, start, options=options),
        *hp.minimize_many(PROBLEMS["S21"], np.eye(2), options=options),
    ]
    assert {result.algorithm for result in results} == {name}
