"""A solve that runs out of memory at any point raises MemoryError, and the process goes on."""

import contextlib
import functools
import os
import random as randomness
import resource
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import hybridprox as hp
from hybridprox._papers.game import random_game
from hybridprox.hs_problems import PROBLEMS


@functools.cache
def _calls():
    k = 150
    line = sparse.diags_array([-1.0, 2.5, -1], offsets=[-1, 0, 1], shape=(k, k))
    M, q, x0 = (
        sparse.csr_array(sparse.kronsum(line, line)),
        np.sin(np.arange(k * k)),
        np.zeros(k * k),
    )
    pairs = LinearConstraint(sparse.kron(sparse.eye_array(k * k // 2), [[1, 1]]), ub=0.3)
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=lambda x: 2 * x)
    region, dense = {"bounds": Bounds(0), "constraints": pairs}, M[:700, :700].toarray() + 1
    game, tree = random_game("H", 500, 10, 0), [hp.Scenario(hp.Affine(M, q), 0.5, **region)] * 2
    short, threaded = {"options": {"maxiter": 2}}, {"options": {"maxiter": 2, "threads": 2}}

    def F(x):
        return M @ x + q + x**3

    def jac(x):
        return M + sparse.diags_array(3 * x**2)

    def f(x):
        return x @ (M @ x / 2 + q + x**3 / 4), F(x)

    return [
        lambda: hp.solve_qp(M, q, **region, **short),
        lambda: hp.solve_qp(dense, q[:700], bounds=Bounds(0), **short),
        lambda: hp.QPSolver(M, q, **region, **short).solve_many(q=[q, -q], threads=2),
        lambda: hp.minimize(f, x0, jac=True, bounds=Bounds(0), constraints=ball, **short),
        lambda: hp.minimize(f, x0, jac=True, hess=jac, **region, **short),
        lambda: hp.minimize_many(PROBLEMS["S284"], np.ones((3000, 15)), threads=2, **short),
        lambda: hp.solve_vi(F, x0, jac=jac, **region, **short),
        lambda: hp.solve_vi(F, x0, jac=jac, **region, method="interior", **short),
        lambda: hp.solve_vi(F, x0, jac_sparsity=M, bounds=Bounds(0), method="generalized", **short),
        lambda: hp.solve_svi(game.scenarios(), game.stages, method="extensive", **short),
        lambda: hp.solve_svi(game.scenarios(), game.stages, **threaded),
        lambda: hp.solve_svi(tree, [10, k * k - 10], **threaded),
    ]


def memory(seed, folder):
    calls = _calls()
    spare = int(10 ** randomness.Random(seed).uniform(5, 8.5))
    if child := os.fork():
        assert os.waitpid(child, 0)[1] == 0, f"the process ended with {spare} bytes to spare"
        return
    code = 1
    try:
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        before = resource.getrlimit(resource.RLIMIT_AS)
        resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
        resource.setrlimit(resource.RLIMIT_AS, (used + spare, before[1]))
        with contextlib.suppress(MemoryError):
            calls[seed % len(calls)]()
        resource.setrlimit(resource.RLIMIT_AS, before)
        code = int(not hp.solve_qp(np.eye(2), [1, 1]).success)
    finally:
        os._exit(code)
