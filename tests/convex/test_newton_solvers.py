"""SQP and the interior-point method on programs that are not convex, or not regular."""

import re

import numpy as np
import pytest
from kkt import kkt_error, proves_infeasibility
from pytest import approx
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der
from scipy.special import xlogy

import hybridprox as hp

NEWTON = pytest.mark.parametrize("inner", ["sqp", "interior-point"])
EVERY = pytest.mark.parametrize("inner", ["sqp", "interior-point", "lbfgsb"])


def hs71(tilt=0.0):
    """Hock and Schittkowski's problem 71."""
    rows = NonlinearConstraint(
        lambda x: [x.prod(), x @ x], [25, 40], [np.inf, 40], jac=lambda x: [x.prod() / x, 2 * x]
    )
    return {
        "fun": lambda x: x[0] * x[3] * x[:3].sum() + (1 + tilt) * x[2],
        "jac": lambda x: (
            x[0] * x[3] * np.array([1, 1, 1, 0])
            + np.array([x[3] * x[:3].sum(), 0, 1 + tilt, x[0] * x[:3].sum()])
        ),
        "bounds": Bounds(1, 5),
        "constraints": rows,
    }


class Control:
    """Steers x' = u - x^3 from 1 towards 0, with |u| <= 0.3, in k Euler steps."""

    def __init__(self, k):
        self.k, self.h = k, 2 / k

    def defects(self, v):
        x, u = np.r_[1, v[: self.k]], v[self.k :]
        return np.diff(x) - self.h * (u - x[:-1] ** 3)

    def jacobian(self, v):
        below = sparse.diags_array(3 * self.h * v[: self.k - 1] ** 2 - 1, offsets=-1)
        eye = sparse.eye_array(self.k)
        return sparse.hstack([eye + below, -self.h * eye], format="csr")

    def curvature(self, v, y):
        diagonal = np.zeros(2 * self.k)
        diagonal[: self.k - 1] = 6 * self.h * v[: self.k - 1] * y[1:]
        return sparse.diags_array(diagonal)

    def arguments(self, hess=None):
        limits = np.repeat([np.inf, 0.3], self.k)
        return {
            "fun": lambda v: self.h * v @ v,
            "x0": np.zeros(2 * self.k),
            "jac": lambda v: 2 * self.h * v,
            "bounds": Bounds(-limits, limits),
            "constraints": NonlinearConstraint(self.defects, 0, 0, self.jacobian, hess),
        }


def error_of(result, problem):
    return kkt_error(result, problem["jac"](result.x), problem["bounds"], problem["constraints"])


@EVERY
def test_a_nonconvex_program(inner):
    result = hp.minimize(x0=[1, 5, 5, 1], **hs71(), options={"inner": inner})
    assert result.success and result.fun == approx(17.0140173, abs=1e-4)
    assert error_of(result, hs71()) < 1e-4


@EVERY
def test_a_warm_start_is_cheaper(inner):
    options = {"inner": inner}
    first = hp.minimize(x0=[1, 5, 5, 1], **hs71(), options=options)
    cold = hp.minimize(x0=[1, 5, 5, 1], **hs71(0.01), options=options)
    warm = hp.minimize(x0=first.x, y0=first.y, **hs71(0.01), options=options)
    assert warm.success and warm.x == approx(cold.x, abs=1e-4)
    assert warm.nfev < cold.nfev


def test_a_warm_start_with_most_variables_just_off_their_bound():
    random = np.random.default_rng(0)
    returns, variances = random.normal(0.05, 0.03, 2000), random.uniform(0.01, 0.1, 2000)
    risk = NonlinearConstraint(
        lambda x: variances @ x**2,
        -np.inf,
        1e-3,
        lambda x: 2 * variances * x,
        lambda x, y: sparse.diags_array(2 * y[0] * variances),
    )
    region = {"bounds": Bounds(0), "constraints": [risk, LinearConstraint(np.ones(2000), 1, 1)]}

    def solve(q, x0, y0=None):
        return hp.minimize(lambda x: -q @ x, x0, jac=lambda x: -q, y0=y0, **region)

    cold = solve(returns, np.full(2000, 1 / 2000))
    warm = solve(returns * random.uniform(0.99, 1.01, 2000), cold.x + 1e-18, cold.y)
    assert cold.success and warm.success and warm.nfev < cold.nfev


def test_a_degenerate_cusp_is_not_taken_for_a_ray():
    """Hock and Schittkowski's problem 13, at which the scaling collapses."""
    cusp = NonlinearConstraint(
        lambda x: (1 - x[0]) ** 3 - x[1],
        0,
        np.inf,
        lambda x: [-3 * (1 - x[0]) ** 2, -1],
        lambda x, y: np.diag([6 * y[0] * (1 - x[0]), 0]),
    )
    result = hp.minimize(
        lambda x: (x[0] - 2) ** 2 + x[1] ** 2,
        [0, 0],
        jac=lambda x: 2 * (x - [2, 0]),
        hess=lambda x: 2 * np.eye(2),
        bounds=Bounds(0),
        constraints=cusp,
    )
    assert result.status in (hp.Status.SOLVED, hp.Status.STALLED)
    assert result.x == approx([1, 0], abs=1e-2)


@NEWTON
def test_wrong_inertia_leads_away_from_a_maximum(inner):
    """Plain Newton steps go to 0, where the gradient vanishes too."""
    result = hp.minimize(
        lambda x: ((x**2 - 1) ** 2).sum(),
        [0.1, -0.2, 0.05],
        jac=lambda x: 4 * x * (x**2 - 1),
        hess=lambda x: np.diag(12 * x**2 - 4),
        options={"inner": inner},
    )
    assert result.success and result.fun < 1e-10


def test_a_hessian_need_be_positive_only_along_the_rows():
    result = hp.minimize(
        lambda x: -x[0] * x[1],
        [5, -3],
        jac=lambda x: -x[::-1],
        hess=lambda x: -np.eye(2)[::-1],
        constraints=LinearConstraint([1, 1], 2, 2),
    )
    assert result.algorithm == "proximal interior-point"
    assert result.x == approx([1, 1]) and result.nit <= 2


def test_full_steps_along_a_curved_row():
    """Powell's example of the Maratos effect."""
    circle = NonlinearConstraint(
        lambda x: x @ x, 1, 1, lambda x: 2 * x, lambda x, y: 2 * y[0] * np.eye(2)
    )
    result = hp.minimize(
        lambda x: 2 * (x @ x - 1) - x[0],
        [np.cos(0.5), np.sin(0.5)],
        jac=lambda x: 4 * x - [1, 0],
        hess=lambda x: 4 * np.eye(2),
        constraints=circle,
        y0=[-1.5],
    )
    assert result.x == approx([1, 0], abs=1e-6) and result.nit <= 6


@pytest.mark.parametrize("x0", [[-2, 1, 1], [-2, 3, 1], [-20, 1, 1]])
def test_a_jammed_path_is_freed(x0):
    """Waechter and Biegler's example, on which steps to the boundary stop short of the rows."""
    rows = NonlinearConstraint(
        lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5],
        0,
        0,
        lambda x: [[2 * x[0], -1, 0], [1, 0, -1]],
        lambda x, y: np.diag([2 * y[0], 0, 0]),
    )
    result = hp.minimize(
        lambda x: x[0],
        x0,
        jac=lambda x: [1, 0, 0],
        bounds=Bounds([-np.inf, 0, 0]),
        constraints=rows,
    )
    assert result.success and result.x == approx([1, 0, 0.5], abs=1e-5)


def test_the_restoration_phase_finds_the_least_violation(capsys):
    discs = NonlinearConstraint(
        lambda x: [x @ x, (x - 3) @ (x - 3)],
        -np.inf,
        1,
        lambda x: [2 * x, 2 * (x - 3)],
        lambda x, y: 2 * y.sum() * np.eye(2),
    )
    result = hp.minimize(rosen, [2, -1], jac=rosen_der, constraints=discs, options={"disp": True})
    assert result.status is hp.Status.INFEASIBLE and result.x[0] == approx(result.x[1], abs=1e-5)
    assert re.search(r"(?m)^ *\d+r ", capsys.readouterr().out)


@EVERY
def test_logarithms_from_a_start_on_their_bound(inner):
    def jac(p):
        with np.errstate(divide="ignore"):
            return np.log(p) + 1

    result = hp.minimize(
        lambda p: xlogy(p, p).sum(),
        [1, 0, 0, 0],
        jac=jac,
        bounds=Bounds(0, 1),
        constraints=LinearConstraint(np.ones(4), 1, 1),
        options={"inner": inner},
    )
    assert result.success and result.x == approx(0.25, abs=1e-5)


def test_steps_of_differences_from_far_out_are_not_trusted():
    result = hp.minimize(lambda x: x[1] ** 2 - np.log(x[0]), [1, 1], bounds=Bounds([1e-9, -np.inf]))
    assert not result.success


@pytest.mark.parametrize("has_jac", [False, True])
@pytest.mark.parametrize("seed", range(30))
def test_logarithms_far_from_the_origin_from_a_start_on_their_poles(seed, has_jac):
    """The poles may lie a rounding error outside the bounds, so that the start is finite."""
    random = np.random.default_rng(seed)
    size, weights = 10 ** random.uniform(-4, 4, 3), random.uniform(0.5, 2, 3)
    shift = size * 10 ** random.uniform(0, 7, 3)

    def w(x):
        return (x - shift) / size + 2

    def ball_jac(x):
        return 2 * w(x) / size

    derivatives = {"jac": lambda x: -weights / w(x) / size} if has_jac else {}
    ball = NonlinearConstraint(
        lambda x: w(x) @ w(x), -np.inf, weights.sum(), ball_jac if has_jac else "2-point"
    )
    lower = shift - 2 * size
    with np.errstate(all="ignore"):
        result = hp.minimize(
            lambda x: -weights @ np.log(w(x)),
            lower,
            bounds=Bounds(lower),
            constraints=ball,
            **derivatives,
        )
    assert result.success or not has_jac
    assert not result.success or w(result.x) == approx(np.sqrt(weights), abs=1e-2)


@EVERY
def test_nan_at_trial_points(inner):
    result = hp.minimize(
        lambda x: rosen(x) if x @ x < 3 else np.nan,
        [-1.2, 1],
        jac=rosen_der,
        options={"inner": inner},
    )
    assert result.success and result.x == approx(1, abs=1e-4)


@EVERY
def test_dependent_curved_rows(inner):
    weights = np.array([1.0, 1, 3])
    rows = NonlinearConstraint(
        lambda x: weights * (x @ x), weights, weights, lambda x: np.outer(weights, 2 * x)
    )
    problem = {"jac": lambda x: np.array([3.0, 4]), "bounds": None, "constraints": rows}
    result = hp.minimize(lambda x: x @ [3, 4], [1, -2], **problem, options={"inner": inner})
    assert result.success and result.x == approx([-0.6, -0.8], abs=1e-5)
    assert error_of(result, problem) < 1e-4


@EVERY
def test_curved_rows_that_conflict_are_said_to_do_so_locally(inner):
    rows = [
        NonlinearConstraint(lambda x: x @ x, -np.inf, 1, lambda x: 2 * x),
        LinearConstraint([1, 1], lb=3),
    ]
    result = hp.minimize(rosen, [2, 0], jac=rosen_der, constraints=rows, options={"inner": inner})
    assert result.status is hp.Status.INFEASIBLE and proves_infeasibility(result, None, rows)
    assert "local" in result.message
    rows[0] = LinearConstraint([1, 1], ub=1)
    result = hp.minimize(rosen, [2, 0], jac=rosen_der, constraints=rows, options={"inner": inner})
    assert result.status is hp.Status.INFEASIBLE and "local" not in result.message


@EVERY
def test_a_ray_along_a_curved_row(inner):
    row = NonlinearConstraint(lambda x: x[1] ** 2, -np.inf, 1, lambda x: [0, 2 * x[1]])
    result = hp.minimize(
        np.sum, [0, 0], jac=np.ones_like, constraints=row, options={"inner": inner}
    )
    assert result.status is hp.Status.UNBOUNDED
    assert result.certificate == approx([-1, 0])


@pytest.mark.parametrize("given", ["none", "rows", "hess", "hessp", "pattern"])
@pytest.mark.parametrize("k", [20, 50, 51, 2000])
def test_any_derivatives_at_any_size(k, given):
    control = Control(k)
    problem = control.arguments(control.curvature if given in ("rows", "hessp") else None)
    second = {
        "hess": {"hess": lambda v: 2 * control.h * sparse.eye_array(2 * k)},
        "hessp": {"hessp": lambda v, p: 2 * control.h * p},
        "pattern": {"hess_sparsity": sparse.eye_array(2 * k)},
    }
    result = hp.minimize(**problem, **second.get(given, {}))
    assert result.success and result.nfev <= 30 and result.njev <= 80
    assert error_of(result, problem) < 1e-6


@pytest.mark.parametrize("coupling", [0, 1])
def test_curvature_that_appears_only_on_the_way(coupling):
    """A Huber loss is linear near this start. With coupling, its Hessian is then dense."""
    target = np.linspace(-1, 1, 300)

    def loss(x):
        r = x - target + coupling * (x - target).mean()
        slope = np.clip(r, -1, 1)
        return slope @ (r - slope / 2), slope + coupling * slope.mean()

    rows = LinearConstraint(np.ones(300), ub=1e5)
    result = hp.minimize(loss, 50 + 30 * target**2, jac=True, constraints=rows)
    assert result.success and result.x == approx(target, abs=1e-5) and result.nit < 100


def test_products_with_a_dense_hessian_are_used():
    random = np.random.default_rng(0)
    n = 300
    root = np.linalg.qr(random.normal(size=(n, n)))[0] * np.logspace(0, 1.5, n)
    P, q = root @ root.T, random.normal(size=n)
    result = hp.minimize(
        lambda x: x @ (P @ x / 2 + q),
        np.zeros(n),
        jac=lambda x: P @ x + q,
        hessp=lambda x, p: P @ p,
        constraints=LinearConstraint(np.ones(n), 1, 1),
    )
    system = np.block([[P, np.ones((n, 1))], [np.ones((1, n)), 0]])
    assert result.x == approx(np.linalg.solve(system, np.r_[-q, 1])[:n], abs=1e-5)
    assert result.success and result.njev <= 30


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_one_triangle_of_a_hessian_is_refused(form):
    P = np.array([[2.0, 1], [1, 2]])
    with pytest.raises(ValueError, match="triangle"):
        hp.minimize(lambda x: x @ P @ x / 2, [1, 1], jac=P.dot, hess=lambda x: form(np.tril(P)))


def test_a_hessian_of_nan_is_left_aside_or_named():
    def solve(**options):
        nan = np.full((2, 2), np.nan)
        return hp.minimize(rosen, [-1.2, 1], jac=rosen_der, hess=lambda x: nan, options=options)

    assert solve().x == approx(1, abs=1e-4)
    assert "NaN" in solve(inner="interior-point", maxiter=10**6).message


@NEWTON
def test_each_step_is_an_iteration(inner, capsys):
    seen = []
    options = {"inner": inner, "disp": True}
    result = hp.minimize(x0=[1, 5, 5, 1], **hs71(), callback=seen.append, options=options)
    lines = [line for line in capsys.readouterr().out.splitlines() if line.split()[0].isdigit()]
    assert len(seen) == len(lines) == result.nit > 3
    short = hp.minimize(x0=[1, 5, 5, 1], **hs71(), options={"inner": inner, "maxiter": 2})
    assert (short.status, short.nit) == (hp.Status.ITERATION_LIMIT, 2)
