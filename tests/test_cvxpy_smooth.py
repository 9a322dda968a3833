"""CVXPY's `nlp=True`."""

import bench_cvxpy as gallery
import cvxpy as cp
import numpy as np
import pytest

import hybridprox as hp
from hybridprox._cvxpy import smooth
from hybridprox.cvxpy import HybridProx

pytestmark = pytest.mark.skipif(not hasattr(cp.Problem, "is_dnlp"), reason="needs CVXPY 1.9")


def solve(problem, **keywords):
    return problem.solve(solver="HYBRIDPROX", nlp=True, **keywords)


@pytest.fixture
def calls(monkeypatch):
    """The arguments that `minimize` gets."""
    seen = []

    def spy(fun, x0, **keywords):
        seen.append({"fun": fun, "x0": x0, **keywords})
        return hp.minimize(fun, x0, **keywords)

    monkeypatch.setattr(smooth, "minimize", spy)
    return seen


@pytest.mark.filterwarnings("ignore:geo_mean is being approximated")
@pytest.mark.parametrize("name", gallery.MODELS)
def test_values_points_and_duals_are_clarabels(name):
    problem, reference = gallery.solved_pair(name)
    assert gallery.error(problem, reference) <= gallery.AGREEMENT
    for ours, theirs in zip(problem.variables(), reference.variables(), strict=True):
        assert ours.value == pytest.approx(theirs.value, rel=1e-3, abs=1e-3)
    for ours, theirs in zip(problem.constraints, reference.constraints, strict=True):
        duals = np.ravel(ours.dual_value), np.ravel(theirs.dual_value)
        if name == "entropic_transport":  # its rows are dependent, so a constant may be added
            duals = np.diff(duals)
        assert duals[0] == pytest.approx(duals[1], rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("sense", [cp.Minimize, lambda cost: cp.Maximize(-cost)])
def test_duals_keep_their_shape_and_sign_when_rows_are_reordered(sense, calls):
    X, u, v = cp.Variable((2, 3)), cp.Variable(), cp.Variable()
    levels = np.arange(6.0).reshape(2, 3)
    rows = [cp.exp(u) == 2, levels <= X, cp.square(v) <= 4, X[0, 0] <= np.inf]
    problem = cp.Problem(sense(cp.sum_squares(X + 1) + u - v), rows)
    assert abs(solve(problem, tol=1e-9)) == pytest.approx(91 + np.log(2) - 2)
    for row, dual in zip(rows, [-1 / 2, 2 * (levels + 1), 1 / 4, 0], strict=True):
        assert np.shape(row.dual_value) == row.shape
        assert row.dual_value == pytest.approx(dual, abs=1e-7)
    linear, nonlinear = calls[0]["constraints"]
    assert linear.A.shape[0] >= 7 and nonlinear.lb.size == 2


def test_derivatives_are_whole_and_belong_to_their_own_point(calls):
    x = cp.Variable(3)
    x.value = np.ones(3)
    cost = cp.exp(x[0] - x[1]) + cp.sum_squares(x)
    solve(cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1, cp.nlp.sin(x[1] + 2 * x[2]) <= 0.5]))
    given, row, y = calls[0], calls[0]["constraints"][1], np.array([0.7])
    point = np.random.default_rng(0).random(given["x0"].size)
    steps = 1e-6 * np.eye(point.size)
    for function, derivative in [
        (given["fun"], given["jac"]),
        (given["jac"], lambda x: given["hess"](x).toarray()),
        (lambda x: y @ row.fun(x), lambda x: y @ row.jac(x)),
        (lambda x: y @ row.jac(x), lambda x: row.hess(x, y).toarray()),
    ]:
        differences = [(function(point + h) - function(point - h)) / 2e-6 for h in steps]
        given["fun"](point + 1)
        assert derivative(point) == pytest.approx(np.array(differences), abs=1e-7)


def test_infeasible_and_unbounded_models():
    x, empty = cp.Variable(), cp.Variable(nonneg=True, bounds=[-5, -1])
    for cost, rows, value in [
        (cp.exp(x), [x >= 1, x <= 0], np.inf),
        (x, [cp.exp(x) <= 1, x >= 1], np.inf),
        (cp.exp(x), [x <= -np.inf], np.inf),
        (cp.exp(empty), [], np.inf),
        (x, [x <= 1], -np.inf),
    ]:
        assert solve(cp.Problem(cp.Minimize(cost), rows)) == value
        assert solve(cp.Problem(cp.Maximize(-cost), rows)) == -value


def test_options_verbose_and_failures(capfd):
    problem = gallery.build("kelly")
    with pytest.warns(UserWarning, match="inaccurate"):
        solve(problem, maxiter=1)
    assert problem.status == cp.USER_LIMIT and problem.solver_stats.num_iters == 1
    assert not capfd.readouterr().out
    solve(problem, verbose=True, tol=1e-9)
    assert "step_length" in capfd.readouterr().out
    assert max(problem.solver_stats.extra_stats.residuals.values()) <= 1e-9
    with pytest.raises(ValueError, match="maxiter"):
        solve(problem, max_iter=5)
    x = cp.Variable(value=1e4)
    with np.errstate(over="ignore"), pytest.raises(cp.SolverError, match=r"HYBRIDPROX.*start"):
        solve(cp.Problem(cp.Minimize(cp.exp(x) - x)))


@pytest.mark.parametrize(
    ("solver", "method"), [("hybridprox", "hybrid"), (HybridProx("proximal"), "proximal")]
)
def test_other_ways_to_name_the_solver(solver, method, calls):
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.exp(x) - x))
    assert problem.solve(solver=solver, nlp=True) == pytest.approx(1)
    assert calls[0]["method"] == method


def test_parameters_change_linear_and_nonlinear_rows():
    x, weight, limit = cp.Variable(2), cp.Parameter(), cp.Parameter()
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [weight * x[0] <= limit, cp.exp(x[1]) <= limit])
    for weight.value, limit.value in [(1, 2), (4, 3)]:
        assert solve(problem) == pytest.approx(limit.value / weight.value + np.log(limit.value))


def test_the_start_chooses_the_local_minimum_and_best_of_the_least(monkeypatch):
    monkeypatch.setattr(np.random, "uniform", np.random.default_rng(0).uniform)
    x = cp.Variable(value=1.0)
    problem = cp.Problem(cp.Minimize(x**4 - 2 * x**2 + x / 2))
    local = solve(problem)
    assert x.value > 0
    x.sample_bounds = (-2, 2)
    assert solve(problem, best_of=6) < local and x.value < 0
    objectives = problem.solver_stats.extra_stats["all_objs_from_best_of"]
    assert objectives.size == 6 and objectives.min() == problem.value


def test_what_cvxpy_would_drop_is_refused():
    with pytest.raises(cp.SolverError, match="integer"):
        solve(cp.Problem(cp.Minimize(cp.square(cp.Variable(integer=True) - 0.5))))
    with pytest.raises(cp.SolverError, match="PSD"):
        solve(cp.Problem(cp.Minimize(cp.sum_squares(cp.Variable((2, 2), PSD=True) + np.eye(2)))))


@pytest.mark.parametrize("solver", ["HYBRIDPROX", HybridProx()])
def test_cones_in_the_qp_interface_name_the_remedy(solver):
    with pytest.raises(cp.SolverError, match=r"cones.*nlp=True"):
        gallery.build("kelly").solve(solver=solver)
