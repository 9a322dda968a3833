"""Stochastic problems for tests and benchmarks, and the game's extensive form."""

import time

import numpy as np
from scipy import sparse

from hybridprox._papers.game import RIVALRY, Game
from hybridprox._problem.types import Array


def planted_lcp(half: int, count: int, seed: int) -> tuple[Array, Array, Array, Array]:
    """M, q, the probabilities and the solution of a monotone two-stage LCP."""
    random, n = np.random.default_rng(seed), 2 * half
    p = random.uniform(0.5, 1.5, count)
    p /= p.sum()
    root, square = (
        random.uniform(-1, 1, (count, n, -(-3 * n // 4))),
        random.uniform(-1, 1, (count, n, n)),
    )
    matrix = root @ root.transpose(0, 2, 1) + square - square.transpose(0, 2, 1)
    x = random.uniform(0.5, 1.5, (count, n)) * random.integers(2, size=(count, n))
    x[:, :half] = x[0, :half]
    w = random.uniform(-1, 1, (count, n)) * (np.arange(n) < half)
    slack = random.uniform(0.5, 1.5, (count, n)) * (x == 0)
    return matrix, slack - (matrix @ x[..., None])[..., 0] - (w - p @ w), p, x


def extensive_form(game: Game, tol: float) -> tuple[Array, float]:
    """The game's potential, minimised by PIQP: x by scenario, and PIQP's seconds.

    The variables are the outputs of stage 1 and of each scenario's stage 2, then their totals.
    Costs are summed rather than averaged, so that the tolerance holds in each scenario.
    """
    import piqp

    count, units = game.capacity.shape
    outputs, marginal = (count + 1) * units, game.marginal()
    alpha = np.append(game.alpha[:, 0].sum(), game.alpha[:, 1])
    hessian = sparse.block_diag(
        [sparse.csc_matrix((outputs, outputs)), sparse.kron(sparse.diags(alpha), RIVALRY)], "csc"
    )
    q = np.r_[marginal[:, :units].sum(axis=0), marginal[:, units:].ravel(), np.zeros(2 * count + 2)]
    sums = sparse.kron(sparse.eye(2 * count + 2), np.ones((1, units // 2)))
    totals = sparse.hstack([sums, -sparse.eye(2 * count + 2)], "csc")
    first = sparse.kron(np.ones((count, 1)), sparse.eye(units))
    capacities = sparse.hstack(
        [first, sparse.eye(count * units, count * units + 2 * count + 2)], "csc"
    )
    for matrix in (hessian, totals, capacities):
        matrix.eliminate_zeros()
    lower = np.where(np.arange(q.size) < outputs, 0, -np.inf)
    began, solver = time.perf_counter(), piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tol
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = tol / 1000
    solver.setup(
        hessian,
        q,
        totals,
        np.zeros(2 * count + 2),
        capacities,
        None,
        game.capacity.ravel(),
        lower,
        None,
    )
    solver.solve()
    seconds, x = time.perf_counter() - began, solver.result.x[:outputs].reshape(-1, units)
    return np.hstack([np.tile(x[0], (count, 1)), x[1:]]), seconds
