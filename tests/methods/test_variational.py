"""The three methods of `solve_vi`, checked in NumPy at every iteration."""

from functools import cache
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.linalg import norm
from scipy.optimize import Bounds, LinearConstraint

from hybridprox import _core, solve_vi
from hybridprox._variational import interior

N, BOXED, M, SEEDS = 6, 3, 3, 12
SIGMA, FIXED = 0.5, {"adaptive": False, "scale": False}
UPPER = np.where(np.arange(N) < BOXED, 1, np.inf)


class Planted:
    """A monotone F with a known solution, for |x_j| <= 1 in the first variables and A x <= b.

    F is affine in those variables, so that it equals its continuation beyond their bounds.
    """

    def __init__(self, seed, rows=M):
        rng = np.random.default_rng(seed)
        root, skew = rng.normal(size=(2, N, N))
        self.m, self.q = root @ root.T / (4 * N) + (skew - skew.T) / 2, 0
        self.x = np.clip(1.5 * rng.normal(size=N), -UPPER, UPPER)
        self.a, self.y = rng.normal(size=(rows, N)), np.maximum(rng.normal(size=rows) + 0.5, 0)
        self.b = self.a @ self.x + (self.y == 0)
        self.z = self.x * (abs(self.x) == UPPER) * rng.random(N)
        self.q = -(self.f(self.x) + self.y @ self.a + self.z)
        self.x0, self.c = np.clip(3 * rng.normal(size=N), -UPPER, UPPER), [0.3, 1.0, 3.0][seed % 3]

    def f(self, x):
        return self.m @ x + self.q + np.isinf(UPPER) * (x**3 + 2 * np.arctan(3 * x))

    def jac(self, x):
        return self.m + np.diag(np.isinf(UPPER) * (3 * x**2 + 6 / (1 + 9 * x**2)))

    def solve(self, method, options, callback=None, f=None):
        solve_vi(
            f or self.f,
            self.x0,
            jac=self.jac,
            bounds=Bounds(-UPPER, UPPER),
            constraints=[LinearConstraint(self.a, ub=self.b)] if self.b.size else [],
            method=method,
            tol=1e-12,
            callback=callback,
            options={**FIXED, "c": self.c, "maxiter": 8, **options},
        )


# Solodov and Svaiter, on z = (x, y) with H = (F(x) + A'y, b - A x) and y >= 0.

LOWEST, HIGHEST = np.append(-UPPER, np.zeros(M)), np.append(UPPER, np.full(M, np.inf))


def hybrid_trace(problem, eps=0.0):
    """The centre of each iteration, and the last trial point that was tested in it."""
    tested, steps, test = [], [], _core.extragradient_test

    def record(centre, trial, *rest):
        tested.append((centre.copy(), trial.copy()))
        return test(centre, trial, *rest)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_core, "extragradient_test", record)
        f = (lambda x: (problem.f(x), eps)) if eps else None
        problem.solve("hybrid", {"sigma": SIGMA}, lambda x: steps.append(tested[-1]), f)
    return steps


@cache
def hybrid_steps(eps=0.0):
    """The iterations that moved the centre, with the paper's step and the sides of its test."""
    steps = []
    for problem in map(Planted, range(SEEDS)):
        for (centre, trial), (following, _) in pairwise(hybrid_trace(problem, eps)):
            if eps and (centre == following).all():
                continue
            x, y = trial[:N], trial[N:]
            target = centre - problem.c * np.append(
                problem.f(x) + y @ problem.a, problem.b - problem.a @ x
            )
            expected = np.clip(target, LOWEST, HIGHEST)
            # The normal at the projection is an eps-normal at the trial point.
            error, cone_eps = norm(expected - trial), (target - expected) @ (expected - trial)
            steps.append(
                SimpleNamespace(
                    solution=np.append(problem.x, problem.y),
                    centre=centre,
                    trial=trial,
                    next=following,
                    expected=expected,
                    error=error,
                    left=error**2 + 2 * (cone_eps + problem.c * eps),
                )
            )
    assert sum(step.error > 1e-3 for step in steps) >= SEEDS
    return steps


@pytest.mark.parametrize("eps", [0.0, 0.02])
def test_hybrid_accepts_only_points_that_meet_its_inequality(eps):
    for step in hybrid_steps(eps):
        assert (step.trial >= LOWEST).all() and (step.trial <= HIGHEST).all()
        assert step.left <= (SIGMA * norm(step.trial - step.centre)) ** 2 * (1 + 1e-9)


def test_hybrid_takes_the_extragradient_step():
    for step in hybrid_steps():
        assert step.next == pytest.approx(step.expected, abs=1e-10)


def test_hybrid_never_moves_away_from_a_solution():
    for step in hybrid_steps():
        before, after = (norm(z - step.solution) ** 2 for z in (step.centre, step.next))
        assert after <= before - (1 - SIGMA**2) * norm(step.trial - step.centre) ** 2 + 1e-10


# Burachik, Lopes and Da Silva, with nu = 2 and mu = 1. Their A x <= b holds all finite limits.
# A free variable has the distance theta/2 (x - x^k)^2, and counts among the slacks.

THETA, TAU, GAMMA = 3.0, 1.0, 1.0
FINITE = np.array([[True] * BOXED + [False] * (N - BOXED + M), [*np.isfinite(UPPER), *[True] * M]])


def inequalities(problem):
    """A, b, and the multipliers at the solution."""
    unit = np.eye(N)[:BOXED]
    z = problem.z[:BOXED]
    multipliers = np.concatenate([np.maximum(-z, 0), np.maximum(z, 0), problem.y])
    return (
        np.vstack([-unit, unit, problem.a]),
        np.append(np.ones(2 * BOXED), problem.b),
        multipliers,
    )


@cache
def interior_steps(sigma, every_trial):
    """The iterations that moved the centre. Unless `every_trial`, only nearly exact ones are
    tested, and (3.11) never decides."""
    tested, test = [], interior.Subproblem.extragradient

    def record(system, trial, *rest):
        y, x = system.last[FINITE], system.centre.copy()
        step = SimpleNamespace(problem=problem, delta=system.shift, x=x, y=y, x_trial=trial.x)
        step.slacks, step.error = np.append(y, x[BOXED:]), trial.error
        step.trial_slacks = np.append(trial.y[FINITE], trial.x[BOXED:])
        tested.append(step)
        return test(system, trial, *rest)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(interior.Subproblem, "extragradient", record)
        if every_trial:
            patch.setattr(interior, "SMALL_ERROR", np.inf)
        for seed in range(SEEDS):
            problem = Planted(seed)
            problem.solve("interior", {"sigma": sigma, "maxiter": 4})
    steps = [
        (step, new)
        for step, new in pairwise(tested)
        if step.problem is new.problem and (step.slacks != new.slacks).any()
    ]
    assert sum(step.error > 1e-4 for step, _ in steps) >= SEEDS
    return steps


@pytest.fixture(params=[(0.01, False), (0.5, True)], ids=str)
def sigma_and_steps(request):
    return request.param[0], interior_steps(*request.param)


def test_interior_accepts_only_points_that_meet_3_10_and_3_11(sigma_and_steps):
    sigma, steps = sigma_and_steps
    for step, new in steps:
        problem, moved = step.problem, norm(new.slacks - step.slacks)
        gap = problem.f(step.x_trial) @ (step.x_trial - new.x)
        assert problem.c * gap <= sigma * TAU / 2 * moved**2 + 1e-9
        assert norm(step.trial_slacks - new.slacks) <= GAMMA * moved


def test_interior_takes_step_3_12(sigma_and_steps):
    for step, new in sigma_and_steps[1]:
        (a, b, _), problem = inequalities(step.problem), step.problem
        gradient = -(2 * (new.y - step.y) + step.y - step.y**2 / new.y) @ a
        gradient[BOXED:] += THETA * (new.x - step.x)[BOXED:]
        assert problem.c * problem.f(step.x_trial) == pytest.approx(-gradient, abs=1e-7)
        assert new.y - (b - a @ new.x) == pytest.approx(step.delta, abs=1e-7)
        assert 0 < new.delta < step.delta


def test_interior_moves_away_from_a_solution_only_by_its_infeasibility(sigma_and_steps):
    """By Lemma 2.3, with the slacks that the solution has in C^k."""
    sigma, steps = sigma_and_steps
    for step, new in steps:
        (a, b, multipliers), problem = inequalities(step.problem), step.problem
        solution = np.append(b - a @ problem.x + step.delta, problem.x[BOXED:])
        before, after = (THETA * norm(s.slacks - solution) ** 2 for s in (step, new))
        decrease = (1 - sigma) * TAU * norm(new.slacks - step.slacks) ** 2
        infeasibility = multipliers @ (a @ step.x_trial - b)
        assert after <= before - decrease + 2 * problem.c * infeasibility + 1e-7


@pytest.mark.parametrize("every_trial", [False, True])
def test_interior_accepts_only_points_within_delta_of_the_limits(every_trial):
    """As (3.8) requires."""
    for step, _ in interior_steps(0.5, every_trial):
        a, b, _ = inequalities(step.problem)
        assert (a @ step.x_trial <= b + step.delta + 1e-9).all()


# Kaplan and Tichatschke, with h = x'H x / 2. The trial point is the next centre.

H = np.linspace(1, 3, N)


def delta(k):
    return 0.5**k


@cache
def generalized_steps():
    """Each step, with the least error e for which Remark 1 holds."""
    steps = []
    for seed in range(SEEDS):
        problem = Planted(seed, rows=0)
        points, chi = [problem.x0], 1 / problem.c
        options = {"chi": chi, "delta": delta, "regularizer": np.diag(H)}
        problem.solve("generalized", options, lambda x, to=points: to.append(x.copy()))
        for k, (centre, x) in enumerate(pairwise(points), 1):
            e = problem.f(x) + chi * H * (x - centre)
            e[(abs(x) == UPPER) & (e * x < 0)] = 0
            steps.append(SimpleNamespace(problem=problem, k=k, centre=centre, x=x, e=norm(e)))
    assert sum(step.e > 1e-3 for step in steps) >= SEEDS
    return steps


def test_generalized_solves_2_2_from_the_last_point_to_within_delta():
    for step in generalized_steps():
        assert (abs(step.x) <= UPPER).all()
        assert step.e <= delta(step.k)


def test_generalized_moves_away_from_a_solution_no_more_than_delta_allows():
    for step in generalized_steps():
        before, after = (norm(H**0.5 * (x - step.problem.x)) for x in (step.centre, step.x))
        assert after <= before + step.problem.c * delta(step.k)
