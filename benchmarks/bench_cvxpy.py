"""Twenty smooth convex models in CVXPY, solved with `nlp=True` and judged against Clarabel.

Arguments are the seeds of the data; the default is 0.
"""

import sys
from collections.abc import Callable

import cvxpy as cp
import numpy as np
from harness import header, row
from numpy.random import Generator

import hybridprox.cvxpy  # noqa: F401

#: The largest relative error in the objective, and the largest violation, that count as agreement.
AGREEMENT = 1e-5
Model = tuple[cp.Minimize | cp.Maximize, list[cp.Constraint]]
Data = tuple[np.ndarray, np.ndarray, cp.Variable]
Builder = Callable[[Generator], Model]
MODELS: dict[str, Builder] = {}


def model(build: Builder) -> Builder:
    MODELS[build.__name__] = build
    return build


def _regression(random: Generator, m: int = 40, n: int = 8) -> Data:
    A = random.standard_normal((m, n))
    return A, A @ random.standard_normal(n) + random.standard_normal(m), cp.Variable(n)


def _market(random: Generator, n: int = 12) -> Data:
    factors = random.standard_normal((n, n)) / np.sqrt(n)
    covariance = 0.04 * (factors @ factors.T + 0.1 * np.eye(n))
    return random.uniform(0.02, 0.15, n), covariance, cp.Variable(n, nonneg=True)


def _bets(random: Generator, outcomes: int = 30, n: int = 8) -> Data:
    returns = np.column_stack([random.uniform(0.4, 1.8, (outcomes, n - 1)), np.ones(outcomes)])
    return random.dirichlet(np.ones(outcomes)), returns, cp.Variable(n, nonneg=True)


@model
def logistic_regression(random: Generator) -> Model:
    A, b, x = _regression(random)
    return cp.Minimize(cp.sum(cp.logistic(-(np.sign(b)[:, None] * A) @ x)) + cp.sum_squares(x)), []


@model
def sparse_logistic_regression(random: Generator) -> Model:
    A, b, x = _regression(random)
    return cp.Minimize(cp.sum(cp.logistic(-(np.sign(b)[:, None] * A) @ x)) + 2 * cp.norm1(x)), []


@model
def poisson_regression(random: Generator) -> Model:
    A, b, x = _regression(random)
    counts = random.poisson(np.exp(b / 4))
    return cp.Minimize(cp.sum(cp.exp(A @ x)) - counts @ A @ x), []


@model
def softmax_regression(random: Generator) -> Model:
    A, labels = random.standard_normal((20, 4)), np.eye(3)[random.integers(3, size=20)]
    W = cp.Variable((4, 3))
    loss = sum(cp.log_sum_exp(a @ W) for a in A) - cp.sum(cp.multiply(labels, A @ W))
    return cp.Minimize(loss + cp.sum_squares(W)), []


@model
def huber_regression(random: Generator) -> Model:
    A, b, x = _regression(random)
    return cp.Minimize(cp.sum(cp.huber(A @ x - b - 10 * (random.random(b.size) < 0.1)))), []


@model
def maximum_entropy(random: Generator) -> Model:
    inside, p = random.dirichlet(np.ones(20)), cp.Variable(20)
    A, F = random.standard_normal((2, 5, 20))
    rows = [cp.sum(p) == 1, A @ p == A @ inside, F @ p <= F @ inside + 0.05]
    return cp.Maximize(cp.sum(cp.entr(p))), rows


@model
def entropic_transport(random: Generator) -> Model:
    cost, plan = random.random((5, 7)), cp.Variable((5, 7))
    supply, demand = random.dirichlet(np.full(5, 5)), random.dirichlet(np.full(7, 5))
    rows = [cp.sum(plan, axis=1) == supply, cp.sum(plan, axis=0) == demand]
    return cp.Minimize(cp.sum(cp.multiply(cost, plan) - 0.1 * cp.entr(plan))), rows


@model
def channel_capacity(random: Generator) -> Model:
    channel, p = random.dirichlet(np.ones(6), 5).T, cp.Variable(5, nonneg=True)
    information = cp.sum(cp.entr(channel @ p)) + (channel * np.log(channel)).sum(axis=0) @ p
    return cp.Maximize(information), [cp.sum(p) == 1]


@model
def nearest_distribution(random: Generator) -> Model:
    prior, p = random.dirichlet(np.full(15, 3)), cp.Variable(15)
    return cp.Minimize(cp.sum(cp.kl_div(p, prior))), [cp.sum(p) == 1, np.arange(15) @ p >= 10]


@model
def kelly(random: Generator) -> Model:
    probabilities, returns, bet = _bets(random)
    return cp.Maximize(probabilities @ cp.log(returns @ bet)), [cp.sum(bet) == 1]


@model
def kelly_with_drawdown_limit(random: Generator) -> Model:
    probabilities, returns, bet = _bets(random)
    growth = cp.log(returns @ bet)
    drawdown = cp.log_sum_exp(np.log(probabilities) - 6 * growth)
    return cp.Maximize(probabilities @ growth), [cp.sum(bet) == 1, drawdown <= 0]


@model
def variance_limit(random: Generator) -> Model:
    mean, covariance, w = _market(random)
    limit = 1.2 * covariance.mean()
    return cp.Maximize(mean @ w), [cp.sum(w) == 1, cp.quad_form(w, covariance) <= limit]


@model
def volatility_and_market_impact(random: Generator) -> Model:
    mean, covariance, w = _market(random)
    volatility = cp.norm2(np.linalg.cholesky(covariance).T @ w)
    return cp.Maximize(mean @ w - volatility - 0.05 * cp.sum(w**1.5)), [cp.sum(w) == 1]


@model
def risk_parity(random: Generator) -> Model:
    _, covariance, w = _market(random)
    return cp.Minimize(cp.quad_form(w, covariance) / 2 - cp.sum(cp.log(w)) / w.size), []


@model
def water_filling(random: Generator) -> Model:
    power = cp.Variable(12, nonneg=True)
    return cp.Maximize(cp.sum(cp.log(random.uniform(0.2, 2, 12) + power))), [cp.sum(power) == 2]


@model
def network_utility(random: Generator) -> Model:
    routes, rate = 1.0 * (random.random((8, 15)) < 0.3), cp.Variable(15, bounds=[0, 5])
    return cp.Maximize(cp.sum(cp.sqrt(rate))), [routes @ rate <= random.uniform(1, 3, 8)]


@model
def fisher_market(random: Generator) -> Model:
    values, goods = random.uniform(0.1, 1, (4, 6)), cp.Variable((4, 6), nonneg=True)
    utilities = cp.sum(cp.multiply(values, goods), axis=1)
    return cp.Maximize(random.uniform(1, 2, 4) @ cp.log(utilities)), [cp.sum(goods, axis=0) <= 1]


@model
def analytic_centre(random: Generator) -> Model:
    A, _, x = _regression(random)
    A = np.vstack([A, -A.sum(axis=0)])
    return cp.Maximize(cp.sum(cp.log(random.uniform(0.5, 2, len(A)) - A @ x))), []


@model
def geometric_program(random: Generator) -> Model:
    """Posynomials, in the logarithms of their variables."""
    x = cp.Variable(5, bounds=[-5, 5])
    cost, *rows = (
        cp.log_sum_exp(random.standard_normal((6, 5)) @ x + np.log(random.uniform(0.02, 0.15, 6)))
        for _ in range(4)
    )
    return cp.Minimize(cost), [posynomial <= 0 for posynomial in rows]


@model
def largest_inscribed_box(random: Generator) -> Model:
    A, sides = random.random((10, 5)), cp.Variable(5, nonneg=True)
    return cp.Maximize(cp.geo_mean(sides)), [A @ sides <= random.uniform(1, 2, 10)]


def build(name: str, seed: int = 0) -> cp.Problem:
    return cp.Problem(*MODELS[name](np.random.default_rng(seed)))


def solved_pair(name: str, seed: int = 0) -> tuple[cp.Problem, cp.Problem]:
    """Ours and Clarabel's. The models are separate, so that neither starts from the other's x."""
    problem, reference = build(name, seed), build(name, seed)
    reference.solve(solver=cp.CLARABEL)
    problem.solve(solver="HYBRIDPROX", nlp=True)
    return problem, reference


def error(problem: cp.Problem, reference: cp.Problem) -> float:
    """The larger of the objective's relative error and the violation."""
    if problem.status != cp.OPTIMAL:
        return np.inf
    violations = [np.max(constraint.violation()) for constraint in problem.constraints]
    difference = abs(problem.value - reference.value) / max(1, abs(reference.value))
    return float(np.max([difference, *violations]))


def main(seed: int) -> None:
    header(f"Seed {seed}", "model", "status", "iterations", "error")
    agreed = 0
    for name in MODELS:
        try:
            problem, reference = solved_pair(name, seed)
        except cp.SolverError as failure:
            row(name, failure, "", "")
            continue
        row(name, problem.status, problem.solver_stats.num_iters, error(problem, reference))
        agreed += error(problem, reference) <= AGREEMENT
    print(f"\n{agreed} of {len(MODELS)} agree with Clarabel.")


if __name__ == "__main__":
    for word in sys.argv[1:] or ["0"]:
        main(int(word))
