"""The solvers as guests in a process: memory, threads, signals and fork."""

import gc
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import farmer
import jax
import numba
import numpy as np
import obstacle
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import hybridprox as hp
from hybridprox._papers.game import random_game
from hybridprox.hs_problems import PROBLEMS

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc, fork and rlimit")
ROWS = LinearConstraint(sparse.kron(sparse.eye_array(10), [[1, 1]]), ub=1)
GAME = random_game("H", 200, 10, 0)
SMALL = {
    "minimize": lambda: (
        hp.minimize(lambda x: np.cosh(x - 2).sum(), np.zeros(20), constraints=ROWS).x
    ),
    "minimize_many": lambda: hp.minimize_many(PROBLEMS["HS43"], np.ones((50, 4)), threads=2)[-1].x,
    "solve_qp": lambda: hp.solve_qp(sparse.eye_array(20), -np.arange(20), constraints=ROWS).x,
    "solve_vi": lambda: hp.solve_vi(**obstacle.mesh(20)).x,
    "solve_svi": lambda: (
        hp.solve_svi(GAME.scenarios(), GAME.stages, options={"threads": 2, "maxiter": 9}).x
    ),
}


def long_solve(name, **options):
    """Makes a call that would take many seconds."""
    mesh, game = obstacle.mesh(250), random_game("H", 5000, 10, 0)
    F = mesh["F"]
    return {
        "minimize": lambda: hp.minimize(
            lambda x: (x @ (F(x) + F.q) / 2, F(x)),
            mesh["x0"],
            jac=True,
            bounds=mesh["bounds"],
            options=options,
        ),
        "minimize_many": lambda: hp.minimize_many(
            PROBLEMS["S384"], np.ones((10**5, 15)), options=options
        )[-1],
        "solve_qp": lambda: hp.solve_qp(F.M, F.q, bounds=mesh["bounds"], options=options),
        "solve_vi": lambda: hp.solve_vi(**mesh, options=options),
        "solve_svi": lambda: hp.solve_svi(
            game.scenarios(), game.stages, method="fixed-point", options=options
        ),
        "solve_svi, general": lambda: hp.solve_svi(
            farmer.scenarios(2000),
            farmer.STAGES,
            options=options | {"adaptive": False, "anderson": 0},
        ),
        "solve_svi, extensive": lambda: hp.solve_svi(
            game.scenarios(), game.stages, options=options
        ),
    }[name]


LONG = [*SMALL, "solve_svi, general", "solve_svi, extensive"]


@pytest.mark.parametrize("name", LONG)
def test_time_limit(name):
    assert long_solve(name, time_limit=0.1)().status is hp.Status.TIME_LIMIT


@pytest.mark.parametrize("name", LONG)
def test_ctrl_c(name):
    call = long_solve(name, time_limit=20)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.4, os.kill, (os.getpid(), signal.SIGINT))
    gc.disable()  # JAX's hook in the collector would swallow the signal
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            call()
    finally:
        timer.cancel()
        gc.enable()
        signal.signal(signal.SIGINT, previous)
    assert np.isfinite(SMALL[name.partition(",")[0]]()).all()


def test_no_finalizer_can_swallow_ctrl_c():
    solver, calls = hp.QPSolver(np.eye(2), [1, 1]), []
    core = weakref.ref(solver._solver)
    sys.setprofile(lambda frame, event, _: calls.append(event == "call" and frame.f_code.co_name))
    del solver
    sys.setprofile(None)
    # Closing a generator looks at no signal.
    assert core() is None and set(calls) <= {False, "_serve"}


def small(name):
    return SMALL[name]().tolist()


def test_concurrent_threads_match_serial():
    names = list(SMALL) * 3
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(small, names)) == list(map(small, names))


@on_linux
@pytest.mark.filterwarnings("ignore:.*fork")
def test_fork_after_a_threaded_solve():
    expected, (ours, theirs) = list(map(small, SMALL)), multiprocessing.Pipe()
    child = multiprocessing.get_context("fork").Process(
        target=lambda: theirs.send(list(map(small, SMALL)))
    )
    child.start()
    try:
        assert ours.poll(60)
        assert ours.recv() == expected
    finally:
        child.kill()


@on_linux
@pytest.mark.slow
def test_memory_stays_flat():
    """SOLVES=100000 is the long form."""

    def fail(x):
        raise ZeroDivisionError

    def resident():
        gc.collect()
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    ones, game, crops = np.ones(2000), random_game("T", 3, 2, 0), farmer.scenarios()
    good = (
        lambda: hp.minimize(lambda x: (x @ x, 2 * x), ones, jac=True),
        lambda: hp.minimize(PROBLEMS["HS43"], ones[:4]),
        SMALL["solve_qp"],
        lambda: hp.solve_vi(np.sinh, [1]),
        lambda: hp.solve_svi(game.scenarios(), game.stages, options={"maxiter": 2}),
        lambda: hp.solve_svi(crops, farmer.STAGES, options={"maxiter": 2}),
    )
    failing = (
        lambda: hp.minimize(lambda x: (x @ x, 2 * x) if x[0] == 1 else fail(x), ones, jac=True),
        lambda: hp.minimize(PROBLEMS["HS43"], ones[:4], callback=fail),
        lambda: hp.solve_qp(sparse.eye_array(20), -ones[:20], constraints=ROWS, callback=fail),
        lambda: hp.solve_vi(np.sinh, [1], callback=fail),
        lambda: hp.solve_svi(game.scenarios(), game.stages, callback=fail),
        lambda: hp.solve_svi(crops, farmer.STAGES, method="extensive", callback=fail),
    )

    def run(solves):
        for _ in range(solves // 10):
            for solve, broken in zip(good, failing, strict=True):
                solve()
                with pytest.raises(ZeroDivisionError):
                    broken()
        return resident()

    before = run(500)
    assert run(int(os.environ.get("SOLVES", 2000))) - before < 2e6


@on_linux
@pytest.mark.parametrize(
    "call",
    [
        "hp.minimize(f, np.ones(10**5), jac=True, options={'inner': 'sqp'})",
        "hp.minimize(f, np.ones(10**6), jac=True, options={'memory': 900})",
        "hp.minimize(f, np.ones(15000), jac=True, options={'inner': 'sqp'})",
        "hp.solve_vi(np.sinh, np.ones(10**5))",
        "u = np.ones((10**5, 1)); stack = hp.StackedScenarios([[1]], u.T, [1e-4] * 10**4, U=u); "
        "hp.solve_svi(stack, [10**5])",
    ],
)
def test_too_large_is_a_memory_error(call):
    script = f"""
import resource, numpy as np, hybridprox as hp
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 3 * 10**9,) * 2)
f = lambda x: (x @ x, 2 * x)
try:
    {call}
except MemoryError:
    print("refused")
"""
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=100
    )
    assert run.stdout == "refused\n", run.stderr


@pytest.mark.parametrize("double", [True, False])
def test_derivatives_from_jax(double):
    data = np.random.default_rng(0).standard_normal((40, 5))

    def loss(w):
        return jax.numpy.logaddexp(0, (data + 0.5) @ w).mean()

    def size(w):
        return w @ w

    def solve(tol):
        ball = NonlinearConstraint(size, -np.inf, 1, jac=jax.grad(size))
        return hp.minimize(
            jax.jit(jax.value_and_grad(loss)), np.zeros(5), jac=True, constraints=ball, tol=tol
        )

    with jax.enable_x64(double):
        result = solve(1e-6)
    assert result.success
    force = (data + 0.5).T @ (1 / (1 + np.exp(-(data + 0.5) @ result.x))) / 40
    assert abs(force + 2 * result.y * result.x).max() < (1e-6 if double else 1e-4)


def test_functions_from_numba():
    F = numba.njit(lambda x: np.sinh(x) - np.array([2.0, -1.0]))
    assert hp.solve_vi(F, [0, 0], bounds=Bounds(0)).x == pytest.approx([np.arcsinh(2), 0])
