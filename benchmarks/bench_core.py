"""The Fortran core beside SciPy: whole solves, L-BFGS-B's own time, and two threads."""

import ctypes
from functools import partial

import numba
import numpy as np
from harness import describe_machine, geometric_mean, header, row, timed
from numba import types
from scipy.optimize import Bounds, minimize
from scipy_hybrid import SciPyHybrid

from hybridprox import _core
from hybridprox._native.lapack import LAPACK
from hybridprox._papers import table1
from hybridprox._papers.table1_protocols import STATED
from hybridprox._problem.types import Array

STARTS, SCIPY_STARTS, PAIRS, ITERATIONS = 1000, 10, 10, 60
VECTOR = types.CPointer(types.double)


def whole_solves() -> None:
    header("The hybrid method, ms a solve", "problem", "here", "SciPy and NumPy", "ratio")
    experiment, ratios = table1.Experiment(STATED, STARTS), []
    for name in experiment.problems:
        form, rival = table1.PaperForm(name), SciPyHybrid(name)
        x0, y0, _ = starts = next(table1.random_starts(form, experiment))
        ours = timed(partial(table1.solve, form, "hybrid", experiment, starts))[0] / STARTS
        theirs = np.mean(
            [timed(partial(rival.solve, x0[k], y0[k]))[0] for k in range(SCIPY_STARTS)]
        )
        ratios.append(theirs / ours)
        row(name, 1e3 * ours, 1e3 * theirs, ratios[-1])
    row("geometric mean", "", "", geometric_mean(ratios))


@numba.njit
def chain(x: Array, gradient: Array) -> float:
    """An ill-conditioned quadratic. About a third of its variables end on a bound of [-1, 1]."""
    f = 0.0
    gradient[0] = 0
    for i in range(x.size - 1):
        pull, stretch = x[i] - 0.02 * (i % 151 - 75), x[i + 1] - x[i]
        f += (1e-2 * pull**2 + stretch**2) / 2
        gradient[i] += 1e-2 * pull - stretch
        gradient[i + 1] = stretch
    return f


@numba.cfunc(types.void(types.intc, VECTOR, VECTOR, VECTOR, types.voidptr))
def compiled_chain(n: int, x: Array, f: Array, gradient: Array, data: int) -> None:
    f[0] = chain(numba.carray(x, n), numba.carray(gradient, n))


def own_time(n: int, limit: float) -> None:
    """Each solver's time, less that of its evaluations, over the same number of iterations."""
    x0, gradient, upper = np.zeros(n), np.empty(n), np.full(n, limit)
    evaluation = timed(lambda: chain(x0, gradient), 10)[0]
    arguments = (ctypes.addressof(LAPACK), compiled_chain.address, x0, -upper, upper, PAIRS)
    seconds, (_, f, nit, nfev, _) = timed(lambda: _core.probe_lbfgsb(*arguments, 0, ITERATIONS), 3)
    ours = (seconds - nfev * evaluation) / nit

    def scipy_run(iterations: int) -> tuple[float, object]:
        options = {"maxcor": PAIRS, "maxiter": iterations, "ftol": 0, "gtol": 0}
        bounds = Bounds(-upper, upper) if np.isfinite(limit) else None
        call = partial(minimize, method="L-BFGS-B", jac=True, bounds=bounds, options=options)
        return timed(lambda: call(lambda x: (chain(x, gradient), gradient.copy()), x0), 2)

    # SciPy reads its bounds in a Python loop, which is no part of an iteration.
    (setup, first), (seconds, last) = scipy_run(1), scipy_run(ITERATIONS)
    theirs = (seconds - setup - (last.nfev - first.nfev) * evaluation) / (last.nit - first.nit)
    row(n, np.isfinite(limit), 1e3 * ours, 1e3 * theirs, theirs / ours, f"{f / last.fun:.5f}")


def threads() -> None:
    header("The whole of Table 1, seconds", "one thread", "two threads", "ratio")
    run = partial(table1.run, repeat=False)
    one, two = (timed(partial(run, table1.Experiment(STATED, threads=k)))[0] for k in (1, 2))
    row(one, two, one / two)


if __name__ == "__main__":
    describe_machine()
    whole_solves()
    header("L-BFGS-B, ms an iteration", "n", "bounds", "here", "SciPy", "ratio", "ratio of final f")
    for size in (10**5, 10**6):
        own_time(size, np.inf)
        own_time(size, 1.0)
    threads()
