"""Algorithm 1 of Buscaglia, Lotito and Parente, checked in NumPy at every iteration.

The tree has two stages, so P_N replaces the first stage by its mean.
"""

from functools import cache
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import Bounds

from hybridprox import Affine, Scenario, StackedScenarios, solve_svi
from hybridprox._stochastic.problem import Problem

P, STAGES, N = np.array([0.1, 0.2, 0.3, 0.4]), [3, 2], 5
R, SIGMA, TAU = 2.0, 0.3, 1.3


def p_n(x, p=P):
    projected = x.copy()
    projected[:, : STAGES[0]] = p @ x[:, : STAGES[0]]
    return projected


def p_m(x):
    return x - p_n(x)


def inner(a, b):
    return P @ (a * b).sum(axis=1)


def planted():
    """M and q of a problem on x >= 0, and its solution (x, w)."""
    rng = np.random.default_rng(0)
    root, skew = rng.normal(size=(2, P.size, N, N))
    m = root @ root.mT / N + (skew - skew.mT) / 2
    x, w = np.maximum(p_n(rng.normal(size=(P.size, N)) + 0.3), 0), p_m(rng.normal(size=(P.size, N)))
    return m, (x == 0) * rng.random(x.shape) - w - np.einsum("sij,sj->si", m, x), x, w


M, Q, X_STAR, W_STAR = planted()


def scenarios(form, probabilities):
    if form == "stacked":
        return StackedScenarios(M, Q, probabilities, lower=0)
    return [
        Scenario(
            Affine(m, q) if form == "affine" else lambda x, m=m, q=q: m @ x + q,
            p,
            bounds=Bounds(0, np.inf),
        )
        for m, q, p in zip(M, Q, probabilities, strict=True)
    ]


@cache
def trace(form, method, equally_likely=False):
    """x_k, w_k and the pair (7) of each iteration."""
    p = np.full(P.size, 1 / P.size) if equally_likely else P
    steps, make_solver = [], Problem.solver

    def recording_solver(*arguments):
        solver = make_solver(*arguments)
        solve = solver.solve

        def record(z, *rest):
            x, pairs = p_n(z, p), solve(z, *rest)
            w = R * (x - z)
            steps.append(SimpleNamespace(x=x, w=w, x_hat=x - pairs.d, w_hat=pairs.w_hat.copy()))
            return pairs

        solver.solve = record
        return solver

    options = {"r": R, "sigma": SIGMA, "tau": TAU, "maxiter": 15}
    options |= {"adaptive": False, "scale": False, "anderson": 0}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Problem, "solver", recording_solver)
        solve_svi(scenarios(form, p), STAGES, x0=np.full(N, 3.0), method=method, options=options)
    assert len(steps) == 15
    return steps


@pytest.fixture(params=["stacked", "affine", "functions"])
def form(request):
    return request.param


@pytest.fixture(params=["fixed-point", "newton"])
def method(request):
    return request.param


@pytest.fixture
def steps(form, method):
    return trace(form, method)


def vectors_of_8(step):
    return (
        step.x - p_n(step.x_hat) + p_m(step.w_hat),
        step.x - p_n(step.w_hat) + p_m(step.x_hat),
    )


def test_each_pair_satisfies_7(steps):
    for step in steps:
        normal = R * (step.x - step.x_hat) - step.w - np.einsum("sij,sj->si", M, step.w_hat) - Q
        assert np.maximum(step.w_hat + normal, 0) == pytest.approx(step.w_hat, abs=1e-6)


def test_each_pair_passes_8(steps):
    for step in steps:
        (u, v), delta = vectors_of_8(step), step.w_hat - step.x_hat
        assert inner(delta, delta) <= SIGMA**2 * (inner(u, u) + inner(v, v)) * (1 + 1e-9)


def test_each_pair_passes_8_if_the_scenarios_are_equally_likely(form):
    for step in trace(form, "fixed-point", equally_likely=True):
        # With any probabilities, the two vectors of (8) have the joint norm of these two.
        d, e = step.x - step.x_hat, step.x - step.w_hat
        assert ((d - e) ** 2).sum() <= SIGMA**2 * (d**2 + e**2).sum() * (1 + 1e-9)


def test_the_next_iterate_is_that_of_step_3(steps):
    for step, following in pairwise(steps):
        u, v = vectors_of_8(step)
        length = TAU * inner(u, v) / inner(u, u)
        assert following.x == pytest.approx(step.x - length * (step.x - p_n(step.x_hat)), abs=1e-10)
        assert following.w == pytest.approx(step.w + length * R * p_m(step.w_hat), abs=1e-10)


def test_distance_to_a_solution_never_grows(steps):
    errors = [step.x - X_STAR - (step.w - W_STAR) / R for step in steps]
    assert np.diff([inner(error, error) for error in errors]).max() < 0


def test_the_pairs_of_the_fixed_point_algorithm_are_inexact(form):
    """Else the tests above could not fail. Newton's method solves these subproblems exactly."""
    assert sum(abs(s.w_hat - s.x_hat).max() > 1e-4 for s in trace(form, "fixed-point")) >= 5
