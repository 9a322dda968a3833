"""Each allocation of the core fails in turn. The call raises MemoryError or is right, and so is
the next one. Needs failing_malloc.c to be preloaded."""

import contextlib
import ctypes
import itertools
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import hybridprox as hp
from hybridprox._papers.game import random_game
from hybridprox.hs_problems import PROBLEMS

N = 30
Q, BOX, EYE = np.sin(np.arange(N)), Bounds(-0.3, 0.5), sparse.eye_array(N)
ROWS = LinearConstraint(sparse.eye_array(N - 1, N) + sparse.eye_array(N - 1, N, k=1), ub=0.4)
BALL = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=lambda x: sparse.csr_array(2 * x[None]))
REGION = {"bounds": BOX, "constraints": ROWS}
GAME = random_game("H", 3, 2, 0)
TREE = [hp.Scenario(hp.Affine(EYE, sign * Q), 0.5, **REGION) for sign in (1, -0.5)]


def _kept(P, use, **region):
    """The same solver serves before and after the failure."""

    def make():
        solver = hp.QPSolver(P, Q, **region)
        return lambda: use(solver)

    return make


def _fresh(solve, *arguments, **keywords):
    return lambda: lambda: solve(*arguments, **keywords)


def _updated(solver):
    solver.update(P=2 * EYE, lb=-np.inf)
    return solver.solve()


def _cosh(x):
    return np.cosh(x - Q).sum(), np.sinh(x - Q)


def _minimize(**more):
    return _fresh(hp.minimize, _cosh, 0 * Q, jac=True, bounds=BOX, constraints=[ROWS, BALL], **more)


MAKERS = [
    *(_kept(P, hp.QPSolver.solve, **REGION) for P in (EYE, np.eye(N) + 1, None)),
    _kept(None, hp.QPSolver.solve, constraints=ROWS),
    _kept(None, hp.QPSolver.solve, bounds=Bounds(1), constraints=ROWS),
    _kept(EYE, _updated, **REGION),
    _kept(EYE, lambda solver: solver.solve_many(q=[Q, -Q, 2 * Q], threads=2)[-1], **REGION),
    _fresh(hp.solve_qp, EYE + sparse.csr_array(np.outer(Q > 0.8, Q > 0.8)), Q, **REGION),
    _minimize(),
    _minimize(options={"inner": "lbfgsb"}),
    _minimize(options={"inner": "interior-point"}),
    _minimize(hessp=lambda x, p: np.cosh(x - Q) * p + 1e-3 * p.sum()),
    _fresh(hp.minimize, _cosh, 0 * Q, jac=True, hess=lambda x: EYE, **REGION),
    _fresh(lambda: hp.minimize_many(PROBLEMS["HS43"], np.eye(4), threads=2)[-1]),
    *(
        _fresh(hp.solve_vi, lambda x: _cosh(x)[1], 0 * Q, jac_sparsity=EYE, method=way, **REGION)
        for way in ("hybrid", "interior", "generalized")
    ),
    *(
        _fresh(hp.solve_svi, *problem, method=way, options={"threads": 1})
        for problem in ((TREE, [3, N - 3]), (GAME.scenarios(), GAME.stages))
        for way in ("extensive", "newton")
    ),
]


def allocation(seed, folder):
    """Of the many that a call may make, every one up to the 400th, and then ever fewer."""
    process, make = ctypes.CDLL(None), MAKERS[seed % len(MAKERS)]
    maps = Path("/proc/self/maps").read_text().splitlines()
    core = [line.split()[0].split("-") for line in maps if "hybridprox/_core" in line]
    for name, address in (("code_start", core[0][0]), ("code_end", core[-1][1])):
        ctypes.c_void_p.in_dll(process, name).value = int(address, 16)
    countdown, right = ctypes.c_long.in_dll(process, "countdown"), make()()
    for step in itertools.count(1):
        call, results = make(), []
        countdown.value = step + max(step - 400, 0) * (seed + step) // 20
        with contextlib.suppress(MemoryError):
            results.append(call())
        has_failed, countdown.value = countdown.value <= 0, 0
        for result in (*results, call()):
            assert result.status == right.status, (step, result)
            assert not right.success or abs(result.x - right.x).max() < 1e-4, (step, result)
        if not has_failed:
            assert step > 1, "no allocation was seen"
            return
