"""The five methods on a QP, checked in NumPy at every iteration of the affine solver.

Numbers are those of Humes, Silva and Svaiter. With z = (x, y), v in the eps-enlargement of the
saddle operator at the trial point z~, and W = 1/c in the metric, the error is e = v + W (z~ - z).
"""

from functools import cache
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

from hybridprox import _core, solve_qp
from hybridprox._native.affine_solver import AffineSolver

N, M, SEEDS, SIGMA = 24, 12, 12, 0.7
METHODS = [
    ("hybrid", "10"),
    ("hybrid", "simplified"),
    ("hybrid-projection", "footnote-3"),
    ("proximal", "4"),
    ("proximal", "5"),
    ("classical", "classical"),
    ("relative", "relative"),
]


def planted(seed):
    """A QP around a known KKT pair. It is sparse, so that it starts on the central path."""
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(M, N)) * (rng.random((M, N)) < 0.2)
    a[np.arange(M), np.arange(M)] = a[np.arange(M), M + np.arange(M)] = 1  # nothing to presolve
    p = np.diag(rng.random(N) * (seed % 2))
    x, y = rng.normal(size=N), rng.normal(size=M) * (rng.random(M) < 0.6)
    z = rng.normal(size=N) * (rng.random(N) < 0.6)
    position, normal = np.append(x, a @ x), np.append(z, y)
    lower = position - rng.uniform(1, 3, N + M) * (normal >= 0)
    upper = position + rng.uniform(1, 3, N + M) * (normal <= 0)
    q = -(p @ x + a.T @ y + z)
    return SimpleNamespace(p=p, q=q, a=a, lower=lower, upper=upper, solution=np.append(x, y))


def iterations(method, criterion, scale, seed, sigma=SIGMA, maxiter=8):
    """Each accepted trial point of a solve, with the centres before and after it."""
    qp, c = planted(seed), [0.3, 3.0, 30.0][seed % 3]
    steps, move_centre = [], AffineSolver.move_centre

    def record(solver):
        z, w, trial, e, eps, length = _core.probe_subproblem(solver.handle)
        move_centre(solver)
        following = _core.probe_subproblem(solver.handle)[0]
        subproblem = {"qp": qp, "c": c, "k": len(steps), "z": z, "w": w, "length": length}
        steps.append(SimpleNamespace(**subproblem, trial=trial, e=e, eps=eps, next=following))

    options = {"c": c, "sigma": sigma, "criterion": criterion, "maxiter": maxiter}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(AffineSolver, "move_centre", record)
        solve_qp(
            sparse.csr_array(qp.p),
            qp.q,
            bounds=Bounds(qp.lower[:N], qp.upper[:N]),
            constraints=LinearConstraint(sparse.csr_array(qp.a), qp.lower[N:], qp.upper[N:]),
            method=method,
            options={**options, "adaptive": False, "scale": scale},
        )
    return steps


@cache
def trace(method, criterion, scale):
    steps = [step for seed in range(SEEDS) for step in iterations(method, criterion, scale, seed)]
    # With exact points alone, every step would be the same and every test would hold.
    assert sum(abs(step.e).max() > 1e-6 for step in steps) >= 3
    assert sum(step.eps > 1e-6 for step in steps) >= 3
    return steps


def operator_element(method, step):
    """v. The last two methods have no proximal term in x."""
    weight = step.w.copy()
    weight[:N] *= method not in ("classical", "relative")
    return step.e - weight * (step.trial - step.z)


def least_epsilon(method, step):
    """The least eps for which v lies in the enlargement, from the problem's data."""
    qp, v, x, y = step.qp, operator_element(method, step), step.trial[:N], step.trial[N:]
    normal = np.append(v[:N] - (qp.p @ x + qp.q + qp.a.T @ y), y)
    position = np.append(x, v[N:] + qp.a @ x)
    assert (qp.lower - 1e-7 <= position)[N:].all() and (position <= qp.upper + 1e-7)[N:].all()
    return normal @ (np.where(normal > 0, qp.upper, qp.lower) - position)


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize(("method", "criterion"), METHODS)
def test_the_error_and_epsilon_are_those_of_the_trial_point(method, criterion, scale):
    for step in trace(method, criterion, scale):
        assert least_epsilon(method, step) <= step.eps + 1e-7
        assert scale or step.w == pytest.approx(1 / step.c)


def least_tolerance(method, criterion, step):
    """The sigma, or epsilon, at which the inequality is an equation.

    Each has the 2 eps of Solodov and Svaiter beside the squared error, and footnote 3 has it beside
    |v|^2 too. The absolute test (4) is in units of the expected distance to the solution.
    """
    d, v = step.trial - step.z, operator_element(method, step)
    primal, dual = (step.w * d**2)[:N].sum(), (step.w * d**2)[N:].sum()
    error = (step.e**2 / step.w).sum() + 2 * step.eps
    if criterion == "relative":
        return (error + 2 * abs(step.e @ d)) / dual
    bound = {
        "4": step.length**2 / step.c,
        "5": primal + dual,
        "10": primal + dual,
        "simplified": primal,
        "footnote-3": max(primal + dual, (v**2 / step.w).sum() + 2 * step.eps),
        "classical": dual,
    }[criterion]
    return np.sqrt(error / bound)


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize(("method", "criterion"), METHODS)
def test_accepted_points_meet_their_inequality(method, criterion, scale):
    for step in trace(method, criterion, scale):
        harmonic = 1 / (1 + step.k / 5)
        tolerance = {"proximal": harmonic**2, "classical": harmonic}.get(method, SIGMA)
        if step.e.any() or step.eps:
            assert least_tolerance(method, criterion, step) <= tolerance * (1 + 1e-9)


@pytest.mark.parametrize(("method", "criterion"), [*METHODS[:3], METHODS[-1]])
def test_a_point_is_accepted_down_to_its_least_sigma_and_no_further(method, criterion):
    """On the path eps outweighs the error, so only a sharp test sees that the error counts."""
    shares = []
    for seed in range(SEEDS):
        step = iterations(method, criterion, True, seed, maxiter=2)[0]
        if step.eps:
            shares.append((step.e**2 / step.w).sum() / step.eps)
            for factor in (1 - 1e-7, 1 + 1e-7):
                sigma = factor * least_tolerance(method, criterion, step)
                again = iterations(method, criterion, True, seed, sigma, maxiter=2)[0]
                assert np.array_equal(again.trial, step.trial) == (factor > 1)
    assert max(shares) > 1e-5


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize(("method", "criterion"), METHODS)
def test_the_next_centre_is_the_methods_step(method, criterion, scale):
    for step in trace(method, criterion, scale):
        z, v = step.z, operator_element(method, step)
        if method == "hybrid":
            expected = z - v / step.w  # (8)
        elif method == "hybrid-projection":
            separation = max(v @ (z - step.trial) - step.eps, 0)  # v is in the eps-enlargement
            expected = z - separation / (v @ (v / step.w)) * v / step.w  # (7)
        elif method == "relative":
            expected = np.append((z - v / step.w)[:N], step.trial[N:])
        else:
            expected = step.trial
        assert step.next == pytest.approx(expected, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize(("method", "criterion"), METHODS)
def test_distance_to_a_kkt_pair_grows_no_more_than_the_theory_allows(method, criterion, scale):
    """Not at all, for the methods with a relative test and a correction."""
    for step in trace(method, criterion, scale):
        weight, solution = step.w.copy(), step.qp.solution
        weight[:N] *= method != "classical"
        before, after = (weight @ (z - solution) ** 2 for z in (step.z, step.next))
        if method in ("proximal", "classical"):
            before += 2 * (step.e @ (step.trial - solution) + step.eps)
        assert after <= before + 1e-7


def test_projection_never_moves_away_from_a_kkt_pair_for_sigma_near_1():
    for seed, scale in product(range(60), [False, True]):
        for step in iterations("hybrid-projection", "footnote-3", scale, seed, 0.99, maxiter=3):
            before, after = (step.w @ (z - step.qp.solution) ** 2 for z in (step.z, step.next))
            assert after <= before + 1e-7
